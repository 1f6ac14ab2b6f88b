"""Exit densities for any constant that is added to the drift, from a few solves that all trials share.

An exit density is a weight, which is the density of the free paths at the boundary over the time, times a
ratio. The weight is known for every drift, and the ratio is held as a Chebyshev series in the drift. With one
start, a constant `sigma` and no leak, it is the same for all drifts.

A `solution` and its `row` are as in `_times`, and its `shared.drifts` is that of one trial.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._numerics.floats import at_least, at_most
from wedgejax._numerics.special import ROOT_TWO_PI, finite_exp
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import Equation
from wedgejax.curved._packets import moments
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import NODES, TERMS
from wedgejax.curved._process import Setting, Solution
from wedgejax.curved._weights import depth

_STEP = 0.9  # of the trapezoidal rule, in the deviations of its integrand. Its error is 2·exp(-2π²/0.9²)


def basis(x: Array, count: int) -> Array:
    """The first Chebyshev polynomials, along a new last axis."""
    terms = jnp.stack([jnp.ones_like(x), x], -1)
    while terms.shape[-1] < count:  # Tₙ₊ₖ = 2·Tₙ·Tₖ - Tₙ₋ₖ
        terms = jnp.concatenate([terms, 2 * terms[..., -1:] * terms[..., 1:] - terms[..., -2::-1]], -1)
    return terms[..., :count]


def moment_series(equation: Equation) -> Array:
    """The series of `Shared.moments`."""
    setting, panels, used, curves = equation
    unit = jnp.broadcast_to(np.eye(1, TERMS, dtype=setting.leak.dtype), curves.drift.shape)
    _, totals = moments(setting.leak, panels, used, jnp.stack([unit, *curves[1:]]), np.append(NODES, 1))
    return polynomials.through(totals[..., :-1] / panels.as_columns().time(NODES.astype(totals.dtype)))


class Free(NamedTuple):
    """The free paths from the first start at some times, whose axes are the last ones here."""

    t: Array
    gaps: Array  # (side, ...): each boundary's position, less the mean without an added drift
    pull: Array  # what a unit of drift adds to the mean
    rate: Array  # the variance over the time

    @classmethod
    def of(
        cls, setting: Setting, t: Array, bounds: Array, series: Array, at: Callable[[Array], Array]
    ) -> "Free":
        """From the series of the bounds and of `Shared.moments`, which `at` evaluates at these times."""
        start = setting.starts[0]
        values = at(jnp.concatenate([bounds - start * np.eye(1, TERMS, dtype=t.dtype)[0], series]))
        gaps = values[:2] - start * jnp.expm1(-setting.leak * t) - values[3] * t
        return cls(t, gaps, values[2] * t, abs(values[4]))

    def depths(self, setting: Setting, drift: Array) -> Array:
        """Minus the log of the weight, for a drift that broadcasts with the gaps."""
        gaps = self.gaps - drift * self.pull
        return depth(setting, 1, self.t, jnp.ones(gaps.shape, bool), gaps, self.rate, is_free=True)


def over_variability(
    solution: Solution, row: Array, index: Array, function: Callable[[Array], Array], centre: Array | int = 0
) -> Array:
    """The mean of function(drift) over the normal part of a trial's drift, for a time within this panel.

    The trapezoidal rule converges very quickly for it, once its steps resolve how finely a path so long can
    tell drifts apart. Its nodes lie around `centre`, in units of `sv`.
    """
    shared = solution.shared
    assert shared is not None
    if shared.sv is None:
        return function(shared.drifts)
    sv = shared.sv[row]
    step = lax.stop_gradient(_STEP * lax.rsqrt(1 + sv**2 * shared.information[row, index]))
    half = jnp.ceil(jnp.nan_to_num(shared.reach[row] / step, posinf=0))

    def term(turn: Array) -> Array:
        z = centre + step * (turn.astype(step.dtype) - half)
        return function(shared.drifts + sv * z) * (jnp.exp((centre**2 - z**2) / 2) * (step / ROOT_TWO_PI))

    return sum_over(term, 2 * half + 1)


def _on_panel(
    solution: Solution, row: Array, index: Array, s: Array | np.ndarray, at: Callable[[Array], Array]
) -> tuple[Setting, Free, Callable[[Array], Array]]:
    """The setting, the free paths, and the ratios as a function of the drift. `at` evaluates series at s."""
    shared, setting = solution.shared, jax.tree.map(lambda x: x[row], solution.setting)
    assert shared is not None
    t = Panel(*(x[row, index] for x in solution.panels)).time(s)
    free = Free.of(setting, t, solution.curves.bounds[row, :, index], shared.moments[row, :, index], at)
    table = jnp.moveaxis(at(shared.ratios[row, index]), 1, -1)

    def ratios(drift: Array) -> Array:
        """Only the far tails of `sv` go beyond the range of the series. They get its last value."""
        x = at_least(at_most((drift - shared.middle[row]) / shared.half[row], 1), -1)
        return (table * basis(x, table.shape[-1])).sum(-1)

    return setting, free, ratios


def densities(solution: Solution, row: Array, index: Array) -> Array:
    """The series of the trial's exit densities on one panel, as (side, term)."""
    at = functools.partial(polynomials.at_constants, s=NODES)
    setting, free, ratios = _on_panel(solution, row, index, NODES.astype(solution.error.dtype), at)
    values = over_variability(
        solution, row, index, lambda drift: jnp.exp(-free.depths(setting, drift)) * ratios(drift)
    )
    return polynomials.through(values)


def density_parts(solution: Solution, row: Array, index: Array, s: Array) -> tuple[Array, Array, Array]:
    """Each side's exit density as exp(-depth)·ratio, and the deviation of the free paths, for s > 0."""
    shared = solution.shared
    assert shared is not None
    setting, free, ratios = _on_panel(
        solution, row, index, s, lambda x: (x * basis(2 * s - 1, TERMS)).sum(-1)
    )
    variance = free.rate * free.t
    if shared.sv is None:
        return free.depths(setting, shared.drifts), ratios(shared.drifts), jnp.sqrt(variance)
    # Most of the paths that leave at this time have about the drift that is likeliest for a free path there.
    spread = shared.sv[row] * free.pull
    centre = lax.stop_gradient(spread * (free.gaps - shared.drifts * free.pull) / (variance + spread**2))
    least = lax.stop_gradient(free.depths(setting, shared.drifts + shared.sv[row] * centre))
    total = over_variability(
        solution,
        row,
        index,
        lambda drift: finite_exp(least - free.depths(setting, drift)) * ratios(drift),
        centre,
    )
    return least + centre**2 / 2, total, jnp.sqrt(variance)
