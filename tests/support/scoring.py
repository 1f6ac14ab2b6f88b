"""Errors against the oracle.

A value's error is counted in units of what rounding the inputs alone would cause: eps·(1 + |f| + Σ|x·∂f/∂x|).
A gradient's error is relative to its size, with each partial derivative weighed by its argument's scale.
"""

import functools

import numpy as np

from tests.support import families, oracle, programs

QUANTITIES = {
    "survival": oracle.survival,
    "log_survival": oracle.survival,
    "log_exit_probability": oracle.exit_either,
    "log_exit_probability:upper": oracle.exit_upper,
    "log_exit_density:upper": oracle.upper_density,
    "log_position_density": oracle.position_density,
}


@functools.cache
def truth(function, each, seed=0):
    """(family names, arguments, values, logs, gradients of the logs)."""
    names, rows = families.wedges(each, seed)
    if function not in (oracle.survival, oracle.exit_either, oracle.exit_upper):
        names, rows = (x[np.isfinite(rows[:, 4])] for x in (names, rows))
    rows = rows if function in (oracle.position_density, oracle.bridge_survival) else rows[:, :5]
    return names, rows, *map(np.array, zip(*(oracle.solve(function, row) for row in rows), strict=True))


def _scales(rows, is_log):
    scales, root = np.where(np.isfinite(rows), abs(rows), 0), np.sqrt(rows[:, 4:5])
    scales[:, [0, 2]] += 1 / root
    scales[:, 5:] += root
    if not is_log:
        scales[:, [1, 3]] = np.maximum(scales[:, [1, 3]], np.minimum(rows[:, 1:2] + rows[:, 3:4], root))
    return scales


def errors(name, dtype, each, seed=0):
    """(family names, arguments, value errors in units, gradient errors). NaN counts as infinite."""
    names, rows, values, logs, slopes = truth(QUANTITIES[name], each, seed)
    function, _, side = name.partition(":")
    is_log = name.startswith("log_")
    true, slopes = (logs, slopes) if is_log else (values, slopes * values[:, None])
    result = programs.run(function, *rows.T, side=1 if side else None, dtype=dtype)
    unit = np.finfo(dtype).eps * (1 + abs(true) + abs(np.where(np.isfinite(rows), rows, 0) * slopes).sum(1))
    value = abs(result.value - true) / unit
    scales = _scales(rows, is_log)
    slope = (scales * abs(result.slopes[:, : rows.shape[1]] - slopes)).sum(1) / (
        1 + (scales * abs(slopes)).sum(1)
    )
    return names, rows, *(np.where(np.isnan(x), np.inf, x) for x in (value, slope))
