"""Critical values for Kolmogorov and Hall–Wellner confidence bands.

Both bands need the c for which a Brownian bridge stays within ±c on [0, end] with a given probability;
Kolmogorov's has end = 1. With s = u/(1 - u), that is Brownian motion between the lines ±c·(1 + s).
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import numpy as np
from scipy import stats

import wedgejax

LEVELS = np.array([0.10, 0.05, 0.01])
ENDS = np.arange(1, 101) / 100


def critical_values(end: np.ndarray, level: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        horizon = end / (1 - end)
    return np.asarray(wedgejax.critical_scale(1, 1, 1, 1, horizon, level))


def coverage(c: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The chance that the bridge stays within ±c until end < 1, by images, to check the library."""
    k = np.arange(-20, 21).reshape(-1, 1, 1)
    image = stats.norm(2 * k * c * (1 - end), np.sqrt(end * (1 - end)))
    return ((-1.0) ** k * np.exp(-2 * (k * c) ** 2) * (image.cdf(c) - image.cdf(-c))).sum(axis=0)


def plot(values: np.ndarray, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(ENDS, values, label=[f"{1 - level:.0%}" for level in LEVELS])
    left.set(title="Critical values, with Kolmogorov's at end = 1", xlabel="end", ylabel="c")

    # A Kaplan–Meier estimate from exponential lifetimes, censored at random.
    size, end = 200, 0.75
    lifetime, follow_up = np.random.default_rng(1).exponential([[1], [2]], (2, size))
    time = np.minimum(lifetime, follow_up)
    died = (lifetime <= follow_up)[time.argsort()][:-1]
    time = np.sort(time)[:-1]
    at_risk = np.arange(size, 1, -1)
    estimate = np.cumprod(1 - died / at_risk)
    clock = size * np.cumsum(died / (at_risk * (at_risk - 1)))  # Greenwood's sum, which is the time s
    shown = clock / (1 + clock) <= end
    time, estimate, clock = time[shown], estimate[shown], clock[shown]
    margin = values[end == ENDS, LEVELS == 0.05] * (1 + clock) * estimate / np.sqrt(size)
    band = np.clip([estimate - margin, estimate + margin], 0, 1)
    right.fill_between(time, *band, step="post", alpha=0.25, label=f"95% band, end = {end}")
    right.step(time, estimate, where="post", label=f"Kaplan–Meier, {size} subjects")
    right.plot(time, np.exp(-time), "k--", label="true survival")
    right.set(title="A Hall–Wellner band", xlabel="time", ylabel="survival")
    left.legend()
    right.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", nargs="?", const="confidence_bands.png", metavar="FILE", help="save a picture"
    )
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    print(" end" + "".join(f"{1 - level:8.0%}" for level in LEVELS), flush=True)
    values = critical_values(ENDS[:, None], LEVELS)
    for end, row in zip(ENDS[9::10], values[9::10], strict=True):
        print(f"{end:4.1f}" + "".join(f"{c:8.4f}" for c in row) + ("  Kolmogorov" if end == 1 else ""))
    if args.plot:
        plot(values, args.plot)

    kolmogorov = abs(values[-1] - stats.kstwobign.isf(LEVELS)).max()
    hall_wellner = abs(coverage(values[:-1], ENDS[:-1, None]) - (1 - LEVELS)).max()
    print(f"\nKolmogorov's values are within {kolmogorov:.0e} of SciPy's.")
    print(f"By the method of images, the other bands miss their coverage by at most {hall_wellner:.0e}.")
    if not (kolmogorov < 1e-12 and hall_wellner < 1e-12):
        sys.exit("Check failed: the critical values are wrong.")
    print("Check passed.")


if __name__ == "__main__":
    main()
