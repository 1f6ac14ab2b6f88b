"""The log of the exit density, with relative accuracy where exits are rare.

The density's own series has only absolute accuracy. So the equation is solved again on the same panels, for
the density divided by a `Weight`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.special import log_add, log_of
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved import _sharing, _sweeps, _times
from wedgejax.curved._equation import Equation, Form, System
from wedgejax.curved._loops import per_law
from wedgejax.curved._process import Solution
from wedgejax.curved._weights import Weight, depth

_FORM = Form((0, 1), is_weighted=True)
_ROUGH = 0.01  # a log whose estimated error is above this counts as not known


class Ratios(NamedTuple):
    """The exit densities of one law, as a weight times a series."""

    series: Array  # (side, panel, term)
    weight: Weight  # along a first axis of panels


def ratios(solution: Solution) -> Ratios:
    """The ratios of each law, along the solution's one batch axis."""

    def of_one(equation: Equation) -> Ratios:
        def solve() -> Ratios:
            system = System.of(_FORM, equation)
            fixed = lax.stop_gradient(system)
            unknowns = _sweeps.forwards(_FORM, fixed, fixed.stages.known)
            assert system.stages.weight is not None
            return Ratios(_sweeps.as_series(_FORM, unknowns, equation), system.stages.weight)

        return per_law(False, solve)

    return jax.vmap(of_one)(Equation(solution.setting, solution.panels, solution.used, solution.curves))


def _of_one_side(solution: Solution, found: Ratios, row: Array, t: Array, side: Array) -> Array:
    """The log density at a time within the panels."""
    index, s = _times.locate(solution, row, t)
    error, length = solution.error[row], _times.panel_of(solution, row, index).length
    plain = polynomials.at(_times.densities(solution, row, index)[side], s)
    gaps, rates, flag = (x[row, index, side] for x in found.weight)
    is_used = flag > 0
    series = jnp.stack([found.series[row, side, index], gaps, rates])
    ratio, gap, rate = values = polynomials.at(series, s)
    setting = jax.tree.map(lambda x: x[row], solution.setting)
    below = depth(setting, (2 * side - 1).astype(t.dtype), t, is_used, gap, rate)

    # An error of the gap or of the rate is magnified by the depth, though no more than its rounding is.
    doubts = lax.stop_gradient(polynomials.tail(series) / abs(values))
    doubt = doubts[0] + abs(below) * jnp.maximum(doubts[1:] - 32 * jnp.finfo(t.dtype).eps, 0).sum()
    is_weighted = is_used & (doubt < _ROUGH) & (ratio > error) & (plain * length < 1e5 * error)
    is_known = is_weighted | (plain * jnp.maximum(t, 1) > error)
    return log_of(
        jnp.where(is_weighted, -below, 0), jnp.where(is_weighted, ratio, jnp.where(is_known, plain, 0))
    )


def _of_shared(solution: Solution, row: Array, t: Array) -> Array:
    """Both sides' log densities at a time within the panels. A shared solution is a ratio already."""
    depths, ratios, deviation = _sharing.density_parts(solution, row, *_times.locate(solution, row, t))
    error = solution.error[row]
    is_known = (ratios > error * deviation) | (jnp.exp(-depths) * ratios * jnp.maximum(t, 1) > error)
    return log_of(jnp.where(is_known, -depths, 0), jnp.where(is_known, ratios, 0))


def log_exit_density(
    solution: Solution, row: Array, t: Array, side: Array, found: Ratios | None = None
) -> Array:
    """It needs the `ratios` of the solution, unless that is shared."""
    end = lax.stop_gradient(solution.panels.end[row, -1])
    has_none = (t <= 0) | _times.has_ended(solution, row, t) | (t == jnp.inf)
    time, decay = jnp.where(has_none, end, t), jnp.zeros_like(t)
    if tail := _times.tail_of(solution, row):
        time, decay = jnp.where(t > tail.start, end, time), tail.rate * tail.elapsed(t)
    sides = np.arange(2, dtype=np.int32)
    if found is None:
        logs = _of_shared(solution, row, time)
    else:
        logs = jax.vmap(lambda side: _of_one_side(solution, found, row, time, side))(sides)
    log = log_add(*jnp.where((side == sides) | (side == _times.BOTH), logs, -jnp.inf))
    return jnp.where(has_none | (log == -jnp.inf), -jnp.inf, log - decay)
