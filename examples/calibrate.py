"""Calibrate boundaries to target survival probabilities, with optax.

1. The constant c of Brown, Durbin and Evans's CUSUM test, whose lines are ±c·(1 + 2t) on [0, 1].
2. The slopes and intercepts of a wedge, from its survival at three horizons.
3. A thousand wedges in one `vmap`. That of part 2 is the first, so the two share one compilation.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

import wedgejax

CROSSING = np.array([0.10, 0.05, 0.01])
PUBLISHED = np.array([0.850, 0.948, 1.143])
HORIZONS = np.array([0.5, 1.0, 2.0])
SURVIVAL = np.array([0.95, 0.85, 0.70])
WEDGES = 1000


class Wedge(NamedTuple):
    """The lower line -a1·t - b1 and the upper line a2·t + b2."""

    a1: ArrayLike
    b1: ArrayLike
    a2: ArrayLike
    b2: ArrayLike


def fit_cusum(crossing: Array) -> wedgejax.Calibration:
    """The CUSUM constant for this chance of crossing. Any optax optimiser will do."""

    def model(c: Array) -> Array:
        return wedgejax.survival(2 * c, c, 2 * c, c, 1.0)

    return wedgejax.calibrate(model, 1.0, 1 - crossing, optimizer=optax.adam(0.02), max_steps=2000)


def fit_wedge(survival: Array) -> wedgejax.Calibration:
    """The default optimiser needs no tuning, and far fewer steps."""

    def model(wedge: Wedge) -> Array:
        return wedgejax.survival(*wedge, HORIZONS)

    return wedgejax.calibrate(model, Wedge(0.5, 1.0, 0.25, 1.5), survival)


def survival_by_images(wedge: Wedge, t: ArrayLike) -> np.ndarray:
    """Survival by Anderson's series in NumPy, to check the library. The horizons lie along a last axis."""
    a1, b1, a2, b2 = (np.asarray(x)[..., None, None] for x in wedge)
    n = np.arange(-8, 9)
    time = np.asarray(t)[:, None]
    spread, width = a1 + a2, b1 + b2

    def image(position: np.ndarray, log_weight: np.ndarray) -> np.ndarray:
        low = (-a1 * time - b1 - position) / time**0.5
        high = (a2 * time + b2 - position) / time**0.5
        inside = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return np.exp(log_weight) * inside

    even = image(-2 * n * width, -2 * n * (n * spread * width + a1 * b2 - a2 * b1))
    odd = image(-2 * (b1 + n * width), -2 * (a1 + n * spread) * (b1 + n * width))
    return (even - odd).sum(-1)


def plot(constants: np.ndarray, wedges: Wedge, targets: np.ndarray, misses: np.ndarray, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    cusum, curves, errors = figure.subplots(1, 3)
    for i, (c, crossing) in enumerate(zip(constants, CROSSING, strict=True)):
        cusum.plot(
            [1, 0, np.nan, 0, 1], c * np.array([3, 1, np.nan, -1, -3]), label=f"{crossing:.0%}: c = {c:.3f}"
        )
        cusum.plot([0, 0], PUBLISHED[i] * np.array([1, -1]), "k_", label=None if i < 2 else "published")
    cusum.set(title="CUSUM lines, by crossing probability", xlabel="t", ylabel="±c·(1 + 2t)")

    times = np.linspace(0.01, 2.2, 200)
    shown = 6
    fitted = survival_by_images(Wedge(*(np.asarray(x)[:shown] for x in wedges)), times)
    curves.plot(times, fitted[1:].T, color="0.75")
    curves.plot(HORIZONS, targets[1:shown].T, ".", color="0.5")
    curves.plot(times, fitted[0], label="fitted wedge")
    curves.plot(HORIZONS, targets[0], "ko", label="targets")
    curves.set(title="A fitted wedge, and five more in grey", xlabel="t", ylabel="P(τ > t)")

    errors.semilogy(targets[:, -1], np.maximum(misses, 1e-16), ".", markersize=3)
    errors.axhline(1e-10, color="k", linestyle="--", label="allowed")
    errors.set(title=f"Misses of {WEDGES:,} fits", xlabel="target at t = 2", ylabel="largest relative miss")
    for axes in (cusum, curves, errors):
        axes.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", nargs="?", const="calibrate.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    print("1. CUSUM constants (compiling takes a few seconds)", flush=True)
    c = np.asarray(jax.jit(jax.vmap(fit_cusum))(CROSSING).params)
    reached = 1 - survival_by_images(Wedge(2 * c, c, 2 * c, c), np.ones(1))[:, 0]
    print("   target crossing       reached         c  published")
    for row in zip(CROSSING, reached, c, PUBLISHED, strict=True):
        print("   {:15.2f}  {:12.10f}  {:8.6f}  {:9.3f}".format(*row))

    print("\n2. Slopes and intercepts", flush=True)
    others = Wedge(*np.random.default_rng(0).uniform([0, 0.5, 0, 0.5], [1, 2, 1, 2], (WEDGES - 1, 4)).T)
    targets = np.vstack([SURVIVAL, survival_by_images(others, HORIZONS)])
    fits = jax.device_get(jax.jit(jax.vmap(fit_wedge))(targets))
    survival = survival_by_images(fits.params, HORIZONS)
    print("   " + ", ".join(f"{name} = {x[0]:.6f}" for name, x in fits.params._asdict().items()))
    print("   horizon  target survival       reached")
    for horizon, target, value in zip(HORIZONS, SURVIVAL, survival[0], strict=True):
        print(f"   {horizon:7.1f}  {target:15.2f}  {value:12.10f}")

    misses = abs(survival / targets - 1).max(1)
    print(f"\n3. {WEDGES} wedges in one vmap, with targets from {targets.min():.3f} to {targets.max():.3f}")
    print(
        f"   {fits.converged.sum()} of {WEDGES} converged, in a median of {np.median(fits.steps):.0f} steps."
    )
    print(f"   By an independent series, the largest relative miss is {misses.max():.0e}.\n")
    if args.plot:
        plot(c, fits.params, targets, misses, args.plot)

    if not ((abs(c - PUBLISHED) < 5e-4).all() and (abs(reached / CROSSING - 1) < 1e-9).all()):
        sys.exit("Check failed: the CUSUM constants are wrong.")
    if not (fits.converged.all() and misses.max() < 1e-10):
        sys.exit("Check failed: a wedge misses its targets.")
    print("Check passed.")


if __name__ == "__main__":
    main()
