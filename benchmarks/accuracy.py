"""Measure the error against ball arithmetic over the whole domain, for every function of a wedge."""

import argparse
import functools
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import law, oracle, programs, scoring

COLOURS = {"float64": "tab:blue", "float32": "tab:orange"}
FLOOR = 1e-3  # smaller errors are drawn here

Errors = tuple[np.ndarray, np.ndarray]  # of the values in units, and of the gradients


def relative(rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, found: tuple, dtype: str) -> Errors:
    """The errors of a positive result, from the true logs and their gradients, and the same two as found."""
    sizes = np.where(np.isfinite(rows), abs(rows), 0)
    condition = 1 + (sizes * abs(slopes)).sum(1)
    units = abs(found[0] - logs) / (np.finfo(dtype).eps * (condition + abs(logs)))
    gradient = (sizes * abs(found[1][:, : rows.shape[1]] - slopes)).sum(1) / condition
    return np.nan_to_num(units, nan=np.inf), np.nan_to_num(gradient, nan=np.inf)


def in_logs(name: str, result: programs.Result) -> tuple[np.ndarray, np.ndarray]:
    value, slopes = result.value.astype(float), result.slopes.astype(float)
    return (value, slopes) if name.startswith("log_") else (np.log(value), slopes / value[:, None])


def of_a_float(cases: tuple, name: str, dtype: str) -> tuple:
    """The cases whose result is a log, or else far from underflow."""
    keep = name.startswith("log_") | (cases[1] > np.log(np.finfo(dtype).tiny) / 2)
    return tuple(x[keep] for x in cases)


def direct(name: str, truth: Callable, side: int | None, dtype: str, each: int) -> Errors:
    _, rows, _, logs, slopes = scoring.truth(truth, each)
    rows, logs, slopes = of_a_float((rows, logs, slopes), name, dtype)
    return relative(
        rows, logs, slopes, in_logs(name, programs.run(name, *rows.T, side=side, dtype=dtype)), dtype
    )


def further(name: str, family: str, dtype: str, each: int) -> Errors:
    rows, logs, slopes = of_a_float(law.cases(family, each), name, dtype)
    result = law.call(functools.partial(programs.run, name, dtype=dtype), family, rows.T)
    return relative(rows, logs, slopes, in_logs(name, result), dtype)


def inverse(name: str, dtype: str, each: int) -> Errors:
    """The error of the probability at the result, which is that of the result in the same units."""
    _, rows, chances, _, _ = scoring.truth(oracle.exit_either, each)
    keep = np.isfinite(rows[:, 4]) & (chances > 1e-15) & (chances < 0.99)
    rows, chances, is_time = rows[keep], np.float32(chances[keep]).astype(float), name == "exit_quantile"
    result = programs.run(name, *rows.T[: 5 - is_time], chances, dtype=dtype)
    if is_time:
        points, truth = np.column_stack([rows[:, :4], result.value]), oracle.exit_either
    else:
        points, truth = np.column_stack([rows, result.value]), oracle.scaled_exit
    keep = result.value != np.inf  # rounding can take a probability past all that ever leave
    points, chances, found = points[keep], chances[keep], result.slopes[keep, : points.shape[1] - 1]
    _, logs, slopes = map(np.array, zip(*(oracle.solve(truth, point) for point in points), strict=True))
    implied = np.column_stack([-found * slopes[:, -1:], slopes[:, -1]])
    return relative(points, logs, slopes, (np.log(chances), implied), dtype)


ROWS = {
    "exit_probability": functools.partial(direct, "exit_probability", oracle.exit_either, None),
    "exit_probability, one side": functools.partial(direct, "exit_probability", oracle.exit_upper, 1),
    "exit_density, one side": functools.partial(direct, "exit_density", oracle.upper_density, 1),
    "position_density": functools.partial(direct, "position_density", oracle.position_density, None),
    "bridge_survival": functools.partial(direct, "bridge_survival", oracle.bridge_survival, None),
    "exit_probability, after": functools.partial(further, "exit_probability", "log_exit_probability"),
    "log_exit_probability, after": functools.partial(further, "log_exit_probability", "log_exit_probability"),
    "position_probability": functools.partial(further, "position_probability", "log_position_probability"),
    "log_position_probability": functools.partial(
        further, "log_position_probability", "log_position_probability"
    ),
    "discounted_exit, one side": functools.partial(further, "discounted_exit", "discounted_exit"),
    "mean_exit_time": functools.partial(direct, "mean_exit_time", oracle.mean_by_discounting, None),
    "mean_exit_time, one side": functools.partial(further, "mean_exit_time", "mean_exit_time"),
    "exit_quantile": functools.partial(inverse, "exit_quantile"),
    "critical_scale": functools.partial(inverse, "critical_scale"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=10, help="wedges from each family (%(default)s)")
    parser.add_argument("--plot", default="accuracy.png", metavar="FILE")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    figure = Figure(figsize=(11, 6), layout="constrained")
    print("| function | wedges | float64 | its gradient | float32 | its gradient |\n" + "| --- " * 6 + "|")
    for axes, name in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, scoring.QUANTITIES, strict=True
    ):
        cells = []
        for dtype, colour in COLOURS.items():
            _, rows, units, gradient = scoring.errors(name, dtype, args.each)
            a1, b1, a2, b2, t = rows.T[:5]
            gamma = (b1 + b2) * (a1 + a2 + (b1 + b2) / t) / 4
            axes.loglog(gamma, np.maximum(units, FLOOR), ".", color=colour, markersize=2, label=dtype)
            cells += [f"{units.max():.1f}", f"{gradient.max():.0e}"]
        axes.axhline(FLOOR, color="0.6", zorder=0, label=f"errors of 0 to {FLOOR:g} are drawn on this line")
        axes.set(title=name.replace(":upper", ", one side"))
        print("|", " | ".join([axes.get_title(), str(len(rows)), *cells]), "|", flush=True)
    for name, errors in ROWS.items():
        both = [errors(dtype, args.each) for dtype in COLOURS]
        cells = [f"{units.max():.1f} | {gradient.max():.0e}" for units, gradient in both]
        print("|", " | ".join([name, str(len(both[0][0])), *cells]), "|", flush=True)
    figure.supxlabel("γ = (width between the lines at the start) × (width at the horizon t) / (4t)")
    figure.supylabel("error, in units of the inputs' rounding")
    figure.legend(handles=figure.axes[0].lines, loc="outside upper center", ncols=3, markerscale=4)
    figure.savefig(args.plot, dpi=90)
