"""The questions about the exit time, which are integrals of the exit density.

Each function answers for one element of a batch. Its `solution` has one batch axis, and `row` selects the law
along it, so that an element reads a few numbers and does not copy a whole law. A `side` is 0 (lower), 1
(upper) or `BOTH`.
"""

from collections.abc import Callable
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.roots import as_root
from wedgejax._engine.summation import sum_over
from wedgejax._numerics.floats import at_least, at_most, capped, floored, spoilt, times_table
from wedgejax._numerics.special import gauss_legendre
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved import _sharing
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import Solution
from wedgejax.curved._tail import Tail

BOTH = 2

_NODES, _WEIGHTS = gauss_legendre(32)  # enough for a discount that falls by e^-40 within one panel
# The integrals over a panel of each term, and of s times each term.
_MOMENTS = np.stack([polynomials.INTEGRAL[:-1], polynomials.TIMES_S @ polynomials.INTEGRAL], 1).sum(-1)


def in_each_panel(panels: Panel, density: Array) -> Array:
    """The probability of an exit within each panel."""
    moments = times_table(density, _MOMENTS)
    return 2 * panels.growth * (panels.root * moments[..., 0] + panels.growth * moments[..., 1])


def _of_side(x: Array, side: Array | int) -> Array:
    """One side of x, which has both along its first axis, or their sum."""
    return jnp.where(side == 1, 0, x[0]) + jnp.where(side == 0, 0, x[1])


def panel_of(solution: Solution, row: Array, index: Array) -> Panel:
    return Panel(*(x[row, index] for x in solution.panels))


def densities(solution: Solution, row: Array, index: Array) -> Array:
    """The series of the exit densities on one panel, as (side, term)."""
    if solution.density is None:
        return _sharing.densities(solution, row, index)
    return solution.density[row, :, index]


def _left_at_edges(solution: Solution, row: Array, edge: Any = slice(None)) -> Array:
    """The probability of an exit by each panel's start and by the last end, as (side, edge)."""
    if solution.density is not None:
        exits = in_each_panel(Panel(*(x[:, None] for x in solution.panels)), solution.density)
        return jnp.concatenate([solution.setting.at_once[..., None], exits], -1).cumsum(-1)[row, :, edge]
    edges = jnp.arange(solution.panels.end.shape[-1] + 1, dtype=np.int32)[edge]

    def of_panel(index: Array) -> Array:
        exits = in_each_panel(panel_of(solution, row, index), densities(solution, row, index))
        return jnp.where((index < edges[..., None]) & (index < solution.used[row]), exits, 0)

    return (solution.setting.at_once[row] + sum_over(of_panel, solution.used.max(initial=1))).T


def density_in(solution: Solution, row: Array, index: Array, side: Array) -> Array:
    return _of_side(densities(solution, row, index), side)


def _exits_in(solution: Solution, row: Array, index: Array, side: Array) -> Array:
    """The series of the probability of an exit since a panel's start."""
    paced = panel_of(solution, row, index).paced(density_in(solution, row, index, side))
    return times_table(paced, polynomials.INTEGRAL)


def locate(solution: Solution, row: Array, t: Array) -> tuple[Array, Array]:
    """The panel of a time, and its coordinate there. A time outside all panels gets the nearest end."""
    index = jnp.minimum((t > solution.panels.start[row, 1:]).sum(dtype=np.int32), solution.used[row] - 1)
    return index, panel_of(solution, row, index).coordinate(t)


def has_ended(solution: Solution, row: Array, t: Array) -> Array:
    """Whether the panels have ended by this time, because no paths were left."""
    end = solution.panels.end[row, -1]
    is_over = (t > end) & (end < solution.setting.horizon[row])
    tail = tail_of(solution, row)
    return is_over & (tail.start == inf) if tail else is_over


def tail_of(solution: Solution, row: Array) -> Tail | None:
    """The law's tail; None if its horizon cannot be inf."""
    if solution.has_tail is None:
        return None
    left = 1 - _left_at_edges(solution, row, -1).sum()
    last = densities(solution, row, solution.used[row] - 1).sum(-1)
    return Tail.of(
        solution.has_tail[row] & (left > solution.error[row] / 2),
        solution.panels.end[row, -1],
        left,
        last,
        solution.setting.is_present[row],
    )


def exit_density(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    index, s = locate(solution, row, t)
    if solution.density is None:
        depths, ratios, _ = _sharing.density_parts(solution, row, index, jnp.where(t > 0, s, 1))
        density = floored(_of_side(jnp.exp(-depths) * ratios, side), 0)
    else:
        density = floored(polynomials.at(density_in(solution, row, index, side), s), 0)
    if tail := tail_of(solution, row):
        density *= tail.staying(t)
    return jnp.where((t <= 0) | has_ended(solution, row, t), 0, density)


def left_by(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    """The probability of an exit by t, unclipped: numerical error may put it slightly outside [0, 1]."""
    index, s = locate(solution, row, t)
    late = polynomials.at(_exits_in(solution, row, index, side), s)
    if tail := tail_of(solution, row):
        late += _of_side(tail.masses, side) * tail.gone(t)
    before = _of_side(_left_at_edges(solution, row, index), side)
    return jnp.where(t < 0, 0, before + jnp.where(t > 0, late, 0))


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
    inside = 1 - left_by(solution, row, t, jnp.array(BOTH))
    if tail := tail_of(solution, row):
        inside = jnp.where(t > tail.start, tail.masses.sum() * tail.staying(t), inside)
    return jnp.where(has_ended(solution, row, t), 0, as_probability(inside))


def integral(
    solution: Solution, row: Array, t: Array, side: Array, weight: Callable[[Array], Array]
) -> Array:
    """∫ weight(u)·g(u) du over the panels up to t, for the exit density g. Exits at once do not count."""
    nodes, weights = _NODES.astype(t.dtype), _WEIGHTS.astype(t.dtype)
    index, s = locate(solution, row, t)

    def whole(other: Array) -> Array:
        panel, density = panel_of(solution, row, other), density_in(solution, row, other, side)
        integrand = polynomials.at_constants(density, _NODES) * panel.pace(nodes) * weight(panel.time(nodes))
        return jnp.where(other < index, times_table(integrand, weights), 0)

    panel, points = panel_of(solution, row, index), s * nodes
    density = polynomials.at(density_in(solution, row, index, side), points)
    last = s * times_table(density * panel.pace(points) * weight(panel.time(points)), weights)
    return sum_over(whole, solution.used.max(initial=1) - 1) + last


def moment(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    """E[τ; an exit through this side by t]."""
    early, tail = integral(solution, row, t, side, lambda u: u), tail_of(solution, row)
    return early + _of_side(tail.masses, side) * tail.moment(t) if tail else early


def mean_time(solution: Solution, row: Array, t: Array) -> Array:
    """E[min(τ, t)]."""
    staying = jnp.where(t == inf, 0, t) * survival(solution, row, t)
    return capped(moment(solution, row, t, jnp.array(BOTH)) + staying, t)


def mean_by_side(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    """The mean time of the exits through a side by t; NaN if their probability is within the error."""
    share = left_by(solution, row, t, side)
    is_lost = share <= solution.error[row]
    mean = moment(solution, row, t, side) / jnp.where(is_lost, 1, share)
    return jnp.where(is_lost, jnp.nan, capped(floored(mean, 0), t))


def at_once(solution: Solution, row: Array, t: Array, side: Array) -> Array:
    return jnp.where(t < 0, 0, _of_side(solution.setting.at_once[row], side))


def most_growth(like: Array) -> float:
    """A cap on the log of a discount factor, against overflow. Where it counts, the result is NaN anyway."""
    return -np.log(jnp.finfo(like.dtype).eps).item()


def as_discounted(value: Array, error: Array, growth: Array) -> Array:
    """The value; NaN if negative rates, which raise a factor to exp(growth), magnify the error too much."""
    largest = 1e-3 if value.dtype == np.float64 else 1e-2
    is_lost = (growth > most_growth(value)) | (error * jnp.exp(growth) > largest * at_least(value, 1))
    return spoilt(
        is_lost & (growth > 0),
        jnp.where((growth > 0) | (value == inf), floored(value, 0), as_probability(value)),
    )


def discounted_exit(solution: Solution, row: Array, t: Array, rate: Array, side: Array) -> Array:
    """E[exp(-rate·τ); τ ≤ t] for a side."""
    later = integral(solution, row, t, side, lambda u: jnp.exp(at_most(-rate * u, most_growth(t))))
    value, growth = at_once(solution, row, t, side) + later, jnp.where(rate < 0, -rate * t, 0)
    if tail := tail_of(solution, row):
        mass, late = _of_side(tail.masses, side), tail.discounted(t, rate)
        value += mass * jnp.where(mass > 0, late, 0)
        by_tail = jnp.log(jnp.maximum(late, jnp.exp(-rate * tail.start)))
        growth = jnp.where((rate < 0) & (t > tail.start), jnp.where(value == inf, 0, by_tail), growth)
    return as_discounted(value, solution.error[row], growth)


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
    horizon = solution.setting.horizon[row]
    total = left_by(solution, row, horizon, side)
    level = jnp.where(conditional, p * total, p)
    edges = _of_side(_left_at_edges(solution, row), side)
    # Numerical error can make the cumulative probability decrease slightly, so take the first panel in which
    # it reaches the level.
    index = jnp.where(
        edges[1:] >= level, np.arange(len(edges) - 1, dtype=np.int32), solution.used[row] - 1
    ).min()
    before = _of_side(_left_at_edges(solution, row, index), side)
    s = _root(_exits_in(solution, row, index, side), level - before)
    time = at_most(panel_of(solution, row, index).time(s), horizon)
    if tail := tail_of(solution, row):
        mass, beyond = (
            _of_side(tail.masses, side),
            level - _of_side(_left_at_edges(solution, row, -1), side),
        )
        is_late = (tail.start < inf) & (beyond > 0)
        is_reached = is_late & (beyond < mass) & (p < 1)
        late = tail.quantile(jnp.where(is_reached, beyond, 0) / jnp.where(is_reached, mass, 1))
        time = jnp.where(is_late, jnp.where(is_reached, late, inf), time)
    time = jnp.where(level <= edges[0], 0, jnp.where(level > total, inf, time))
    return jnp.where(conditional & (total <= solution.error[row]), jnp.nan, time)


def draw(solution: Solution, row: Array, for_time: Array, for_side: Array) -> tuple[Array, Array]:
    """An exit time and its side as ±1, or inf and 0, from two uniform numbers."""
    all_leave = solution.panels.end[row, -1] < solution.setting.horizon[row]
    share = at_most(for_time, 1 - float(jnp.finfo(for_time.dtype).eps))  # a tail ends only at inf
    time = quantile(solution, row, share, jnp.array(BOTH), all_leave)
    index, s = locate(solution, row, time)
    rates = at_least(polynomials.at(densities(solution, row, index), s), 0)
    rates = jnp.where(time > 0, rates, solution.setting.at_once[row])
    has_upper = solution.setting.is_present[row, 1] | (time == 0)  # which decides if both rates are 0
    is_upper = has_upper & (for_side * rates.sum() >= rates[0])
    return time, jnp.where(time < inf, jnp.where(is_upper, 1, -1), 0).astype(np.int32)
