"""Fit reaction times by maximum likelihood, with flat and with collapsing bounds.

Evidence starts at z·a, between bounds at 0 and a that each move inwards at the speed `collapse`. It drifts
at v times the trial's stimulus strength, and the response follows its exit by the non-decision time. A small
share of trials are guesses at a uniform time, so that a stray one cannot make the likelihood zero.
With --variability the drift, the start and the non-decision time vary between trials, as in Ratcliff's model.

Without --csv, it fits exact samples with known parameters.
"""

import argparse
import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from wedgejax import decision

NAMES = "v", "a", "z", "collapse", "non-decision", "sv", "sz", "st"
TRUTH = np.array([0.8, 2.4, 0.45, 0.4, 0.3])
TRUE_VARIABILITY = np.array([0.8, 0.4, 0.15])
LOWEST = np.array([-np.inf, 1e-3, 0.01, -np.inf, 0, 0, 0, 0])
HIGHEST = np.array([np.inf, np.inf, 0.99, np.inf, np.inf, np.inf, 0.98, np.inf])
MAX_STEPS = 300


class Trials(NamedTuple):
    time: np.ndarray  # in seconds; inf for no response by the deadline
    upper: np.ndarray  # whether the response was that of the upper bound
    strength: np.ndarray  # the factor on the drift


class Fit(NamedTuple):
    params: np.ndarray
    errors: np.ndarray
    """Standard errors; NaN for a parameter that was held fixed, or ended at the edge of its range."""
    log_likelihood: float
    converged: bool


def model(params: Any, strength: Any) -> dict[str, Any]:
    """The arguments of `decision`, from five parameters, or from eight with variability."""
    v, a, z, collapse, delay, *spreads = params
    arguments = {"v": v * strength, "a": a, "z": z, "collapse": collapse, "non_decision_time": delay}
    if spreads:
        sv, sz, st = spreads
        arguments |= {"sv": sv, "sz": jnp.minimum(sz, 2 * jnp.minimum(z, 1 - z)), "st": st}
    return arguments


@jax.jit
def log_density(params: Array, trials: Trials, guesses: float, deadline: float | None = None) -> Array:
    """Each trial's log-likelihood, as a decision or a guess."""
    arguments = model(params, trials.strength)
    log_decided = jnp.log1p(-guesses)
    response = log_decided + decision.log_exit_density(**arguments, t=trials.time, side=trials.upper)
    latest_guess = trials.time.max() if deadline is None else deadline
    response = jnp.logaddexp(response, jnp.log(guesses / (2 * latest_guess)))
    if deadline is None:
        return response
    # Bounds that meet before the deadline allow no miss. A floor keeps the search alive there.
    miss = jnp.logaddexp(log_decided + decision.log_survival(**arguments, t=deadline), -30)
    return jnp.where(trials.time < deadline, response, miss)


@jax.jit
@jax.value_and_grad
def loss(params: Array, *problem: Any) -> Array:
    return -log_density(params, *problem).sum()


def fit(start: np.ndarray, free: np.ndarray, *problem: Any) -> Fit:
    """The fit of the `free` parameters, by L-BFGS-B.

    It has converged if a Newton step would move no parameter by 1/100 of its standard error.
    """
    size = len(problem[0].time)
    edges = np.array([LOWEST, HIGHEST])[:, : len(start)]
    search = minimize(
        lambda params: [np.asarray(x) / size for x in loss(params, *problem)],
        start,
        method="L-BFGS-B",
        jac=True,
        bounds=np.where(free, edges, start).T,
        options={"maxiter": MAX_STEPS, "maxcor": 30, "ftol": 0, "gtol": 1e-8},
    )
    params = search.x
    errors = np.full(len(start), np.nan)
    step = 1e-5
    free = free & (abs(params - edges) > 100 * step).all(0)
    # Differences of the exact gradient save compiling a Hessian.
    up, down = ([loss(params + h, *problem)[1] for h in x * np.eye(len(start))[free]] for x in (step, -step))
    information = np.subtract(up, down)[:, free] / (2 * step)
    score = size * search.jac[free]
    converged = np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 1e-6
    if converged:
        covariance = np.linalg.inv(information)
        converged = score @ covariance @ score < 1e-4
        errors[free] = np.sqrt(covariance.diagonal())
    return Fit(params, errors, -size * search.fun, bool(converged))


def starts(times: np.ndarray, collapses: bool) -> list[np.ndarray]:
    """Points to search from. They have no drift, where the mean decision time is a²/4.

    The likelihood can have a local maximum for each way to count the outer trials as guesses. So the delays
    fall among the fastest responses, and bounds that collapse meet among the slowest, or never.
    """
    delays = np.quantile(times, 0.05) * np.array([0.3, 0.55, 0.7, 0.8, 0.9, 0.97])
    widths = 2 * np.sqrt(np.median(times) - delays)
    meetings = [np.inf, *1.2 * np.quantile(times, [0.98, 1])] if collapses else [np.inf]
    return [
        np.array([0, a, 0.5, a / 2 / (meeting - delay), delay])
        for a, delay in zip(widths, delays, strict=True)
        for meeting in meetings
    ]


def simulate(guesses: float, truth: np.ndarray = TRUTH, deadline: float | None = None) -> Trials:
    strength = np.resize([0.0, 0.5, 1.0, 2.0], 4000)
    time, side = map(np.asarray, decision.sample_exit(jax.random.key(0), **model(truth, strength)))
    guessed, when, which = np.random.default_rng(0).random((3, len(time)))
    time = np.where(guessed < guesses, when * (deadline or time.max()), time)
    upper = np.where(guessed < guesses, which < 0.5, side == 1)
    in_time = time < (deadline or np.inf)
    return Trials(np.where(in_time, time, np.inf), upper & in_time, strength)


def load(file: str, reading: dict[str, Any]) -> Trials:
    from trial_table import TableError, read_trials  # it needs pandas, which the rest does not

    try:
        return Trials(*read_trials(file, **reading))
    except TableError as error:
        sys.exit(f"{file}: {error}.")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--csv", metavar="FILE", help="a table with a header and one trial in each row")
    add = parser.add_argument_group("with --csv", argument_default=argparse.SUPPRESS).add_argument
    add("--time", metavar="COLUMN", help="the reaction time (rt)")
    add("--response", metavar="COLUMN", help="which bound was reached (response, choice or correct)")
    add("--upper", metavar="VALUE", help="the upper response, unless that is 1 or true")
    add("--strength", metavar="COLUMN", help="a factor on the drift, or '' (strength, coherence or coh)")
    add("--direction", metavar="COLUMN", help="which response the stimulus favours, or '' if none says so")
    add(
        "--upper-direction",
        metavar="VALUE",
        help="the direction that favours the upper response (as --upper)",
    )
    add("--where", nargs=2, action="append", metavar=("COLUMN", "VALUE"), help="fit only these trials")
    add(
        "--keep",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="fit only the times in this range, in seconds",
    )
    add("--milliseconds", action="store_true", help="the times are not in seconds")
    add("--skip-missing", action="store_true", help="leave out trials with a missing value")
    add("--missing", action="append", metavar="CODE", help="a further code for a missing value")
    add("--encoding", help="if it is not UTF-8 or Windows-1252, and has no byte-order mark")


def table_options(parser: argparse.ArgumentParser, args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_trials`. Theirs are the only options that are absent unless given."""
    general = vars(parser.parse_args([]))
    reading = {name: x for name, x in vars(args).items() if name not in general}
    if args.csv is None and reading:
        parser.error(f"--{next(iter(reading)).replace('_', '-')} needs --csv")
    return reading


def parse(argv: Sequence[str] | None) -> tuple[argparse.Namespace, dict[str, Any]]:
    """The options for the fit, and those for `read_trials`."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--guesses", type=float, default=0.02, metavar="SHARE", help="the share of guesses (%(default)s)")
    add("--unbiased", action="store_true", help="hold z at 0.5, as when upper means correct")
    add("--variability", action="store_true", help="fit sv, sz and st too")
    add("--deadline", type=float, metavar="SECONDS", help="later or missing responses count as censored")
    add("--plot", nargs="?", const="reaction_times.png", metavar="FILE", help="save a picture")
    add_table_options(parser)
    args = parser.parse_args(argv)
    if args.deadline is not None and not 0 < args.deadline < np.inf:
        parser.error("--deadline must be a positive number of seconds")
    if not 0 < args.guesses < 1:
        parser.error("--guesses must be strictly between 0 and 1")
    if args.csv is None and args.unbiased:
        parser.error("--unbiased needs --csv")
    return args, table_options(parser, args)


def report(fits: dict[str, Fit], truth: np.ndarray | None) -> None:
    print(f"\n{'':14}" + "".join(f"{name:>20}" for name in fits) + ("" if truth is None else f"{'true':>8}"))
    for i, name in enumerate(NAMES[: len(next(iter(fits.values())).params)]):
        cells = (
            f"{f.params[i]:.4f} " + (" (fixed)" if np.isnan(f.errors[i]) else f"({f.errors[i]:.4f})")
            for f in fits.values()
        )
        print(
            f"{name:14}" + "".join(f"{x:>20}" for x in cells) + ("" if truth is None else f"{truth[i]:8.2f}")
        )
    print("log-likelihood" + "".join(f"{f.log_likelihood:20.4f}" for f in fits.values()))
    print("\nStandard errors are in brackets. A parameter at the edge of its range counts as fixed.")


def main(argv: Sequence[str] | None = None) -> None:
    args, reading = parse(argv)
    jax.config.update("jax_enable_x64", True)
    truth = None
    if args.csv is None:
        truth = np.append(TRUTH, TRUE_VARIABILITY) if args.variability else TRUTH
        trials = simulate(args.guesses, truth, args.deadline)
    else:
        trials = load(args.csv, reading | {"deadline": args.deadline})
    times = trials.time[np.isfinite(trials.time)]
    print(f"{len(trials.time)} trials, {trials.upper.mean():.1%} upper, median {np.median(times):.3f} s")

    fits: dict[str, Fit] = {}
    for name in ("flat", "collapsing"):
        print(f"Fitting {name} bounds ...", flush=True)
        spreads = [0.5, 0.2, 0.1] if args.variability else []  # the likelihood is flat in sv and sz at 0
        free = np.array([True, True, not args.unbiased, name == "collapsing", *[True] * (1 + len(spreads))])
        points = starts(times, name == "collapsing") + [x.params[:5] for x in fits.values()]
        tries = [fit(np.append(x, spreads), free, trials, args.guesses, args.deadline) for x in points]
        best = max(tries, key=lambda x: x.log_likelihood + 1e-3 * x.converged)
        if best.converged:
            fits[name] = best
        else:
            cause = "all responses are the same" if len({*trials.upper}) == 1 else "they may be too few"
            print(
                f"No maximum was found with {name} bounds, though the log-likelihood reached"
                f" {best.log_likelihood:.4f}. The trials do not determine every parameter: {cause}."
            )
    if not fits:
        sys.exit("Neither model could be fitted.")

    report(fits, truth)
    gain = 2 * (fits["collapsing"].log_likelihood - fits["flat"].log_likelihood) if len(fits) == 2 else np.nan
    if len(fits) == 2:
        print(f"Twice the gain in log-likelihood is {gain:.1f};")
        print("if the bounds were flat, it would exceed 3.84 in 5% of experiments.")
    if args.plot:
        from reaction_plots import plot  # it needs matplotlib

        models = {f"{name} bounds": functools.partial(model, f.params) for name, f in fits.items()}
        plot(trials, models, args.deadline, args.plot)

    if truth is not None:
        if not (gain > 3.84 and (abs(best.params - truth) < 4 * best.errors).all()):
            sys.exit("Check failed: the fit does not recover the true parameters.")
        print("Check passed: every estimate is within four standard errors of the truth.")


if __name__ == "__main__":
    main()
