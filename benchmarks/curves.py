"""Measure the error of `wedgejax.curved` at a traced call's tolerance, and how well it is estimated.

The truth is a solve to 1e-11 in float64, in which every kink is declared.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

from wedgejax import curved

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import curved_families
from tests.support.curved_families import in_type


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="of problems in each family (%(default)s)")
    jax.config.update("jax_enable_x64", True)
    exits = jax.jit(partial(curved_families.exits, curved.solve))
    random = np.random.default_rng(0)
    draws = [curved_families.draw(random) for _ in range(parser.parse_args().count)]

    print(
        "| family | float64: median | largest | float32: median | largest | largest share of `error` | NaN |"
    )
    print("| --- " * 7 + "|")
    for name in draws[0]:
        problems = [draw[name] for draw in draws]
        truths = np.array([exits(in_type(p, float, declared=1), 1e-11)[0] for p in problems])
        cells, shares = [], []
        for dtype, tolerance in (np.float64, 1e-7), (np.float32, 1e-4):
            found = [exits(in_type(p, dtype), tolerance) for p in problems]
            misses = abs(np.array([x for x, _ in found]) - truths).max((1, 2))
            cells += [f"{np.nanmedian(misses):.0e}", f"{np.nanmax(misses):.0e}"]
            shares.append(misses / np.array([error for _, error in found]))
        print(
            f"| {name} | {' | '.join(cells)} | {np.nanmax(shares):.2f} | {np.isnan(shares).sum()} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
