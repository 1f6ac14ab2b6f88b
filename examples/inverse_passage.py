"""Find whole boundaries from wanted probabilities: default barriers, and continuous sequential tests.

A firm defaults when the log of its value first falls to a barrier. Each rating's barrier comes from its
default probabilities at a few maturities, with a constant hazard between them. A trial that is watched all
the time stops when its score reaches a boundary, which comes from a function that spends the type I error.
"""

import argparse
import sys
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm

from wedgejax import curved

MATURITIES = np.array([1, 2, 3, 5, 7, 10.0])
QUOTES = {  # made-up probabilities of default by each maturity
    "A": np.array([0.001, 0.003, 0.006, 0.014, 0.024, 0.042]),
    "BB": np.array([0.012, 0.033, 0.058, 0.11, 0.155, 0.21]),
    "CCC": np.array([0.25, 0.36, 0.42, 0.48, 0.51, 0.54]),
}
DRIFT, SIGMA = 0.02, 0.25  # of the log of the firm's value, which starts at 0
RISE, YEARS = 0.1, 6.0  # the survival for so many years, if the log of the value rises by this much at once

SIZE = 0.025
SPENDING = {
    "O'Brien–Fleming": lambda t: 2 * jax.scipy.stats.norm.sf(norm.isf(SIZE / 2) / jnp.sqrt(t)),
    "Pocock": lambda t: SIZE * jnp.log1p((np.e - 1) * t),
}
FRACTIONS = np.array([0.1, 0.25, 0.5, 0.75, 1])
PATHS = 100_000  # simulated for each check


def barrier(quotes: Array) -> Callable[[Array], Array]:
    def defaults(t: Array) -> Array:
        hazards = jnp.interp(t, np.append(0, MATURITIES), jnp.append(0.0, -jnp.log1p(-quotes)))
        return -jnp.expm1(-hazards)

    return curved.invert(defaults, None, MATURITIES[-1], drift=DRIFT, sigma=SIGMA).lower


def survival_after_a_rise(quotes: Array) -> Array:
    return curved.solve(barrier(quotes), np.inf, YEARS, x0=RISE, drift=DRIFT, sigma=SIGMA).survival()


def simulate(gap: Callable[[np.ndarray], Array], stops: np.ndarray, sigma: float = 1) -> np.ndarray:
    """The share of driftless paths that have risen by `gap` at some time before each of the stops.

    Between two steps a bridge may touch the boundary's chord. The steps are short at first, where it bends.
    """
    random = np.random.default_rng(0)
    times = np.union1d(stops[-1] * np.linspace(0, 1, 250) ** 3, stops)
    gaps, position, inside, left = np.asarray(gap(times)), np.zeros(PATHS), np.ones(PATHS), [0.0]
    for step, start, end in zip(sigma**2 * np.diff(times), gaps, gaps[1:], strict=False):
        before, position = position, position + random.normal(0, np.sqrt(step), PATHS)
        if start > 0:  # a boundary that begins at the start is too steep for a chord
            inside *= -np.expm1(-2 * np.maximum(start - before, 0) * np.maximum(end - position, 0) / step)
        left.append(1 - inside.mean())
    return np.interp(stops, times, left)


def agrees(simulated: np.ndarray, wanted: np.ndarray) -> bool:
    return bool((abs(simulated - wanted) < 4 * np.sqrt(wanted / PATHS) + 1e-9).all())


def show(label: str, values: np.ndarray) -> None:
    print(f"{label:26}" + "".join(f"{x:10.5f}" for x in values), flush=True)


def credit() -> tuple[dict[str, Callable[[Array], Array]], bool]:
    """The barriers, and whether they pass their checks."""
    barriers, is_right = {rating: barrier(quotes) for rating, quotes in QUOTES.items()}, True
    show("maturity", MATURITIES)
    for rating, lower in barriers.items():
        simulated = simulate(lambda t, lower=lower: DRIFT * t - lower(t), MATURITIES, SIGMA)
        show(f"{rating} barrier / value", np.exp(lower(MATURITIES)))
        show("  quoted defaults", QUOTES[rating])
        show("  simulated", simulated)
        is_right &= agrees(simulated, QUOTES[rating])

    def simulated_survival(quotes: np.ndarray) -> float:
        lower = barrier(quotes)
        return 1 - simulate(lambda t: RISE + DRIFT * t - lower(t), np.array([YEARS]), SIGMA)[0]

    quotes, shift = QUOTES["BB"], 0.002 * MATURITIES
    once = {"xla_backend_optimization_level": 0}  # it runs only once, so it should compile quickly
    survival, slopes = jax.jit(jax.value_and_grad(survival_after_a_rise), compiler_options=once)(quotes)
    up, down = simulated_survival(quotes + shift), simulated_survival(quotes - shift)
    print(f"\nIf its log value rises by {RISE}, BB survives {YEARS:g} years with probability {survival:.5f}.")
    show("its slope in each quote", slopes)
    print(f"A tilt of all quotes changes it by {slopes @ shift:.5f}; simulated, {(up - down) / 2:.5f}.\n")
    return barriers, is_right and abs((up - down) / 2 / (slopes @ shift) - 1) < 0.1


def trials() -> tuple[dict[str, Callable[[Array], Array]], bool]:
    """The boundaries of the score, and whether they pass their checks."""
    boundaries, is_right = (
        {name: curved.invert(None, spent, 1.0).upper for name, spent in SPENDING.items()},
        True,
    )
    show("information fraction", FRACTIONS)
    for name, upper in boundaries.items():
        wanted, simulated = np.asarray(SPENDING[name](FRACTIONS)), simulate(upper, FRACTIONS)
        show(f"{name} z", upper(FRACTIONS) / np.sqrt(FRACTIONS))
        show("  error to spend", wanted)
        show("  simulated", simulated)
        is_right &= agrees(simulated, wanted)
    # By reflection, O'Brien and Fleming's function is that of a level line.
    return boundaries, is_right and np.allclose(boundaries["O'Brien–Fleming"](FRACTIONS), norm.isf(SIZE / 2))


def plot(barriers: dict[str, Callable], boundaries: dict[str, Callable], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    shares = np.linspace(0, 1, 500) ** 2
    for rating, lower in barriers.items():
        left.plot(MATURITIES[-1] * shares, np.exp(lower(MATURITIES[-1] * shares)), label=rating)
    left.set(title="Default barriers", xlabel="years", ylabel="share of today's value")
    for name, upper in boundaries.items():
        right.plot(shares, upper(shares), label=name)
    right.set(title=f"Tests of size {SIZE}", xlabel="information fraction", ylabel="score")
    left.legend()
    right.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", nargs="?", const="inverse_passage.png", metavar="FILE", help="save a picture"
    )
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    barriers, are_barriers_right = credit()
    boundaries, are_boundaries_right = trials()
    if args.plot:
        plot(barriers, boundaries, args.plot)
    if not (are_barriers_right and are_boundaries_right):
        sys.exit("Check failed: the simulated paths do not leave as wanted.")
    print("Check passed.")


if __name__ == "__main__":
    main()
