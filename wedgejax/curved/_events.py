"""Find the times at which the user's functions may break: the events, at which a switch changes its choice.

A grid shows the cells in which some choice changes. However short a pulse is, each of its two comparisons
changes only once, so the grid sees both. The first event in such a cell is then narrowed down to rounding,
and the rest of the cell is searched again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.switches import Switches
from wedgejax._jax.tracing import pruned, repeatable
from wedgejax._numerics.floats import either, slack
from wedgejax.curved._loops import in_order, scalar_jit, until_done
from wedgejax.curved._process import SAMPLES, earliest, even_times

_EARLY = 64  # the cells before the first even one, which are spaced geometrically
_CELLS = 8  # the cells that one turn searches
_PARTS = 32  # into which each round cuts a bracket
_MOST_TURNS = 512  # later events are left to the panels


class Events(NamedTuple):
    """The events that matter most, in no order. An unused place has the times inf."""

    before: Array  # (event,): the last time with the old choices
    time: Array  # (event,): the first time with a new choice
    score: Array  # (event,): above 1 for a jump, which is higher if earlier; below 1 for a kink, by its size
    lost: Array  # (): the time of the first jump for which there was no room, or inf
    boundary_jumps: Array  # (side,): the time at which each boundary first jumps, or inf


def just_after(time: Array) -> Array:
    """A time that is past all the switches that change within rounding of this one."""
    return time + slack(time)


class _Search(NamedTuple):
    left: Array  # (cell,): the time up to which each cell has been searched
    is_pending: Array  # (cell,): whether the choices there differ from those at the cell's end
    events: Events
    turns: Array
    done: Array


@hurried_jit
def _grid(span: Array) -> Array:
    even = even_times(span)
    depths = np.linspace(1, 0, _EARLY, endpoint=False, dtype=span.dtype)
    return jnp.concatenate(
        [even[0] * (earliest(span) / even[0]) ** depths, even, (span - 2 * slack(span))[None]]
    )


@functools.partial(hurried_jit, static_argnums=0)
def _begin(room: int, grid: Array, marks: Array) -> _Search:
    is_pending = (marks[1:] != marks[:-1]).any(1)
    never = jnp.full(room, jnp.inf, grid.dtype)
    events = Events(never, never, -never, never[0], never[:1].repeat(2))
    return _Search(grid[:-1], is_pending, events, jnp.int32(0), ~is_pending.any())


def _cut(low: Array, high: Array) -> Array:
    """Evenly spaced times from each `low` to its `high`, as (cell, part + 1)."""
    shares = np.linspace(0, 1, _PARTS + 1, dtype=low.dtype)
    return jnp.where(shares == 1, high[:, None], low[:, None] + (high - low)[:, None] * shares)


@scalar_jit
def _next_cells(search: _Search, grid: Array) -> tuple[Array, Array]:
    """The next cells to search, with an index past the last for none; and the times that cut them."""
    counts = search.is_pending.cumsum(dtype=np.int32)
    cells = (counts <= np.arange(_CELLS, dtype=np.int32)[:, None]).sum(1, np.int32)
    return cells, _cut(search.left.at[cells].get(mode="clip"), grid.at[cells + 1].get(mode="clip"))


@hurried_jit
def _narrowed(times: Array, marks: Array) -> Array:
    """The times that cut the first part of each bracket in which a mark changes."""
    is_old = (marks == marks[:, :1]).all(2).at[:, -1].set(False)
    high = jnp.where(is_old, jnp.inf, times).min(1)
    return _cut(jnp.where(times < high[:, None], times, times[:, :1]).max(1), high)


@hurried_jit
def _around(times: Array, span: Array) -> Array:
    """Six times for each bracket: far before, near before, its start, just after, near after, far after."""
    before, after = times[:, 0], just_after(times[:, -1])
    near, far = after - before, jnp.minimum(span / SAMPLES, before / 2)
    around = before - far, before - near, before, after, after + near, after + far
    return jnp.minimum(jnp.stack(around, 1), span)


def _judged(times: Array, values: Array, span: Array) -> tuple[Array, Array]:
    """Which curves jump, as (event, curve), and the size of each kink. The values are at `_around`."""
    eps = float(jnp.finfo(span.dtype).eps)
    far_before, near_before, before, after, near_after, far_after = values.swapaxes(0, 1)
    # Each curve's unit: the distance that a path diffuses by this time, and the drift and sigma to match.
    time, sigma = times[:, 2:3], jnp.maximum(before[:, 3:], after[:, 3:])
    powers = np.array([1, 1, -1, 0], span.dtype)
    units = sigma * jnp.sqrt(time) ** powers
    # A steep curve changes as much next to the bracket as within it.
    slopes = abs(before - near_before) + abs(near_after - after)
    # The share of the paths that a boundary jumps over is about the square of its jump.
    harmless = np.where(powers == 1, 20 * eps**0.5, 1000 * eps**0.9).astype(span.dtype)
    rounding = 64 * eps * jnp.minimum(abs(before), abs(after)) + harmless * units
    jumps = abs(after - before) > 4 * slopes + rounding
    bends = jnp.nan_to_num(abs(far_after - after - before + far_before) / units, posinf=0)
    return jumps, (bends * jnp.where(powers == 1, SAMPLES, 1)).sum(1)


@scalar_jit
def _take_in(
    search: _Search, grid: Array, ends: Array, cells: Array, times: Array, around: Array, *readings: Array
) -> _Search:
    """The search after one turn, from the curves and the marks at the times `_around` its brackets."""
    values, marks = readings
    time, after, span = times[:, -1], around[:, 3], grid[-1]
    is_event = (cells < len(search.left)) & (marks[:, 2] != marks[:, 3])[:, : marks.shape[2] // 2].any(1)
    jumps, size = _judged(around, values, span)
    jumps &= is_event[:, None]
    score = jnp.where(jumps.any(1), 3 - time / span, jnp.where(is_event, size / (1 + size), -jnp.inf))

    old = search.events
    new = *(jnp.where(is_event, x, jnp.inf) for x in (around[:, 2], time)), score
    both = [jnp.concatenate(pair) for pair in zip(old[:3], new, strict=True)]
    order, room = in_order(-both[2]), len(old.time)
    before, all_times, score = (x[order] for x in both)
    lost = jnp.minimum(old.lost, jnp.where(score > 1, all_times, jnp.inf)[room:].min())
    boundary_jumps = jnp.minimum(old.boundary_jumps, jnp.where(jumps[:, :2], time[:, None], jnp.inf).min(0))

    has_more = (marks[:, 3] != ends.at[cells + 1].get(mode="clip")).any(1)
    has_more &= after < grid.at[cells + 1].get(mode="clip")
    left, is_pending = search.left, search.is_pending
    for cell, own_left, own_flag in zip(cells, after, has_more, strict=True):
        is_own = np.arange(len(left), dtype=np.int32) == cell
        left, is_pending = either(is_own, (own_left, own_flag), (left, is_pending))
    done = ~(is_pending & (left < lost)).any() | (search.turns == _MOST_TURNS)
    events = Events(before[:room], all_times[:room], score[:room], lost, boundary_jumps)
    return _Search(left, is_pending, events, search.turns + 1, done)


def at_each(function: Callable[[Array], Any], times: Array) -> list[Array]:
    """The results of a function of one time, at times of any shape."""
    results = pruned(jax.vmap(function), times.ravel())
    return [x.reshape(times.shape + x.shape[1:]) for x in results]


def find(is_eager: bool, room: int, switches: Switches, constants: list[Any], span: Array) -> Events:
    """Up to `room` events before the time `span`. Nothing may carry derivatives."""

    def marks_at(time: Array) -> list[Array]:
        """The choices, and then which levels rise. A level that turns within a cell may hide two events."""
        reading, slopes = jax.jvp(lambda t: switches.read(t, constants)[1:], [time], [jnp.ones_like(time)])
        return [jnp.concatenate([reading[0], (slopes[1] > 0).astype(time.dtype)])]

    def curves_and_marks_at(time: Array) -> list[Array]:
        return [*switches.read(time, constants).results, *marks_at(time)]

    grid = _grid(span)
    (ends,) = at_each(marks_at, grid)
    mark, read = (
        repeatable(functools.partial(at_each, function), np.ones((_CELLS, count), span.dtype))
        for function, count in ((marks_at, _PARTS + 1), (curves_and_marks_at, 6))
    )
    # The last round leaves the bracket between two neighbouring floats.
    rounds = math.ceil(math.log(8 / jnp.finfo(span.dtype).eps, _PARTS))

    def narrow(_: Any, times: Array) -> Array:
        return _narrowed(times, *mark(times))

    def advance(search: _Search) -> _Search:
        cells, times = _next_cells(search, grid)
        if is_eager:
            for _ in range(rounds):
                times = narrow(None, times)
        else:
            times = lax.fori_loop(0, rounds, narrow, times)
        around = _around(times, span)
        return _take_in(search, grid, ends, cells, times, around, *read(around))

    return until_done(is_eager, advance, _begin(room, grid, ends)).events
