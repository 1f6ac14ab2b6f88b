"""The questions about the exit time, which are integrals of the exit density.

Each function answers for one element of a batch. Its `solution` has one batch axis, and `row` selects the law
along it, so that an element reads a few numbers and does not copy a whole law. A `side` is 0 (lower), 1
(upper) or `BOTH`.
"""

from collections.abc import Callable
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.roots import as_root
from wedgejax._numerics.floats import at_least, at_most, capped, floored, spoilt, times_table
from wedgejax._numerics.special import gauss_legendre
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import Solution, largest_error

BOTH = 2

_NODES, _WEIGHTS = gauss_legendre(32)  # enough for a discount that falls by e^-40 within one panel


def within_panels(panels: Panel, density: Array) -> Array:
    """The series of the probability of an exit since each panel's start.

    The sum of its coefficients is its value at the panel's end.
    """
    return times_table(panels.paced(density), polynomials.INTEGRAL)


def _with_both(x: Array) -> Array:
    """x, which has the sides on its second axis, with their sum as a third."""
    return jnp.concatenate([x, x.sum(1, keepdims=True)], 1)


def _exits(solution: Solution) -> tuple[Array, Array]:
    """The series of `within_panels` as (row, side, panel, term), and the cumulative exit probabilities.

    The latter have the shape (row, side, panel + 1): one at each panel's start, and then the total.
    """
    panels = Panel(*(x[:, None] for x in solution.panels))
    within = _with_both(within_panels(panels, solution.density))
    at_once = _with_both(solution.setting.at_once)
    return within, jnp.concatenate([at_once[..., None], within.sum(-1)], -1).cumsum(-1)


def _panel(solution: Solution, row: Array, index: Array) -> Panel:
    return Panel(*(x[row, index] for x in solution.panels))


def locate(solution: Solution, row: Array, t: Array) -> tuple[Array, Array]:
    """The panel of a time, and its coordinate there. A time outside all panels gets the nearest end."""
    index = (t > solution.panels.start[row, 1:]).sum()
    return index, _panel(solution, row, index).coordinate(t)


def has_ended(solution: Solution, row: Array, t: Array) -> Array:
    """Whether the panels have ended by this time, because no paths were left."""
    end = solution.panels.end[row, -1]
    return (t > end) & (end < solution.setting.horizon[row])


def exit_density(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    index, s = locate(solution, row, t)
    density = polynomials.at(_with_both(solution.density)[row, side, index], s)
    return jnp.where((t <= 0) | has_ended(solution, row, t), 0, floored(density, 0))


def left_by(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    """The probability of an exit by t, unclipped: numerical error may put it slightly outside [0, 1]."""
    within, before = _exits(solution)
    index, s = locate(solution, row, t)
    late = jnp.where(t > 0, polynomials.at(within[row, side, index], s), 0)
    return jnp.where(t < 0, 0, before[row, side, index] + late)


def as_probability(x: Array) -> Array:
    return capped(floored(x, 0), 1)


def exit_probability(
    solution: Solution, row: Array, t: Array, side: Array, after: Array | None = None
) -> Array:
    if after is None:
        return as_probability(left_by(solution, row, t, side))
    early, late = jax.vmap(lambda time: left_by(solution, row, time, side))(jnp.stack([after, t]))
    return as_probability(late - early)


def survival(solution: Solution, row: Array, t: Array) -> Array:
    left = left_by(solution, row, t, jnp.array(BOTH))
    return jnp.where(has_ended(solution, row, t), 0, as_probability(1 - left))


def integral(
    solution: Solution, row: Array, t: Array, side: Array, weight: Callable[[Array], Array]
) -> Array:
    """∫ weight(u)·g(u) du from 0 to t, where g is the exit density. Exits at time 0 are not included."""
    nodes, weights = _NODES.astype(t.dtype), _WEIGHTS.astype(t.dtype)
    density = _with_both(solution.density)[row, side]
    panels = Panel(*(x[row] for x in solution.panels)).as_columns()
    integrands = polynomials.at_constants(density, _NODES) * panels.pace(nodes) * weight(panels.time(nodes))
    whole = jnp.append(jnp.zeros_like(t), times_table(integrands, weights).cumsum())

    index, s = locate(solution, row, t)
    panel, points = _panel(solution, row, index), s * nodes
    integrand = polynomials.at(density[index], points) * panel.pace(points) * weight(panel.time(points))
    return whole[index] + s * times_table(integrand, weights)


def mean_time(solution: Solution, row: Array, t: Array) -> Array:
    """E[min(τ, t)]."""
    mean = integral(solution, row, t, jnp.array(BOTH), lambda u: u) + t * survival(solution, row, t)
    return capped(mean, t)


def mean_by_side(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    """The mean time of the exits through a side by t; NaN if their probability is within the error."""
    share = left_by(solution, row, t, side)
    is_lost = share <= solution.error[row]
    mean = integral(solution, row, t, side, lambda u: u) / jnp.where(is_lost, 1, share)
    return jnp.where(is_lost, jnp.nan, capped(floored(mean, 0), t))


def discounted_exit(solution: Solution, row: Array, t: Array, rate: Array, side: Array) -> Array:
    """E[exp(-rate·τ); τ ≤ t] for a side; NaN where a negative rate magnifies the error too much."""
    at_once = jnp.where(t < 0, 0, _with_both(solution.setting.at_once)[row, side])
    # A cap on the exponent, against overflow. It is reached only in a panel after t, or where the result is
    # NaN anyway.
    most = -np.log(jnp.finfo(t.dtype).eps)
    value = at_once + integral(solution, row, t, side, lambda u: jnp.exp(at_most(-rate * u, most.item())))
    error = solution.error[row] * jnp.exp(-rate * t)
    is_lost = (
        (rate * t < 0)
        & (t > 0)
        & ((-rate * t > most.item()) | (error > largest_error(t) * at_least(value, 1)))
    )
    return spoilt(is_lost, jnp.where(rate < 0, floored(value, 0), as_probability(value)))


def _root(series: Array, level: Array) -> Array:
    """The coordinate at which an increasing series reaches this level.

    It uses bisection, because Newton's method would fail where the density is 0.
    """
    fixed, target = lax.stop_gradient((series, level))

    def halve(s: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(polynomials.at(fixed, s) < target, s + step, s - step), None

    steps = 0.5 ** np.arange(2, jnp.finfo(level.dtype).nmant + 2, dtype=level.dtype)
    s = lax.scan(halve, jnp.full_like(fixed[0] + target, 0.5), steps)[0]
    return as_root(lambda s, series: polynomials.at(series, s), s, level, series)


def quantile(solution: Solution, row: Array, p: Array, side: Array, conditional: Array) -> Array:
    """The time at which the probability of an exit through this side reaches p.

    If `conditional`, p is a share of that probability at the horizon.
    """
    within, before = _exits(solution)
    total = before[row, side, -1]
    level = jnp.where(conditional, p * total, p)
    # Numerical error can make the cumulative probability decrease slightly, so take the first panel in which
    # it reaches the level.
    index = (lax.cummax(lax.stop_gradient(before), 2)[row, side, 1:-1] < level).sum()
    s = _root(within[row, side, index], level - before[row, side, index])
    time = at_most(_panel(solution, row, index).time(s), solution.setting.horizon[row])
    time = jnp.where(level <= before[row, side, 0], 0, jnp.where(level > total, inf, time))
    return jnp.where(conditional & (total <= solution.error[row]), jnp.nan, time)


def draw(solution: Solution, row: Array, for_time: Array, for_side: Array) -> tuple[Array, Array]:
    """An exit time and its side as ±1, or inf and 0, from two uniform numbers."""
    all_leave = has_ended(solution, row, jnp.array(inf, for_time.dtype))
    time = quantile(solution, row, for_time, jnp.array(BOTH), all_leave)
    index, s = locate(solution, row, time)
    rates = at_least(polynomials.at(solution.density[row, :, index], s), 0)
    rates = jnp.where(time > 0, rates, solution.setting.at_once[row])
    has_upper = solution.setting.is_present[row, 1] | (time == 0)  # which decides if both rates are 0
    is_upper = has_upper & (for_side * rates.sum() >= rates[0])
    return time, jnp.where(time < inf, jnp.where(is_upper, 1, -1), 0).astype(np.int32)
