"""Draw trials beside fitted decision models, for reaction_times.py."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wedgejax import decision

QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
MOST_LEVELS = 12  # of strength; more are pooled
Model = Callable[[np.ndarray], dict[str, Any]]  # from strengths to the arguments of `decision`


def _levels(strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean strength of each level, and the level of each trial."""
    edges = np.unique(strength)
    if len(edges) > MOST_LEVELS:
        edges = np.quantile(strength, np.arange(MOST_LEVELS) / MOST_LEVELS)
    level = np.unique(np.searchsorted(edges, strength, "right"), return_inverse=True)[1]
    return np.bincount(level, strength) / np.bincount(level), level


def _histogram(axes: Axes, trials: Any, upper: bool, models: dict[str, Model]) -> None:
    strengths, level = _levels(trials.strength)
    latest = trials.time[np.isfinite(trials.time)].max()
    counts, edges = np.histogram(trials.time[trials.upper == upper], np.linspace(0, latest, 50))
    axes.stairs(counts / (len(level) * edges[1]), edges, fill=True, color="lightgray", label="trials")
    grid = np.linspace(0, latest, 80)
    for name, model in models.items():
        density = np.asarray(decision.exit_density(**model(strengths), t=grid[:, None], side=upper))
        axes.plot(grid, density @ np.bincount(level) / len(level), label=name)
    axes.set(title="Upper responses" if upper else "Lower responses", xlabel="reaction time (s)")


def _quantiles_against_probability(
    axes: Axes, trials: Any, model: Model, deadline: float, colour: str
) -> None:
    """Each level and side is a column of quantiles, placed at its share of the level's trials."""
    strengths, level = _levels(trials.strength)
    for index, upper in np.ndindex(len(strengths), 2):
        times = trials.time[(level == index) & (trials.upper == upper) & np.isfinite(trials.time)]
        if len(times) >= 2 * len(QUANTILES):
            share = np.full(len(QUANTILES), len(times) / (level == index).sum())
            axes.plot(share, np.quantile(times, QUANTILES), "^" if upper else "v", color="gray")
    arguments = model(np.linspace(strengths[0], strengths[-1], 25)[:, None]) | {"side": [[[1]], [[0]]]}
    shares = np.asarray(decision.exit_probability(**arguments, t=deadline))
    quantiles = decision.exit_quantile(**arguments, p=shares * QUANTILES)
    for share, times in zip(shares, quantiles, strict=True):
        axes.plot(share, times, color=colour, marker="." if len(strengths) == 1 else None)
    axes.set(xlabel="share of responses (▲ upper, ▼ lower)", ylabel="10, 30, 50, 70 and 90% quantiles (s)")


def plot(trials: Any, models: dict[str, Model], deadline: float | None, file: str) -> None:
    """The curves leave out guesses."""
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    upper, lower, third = figure.subplots(1, 3)
    lower.sharey(upper)
    _histogram(upper, trials, True, models)
    _histogram(lower, trials, False, models)
    name, model = [*models.items()][-1]
    _quantiles_against_probability(third, trials, model, deadline or np.inf, f"C{len(models) - 1}")
    third.set(title=f"Quantile–probability plot: {name}")
    upper.set(ylabel="density")
    lower.legend()
    figure.savefig(file, dpi=90)
    print(f"Saved {file}")
