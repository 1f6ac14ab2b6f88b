"""Fit reaction times with a leak and collapsing bounds, and check a model of a conflict task by simulation.

Evidence starts at 0, drifts at v times the trial's stimulus strength, and leaks back towards 0. The bounds
are ±bound·exp(-collapse·t), and the response follows the exit by a delay. A small share of trials are guesses
at a uniform time. With --variability the drift also varies between trials, with the deviation sv. Without
--csv, it fits exact samples with known parameters.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from reaction_times import Trials, add_table_options, load, table_options
from scipy.optimize import minimize

from wedgejax import curved

NAMES = "v", "leak", "bound", "collapse", "delay", "sv"
TRUTH = np.array([10, 2, 1.5, 1.8, 0.2, 1])
RANGES = np.array([(-np.inf, np.inf), (-20, 20), (0.05, 20), (0, 20), (0, np.inf), (0, 5)])


def law(params: Array, strengths: Array, horizon: float) -> curved.Law:
    """The law of every trial. The last parameter, `sv`, may be left out."""
    v, leak, bound, collapse, _, *sv = params

    def upper(t: Array) -> Array:
        return bound * jnp.exp(-collapse * t)

    process = {"drift": v * strengths, "leak": leak, "sv": sv[0] if sv else 0}
    # The errors of thousands of trials add up, hence the tolerance.
    return curved.solve(lambda t: -upper(t), upper, horizon, **process, tolerance=1e-9)


def simulate(truth: np.ndarray, guesses: float, latest: float, count: int = 3000) -> Trials:
    random = np.random.default_rng(0)
    strengths = random.uniform(-0.1, 0.4, count)
    time, side = law(truth, strengths, 3.0).sample_exit(jax.random.key(0))
    is_guess, when, which = random.uniform(size=(3, count)) - [[guesses], [0], [0.5]]
    time = np.where(is_guess < 0, when * latest, time + truth[4])
    return Trials(time, np.where(is_guess < 0, which, side) > 0, strengths)


def fit(trials: Trials, size: int, guesses: float, latest: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimates of the first `size` parameters, their standard errors, and the log-likelihood."""

    @jax.jit
    @jax.value_and_grad
    def loss(params: Array) -> Array:
        own = law(params, trials.strength, trials.time.max())
        density = own.exit_density(trials.time - params[4], side=trials.upper)
        return -jnp.log((1 - guesses) * density + guesses / (2 * latest)).mean()

    delay, ranges = 0.8 * np.quantile(trials.time, 0.05), RANGES[:size]
    usual = np.median(trials.time) - delay
    start = np.array([0, 0, 1.5 * np.sqrt(usual), 0.5 / usual, delay, 0.5])[:size]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(lambda p: jax.device_get(loss(p)), start, jac=True, bounds=ranges, options=options)
    # Differences of exact gradients give the Hessian, and save compiling it.
    is_free = (abs(best.x[:, None] - ranges) > 1e-3).all(1)
    steps, count = 1e-5 * np.eye(size)[is_free], len(trials.time)
    hessian = count * np.array([loss(best.x + h)[1] - loss(best.x - h)[1] for h in steps])[:, is_free] / 2e-5
    errors = np.full(size, np.nan)
    with np.errstate(invalid="ignore"):
        errors[is_free] = np.sqrt(np.linalg.pinv(hessian).diagonal())
    if not (abs(count * best.jac * errors)[is_free] < 0.01).all():
        sys.exit("No maximum was found. The trials may not determine every parameter.")
    return best.x, errors, -count * best.fun


# A conflict task: the irrelevant stimulus adds a pulse to the evidence, which peaks at 0.06 s and fades.
BOUND, DRIFT, PULSE, PEAK, DELAY, DELAY_DEVIATION, SPREAD = 0.6, 3.5, 0.2, 0.06, 0.3, 0.03, 0.3
EDGES = np.linspace(0.2, 0.9, 36)


def pulse(t: Any) -> Any:
    """Its rate of change."""
    return PULSE / PEAK * np.e ** (1 - t / PEAK) * (1 - t / PEAK)


@jax.jit
def conflict(sign: float) -> Array:
    """The probability of a correct response in each bin of time, if the pulse has this sign."""
    starts, weights = np.polynomial.legendre.leggauss(16)  # even over ±SPREAD
    keywords = {"x0": SPREAD * starts, "weights": weights, "drift": lambda t: DRIFT + sign * pulse(t)}
    law = curved.solve(-BOUND, BOUND, 1.0, **keywords)
    normals, shares = np.polynomial.hermite_e.hermegauss(48)
    by_edges = law.exit_probability(EDGES[:, None] - DELAY - DELAY_DEVIATION * normals, side="upper")
    return jnp.diff(by_edges @ shares / shares.sum())


def conflict_by_steps(sign: float, count: int = 100_000, step: float = 0.001) -> np.ndarray:
    """The same by Euler's method, with a Brownian bridge's chance of touching a bound within a step."""
    random = np.random.default_rng(1)
    x, times = random.uniform(-SPREAD, SPREAD, count), []
    for t in np.arange(step / 2, 1, step):
        new = x + random.normal((DRIFT + sign * pulse(t)) * step, step**0.5, len(x))
        luck = random.exponential(step / 2, len(x))
        is_up, is_down = (BOUND - x) * (BOUND - new) < luck, (BOUND + x) * (BOUND + new) < luck
        times.append(random.normal(t + DELAY, DELAY_DEVIATION, is_up.sum()))
        x = new[~(is_up | is_down)]
    return np.histogram(np.concatenate(times), EDGES)[0] / count


def plot(trials: Trials, params: np.ndarray, conflicts: dict[str, Any], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    edges = np.linspace(0, np.quantile(trials.time, 0.999), 41)
    times = np.linspace(0, edges[-1], 200)
    values, counts = np.unique(trials.strength, return_counts=True)
    curves = law(params, values, edges[-1]).exit_density(times[:, None] - params[4], side="upper")
    for group in np.array_split(np.arange(len(values)), len(values) if len(values) <= 8 else 3):
        own, curve = np.isin(trials.strength, values[group]), np.average(curves[:, group], 1, counts[group])
        (line,) = left.plot(times, curve, label=f"mean strength {trials.strength[own].mean():.3g}")
        shares = np.histogram(trials.time[own & trials.upper], edges)[0] / own.sum()
        left.stairs(shares / edges[1], edges, color=line.get_color(), alpha=0.5)
    left.set(title="A leak and collapsing bounds", xlabel="time (s)", ylabel="density of upper responses")
    for name, (exact, simulated) in conflicts.items():
        (line,) = right.plot((EDGES[1:] + EDGES[:-1]) / 2, exact, label=name)
        right.stairs(simulated, EDGES, color=line.get_color(), alpha=0.5)
    right.set(
        title="A conflict task, and its simulation", xlabel="time (s)", ylabel="share of trials, correct"
    )
    left.legend()
    right.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--guesses", type=float, default=0.02, metavar="SHARE", help="the share of guesses (%(default)s)")
    add("--plot", nargs="?", const="leak_and_conflict.png", metavar="FILE", help="save a picture")
    add("--variability", action="store_true", help="fit sv too")
    add_table_options(parser)
    args = parser.parse_args(argv)
    reading = table_options(parser, args)
    if not 0 < args.guesses < 1:
        parser.error("--guesses must be strictly between 0 and 1")
    jax.config.update("jax_enable_x64", True)

    truth = TRUTH if args.variability else TRUTH[:-1]
    trials = simulate(truth, args.guesses, 2.0) if args.csv is None else load(args.csv, reading)
    latest = max(2.0, trials.time.max())
    print(f"Fitting {len(trials.time)} trials, with guesses over {latest:.3g} s ...", flush=True)
    params, errors, log_likelihood = fit(trials, len(truth), args.guesses, latest)
    for name, estimate, error, true in zip(NAMES, params, errors, truth, strict=False):
        bracket = "at the edge of its range" if np.isnan(error) else f"{error:.4f}"
        print(f"{name:9}{estimate:8.4f} ({bracket})" + (f"  true {true:g}" if args.csv is None else ""))
    print(f"log-likelihood {log_likelihood:.6f}", flush=True)

    conflicts = {
        name: (conflict(s), conflict_by_steps(s)) for name, s in (("congruent", 1.0), ("incongruent", -1.0))
    }
    miss = max(abs(exact - simulated).max() for exact, simulated in conflicts.values())
    print(f"The conflict model's bins differ from those of 100,000 simulated trials by at most {miss:.4f}.")
    if args.plot:
        plot(trials, params, conflicts, args.plot)
    if miss > 0.004 or (args.csv is None and not (abs(params - truth) < 4 * errors).all()):
        sys.exit("Check failed: the fit or the conflict model is off by more than four standard errors.")
    print("Check passed.")


if __name__ == "__main__":
    main()
