"""The hard wedges, with the further arguments of windows, ranges and rates, and the truth for each."""

import functools

import numpy as np

from tests.support import families, oracle

TRUTHS = {
    "log_exit_probability": oracle.exit_upper_after,
    "log_position_probability": oracle.position_probability,
    "discounted_exit": oracle.discounted_upper_exit,
    "mean_exit_time": oracle.mean_upper_exit,
}


@functools.cache
def cases(name, each=1):
    """Arguments that are exact in float32, the logs of the truth, and their gradients."""
    random, rows = np.random.default_rng(0), families.wedges(each)[1][:, :5]
    a1, b1, a2, b2, t = (rows := rows[np.isfinite(rows[:, 4])]).T
    small, large = 10 ** random.uniform(-4, 0, len(t)), random.uniform(0.05, 0.95, len(t))
    ends = (
        np.sort([random.choice([1e-3, 0.4, 0.999], len(t)), large], 0) * ((a1 + a2) * t + b1 + b2)
        - a1 * t
        - b1
    )
    further = {
        "log_exit_probability": [t * np.where(random.random(len(t)) < 0.5, large, 1 - small)],
        "log_position_probability": [*ends],
        "discounted_exit": [random.choice([-1, 1], len(t)) * 5 * small / t],
        "mean_exit_time": [],
    }[name]
    rows = np.column_stack([rows, *np.float32(further)])
    if name == "log_exit_probability":  # the oracle takes a difference, which no precision saves much later
        rows = rows[(a2 * t - b2 < 40 * np.sqrt(t)) & (-a2 * t - b2 < 40 * np.sqrt(t))]
    if name == "log_position_probability":
        rows = rows[(-a1 * t - b1 < rows[:, 5]) & (rows[:, 5] < rows[:, 6]) & (rows[:, 6] < a2 * t + b2)]
    _, logs, slopes = map(np.array, zip(*(oracle.solve(TRUTHS[name], row) for row in rows), strict=True))
    return tuple(x[name.startswith("log") | (logs > -80)] for x in (rows, logs, slopes))


def call(function, name, rows):
    keywords = {} if "position" in name else {"side": 1}
    if name == "log_exit_probability":
        rows, keywords = rows[:5], keywords | {"after": rows[5]}
    return function(*rows, **keywords)
