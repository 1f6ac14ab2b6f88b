"""Carry a survival trial from its design, through a late look and an overrun, to its analysis.

Two equal arms are compared by the log-rank test. After d events its information is about d/4, and the effect
is minus the log of the hazard ratio.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import numpy as np

from wedgejax import sequential

FUTILITY = sequential.hwang_shih_decani(-2)
TRIALS = 1_000_000  # simulated for the check


def print_protocol(design: sequential.Design, events: float) -> None:
    table = design.table(information=events / 4)
    print("look  events  futility z  efficacy z  alpha spent  stop if the hazard ratio is")
    columns = "look", "information", "lower", "upper", "alpha spent", "lower effect", "upper effect"
    for look, information, lower, upper, spent, least, most in zip(*map(table.get, columns), strict=True):
        print(f"{look:4}  {4 * information:6.0f}  {lower:10.4f}  {upper:10.4f}  {spent:11.6f}", end="")
        print(f"  above {np.exp(-least):.3f} or below {np.exp(-most):.3f}")


def simulated_size(events: np.ndarray, upper: np.ndarray) -> float:
    """The share of trials without an effect that reach one of these bounds."""
    steps = np.random.default_rng(0).normal(0, np.sqrt(np.diff(events, prepend=0)), (TRIALS, len(events)))
    return (steps.cumsum(1) / np.sqrt(events) >= upper).any(1).mean()


def plot(plan: sequential.Design, planned: np.ndarray, seen: np.ndarray, file: str) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(7, 4), layout="constrained")).subplots()
    events, z, lower, upper = seen.T
    axes.plot(planned, np.column_stack([plan.lower, plan.upper]), "o:", color="silver")
    axes.lines[0].set_label("bounds as planned")
    axes.plot(events, upper, "o-", color="tab:green", label="efficacy, as used")
    axes.plot(events, lower, "o-", color="tab:red", label="futility, as used")
    axes.plot(events, z, "s-", color="tab:blue", label="the trial")
    axes.set(title="A survival trial between its bounds", xlabel="events", ylabel="log-rank z")
    axes.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--looks", type=int, default=4, help="equally spaced looks (%(default)s)")
    add("--size", type=float, default=0.05, help="twice the one-sided type I error (%(default)s)")
    add("--power", type=float, default=0.9, help="power at the hazard ratio (%(default)s)")
    add("--hazard-ratio", type=float, default=0.7, help="the one to detect (%(default)s)")
    add("--plot", nargs="?", const="group_sequential.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    if not 2 <= args.looks <= 10:
        parser.error("--looks must be between 2 and 10")
    if not 0 < args.size < 0.5 <= args.power < 1:
        parser.error("--size must be between 0 and 0.5, and --power between 0.5 and 1")
    if not 0.4 <= args.hazard_ratio < 1:
        parser.error("--hazard-ratio must be at least 0.4, and below 1")
    jax.config.update("jax_enable_x64", True)

    rules = {"alpha": args.size / 2, "power": args.power, "futility": FUTILITY}
    plan = sequential.design(args.looks, **rules)
    most = np.ceil(4 * (float(plan.drift) / np.log(args.hazard_ratio)) ** 2)
    planned = most * np.asarray(plan.fractions)
    print(f"The plan needs {most:.0f} events, {plan.inflation:.3f} times as many as with one look.")
    print_protocol(plan, most)

    # The first look comes late, and the last overruns. The z values are made up.
    events = np.round(planned)
    events[[0, -1]] = np.round([1.3 * planned[0], 1.1 * most])
    seen = []
    for look in range(args.looks):
        trial = sequential.monitor(planned, events[: look + 1], **rules)
        lower, upper = float(trial.lower[look]), float(trial.upper[look])
        z = upper + 0.4 if look == args.looks - 1 else (0.55 * lower + 0.45 * upper)
        seen.append([events[look], z, lower, upper])
        high, low = np.exp(-np.array(sequential.repeated_interval(trial, look, z)) / np.sqrt(most / 4))
        print(
            f"\nLook {look} at {events[look]:.0f} events: z is {z:.2f}, with bounds {lower:.4f}, {upper:.4f}."
        )
        if look < args.looks - 1:
            chance = sequential.predictive_power(trial, look, z)
            print(f"The hazard ratio is in ({low:.2f}, {high:.2f}). The predictive power is {chance:.2f}.")

    p_value, *drifts = sequential.analyse(trial, args.looks - 1, z)
    estimate, high, low = np.exp(-np.array(drifts) / np.sqrt(events[-1] / 4))
    print(f"p = {p_value:.2g}; the hazard ratio is {estimate:.3f}, with 95% limits {low:.3f} and {high:.3f}.")
    if args.plot:
        plot(plan, planned, np.array(seen), args.plot)

    size = simulated_size(events, np.array(seen)[:, 3])
    print(f"In simulation, the bounds that were used have the size {size:.4f}.")
    if not abs(size - rules["alpha"]) < 4 * np.sqrt(rules["alpha"] / TRIALS):
        sys.exit("Check failed: that is not alpha.")
    print("Check passed.")


if __name__ == "__main__":
    main()
