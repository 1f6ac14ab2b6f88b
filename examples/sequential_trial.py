"""Design two sequential tests, and compare each with a fixed-size test.

The score Z, against the information V, is Brownian motion whose drift is the treatment effect.

The triangular test stops with a benefit shown on the line Z = a + c·V, and without one on Z = -a + 3c·V. Its
size and power determine a and c.

Anderson's test (1960) chooses between the effects -0.1 and 0.1. It stops on the lines ±(c - d·V), or else at
V = T, where the sign of Z decides. Many c, d and T give its error rates, and the best stops soonest at 0.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.stats import norm

import wedgejax

TRIALS = 200_000  # simulated for the check
ANDERSON_EFFECT = 0.1


class Triangle(NamedTuple):
    a: Array
    c: Array

    @property
    def lines(self) -> tuple[Array, Array, Array, Array]:
        return -3 * self.c, self.a, self.c, self.a

    def rejection(self, effect: ArrayLike) -> Array:
        return wedgejax.exit_probability(*self.lines, side="upper", drift=effect)


def whitehead(size: float, effect: float) -> Triangle:
    """Whitehead's design formula, which is exact when the power is 1 - size."""
    return Triangle(-2 / effect * jnp.log(2 * size), jnp.asarray(effect / 4))


@jax.jit
def design(size: float, power: float, effect: float) -> tuple[Triangle, Array]:
    """The triangle with these error rates, and whether it was found."""

    def triangle(logs: Array) -> Triangle:  # logarithms, in units of the effect, keep a and c positive
        return Triangle(jnp.exp(logs[0]) / effect, jnp.exp(logs[1]) * effect)

    def rejections(logs: Array) -> Array:
        return triangle(logs).rejection(jnp.array([0, effect]))

    fit = wedgejax.calibrate(rejections, jnp.array([1.0, -1.0]), jnp.array([size, power]))
    return triangle(fit.params), fit.converged


class Anderson(NamedTuple):
    c: Array
    d: Array
    end: Array

    @property
    def wedge(self) -> tuple[Array, Array, Array, Array, Array]:
        return -self.d, self.c, -self.d, self.c, self.end

    def error_rate(self) -> Array:
        """The chance of the wrong decision, which is the same at either effect."""
        early = wedgejax.exit_probability(*self.wedge, side="lower", drift=ANDERSON_EFFECT)
        return early + wedgejax.position_probability(*self.wedge, -np.inf, 0, drift=ANDERSON_EFFECT)

    def duration(self, effect: ArrayLike = 0) -> Array:
        return wedgejax.mean_exit_time(*self.wedge, drift=effect)


def best_anderson(error_rate: float) -> tuple[Anderson, float]:
    """The test with the least mean duration at effect 0, and the duration of the fixed-size test."""
    fixed = (norm.isf(error_rate) / ANDERSON_EFFECT) ** 2
    init = Anderson(*jnp.array([fixed / 10, 0.03, 2 * fixed]))
    best = wedgejax.calibrate(Anderson.error_rate, init, error_rate, minimize=Anderson.duration)
    if not best.converged:
        sys.exit("The search for Anderson's test did not converge.")
    return best.params, fixed


def plot_test(
    axes: Any, title: str, lines: dict[str, Any], effects: np.ndarray, durations: Array, fixed: float
) -> None:
    left, right = axes
    for label, corners in lines.items():
        left.plot(*corners, label=label)
    left.axvline(fixed, color="gray", linestyle="--", label="fixed-size test")
    left.set(title=title, xlabel="information V", ylabel="score Z")
    right.plot(effects, durations, label="sequential test")
    right.axhline(fixed, color="gray", linestyle="--", label="fixed-size test")
    right.set(title="Expected duration", xlabel="true effect", ylabel="information V", ylim=(0, None))
    left.legend(loc="lower right")
    right.legend(loc="lower center")


def plot(
    test: Triangle, effects: np.ndarray, durations: Array, fixed: float, anderson: Any, file: str
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    v = np.array([0, test.a / test.c])
    lines = {
        "stop: benefit shown": (v, test.a + test.c * v),
        "stop: no benefit shown": (v, -test.a + 3 * test.c * v),
    }
    plot_test(top, "The triangular test", lines, effects, durations, fixed)

    best, fixed = anderson
    end = min(best.end, best.c / best.d)
    effects = np.linspace(-2, 2, 81) * ANDERSON_EFFECT
    v = np.array([0, end, end])
    z = np.array([best.c, best.c - best.d * end, 0])
    lines = {"stop: effect 0.1": (v, z), "stop: effect -0.1": (v, -z)}
    plot_test(bottom, "Anderson's test", lines, effects, best.duration(effects), fixed)
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.025, help="one-sided type I error (%(default)s)")
    parser.add_argument("--power", type=float, default=0.9, help="power at the effect (%(default)s)")
    parser.add_argument("--effect", type=float, default=0.5, help="the effect to detect (%(default)s)")
    parser.add_argument("--error-rate", type=float, default=0.05, help="of Anderson's test (%(default)s)")
    parser.add_argument(
        "--plot", nargs="?", const="sequential_trial.png", metavar="FILE", help="save a picture"
    )
    args = parser.parse_args(argv)
    size, power, effect = args.size, args.power, args.effect
    if not 0 < size < 0.5:
        parser.error("--size must be between 0 and 0.5")
    if not size < power < 1:
        parser.error("--power must be between --size and 1")
    if not 0 < effect < np.inf:
        parser.error("--effect must be positive and finite")
    if not 1e-6 <= args.error_rate <= 0.2:
        parser.error("--error-rate must be between 1e-6 and 0.2")
    jax.config.update("jax_enable_x64", True)

    print(f"Calibrating to size {size} and power {power} at effect {effect} ...", flush=True)
    test, converged = design(size, power, effect)
    if not converged:
        sys.exit("The calibration did not converge.")
    print(f"Stop on Z = {test.a:.4f} + {test.c:.4f} V or on Z = {-test.a:.4f} + {3 * test.c:.4f} V.")
    print(f"The lines meet at V = {test.a / test.c:.2f}.\n", flush=True)

    fixed = ((norm.isf(size) + norm.ppf(power)) / effect) ** 2
    shares = np.arange(-20, 61) / 40
    durations = wedgejax.mean_exit_time(*test.lines, drift=shares * effect)
    print("effect  expected V  fixed-size V  saving")
    for share, duration in zip(shares[::20], durations[::20], strict=True):
        print(
            f"{share * effect:6.3g}  {duration:10.2f}  {fixed:12.2f}  {1 - duration / fixed:6.0%}", flush=True
        )

    miss = np.abs(np.divide(design(size, 1 - size, effect)[0], whitehead(size, effect)) - 1).max()
    print(f"\nAt power {1 - size:g} the design is within {miss:.0e} of Whitehead's formula.", flush=True)
    draws = wedgejax.sample_exit(jax.random.key(0), *test.lines, drift=effect, shape=TRIALS)
    time = np.asarray(draws.time)
    rejected = np.asarray(draws.side) == 1
    print(f"{TRIALS:,} simulated trials have power {rejected.mean():.4f} and mean V {time.mean():.2f}.")
    errors = np.array([rejected.mean() - power, time.mean() - durations[shares == 1][0]])
    standard_errors = np.sqrt(np.array([power * (1 - power), time.var()]) / TRIALS)
    if not (miss < 1e-8 and (abs(errors) < 4 * standard_errors).all()):
        sys.exit("Check failed: the design disagrees with Whitehead's formula or with the simulation.")

    print(f"\nFinding Anderson's test with error rates of {args.error_rate} ...", flush=True)
    best, longer = anderson = best_anderson(args.error_rate)
    print(f"Stop on Z = ±({best.c:.4f} - {best.d:.6f} V), or at V = {best.end:.0f}.")
    print(f"At effect 0 its mean V is {best.duration():.6f}, where a fixed-size test takes {longer:.2f}.")
    time = np.minimum(wedgejax.sample_exit(jax.random.key(1), *best.wedge, shape=TRIALS).time, best.end)
    print(f"{TRIALS:,} simulated trials have mean V {time.mean():.2f}.")
    if args.plot:
        plot(test, shares * effect, durations, fixed, anderson, args.plot)
    if not abs(time.mean() - best.duration()) < 4 * time.std() / TRIALS**0.5:
        sys.exit("Check failed: Anderson's test disagrees with the simulation.")
    print("Check passed.")


if __name__ == "__main__":
    main()
