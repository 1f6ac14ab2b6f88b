"""The errors behind each row of the table in docs/performance.md, as ROWS[row](dtype, each)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tests.support import law, oracle, programs, scoring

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


MAIN = {name.replace(":upper", ", one side"): name for name in scoring.QUANTITIES}  # by their rows
ROWS = {row: partial(main_function, name) for row, name in MAIN.items()}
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
