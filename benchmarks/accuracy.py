"""Measure the error against ball arithmetic over the whole domain, for every function of a wedge.

A batch's size decides which formulas it gets, so each row has the largest error of a CPU's three programs.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import wedgejax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import law, oracle, programs, scoring

COLOURS = {"float64": "tab:blue", "float32": "tab:orange"}
FLOOR = 1e-3  # smaller errors are drawn here
PROGRAMS = "small", "large", "huge"
DRAWS = 8  # from each wedge

Errors = tuple[np.ndarray, np.ndarray]  # of the values in units, and of the gradients


def relative(rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, found: tuple, dtype: str) -> Errors:
    """The errors of a positive result, from the true logs and their gradients, and the same two as found."""
    sizes = np.where(np.isfinite(rows), abs(rows), 0)
    condition = 1 + (sizes * abs(slopes)).sum(1)
    units = abs(found[0] - logs) / (np.finfo(dtype).eps * (condition + abs(logs)))
    gradient = (sizes * abs(found[1][:, : rows.shape[1]] - slopes)).sum(1) / condition
    return np.nan_to_num(units, nan=np.inf), np.nan_to_num(gradient, nan=np.inf)


def in_logs(name: str, result: programs.Result) -> tuple[np.ndarray, np.ndarray]:
    value = result.value.astype(float)
    slopes = result.slopes.astype(float)
    return (value, slopes) if name.startswith("log_") else (np.log(value), slopes / value[:, None])


def of_a_float(cases: tuple, name: str, dtype: str) -> tuple:
    """The cases whose result is a log, or else far from underflow."""
    keep = name.startswith("log_") | (cases[1] > np.log(np.finfo(dtype).tiny) / 2)
    return tuple(x[keep] for x in cases)


def main_function(name: str, dtype: str, each: int) -> Errors:
    """The errors of one of `scoring.QUANTITIES`."""
    return scoring.errors(name, dtype, each)[2:]


def direct(name: str, truth: Callable, side: int | None, dtype: str, each: int) -> Errors:
    """The errors of a function that takes a wedge, and perhaps a position."""
    _, rows, _, logs, slopes = scoring.truth(truth, each)
    rows, logs, slopes = of_a_float((rows, logs, slopes), name, dtype)
    result = programs.run(name, *rows.T, side=side, dtype=dtype)
    return relative(rows, logs, slopes, in_logs(name, result), dtype)


def further(name: str, family: str, dtype: str, each: int) -> Errors:
    """The errors of a function with the further arguments that `law.cases` has for this family."""
    rows, logs, slopes = of_a_float(law.cases(family, each), name, dtype)
    result = law.call(partial(programs.run, name, dtype=dtype), family, rows.T)
    return relative(rows, logs, slopes, in_logs(name, result), dtype)


def targets(probability: Callable, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The wedges with a horizon whose probability is worth inverting; and that, rounded to float32."""
    _, rows, chances, _, slopes = scoring.truth(probability, each)
    survivals = scoring.truth(oracle.survival, each)[2]
    growth = np.where(np.isfinite(rows[:, 4]), rows[:, 4], 0) * slopes[:, 4]
    # Close to all the paths that ever leave, rounding decides the quantile, and its derivatives are infinite.
    is_below_total = (growth > 1e-4) & (survivals > 1e-4 * chances)
    keep = is_below_total & (chances > 1e-15) & (chances < 0.99)
    return rows[keep], np.float32(chances[keep]).astype(float)


def inverse(name: str, side: int | None, dtype: str, each: int) -> Errors:
    """The errors of the probability at an inverse's result, which are its own in the same units."""
    truth = oracle.exit_either if side is None else oracle.exit_upper
    given, chances = targets(truth, each)
    if name == "exit_quantile":
        given = given[:, :4]
    else:
        truth = oracle.scaled_exit

    result = programs.run(name, *given.T, chances, side=side, dtype=dtype)
    points = np.column_stack([given, result.value])
    _, logs, slopes = map(np.array, zip(*(oracle.solve(truth, point) for point in points), strict=True))
    # If the inverse's gradient is right, the implicit function theorem turns it back into the truth's.
    implied = -result.slopes[:, : given.shape[1]] * slopes[:, -1:]
    found = np.log(chances), np.column_stack([implied, slopes[:, -1]])
    return relative(points, logs, slopes, found, dtype)


def ranks_of_draws(dtype: str, each: int) -> np.ndarray:
    """Numbers that are uniform on [0, 1] if the draws have the true law of the time and of the side.

    Upper exits fill the bottom of the interval in order of time, and lower exits the top. A path that is
    still inside at the horizon gets a random place in what is left.
    """
    _, rows, upper_totals, _, _ = scoring.truth(oracle.exit_upper, each)
    survivals = scoring.truth(oracle.survival, each)[2]
    times, sides = wedgejax.sample_exit(jax.random.key(0), *rows.T.astype(dtype), shape=(DRAWS, len(rows)))
    ranks = upper_totals + survivals * np.random.default_rng(0).random(times.shape)
    for (draw, wedge), side in np.ndenumerate(sides):
        if side:
            lines = rows[wedge, :4] if side == 1 else rows[wedge, [2, 3, 0, 1]]
            reached = oracle.solve(oracle.exit_upper, [*lines, float(times[draw, wedge])], gradient=False)[0]
            ranks[draw, wedge] = reached if side == 1 else 1 - reached
    return ranks.ravel()


PLOTTED = {name.replace(":upper", ", one side"): name for name in scoring.QUANTITIES}  # by their rows
ROWS = {row: partial(main_function, name) for row, name in PLOTTED.items()}
ROWS |= {
    "exit_probability": partial(direct, "exit_probability", oracle.exit_either, None),
    "exit_probability, one side": partial(direct, "exit_probability", oracle.exit_upper, 1),
    "exit_density, one side": partial(direct, "exit_density", oracle.upper_density, 1),
    "position_density": partial(direct, "position_density", oracle.position_density, None),
    "bridge_survival": partial(direct, "bridge_survival", oracle.bridge_survival, None),
    "exit_probability, after": partial(further, "exit_probability", "log_exit_probability"),
    "log_exit_probability, after": partial(further, "log_exit_probability", "log_exit_probability"),
    "position_probability": partial(further, "position_probability", "log_position_probability"),
    "log_position_probability": partial(further, "log_position_probability", "log_position_probability"),
    "discounted_exit, one side": partial(further, "discounted_exit", "discounted_exit"),
    "mean_exit_time": partial(direct, "mean_exit_time", oracle.mean_by_discounting, None),
    "mean_exit_time, one side": partial(further, "mean_exit_time", "mean_exit_time"),
    "exit_quantile": partial(inverse, "exit_quantile", None),
    "exit_quantile, one side": partial(inverse, "exit_quantile", 1),
    "critical_scale": partial(inverse, "critical_scale", None),
}


def in_each_program(row: str, dtype: str, args: argparse.Namespace) -> list[Errors]:
    errors = []
    for program in args.programs:
        with programs.using(program):
            errors.append(ROWS[row](dtype, args.each))
    return errors


def plot(axes: Axes, row: str, each: int, errors: dict[str, list[Errors]]) -> None:
    """Draw the largest error of each wedge against its γ, for a row that is `PLOTTED`."""
    a1, b1, a2, b2, t = scoring.truth(scoring.QUANTITIES[PLOTTED[row]], each)[1].T[:5]
    gamma = sum(wedgejax.bounds.alpha_beta(a1, b1, a2, b2, t))
    for dtype, colour in COLOURS.items():
        units = np.max([units for units, _ in errors[dtype]], 0)
        axes.loglog(gamma, np.maximum(units, FLOOR), ".", color=colour, markersize=2, label=dtype)
    axes.axhline(FLOOR, color="0.6", zorder=0, label=f"errors of 0 to {FLOOR:g} are drawn on this line")
    axes.set(title=row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=20, help="wedges from each family (%(default)s)")
    parser.add_argument("--programs", nargs="+", choices=programs.SIZES, default=PROGRAMS)
    parser.add_argument("--plot", default="accuracy.png", metavar="FILE")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| function | wedges | float64 | its gradient | float32 | its gradient |\n" + "| --- " * 6 + "|")
    table = {}
    for row in ROWS:
        table[row] = {dtype: in_each_program(row, dtype, args) for dtype in COLOURS}
        cells = [row, len(table[row]["float64"][0][0])]
        for errors in table[row].values():
            units, gradient = np.concatenate(errors, 1).max(1)
            cells += [f"{units:.1f}", f"{gradient:.0e}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    for dtype in COLOURS:
        ranks = ranks_of_draws(dtype, args.each)
        test = stats.kstest(ranks, "uniform")
        print(
            f"sample_exit in {dtype}: {len(ranks)} draws, distance {test.statistic:.3f}, p {test.pvalue:.2f}"
        )

    figure = Figure(figsize=(11, 6), layout="constrained")
    all_axes = figure.subplots(2, 3, sharex=True, sharey=True).flat
    for axes, row in zip(all_axes, PLOTTED, strict=True):
        plot(axes, row, args.each, table[row])
    figure.supxlabel("γ = (width between the lines at the start) × (width at the horizon t) / (4t)")
    figure.supylabel("error, in units of the inputs' rounding")
    figure.legend(handles=figure.axes[0].lines, loc="outside upper center", ncols=3, markerscale=4)
    figure.savefig(args.plot, dpi=90)


if __name__ == "__main__":
    main()
