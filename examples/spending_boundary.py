"""Calibrate a boundary with 20 knots to an O'Brien–Fleming spending function.

A trial is monitored continuously, and stops when its score reaches the boundary. Without an effect, it should
have stopped by the information fraction t with probability Φ(-z/√t), where Φ(-z) is the one-sided size.
"""

import argparse
import itertools
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm

import wedgejax

SIZE = 0.025
Z = norm.isf(SIZE)
TIMES = np.linspace(0, 1, 20)
PATHS = 400_000  # simulated for the check


def log_spending(t: np.ndarray) -> np.ndarray:
    return norm.logsf(Z / np.sqrt(t))


def log_spent(later_knots: Array) -> Array:
    """The log of the error spent by each knot. To follow the spending function, the boundary starts at z."""
    upper = jnp.append(Z, later_knots)
    return wedgejax.piecewise.log_exit_probability(TIMES, -np.inf, upper, TIMES[1:], side="upper")


def simulate(upper: np.ndarray) -> np.ndarray:
    """The share of paths that have left by each knot. Between knots, a bridge may touch the line."""
    random = np.random.default_rng(0)
    step = TIMES[1]
    position = np.zeros(PATHS)
    inside = np.ones(PATHS)
    spent = []
    for start, end in itertools.pairwise(upper):
        before = position
        position = position + random.normal(0, np.sqrt(step), PATHS)
        inside *= -np.expm1(-2 * np.maximum(start - before, 0) * np.maximum(end - position, 0) / step)
        spent.append(1 - inside.mean())
    return np.array(spent)


def plot(upper: np.ndarray, spent: np.ndarray, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(TIMES, upper, "o-")
    left.set(title="The boundary", xlabel="information fraction", ylabel="score")
    t = np.linspace(0.01, 1, 200)
    right.plot(t, np.exp(log_spending(t)), label="spending function")
    right.plot(TIMES[1:], spent, "o", label="exit probability")
    right.set(title="Type I error spent", xlabel="information fraction")
    right.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", nargs="?", const="spending_boundary.png", metavar="FILE", help="save a picture"
    )
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    print(f"Calibrating {len(TIMES)} knots ...", flush=True)
    targets = log_spending(TIMES[1:])
    fit = wedgejax.calibrate(log_spent, np.full(len(targets), Z), targets, log=True)
    upper = np.append(Z, fit.params)
    spent = np.exp(log_spent(fit.params))
    simulated = simulate(upper)
    print("    t  boundary      target       spent  simulated")
    for row in zip(TIMES[1:], upper[1:], np.exp(targets), spent, simulated, strict=True):
        print("{:5.3f}  {:8.5f}  {:10.4e}  {:10.4e}  {:9.5f}".format(*row))
    print(f"After {fit.steps} steps the largest relative miss is {fit.error:.1e}.")
    if args.plot:
        plot(upper, spent, args.plot)

    if not (fit.converged and (abs(simulated - spent) < 4 * np.sqrt(spent / PATHS)).all()):
        sys.exit("Check failed: the boundary does not follow the spending function.")
    print("Check passed.")


if __name__ == "__main__":
    main()
