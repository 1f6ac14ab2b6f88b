"""The breaks of a problem: those that the user gave and those that are found, with their derivatives.

A panel starts at each break and moves with it, which gives the law its derivative in the time of a jump. If
switches coincide but can move apart, the panel follows one of them, the leader. Each other one, a follower,
adds an impulse: its jump times its delay behind the leader. That is 0, but has a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._engine.roots import as_root
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial, along_any_direction
from wedgejax._jax.switches import Switches
from wedgejax._jax.types import held, is_outside_any_trace
from wedgejax._numerics.floats import as_zero, slack
from wedgejax.curved import _events
from wedgejax.curved._events import Events, at_each, just_after
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import per_law

_FOLLOWERS = 32  # the most in all. If there are more, the problem is refused


class Impulses(NamedTuple):
    """Additions to the integrals of the drift and the noise."""

    times: Array  # (follower,): inf for an unused place
    sizes: Array  # (2, follower): for the drift, and for the noise


class Breaks(NamedTuple):
    """Where the functions are not smooth."""

    times: Array  # (break,): sorted, with inf in unused places
    impulses: Impulses | None  # None if no switch can move
    lost: Any  # (): the time of the first jump for which there was no room, or inf
    boundary_jumps: Any  # (side,): the time at which each boundary first jumps, or inf


class _Roles(NamedTuple):
    """Which switches give the derivatives of the events."""

    leaders: Array  # (event,): the index of a switch, or -1 for none
    followers: Array  # (follower,): the same
    events: Array  # (follower,): the index of each follower's event
    jumps: Array  # (2, follower): what each adds to the drift and to the noise


def _roles(switches: Switches, constants: list[Any], events: Events, span: Array) -> tuple[_Roles, Array]:
    """The roles, and the time of the first follower for which there was no room."""
    moving = [i for i, flag in enumerate(switches.is_moving) if flag]

    def reading(time: Array) -> list[Array]:
        """The choices, the levels, their slopes in time, and their slopes along a random direction."""
        (choices, levels), slopes = jax.jvp(lambda t: switches.read(t, constants)[1:], [time], [0 * time + 1])
        _, shifts = along_any_direction(lambda *x: switches.read(time, x).levels, constants, moving)
        return [choices, levels, slopes[1], shifts]

    is_used = events.time < jnp.inf
    sides = jnp.where(is_used, jnp.stack([events.before, just_after(events.time)]), span / 2)
    choices, levels, (_, slopes), (_, shifts) = at_each(reading, sides)
    # A switch that changes only because another did has a level that jumps.
    half_digits = float(jnp.finfo(span.dtype).eps) ** 0.5
    is_root = (choices[0] != choices[1]) & (
        abs(levels[1] - levels[0]) < half_digits * abs(slopes) * sides[1][:, None]
    )
    leaders = is_root.argmax(1).astype(np.int32)
    speeds = shifts / slopes
    lead = jnp.take_along_axis(speeds, leaders[:, None], 1)
    is_follower = is_root & (abs(speeds - lead) > 10 * half_digits * (abs(speeds) + abs(lead)))

    counts = is_follower.ravel().cumsum(dtype=np.int32)
    places = (counts <= np.arange(_FOLLOWERS, dtype=np.int32)[:, None]).sum(1, np.int32)
    event, switch = jnp.divmod(jnp.minimum(places, is_follower.size - 1), is_follower.shape[1])

    def rates(time: Array, switch: Array, choice: Array) -> Array:
        _, _, drift, sigma = switches.read(time, constants, (switch, choice)).results[0]
        return jnp.stack([drift, sigma**2])

    old, new = jax.vmap(jax.vmap(rates, out_axes=1), (None, None, 0))(
        sides[1, event], switch, choices[:, event, switch]
    )
    followers = jnp.where(places < is_follower.size, switch, -1)
    roles = _Roles(
        jnp.where(is_root.any(1), leaders, -1),
        followers,
        event,
        jnp.nan_to_num(new - old, posinf=0, neginf=0),
    )
    return roles, jnp.where(counts[-1] > _FOLLOWERS, events.time.min(), jnp.inf)


def _level(switches: Switches, times: Array, indices: Array, *constants: Any) -> Array:
    """The level of one switch at each time; 0 for the index -1."""
    (levels,) = at_each(lambda time: [switches.read(time, constants, is_exact=True).levels], times)
    return jnp.where(indices[:, None] == np.arange(levels.shape[1], dtype=np.int32), levels, 0).sum(1)


def _time_per_level(switches: Switches, _: Array, times: Array, *others: Any) -> Array:
    """The reciprocal of the slope of `_level`, found without a forward derivative in the constants."""
    _, slopes = jax.jvp(lambda times: _level(switches, times, *others), [times], [jnp.ones_like(times)])
    return jnp.where(slopes == 0, 0, 1 / jnp.where(slopes == 0, 1, slopes))


def _moving(
    switches: Switches, constants: list[Any], times: Array, roles: _Roles, span: Array
) -> tuple[Array, Impulses]:
    """The times of the events with their derivatives, and the followers' impulses."""
    indices = jnp.concatenate([roles.leaders, roles.followers])
    both = jnp.concatenate([times, times[roles.events]])
    roots = jnp.where(indices < 0, span / 2, both)
    level, run = Partial(_level, switches), Partial(_time_per_level, switches)
    roots = as_root(level, roots, jnp.zeros_like(roots), indices, *constants, inverse_slope=run)
    leading, following = jnp.split(jnp.where(indices < 0, both, roots), [len(times)])
    is_used = roles.followers >= 0
    delays = as_zero(jnp.where(is_used, following - leading[roles.events], 0))
    return leading, Impulses(jnp.where(is_used, held(following), jnp.inf), -roles.jumps * delays)


@hurried_jit
def _merged(found: Any, has_leader: Any, given: Any) -> Array:
    """All the breaks, sorted. Of two that are the same, the one that was found is kept if it can move."""
    is_same = abs(found[:, None] - given) <= 2 * slack(given)
    is_same &= given < jnp.inf
    found = jnp.where(is_same.any(1) & ~has_leader, jnp.inf, found)
    given = jnp.where(is_same.any(0, where=(found < jnp.inf)[:, None]) | (given <= 0), jnp.inf, given)
    return jnp.sort(jnp.concatenate([found, given]))


def _switches(problem: Problem) -> tuple[Switches, list[Any]] | None:
    try:
        return Switches.of(problem.at_one_time, problem.span.dtype)
    except Exception:  # a plain call takes functions that JAX cannot trace, and they fail in many ways
        if not is_outside_any_trace():
            raise
        return None


def find(problem: Problem, room: int) -> Breaks:
    """The breaks that were given, and up to `room` from the trace of the functions."""
    span, never = problem.span, np.full(2, np.inf, problem.span.dtype)
    traced = _switches(problem) if room and problem.functions else None
    if traced is None:
        return Breaks(_merged(never[:0], np.False_, problem.breaks), None, never[0], never)
    switches, constants = traced
    fixed = held(constants)

    def search() -> tuple[Events, _Roles | None]:
        events = _events.find(problem.is_eager, room, switches, fixed, span)
        if not switches.can_move:
            return events, None
        roles, lost = _roles(switches, fixed, events, span)
        return events._replace(lost=jnp.minimum(events.lost, lost)), roles

    events, roles = per_law(problem.is_eager, search, is_fixed=True)
    times, impulses = (
        (events.time, None) if roles is None else _moving(switches, constants, events.time, roles, span)
    )
    has_leader = np.False_ if roles is None else roles.leaders >= 0
    return Breaks(_merged(times, has_leader, problem.breaks), impulses, events.lost, events.boundary_jumps)
