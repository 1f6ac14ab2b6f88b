"""Time `sequential.design` beside rpact and gsDesign, if `Rscript` can load them. It is part of peers.py."""

import shutil
import subprocess

import numpy as np
from timing import seconds, start

from wedgejax import sequential

# Five looks, with the defaults and a futility bound that is not binding. Each gives the upper bounds.
IN_R = {
    "rpact": """d <- getDesignGroupSequential(kMax = 5, alpha = 0.025, beta = 0.1, typeOfDesign = "asOF",
        typeBetaSpending = "bsHSD", gammaB = -2); d$criticalValues""",
    "gsDesign": "gsDesign(k = 5, test.type = 4, sfu = sfLDOF, sfl = sfHSD, sflpar = -2)$upper$bound",
}
TIMED = """if (suppressMessages(require({package}, quietly = TRUE))) {{
    bounds <- function() {{ {code} }}
    cat(format(c(min(replicate(5, system.time(bounds())[[3]])), bounds()), digits = 15))
}}"""


def ours() -> np.ndarray:
    return np.asarray(sequential.design(5, futility=sequential.hwang_shih_decani(-2)).upper)


def designs() -> None:
    (first,) = seconds(ours, repeats=1)
    (own,) = seconds(ours, repeats=20)
    print(f"sequential.design: {own * 1e3:.1f} ms, after a first call of {first:.1f} s")
    for package, code in IN_R.items():
        command = ["Rscript", "-e", TIMED.format(package=package, code=code)]
        numbers = np.float64(subprocess.check_output(command).split()) if shutil.which("Rscript") else []
        if not len(numbers):
            print(f"  {package} is not installed")
            continue
        other = numbers[0]
        miss = abs(numbers[1:] - ours()).max()
        print(
            f"  {package}: {other * 1e3:.0f} ms, {other / own:.0f} times as long; its z differ by {miss:.0e}"
        )


if __name__ == "__main__":
    start()
    designs()
