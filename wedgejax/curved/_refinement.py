"""Make attempts on more and more panels, until the estimated error is within the tolerance.

A survey says where the first attempt's panels go. Each later attempt has more panels where the error was.
Both `solve` and `invert` work so. Nothing here has derivatives: only the best attempt is given those.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import check_count
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._jax.types import is_outside_any_trace
from wedgejax._numerics.floats import either
from wedgejax.curved import _probe
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._error import Errors
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import as_scalar_code, until_done
from wedgejax.curved._panels import Layout, Panel, graded, spread
from wedgejax.curved._survey import Survey

MOST_PANELS = 512  # the work grows like their square
_USUAL_ROOM = 128  # a result's memory grows with its room, so a traced call has no more
_FOUND, _PLAIN_FOUND = 32, 160  # the room for breaks that are found, besides those that are given
_ALWAYS_ACCEPTED = 1e-6  # an error up to this is not refused, whatever the tolerance
_MOST_ATTEMPTS = 12
_MOST_FULL = 4  # attempts that use all the room, and so can only move their panels
_MOST_FOR_SLOPES = 6  # attempts after which only the error of the values counts
_LEAST = 500  # a tolerance below this many rounding errors is not sought


class Room(NamedTuple):
    """How many panels an attempt may have."""

    panels: int
    is_fixed: bool  # whether it must have them all


def rooms(panels: int | None, given: int) -> tuple[list[Room], int]:
    """The rooms for panels to try in turn, and the room for the breaks that are found."""
    found = given + (_PLAIN_FOUND if is_outside_any_trace() else _FOUND)
    if panels is not None:
        count = check_count("panels", panels, least=given + 1)
        if count > MOST_PANELS:
            raise ValueError(
                f"panels must be at most {MOST_PANELS}, not {count}, as the cost grows like their square"
            )
        return [Room(count, is_fixed=True)], min(found, max(given, count // 2, 1))
    if 2 * given > MOST_PANELS - 40:
        raise ValueError(
            f"breaks has {given} times, which need more than the {MOST_PANELS} panels that are allowed."
            " Use wedgejax.piecewise, which is made for many kinks"
        )
    usual = min(max(_USUAL_ROOM, 4 * given), MOST_PANELS)
    counts = sorted({usual, MOST_PANELS}) if is_outside_any_trace() else [usual]
    return [Room(count, is_fixed=False) for count in counts], found


def is_worth_more_room(room: Room, used: Any, error: Any, tolerance: Any) -> bool:
    """Whether a plain call should try the next of its `rooms`."""
    return bool(2 * used >= room.panels and tolerance < error < np.inf)


def accepted(tolerance: Any) -> Array:
    """The largest error that is not refused."""
    return jnp.maximum(10 * tolerance, _ALWAYS_ACCEPTED)


class Attempt(NamedTuple):
    layout: Layout
    found: Any  # the arrays of the solution
    error: Array  # (): NaN for bad input that was traced


class Progress(NamedTuple):
    survey: Survey  # for the next attempt, with one unit of work for each panel
    best: Attempt
    made: Array  # (): the attempts so far
    full: Array  # (): how many of them have used all the room
    revised: Array  # (): how often errors have revised the survey
    done: Array  # ()
    solves: Any = None  # the number of drifts that the next attempt solves for, if trials share it


def padded(survey: Survey, length: int) -> Survey:
    times, work = (jnp.pad(x, (0, length - len(x)), "edge") for x in survey[:2])
    return Survey(times, work, survey.end)


def begin(room: int, survey: Survey, blank: Any) -> Progress:
    """The progress before any attempt. `blank` has the shapes of what an attempt finds."""
    none, dtype = jnp.int32(0), survey.end.dtype
    best = Attempt(Layout(jnp.zeros(room, dtype), none + 1, survey.end), blank, jnp.full((), jnp.nan, dtype))
    return Progress(padded(survey, max(len(survey.times), 2 * room + 2)), best, none, none, none, none > 0)


def _layout(room: Room, survey: Survey, onset: Array, breaks: Array, splits: Array) -> tuple[Layout, Panel]:
    layout = spread(
        *room, survey.times, survey.work, graded(room.panels, breaks, splits, survey.end), survey.end
    )
    layout = layout._replace(starts=jnp.where(layout.starts > 0, jnp.maximum(layout.starts, onset), 0))
    return layout, layout.panels(breaks)


@functools.partial(hurried_jit, level=1, static_argnums=0)
def _placed(room: Room, *arguments: Any) -> tuple[Layout, Panel]:
    return as_scalar_code(Partial(_layout, room), *arguments)


def _revised(
    turns: Array, panels: Panel, count: Array, errors: Errors, span: Array, tolerance: Array
) -> Survey:
    """A survey that asks for more panels where these have large errors."""
    turns = turns.astype(span.dtype)
    excess = errors.by_panel * (3 * count.astype(span.dtype) / tolerance)
    # A smooth function's error falls like the twelfth power of a panel's length. An error that has outlived
    # some attempts comes from a singularity, and falls far more slowly.
    needs = jnp.where(excess > 1, excess ** (1 / jnp.maximum(11 - 3 * turns, 3)), excess ** (1 / 24))
    needs = jnp.clip(jnp.nan_to_num(needs, nan=3), jnp.where(turns < 2, 0.8, 1), 6)
    # After a gross error the solution means nothing, and nor do its errors.
    is_spoilt = ~(jnp.pad(errors.by_panel[:-1].cumsum(), (1, 0)) < 0.1)
    needs = jnp.where(is_spoilt, jnp.minimum(needs, 1.3), needs)

    is_used = np.arange(len(needs), dtype=np.int32) < count
    middles = panels.time(jnp.where(panels.root > 0, 0.5, 0.35))
    # A panel's packets are too coarse for a far shorter panel after it. So its last part is split off.
    # A curve may go like the root of time after a break, and then its first nodes count as a short panel.
    following = jnp.roll(panels.length / jnp.where(panels.root > 0, needs**2, 3000), -1)
    is_coarse = (panels.length > 300 * following) & jnp.pad((is_used & (excess > 1))[1:], (0, 1))
    middles = jnp.where(is_coarse, panels.end - jnp.sqrt(panels.length * following), middles)
    middles, needs = (
        jnp.where(is_used, middles, panels.end),
        jnp.where(is_coarse, jnp.maximum(needs, 2), needs),
    )
    end = jnp.where(errors.is_cut_short, span, panels.end[-1])
    times = jnp.append(jnp.stack([middles, panels.end], 1), end)
    work = jnp.append(
        jnp.where(is_used, needs / 2, 0).repeat(2), jnp.where(errors.is_cut_short, 3, 0)
    ).cumsum()
    return Survey(jnp.pad(times, (1, 0)), jnp.pad(work, (1, 0)), end)


def after(
    progress: Progress,
    attempt: Attempt,
    panels: Panel,
    errors: Errors,
    is_bad: Array,
    span: Array,
    tolerance: Array,
) -> Progress:
    """The progress after one more attempt. It `is_bad` if traced input was."""
    used, room = attempt.layout.used, len(panels.start)
    attempt = attempt._replace(error=jnp.where(is_bad, jnp.nan, attempt.error))
    made, full = progress.made + 1, progress.full + (used == room).astype(np.int32)
    goal = jnp.maximum(tolerance, _LEAST * jnp.finfo(span.dtype).eps)
    is_enough = errors.total <= goal
    is_best = is_enough | is_bad | ~(progress.best.error <= jnp.nan_to_num(errors.total, nan=jnp.inf))
    # Derivatives ask for panels only once the values have enough, so they never cause a refusal.
    errors = errors._replace(by_panel=errors.by_panel + jnp.where(is_enough, errors.of_slopes, 0))
    is_finished = is_enough & ((errors.of_slopes.sum() <= goal) | (made >= _MOST_FOR_SLOPES))
    done = is_finished | is_bad | (made == _MOST_ATTEMPTS) | (full == _MOST_FULL)
    survey = padded(
        _revised(progress.revised, panels, used, errors, span, tolerance), len(progress.survey.times)
    )
    return Progress(
        survey,
        either(is_best, attempt, progress.best),
        made,
        full,
        progress.revised + 1,
        done,
        progress.solves,
    )


def best_attempt(
    problem: Problem,
    breaks: Breaks,
    probe: _probe.Probe | None,
    room: Room,
    first: Progress,
    attempt: Callable[[Progress, Layout, Panel, Any], Progress],
) -> Attempt:
    """The first attempt whose error is within the tolerance, or else the one with the least error.

    The last argument of `attempt` is the share of the probe that each panel misses.
    """
    splits = np.zeros(0, problem.span.dtype) if breaks.impulses is None else breaks.impulses.times
    misses = _probe.judge(probe, problem.span)

    def advance(progress: Progress) -> Progress:
        layout, panels = _placed(room, progress.survey, problem.onset, breaks.times, splits)
        return attempt(progress, layout, panels, misses(panels, layout.used))

    return until_done(problem.is_eager, advance, first).best


@hurried_jit
def verdict(attempt: Attempt, lost: Array, boundary_jumps: Array, tolerance: Any) -> tuple[Array, Array]:
    """The error, and whether the result is refused. A jump after the last paths have left does no harm."""
    error = jnp.where(lost < attempt.layout.end, jnp.inf, attempt.error)
    error = jnp.where(boundary_jumps.min() < attempt.layout.end, jnp.nan, error)
    return error, ~(error <= accepted(tolerance))
