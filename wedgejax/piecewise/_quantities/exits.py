"""Sums over the exits: those that a jump cuts off at a knot, and those in the segments between."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._choice import one_side
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import as_zero, at_least, either, row_of
from wedgejax._numerics.special import Scaled, finite_exp, log_normal_tail, log_weighted
from wedgejax.piecewise import _kernels
from wedgejax.piecewise._corridor import Segment, Span
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._integral import Integral, Outline
from wedgejax.piecewise._nodes import Nodes
from wedgejax.piecewise._quantities.base import Course, Integrate, Question
from wedgejax.piecewise._quantities.density import exit_density_at
from wedgejax.piecewise._quantities.knots import split
from wedgejax.piecewise._quantities.wedges import FirstPart, receding_speeds
from wedgejax.piecewise._result import Result, log_scaled, total, zero_unless

SLOPE_SLACK = 100  # a derivative's error may be this many times the tolerance for a value


class _Exit(NamedTuple):
    """An exit through one line of a wedge. Every array is a scalar."""

    wedge: FirstPart
    is_upper: Array
    start: Array  # the user's time at the start of the wedge
    pace: Array  # the user's time for a unit of the corridor's


def _through_line(is_timed: bool, nodes: Nodes, way: _Exit) -> Scaled:
    """The kernel of `_in_wedge`: the probability of this exit from each node.

    If `is_timed` it is E[τ; this exit], with τ in the user's time.
    """
    lines = way.wedge.seen_from(nodes).mirrored(~way.is_upper)
    logs = one_side.log_upper_exit(lines)
    if is_timed:
        logs = log_weighted((way.start, logs), (way.pace, one_side.log_upper_moment(lines)))
    return Scaled(logs, jnp.ones_like(nodes.anchor))


def _in_wedge(
    segment: Segment, elapsed: Array, is_upper: Array, is_timed: bool, is_wanted: Array
) -> Integral:
    """The integral for the probability of an exit through one line within `elapsed` of the knot.

    If `is_timed`, each exit is weighted by its time.
    """
    is_wanted &= segment.is_open & segment.has_line.on_side(is_upper) & (elapsed > 0)
    has_both = segment.has_line.low & segment.has_line.high
    closing = -segment.slope.width
    # The exits are over once the lines have met.
    meets = has_both & (closing * elapsed > segment.start.width)
    meeting_time = segment.start.width / jnp.where(meets, closing, 1)
    duration = lax.stop_gradient(jnp.where(meets, meeting_time, elapsed))

    # The kernel is near 1 for starts that an approaching line sweeps over. For a receding line, it decays
    # exponentially with the starting gap.
    sign = jnp.where(is_upper, 1, -1).astype(elapsed.dtype)
    speeds = receding_speeds(segment)
    edge = segment.start.on_side(is_upper) - sign * abs(segment.slope.on_side(is_upper)) * duration
    plateau = Span(edge, edge + jnp.inf).where(is_upper, Span(edge - jnp.inf, edge))

    # Close to the other line, paths leave through that one instead: the kernel has a layer there.
    crossing = jnp.maximum(segment.lines_after(duration).width / duration, speeds.on_side(~is_upper))
    rate = jnp.where(has_both, 2 * crossing, 0)
    zero = jnp.zeros_like(edge)
    rates = Span(rate, zero).where(is_upper, Span(zero, rate))

    outline = Outline(plateau, 1 / duration, 2 * sign * speeds.on_side(is_upper))
    way = _Exit(FirstPart.of(segment, elapsed), is_upper, segment.user_start, 1 / segment.source.rate)
    return _kernels.event(segment, is_wanted, Partial(_through_line, is_timed), way, outline, rates)


def _beyond_bound(nodes: Nodes, parameters: tuple[Array, Array]) -> Scaled:
    """The kernel of `_at_next_look`: each node's chance that a free step ends beyond the bound."""
    bound, scale = parameters
    return Scaled(log_normal_tail(*nodes.along(nodes.above(bound, scale))), jnp.ones_like(nodes.anchor))


def _at_next_look(segment: Segment, is_upper: Array, is_wanted: Array) -> Integral:
    """The integral for the exits on one side at the look that ends the segment."""
    is_wanted &= segment.is_open & segment.lands_bounded.on_side(is_upper) & (segment.length > 0)
    bound = segment.landing.on_side(is_upper)
    length = jnp.where(is_wanted, segment.length, 1)
    plateau = Span(bound, bound + jnp.inf).where(is_upper, Span(bound - jnp.inf, bound))
    zero = 0 * length
    scale = jnp.where(is_upper, -1, 1).astype(length.dtype) / jnp.sqrt(length)
    outline = Outline(plateau, 1 / length, zero)
    return _kernels.event(segment, is_wanted, _beyond_bound, (bound, scale), outline)


def _cut_off(course: Course, integrate: Integrate, knot: Array, is_upper: Array, is_wanted: Array) -> Result:
    """The exits on one side at a knot: of a start that is outside, or of the paths that a jump cuts off."""
    segment = course.segment(knot)
    kept = segment.kept
    is_wanted = is_wanted & segment.is_reached
    zero = jnp.zeros_like(segment.time)
    starts_above = (kept.high <= 0) & (kept.high + kept.low <= 0)
    starts_beyond = jnp.where(is_upper, starts_above, (kept.low >= 0) & ~starts_above)
    at_start = zero_unless(is_wanted & starts_beyond & (segment.time == 0), Result(zero, zero))
    is_cut = is_wanted & segment.cuts.on_side(is_upper) & (segment.time > 0)
    if not (course.is_continuous and course.may_jump and course.method.follows_jumps):
        return Result(at_start.log, jnp.where(is_cut, jnp.inf, zero))
    span = Span(kept.high, segment.arriving.high).where(is_upper, Span(segment.arriving.low, kept.low))
    return either(is_cut, integrate(knot, _kernels.mass(segment, span, is_cut)), at_start)


def _in_segment(
    is_timed: bool,
    course: Course,
    integrate: Integrate,
    knot: Array,
    t: Array,
    is_upper: Array,
    is_wanted: Array,
) -> Result:
    """The exits on one side in a segment, up to the time t, or in all of it if that is inf."""
    segment = course.segment(knot)
    if not course.is_continuous:
        return integrate(knot, _at_next_look(segment, is_upper, is_wanted))
    elapsed = jnp.where(t == jnp.inf, segment.length, segment.elapsed_at(jnp.where(t == jnp.inf, 0, t)))
    return integrate(knot, _in_wedge(segment, elapsed, is_upper, is_timed, is_wanted))


class _Entries(NamedTuple):
    """Each knot of a corridor, once for each side that any question is about."""

    knot: Array  # (sides·knots,): the index of the knot
    is_upper: Array  # (sides·knots,): the side

    @classmethod
    def of(cls, knots: int, side: Array | None) -> "_Entries":
        sides = side == 1 if side is not None and side.size == 1 else jnp.array([False, True])
        return cls(jnp.tile(np.arange(knots, dtype=np.int32), len(sides)), jnp.repeat(sides, knots))

    def spread(self, at_knots: Array) -> Array:
        """A value for each entry, from one for each knot."""
        return jnp.tile(at_knots, len(self.knot) // len(at_knots))


def _times_of_exits(
    course: Course, entries: _Entries, at_knots: Result, between: Result
) -> tuple[Result, Result]:
    """The exits at knots and at looks, weighted by their times. Exits through a line are already weighted."""
    corridor = course.corridor
    at_knots = at_knots._replace(log=log_scaled(at_knots.log, entries.spread(corridor.user_start)))
    if course.is_continuous:
        return at_knots, between
    looks = entries.spread(corridor.user_start + corridor.length / corridor.source.rate)
    return at_knots, between._replace(log=log_scaled(between.log, looks))


def _answer(is_timed: bool, course: Course, asked: Named, is_wanted: Array) -> Result:
    """The probability of an exit in (after, t] or, if `is_timed`, E[τ; after < τ ≤ t]."""
    t = course.times(asked, is_wanted)
    side = asked.get("side")
    times = course.given["times"]
    is_wanted = is_wanted & (t >= 0)
    t = at_least(t, 0)
    after = jnp.broadcast_to(asked["after"], t.shape) if "after" in asked else jnp.full_like(t, -1)
    knot = course.locate(t, after_cuts=True)
    integrate = course.follow(knot, is_wanted)
    last = jnp.where(is_wanted, knot, 0).max()

    entries = _Entries.of(len(times), side)
    every, is_upper = entries
    starts, ends = entries.spread(times), entries.spread(jnp.append(times[1:], times[-1]))
    at_knots = course.for_each(functools.partial(_cut_off, course, integrate), every, is_upper, every <= last)

    # Each question also needs the exits in its last segment up to its time t. These join the loop over whole
    # segments, so that the integral is compiled only once.
    parts: list[Array] = [every, jnp.full_like(starts, jnp.inf), is_upper, every < last]
    if course.is_continuous:
        sides = jnp.array([False, True]) if side is None else side[:, None] == 1
        own = jnp.broadcast_arrays(knot[:, None], t[:, None], sides, is_wanted[:, None])
        parts = [jnp.append(x, y) for x, y in zip(parts, own, strict=True)]
    found = course.for_each(functools.partial(_in_segment, is_timed, course, integrate), *parts)
    in_segments = Result(*(x[: len(every)] for x in found))
    latest = Result(*(x[len(every) :].reshape(t.shape[0], -1) for x in found))
    if is_timed:
        at_knots, in_segments = _times_of_exits(course, entries, at_knots, in_segments)

    def own_total(knot: Array, t: Array, after: Array, side: Array | None, latest: Result) -> Result:
        # A difference of running totals would cancel, so each question adds up its own terms.
        on_side = side is None or is_upper == (side == 1)
        parts = (
            zero_unless(on_side & (every <= knot) & (starts > after), at_knots),
            zero_unless(on_side & (every < knot) & (ends > after), in_segments),
            zero_unless(t > after, latest),
        )
        whole = total(jax.tree.map(lambda *x: jnp.concatenate(x), *parts))
        # The exits in the last segment may add little to the value, but they determine its derivative in t.
        # So their own relative error must be small too.
        return Result(whole.log, jnp.maximum(whole.error, parts[2].error.max(initial=0) / SLOPE_SLACK))

    side = None if side is None else jnp.broadcast_to(side, t.shape)
    result = zero_unless(is_wanted, course.for_each(own_total, knot, t, after, side, latest))
    if not (course.is_continuous and "after" in asked):
        return result
    opening = course.locate(after, after_cuts=False)
    with_lag = functools.partial(_with_lag, is_timed, course, integrate)
    return course.for_each(with_lag, result, opening, after, side, is_wanted)


def _with_lag(
    is_timed: bool,
    course: Course,
    integrate: Integrate,
    window: Result,
    knot: Array,
    after: Array,
    side: Array | None,
    is_wanted: Array,
) -> Result:
    """The probability of a window, with its derivative in `after` corrected where `after` is on a knot.

    Elsewhere `after` gets a knot of its own, which moves with it. If it coincides with the knot that ends
    this segment, the two can move apart. The exits between them are subtracted as the lag times the density
    at their midpoint. The lag is 0, but its derivative is not.
    """
    segment = course.segment(knot)
    is_wanted &= after == row_of(course.given["times"], knot + 1)
    lag = (segment.elapsed_at(jnp.where(is_wanted, after, 0)) - segment.length) / segment.source.rate
    lag = jnp.where(is_wanted, as_zero(lag), 0)
    density = exit_density_at(course, integrate, knot, after - lag / 2, side, is_wanted)
    log_ratio = density.log - jnp.where(window.log == -jnp.inf, jnp.inf, window.log)
    ratio = finite_exp(log_ratio) * (after - lag / 2 if is_timed else 1)  # 0·inf would be NaN
    return Result(window.log + jnp.log1p(-lag * ratio), jnp.maximum(window.error, density.error))


EXIT_PROBABILITY = Question(Partial(_answer, False))
WINDOW = EXIT_PROBABILITY._replace(new_knot="after", with_knot=split)
EXIT_MOMENT = Question(Partial(_answer, True), is_probability=False)
WINDOW_MOMENT = EXIT_MOMENT._replace(new_knot="after", with_knot=split)
