"""Plan a trial of two means with interim looks, follow it when a look comes late, and analyse its stop."""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from wedgejax import sequential

FUTILITY = sequential.hwang_shih_decani(-2)
TRIALS = 400_000  # simulated for the check


def mean_size(design: sequential.Design, effects: np.ndarray) -> Array:
    """The mean size over a fixed-size test's, at these multiples of the effect that has the power."""
    return design.inflation * sequential.expected_fraction(design, effects * design.drift)


def best_times(looks: int, alpha: float, power: float) -> tuple[np.ndarray, float]:
    """The fractions with the least mean size at the effect, found by its gradient; and that size."""

    def size(log_steps: Array) -> Array:
        design = sequential.design(jnp.exp(log_steps).cumsum(), alpha, power, futility=FUTILITY)
        return mean_size(design, np.ones(()))

    found = minimize(jax.jit(jax.value_and_grad(size)), np.zeros(looks), jac=True, bounds=[(-2, 2)] * looks)
    return np.exp(found.x).cumsum() / np.exp(found.x).sum(), found.fun


def simulated_power(design: sequential.Design) -> float:
    t, lower, upper = map(np.asarray, (design.fractions, design.lower, design.upper))
    noise = np.random.default_rng(0).normal(0, np.sqrt(np.diff(t, prepend=0)), (TRIALS, len(t)))
    z = (noise.cumsum(1) + float(design.drift) * t) / np.sqrt(t)
    return (z >= upper)[np.arange(TRIALS), ((z <= lower) | (z >= upper)).argmax(1)].mean()


def plot(designs: dict[str, sequential.Design], file: str) -> None:
    from matplotlib.figure import Figure

    left, right = (figure := Figure(figsize=(10, 4), layout="constrained")).subplots(1, 2)
    effects = np.linspace(-0.5, 2, 51)
    for name, design in designs.items():
        (line,) = right.plot(effects, mean_size(design, effects), label=name)
        left.plot(design.fractions, np.column_stack([design.lower, design.upper]), "o:", c=line.get_color())
    left.set(title="Stopping bounds", xlabel="information fraction", ylabel="z")
    right.set(title="Mean size, over a fixed-size test's", xlabel="true effect, over the planned one")
    right.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--looks", type=int, default=5, help="equally spaced looks (%(default)s)")
    add("--size", type=float, default=0.05, help="twice the one-sided type I error (%(default)s)")
    add("--power", type=float, default=0.9, help="power at the effect (%(default)s)")
    add("--effect", type=float, default=4.0, help="the difference of means to detect (%(default)s)")
    add("--deviation", type=float, default=12.0, help="of one patient's outcome (%(default)s)")
    add("--plot", nargs="?", const="group_sequential.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    if not 2 <= args.looks <= 20:
        parser.error("--looks must be between 2 and 20")
    if not 0 < args.size < 0.5 <= args.power < 1:
        parser.error("--size must be between 0 and 0.5, and --power between 0.5 and 1")
    if not 0 < args.effect <= args.deviation < np.inf:
        parser.error("--effect must be positive, and at most --deviation")
    jax.config.update("jax_enable_x64", True)

    rates = args.size / 2, args.power
    planned = sequential.design(args.looks, *rates, futility=FUTILITY)
    # With n patients in two equal arms the information is n/(4·deviation²), and the drift is effect·√that.
    patients = np.asarray(planned.fractions * (2 * args.deviation * planned.drift / args.effect) ** 2)
    print(planned, "\nPatients at each look:", *(2 * np.ceil(patients / 2)).astype(int), flush=True)

    patients = patients + (np.arange(args.looks) == 0) * patients[0] / 4
    actual = sequential.design(patients, *rates, futility=FUTILITY)
    print(f"\nThe first look comes late, at {patients[0]:.0f} patients:\n{actual}")
    chance = sequential.conditional_power(actual, 0, 1.5, actual.drift)
    z = actual.upper[1] + 0.2
    print(f"There z is 1.5, and the conditional power {chance:.3f}. The next look stops at z = {z:.2f}.")
    p_value, *drifts = sequential.analyse(actual, 1, z)
    effects = np.array(drifts) * 2 * args.deviation / np.sqrt(patients[-1])
    print("p = {:.2g}; the effect is {:.2f}, with 95% limits {:.2f} and {:.2f}.\n".format(p_value, *effects))

    times, least = best_times(args.looks, *rates)
    print(f"Mean size at the effect: {mean_size(planned, np.ones(())):.3f} of a fixed-size test's;", end=" ")
    print(f"{least:.3f} with looks at", *times.round(2), flush=True)
    if args.plot:
        best = sequential.optimal(args.looks, *rates, inflation=planned.inflation)
        plot({"spending": planned, "optimal, with the same greatest size": best}, args.plot)

    if not abs(simulated_power(actual) - args.power) < 4 * np.sqrt(args.power * (1 - args.power) / TRIALS):
        sys.exit("Check failed: the design does not have its power in simulation.")
    print("Check passed.")


if __name__ == "__main__":
    main()
