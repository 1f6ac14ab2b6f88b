"""Fit the attentional drift-diffusion model to trials that it simulates.

A subject looks back and forth between two items (Krajbich, Armel and Rangel, 2010). Evidence drifts at
`gain` times the difference of their values, where the item out of sight counts only for the share `discount`.
The choice is made when it reaches ±(bound - collapse·t). So each trial is a corridor of its own, with a knot
at each glance. Trials with fewer glances repeat their last knot.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from wedgejax import piecewise

NAMES = "gain", "discount", "bound", "collapse", "start"
TRUTH = np.array([0.5, 0.3, 2.0, 0.3, -0.2])
GUESS = np.array([0.3, 0.6, 1.8, 0.1, 0.0])
LIMITS = [(0, 2), (0, 1), (1, 3), (0, 1), (-0.9, 0.9)]
GLANCES = 24  # more than any trial lasts for


class Trials(NamedTuple):
    times: np.ndarray  # (trial, knot)
    values: np.ndarray  # (2, trial, 1): of the upper item and of the lower
    sees_upper: np.ndarray  # (trial, glance)

    def corridors(self, params: Array | np.ndarray) -> dict[str, Any]:
        gain, discount, bound, collapse, start = params
        weights = jnp.where(np.stack([self.sees_upper, ~self.sees_upper]), 1, discount) * self.values
        upper, drift = bound - collapse * self.times, gain * (weights[0] - weights[1])
        return {"times": self.times, "lower": -upper, "upper": upper, "drift": drift, "x0": start}


def simulate(size: int) -> tuple[Trials, np.ndarray]:
    """Trials that end with the response, and its side."""
    random = np.random.default_rng(0)
    times = np.pad((0.1 + random.gamma(4, 0.1, (size, GLANCES))).cumsum(1), [(0, 0), (1, 0)])
    sees_upper = (np.arange(GLANCES) + random.integers(2, size=(size, 1))) % 2 == 0
    trials = Trials(times, random.integers(1, 6, (2, size, 1)).astype(float), sees_upper)
    time, side = map(np.asarray, piecewise.sample_exit(jax.random.key(0), **trials.corridors(TRUTH)))
    return trials._replace(times=np.minimum(times, time[:, None])), side


def fit(trials: Trials, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates of greatest likelihood, and their standard errors."""
    longest = trials.times.max()

    # Without `jit`, the slower methods are compiled only if some trial turns out to need them.
    @jax.value_and_grad
    def loss(params: Array) -> Array:
        return -piecewise.log_exit_density(**trials.corridors(params), side=side).mean()

    open_to_the_end = {"type": "ineq", "fun": lambda params: params[2] - params[3] * longest - 0.01}
    result = minimize(loss, GUESS, jac=True, bounds=LIMITS, constraints=open_to_the_end, tol=1e-10)
    if not result.success:
        sys.exit(f"The fit did not converge: {result.message}.")
    steps = 1e-5 * np.eye(len(GUESS))
    hessian = np.array([loss(result.x + step)[1] - loss(result.x - step)[1] for step in steps]) / 2e-5
    return result.x, np.sqrt(np.linalg.inv(len(side) * hessian).diagonal())


def plot(trials: Trials, side: np.ndarray, params: np.ndarray, file: str) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(7, 4), layout="constrained")).subplots()
    last_glance = (np.diff(trials.times) > 0).sum(1) - 1
    sees_upper = trials.sees_upper[np.arange(len(side)), last_glance]
    lead = np.subtract(*trials.values)[:, 0]
    sides = np.array([[1], [-1]])
    upper, lower = np.exp(piecewise.log_exit_density(**trials.corridors(params), side=sides))
    for seen, name in ((True, "upper"), (False, "lower")):
        groups = [(sees_upper == seen) & (lead == x) for x in range(-3, 4)]
        (line,) = axes.plot(range(-3, 4), [(side[x] == 1).mean() for x in groups], "o")
        model = [(upper / (upper + lower))[x].mean() for x in groups]
        axes.plot(range(-3, 4), model, color=line.get_color(), label=f"last glance at the {name} item")
    axes.set(
        title="Trials and the fitted model",
        xlabel="upper value - lower value",
        ylabel="share of upper choices",
    )
    axes.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000, help="how many to simulate (%(default)s)")
    parser.add_argument("--plot", nargs="?", const="attention.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    if args.trials < 300:
        parser.error("--trials must be at least 300")
    jax.config.update("jax_enable_x64", True)

    trials, side = simulate(args.trials)
    print(
        f"Fitting {args.trials} trials, with a median of {np.median(trials.times[:, -1]):.2f} s ...",
        flush=True,
    )
    params, errors = fit(trials, side)
    print("          estimate  standard error    true")
    for row in zip(NAMES, params, errors, TRUTH, strict=True):
        print("{:10}{:8.4f}{:16.4f}{:8.2f}".format(*row))
    if args.plot:
        plot(trials, side, params, args.plot)

    if not (abs(params - TRUTH) < 4 * errors).all():
        sys.exit("Check failed: the fit does not recover the true parameters.")
    print("Check passed: every estimate is within four standard errors of the truth.")


if __name__ == "__main__":
    main()
