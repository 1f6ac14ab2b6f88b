"""The density of the surviving paths, and the exit density, which is half the former's slope at a line."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.floats import either
from wedgejax._numerics.special import log_normal_density
from wedgejax.piecewise import _kernels
from wedgejax.piecewise._corridor import REACH, Segment, Span, by_side
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._quantities.base import Course, Integrate, Question
from wedgejax.piecewise._result import Result, total

SOON = 1 / 16  # a time is soon after a knot if it is within this share of the previous segment's length

_Density = Callable[[Array, Segment, Array, Array], Result]
"""A density as a function of a knot, a segment that starts there, the time elapsed, and `is_wanted`."""


def _log_free_density(y: Array, time: Array) -> Array:
    """The log density at y of paths that meet no boundary."""
    return log_normal_density(y / jnp.sqrt(time)) - jnp.log(time) / 2


def _through_line(
    integrate: Integrate, is_upper: Array, knot: Array, segment: Segment, elapsed: Array, is_wanted: Array
) -> Result:
    """The density of exits through one line, in the corridor's own time."""
    is_wanted &= (elapsed > 0) & segment.has_line.on_side(is_upper)
    elapsed = jnp.where(is_wanted, elapsed, 1)
    lines = segment.lines_after(elapsed)
    is_on_line = Span(~is_upper, is_upper)
    is_wanted &= (lines.width > 0) | ~segment.has_line.on_side(~is_upper)
    gaps = Span(*(jnp.where(x, 0, lines.width) for x in is_on_line))
    point = _kernels.Point(lines.on_side(is_upper), gaps, is_on_line)
    slope = integrate(knot, _kernels.bridge_to(segment, elapsed, point, True, is_wanted, is_exit=True))
    return slope.times(_log_free_density(point.position, segment.time + elapsed) - math.log(2))


def _at_point(
    integrate: Integrate,
    is_continuous: bool,
    y: Array,
    knot: Array,
    segment: Segment,
    elapsed: Array,
    is_wanted: Array,
) -> Result:
    """The density of the paths at y, in the corridor's own units."""
    is_wanted &= elapsed > 0
    elapsed = jnp.where(is_wanted, elapsed, 1)
    lines = segment.lines_after(elapsed)
    no = jnp.zeros((), bool)
    point = _kernels.Point(y, Span(y - lines.low, lines.high - y), Span(no, no))
    for has_line, gap in zip(segment.has_line, point.gaps, strict=True):
        is_wanted &= ~has_line | (gap > 0)
    result = integrate(knot, _kernels.bridge_to(segment, elapsed, point, is_continuous, is_wanted))
    return result.times(_log_free_density(y, segment.time + elapsed))


def _steadied(
    course: Course, density: _Density, knot: Array, t: Array, is_wanted: Array, may_run_on: Array
) -> Result:
    """The density at t, corrected for the interpolation error that would swamp its derivatives after a knot.

    At a short time e after a knot, the derivative in time amounts to a second difference of g over the
    distance √e, which magnifies the error of the interpolant. To measure that error, the previous segment is
    extended through the knot, and its density is computed twice: from this knot, and in one long step from
    the previous knot. The two differ only by that error, so multiplying by their ratio cancels it.
    """
    segment = course.segment(knot)
    elapsed = segment.elapsed_at(t)
    is_wanted = is_wanted & segment.is_open
    if not course.method.interpolates:
        return density(knot, segment, elapsed, is_wanted)
    earlier = jnp.maximum(segment.previous, 0)
    before = course.segment(earlier)
    is_soon = is_wanted & may_run_on & (segment.time > 0) & (elapsed < SOON * before.length)
    lines = by_side(before.has_line, before.end, segment.arriving)
    run_on = before._replace(time=segment.time, start=lines, kept=segment.arriving)

    def case(index: Array) -> Result:
        own = knot, segment, elapsed, is_wanted
        short_way = knot, run_on, elapsed, is_soon
        long_way = earlier, before, before.length + elapsed, is_soon
        return density(*either(index == 0, own, either(index == 1, short_way, long_way)))

    (own, short_way, long_way), errors = course.for_each(case, jnp.arange(3))
    agree = abs(long_way - short_way) < float(jnp.finfo(own.dtype).eps) ** 0.5 * (1 + abs(long_way))
    return Result(own + jnp.where(agree & is_soon, long_way - short_way, 0), errors[0])


def exit_density_at(
    course: Course, integrate: Integrate, knot: Array, t: Array, side: Array | None, is_wanted: Array
) -> Result:
    """The density of exits at one of the user's times, through one side or else through both."""

    def one_side(is_upper: Array) -> Result:
        density = functools.partial(_through_line, integrate, is_upper)
        return _steadied(course, density, knot, jnp.where(t > 0, t, 0), is_wanted, jnp.array(True))

    both_sides = jnp.array([False, True])
    result = total(course.for_each(one_side, both_sides)) if side is None else one_side(side == 1)
    return result.times(jnp.log(course.segment(knot).source.rate))


def _exit_density(course: Course, asked: Named, is_wanted: Array) -> Result:
    t = course.times(asked, is_wanted)
    knot = course.locate(t, after_cuts=False)
    side = asked.get("side")
    sides = None if side is None else jnp.broadcast_to(side, t.shape)
    one = functools.partial(exit_density_at, course, course.follow(knot, is_wanted))
    return course.for_each(one, knot, t, sides, is_wanted)


def _position_density(course: Course, asked: Named, is_wanted: Array) -> Result:
    t = course.times(asked, is_wanted)
    given = course.given
    is_wanted &= jnp.isfinite(asked["x"]) & (t > 0)
    t = jnp.where(is_wanted, t, 0)
    x = (jnp.where(is_wanted, asked["x"], 0) - given["x0"]) / given["sigma"]
    knot = course.locate(t, after_cuts=False)
    integrate = course.follow(knot, is_wanted)

    def one(knot: Array, knot_after_cuts: Array, t: Array, x: Array, is_wanted: Array) -> Result:
        segment, cutting = course.segment(knot), course.segment(knot_after_cuts)
        y = x - segment.source.shift - segment.source.drift * (t - segment.source.time)
        is_kept = cutting.is_open & (cutting.kept.low < y) & (y < cutting.kept.high)
        is_wanted &= (knot_after_cuts == knot) | is_kept
        # g is known only where a look keeps the paths. So near that look's bounds the previous segment cannot
        # be extended, and `_steadied` must make no correction.
        reach = 2 * REACH * jnp.sqrt(lax.stop_gradient(segment.elapsed_at(t)))
        is_clear = (segment.kept.low + reach < y) & (y < segment.kept.high - reach)
        density = functools.partial(_at_point, integrate, course.is_continuous, y)
        return _steadied(course, density, knot, t, is_wanted, is_clear | course.is_continuous)

    result = course.for_each(one, knot, course.locate(t, after_cuts=True), t, x, is_wanted)
    return result.times(-jnp.log(given["sigma"]))


EXIT_DENSITY = Question(_exit_density, is_probability=False)
POSITION_DENSITY = Question(_position_density, is_probability=False)
