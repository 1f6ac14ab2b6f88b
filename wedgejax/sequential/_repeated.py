"""Intervals and p-values that hold at all looks at once, whatever decides when the trial stops."""

import functools
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real, broadcast_shape, holds_anywhere, is_hidden, of_constant, require
from wedgejax._engine.secant import root
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import capped, has_nan, spoilt
from wedgejax._numerics.special import log_normal_tail
from wedgejax.sequential import _rules, _spending
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._design import Design, is_two_sided, with_values
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import check_sides, checked_look, checked_looks, is_interim, look_index
from wedgejax.sequential._recursion import Side, sweep, times_root
from wedgejax.sequential._schedule import Schedule, as_list, schedule
from wedgejax.sequential._table import room_for


class Interval(NamedTuple):
    """The result of `repeated_interval`: confidence limits for the drift.

    Each field has the broadcast shape of `look`, `z` and the design's batch.
    """

    low: Array
    high: Array


@shielded
def repeated_interval(design: Design, look: int | Real, z: Real) -> Interval:
    """Limits for the drift that hold at all looks at once, whatever decides when the trial stops.

    They are (z ∓ `upper[look]`)/√t, where t is the look's information fraction. The chance that a given limit
    ever excludes the true drift is the type I error that the design spends on its upper side. Binding
    futility lowers `upper`, so the limits then use the bounds that spend the same errors without it.

    Examples:
        >>> from wedgejax import sequential
        >>> print("({:.2f}, {:.2f})".format(*sequential.repeated_interval(sequential.design(3), 1, 1.5)))
        (-1.24, 4.91)
    """
    fractions, lower, upper, z = with_values(design, z=z)
    look = checked_look(look, fractions.shape[-1] - 1, z.dtype)
    broadcast_shape({"design": upper.shape[:-1], "look": look.shape, "z": z.shape})
    if design.binding:
        parts = fractions, lower, is_two_sided(design)
        is_lowered = (
            _has_futility(*parts) if any(map(is_hidden, parts)) else of_constant(_has_futility, *parts)
        )
        if holds_anywhere(is_lowered) is not False:
            upper = _without_futility(room_for(fractions), is_lowered, fractions, lower, upper)
    return Interval(*_interval(fractions, upper, look, z))


def _has_futility(fractions: Any, lower: Any, is_two_sided: Any) -> Any:
    return (is_interim(fractions) & (lower > -inf)).any(-1) & ~is_two_sided


@functools.partial(hurried_jit, level=1, static_argnums=0)
@functools.partial(jnp.vectorize, excluded={0}, signature="(),(k),(k),(k)->(k)")
def _without_futility(room: int, has_futility: Array, fractions: Array, lower: Array, upper: Array) -> Array:
    """The upper bounds that spend at each look what these do, if no path stops below."""
    log_spent = log_exits(room, fractions, lower, upper, jnp.zeros((), upper.dtype))[1]
    bounds = spoilt(has_nan(log_spent), _bounds_that_spend(room, 1, fractions, log_spent))
    return jnp.where(has_futility, bounds, upper)


@hurried_jit
@functools.partial(jnp.vectorize, signature="(k),(k),(),()->(),()")
def _interval(fractions: Array, upper: Array, look: Array, z: Array) -> tuple[Array, ...]:
    bound, time = upper[look_index(look)], fractions[look_index(look)]
    return tuple(spoilt(jnp.isnan(look), times_root(x, 1 / time)) for x in (z - bound, z + bound))


@shielded
def repeated_p_value(
    looks: int | Real,
    look: int | Real,
    z: Real,
    *,
    reached: Real | None = None,
    ended: bool = False,
    sides: int = 1,
    efficacy: Any = _spending.DEFAULT,
) -> Array:
    """The least `alpha` for which `z` reaches the bound at this `look`; 1 if there is none.

    Args:
        looks: As for `design`. With `reached`, they are the planned looks.
        look: Counted from 0.
        z: The statistic there. With two sides its sign makes no difference.
        reached: As for `monitor`, whose bounds are then used. Give it if the looks did not fall as planned.
        ended: As for `monitor`.
        sides: As for `design`.
        efficacy: As for `design`. An array of errors is scaled to each `alpha`, and a function of your own
            must work under `jax.jit`.

    Examples:
        >>> from wedgejax import sequential
        >>> print(f"{sequential.repeated_p_value(3, 1, 2.511427):.4f}")
        0.0250
        >>> print(f"{sequential.repeated_p_value([100, 200, 300], 2, 2.0, reached=[100, 230, 360]):.4f}")
        0.0284
    """
    check_sides(sides)
    if ended and reached is None:
        raise ValueError("ended needs reached, the information at the looks that the trial had")
    arrays = checked_looks(looks, "looks", z=z, **{} if reached is None else {"reached": as_list(reached)})
    planned, z = arrays["looks"], require("z", arrays["z"], "finite", lambda x: abs(x) == inf)
    if np.ndim(so_far := arrays.get("reached", ())) > 1:
        raise ValueError(
            f"reached must be a flat list, but has shape {so_far.shape}; use jax.vmap for several"
        )
    actual = schedule(arrays, bool(ended), not callable(efficacy)) if len(so_far) else None
    fractions = planned if actual is None else actual.fractions
    look = checked_look(look, len(fractions) - 1, z.dtype)
    broadcast_shape({"look": look.shape, "z": z.shape})
    rule = _rules.checked("efficacy", efficacy, planned, total=None)
    room = max(room_for(planned), room_for(fractions))
    if callable(efficacy) and not isinstance(efficacy, _spending.Spending):
        # `jit` would cache the trace of a user's function, and miss a change in anything that it reads.
        return _p_values(room, sides, _spending.Function(efficacy), planned, actual, look, z)
    return _compiled_p_values(room, sides, rule, planned, actual, look, z)


def _p_values(room: int, sides: int, rule: Any, planned: Any, actual: Any, look: Any, z: Any) -> Array:
    planned, actual = jax.tree.map(jnp.asarray, (planned, actual))

    def one(look: Array, z: Array) -> Array:
        seen = look_index(look), abs(z) if sides == 2 else z
        if isinstance(rule, _spending.Spending):
            one_side = _by_spending(room, sides, rule, planned, actual, *seen)
        elif actual is None:
            one_side = _by_bounds(room, sides, rule, planned, *seen)
        else:
            one_side = _by_planned_bounds(room, sides, rule, planned, actual, *seen)
        is_wrong = has_nan(planned if actual is None else actual.fractions, look, z)
        return spoilt(is_wrong, capped(sides * one_side, 1))

    return jnp.vectorize(one)(look, z)


_compiled_p_values = hurried_jit(_p_values, level=1, static_argnums=(0, 1))


def _log_spent_by(room: int, sides: int, fractions: Array, upper: Array) -> Array:
    """The log of the one-sided error that each of these bounds spends."""
    lower = -upper if sides == 2 else jnp.full_like(upper, -inf)
    return log_exits(room, fractions, lower, upper, jnp.zeros((), upper.dtype))[1]


def _by_bounds(room: int, sides: int, rule: Any, fractions: Array, index: Array, z: Array) -> Array:
    """The one-sided alpha at which the bound at this look is z, for `wang_tsiatis` and `z_bounds`."""
    if isinstance(rule, _spending.WangTsiatis):
        upper, is_reached = z * (fractions / fractions[index]) ** (rule.delta - 0.5), jnp.array(True)
    else:  # only the last bound depends on alpha, which must cover what the earlier bounds spend
        is_last = index == len(fractions) - 1
        upper = jnp.append(rule.values, jnp.where(is_last, z, inf))
        is_reached = is_last | (z >= upper[index])
    return jnp.where(is_reached, jnp.exp(_log_spent_by(room, sides, fractions, upper)).sum(), 1)


def _by_planned_bounds(
    room: int, sides: int, rule: Any, planned: Array, actual: Any, index: Array, z: Array
) -> Array:
    """`_by_bounds` for looks that have moved, and spend what they did in the plan."""

    def in_the_plan(last_bound: Array) -> Array:
        if isinstance(rule, _spending.WangTsiatis):
            upper = times_root(last_bound, planned ** (2 * rule.delta - 1))
        else:
            upper = jnp.append(rule.values, last_bound)
        return _log_spent_by(room, sides, planned, upper)

    def log_spent(last_bound: Array) -> Array:
        return actual.regrouped(in_the_plan(last_bound))

    last_bound = _level_that_reaches(room, sides, log_spent, actual.fractions, index, z)
    return jnp.where(last_bound == -inf, 1, jnp.exp(in_the_plan(last_bound)).sum())


def _by_spending(
    room: int, sides: int, rule: Any, planned: Array, actual: Schedule | None, index: Array, z: Array
) -> Array:
    """The one-sided alpha at which the bound at this look is z, for a spending function or an array."""

    def log_spent(quantile: Array) -> Array:
        alpha = jnp.exp(log_normal_tail(quantile))
        if actual is None:
            return rule.log_increments(planned, alpha)
        if isinstance(rule, _spending.Cumulative):
            return actual.regrouped(rule.log_increments(planned, alpha))
        return rule.log_increments(actual.spending_times, alpha)

    fractions: Any = planned if actual is None else actual.fractions
    quantile = _level_that_reaches(room, sides, log_spent, fractions, index, z)
    is_beyond = jnp.isinf(quantile)
    alpha = jnp.exp(log_normal_tail(jnp.where(is_beyond, 0, quantile)))
    return jnp.where(is_beyond, (quantile < 0).astype(z.dtype), alpha)


def _level_that_reaches(
    room: int, sides: int, log_spent: Callable[[Array], Array], fractions: Array, index: Array, z: Array
) -> Array:
    """The level at which the errors log_spent(level) make z the bound at this look; ±inf if there is none.

    A level is on the scale of z, and a higher one spends less.
    """
    # Below the first limit, alpha is within 3e-7 of 1 (2e-4 in float32), and above the second it is about to
    # underflow.
    least, most = (-5.0, 36.5) if z.dtype == np.float64 else (-3.5, 12.3)
    if sides == 2:  # one side's error is then below a half
        least = 1e-7 if z.dtype == np.float64 else 1e-3

    def excess(level: Array) -> Array:
        upper = _bounds_that_spend(room, sides, fractions, log_spent(level))
        return jnp.where(upper[index] == inf, 1, upper[index] - z)

    guess = jnp.clip(z * jnp.sqrt(fractions[index]), least + 0.1, most - 0.1)
    level = root(excess, guess, jax.lax.rsqrt(fractions[index]), least, most)
    margin = 40 * float(jnp.finfo(z.dtype).eps) ** 0.7
    return jnp.where(level < least + margin, -inf, jnp.where(level > most - 10 * margin, inf, level))


def _bounds_that_spend(room: int, sides: int, fractions: Array, log_spent: Array) -> Array:
    """The upper bounds of a trial without futility."""
    return as_scalar_code(Partial(_swept, room, sides), [fractions.shape], fractions, log_spent)[0]


def _swept(room: int, sides: int, fractions: Array, log_spent: Array) -> list[Array]:
    zero = jnp.zeros((), fractions.dtype)
    lower = Side(zero) if sides == 2 else Side(zero, jnp.full_like(fractions, -inf))
    return [sweep(room, fractions, lower, Side(zero, log_spent=log_spent)).upper]
