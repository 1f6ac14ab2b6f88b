"""Integrals of the exit density over time, by Gauss-Legendre pieces that march from the start of a window.

The integrand is positive, so the result is relatively accurate wherever a series would cancel. Apart from
powers of the time s, the log of the discounted density is

    ψ(s) = -(a2·s + b2)²/(2s) - rate·s - π²/(8γ(s)).

ψ costs only a few divisions to evaluate. It sets the width of each piece, and shows where the integrand is
negligible, so that no piece is needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._formulas import sines
from wedgejax._formulas.wedge import Lines, scale_finite
from wedgejax._numerics.floats import add_in_turn, at_least, at_most, column, either, once, weighted_sum
from wedgejax._numerics.special import exp, gauss_legendre, log, log_normal_density

NODES = {"float64": 16, "float32": 12}
RISE = 20  # the change in ψ over one piece that these nodes can integrate to rounding error
SHORT_NODES = 8
MAX_STEPS = 400  # about twice the steps that an infinite window needs beside a level line


class _Shape(NamedTuple):
    """The function ψ of the module's docstring, for given lines and a rate. Arrays have the batch's shape."""

    lines: Lines
    rate: Array

    @property
    def decay(self) -> Array:
        """The rate at which the density would fall without the lower line."""
        return self.lines.a2**2 / 2 + self.rate

    def at(self, s: Array) -> tuple[Array, Array, Array]:
        """The level, the slope ψ' and a bound on √|ψ''|, at time s.

        The level is ψ - log(s)/2, the log of the mass per unit of log(s) up to a constant.
        """
        a1, b1, a2, b2, _ = self.lines
        width = (b1 + b2) + (a1 + a2) * s
        gap = a2 * s + b2
        squeeze = jnp.where(width > 0, math.pi**2 / 2 / width, jnp.inf)
        level = -gap * (gap / s) / 2 - self.rate * s - squeeze * (s / (b1 + b2)) - log(s) / 2
        slope = (gap / s) * (b2 / s - a2) / 2 - self.rate - squeeze / abs(width)
        bend = b2 / s / jnp.sqrt(s) + jnp.sqrt(2 * squeeze * abs((a1 + a2) / width) / abs(width))
        return level, slope, bend

    @property
    def rising_until(self) -> Array:
        """A time up to which ψ is sure to rise."""
        _, b1, _, b2, _ = self.lines
        pace = jnp.sqrt(2 * jnp.maximum(self.decay, 0) + (2 * math.pi / (b1 + b2)) ** 2)
        return jnp.minimum(b2 / pace, self.lines.meeting_time / 2)

    def peak(self, start: Array, end: Array) -> Array:
        """A level (see `at`) that is attained between these times, and is not far below the maximum there."""
        b = self.lines.b2
        eps = float(jnp.finfo(start.dtype).eps)
        falling_from = b / jnp.sqrt(2 * jnp.maximum(self.decay, 0))

        def is_wide(bracket: tuple[Array, Array]) -> Array:
            low, high = bracket
            return (self.at(low)[1] * (high - low) > 5) & (high > low * (1 + 8 * eps))

        def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
            return either(self.at(middle)[1] > 0, (middle, bracket[1]), (bracket[0], middle))

        first, last, typical = (jnp.clip(x, start, end) for x in (self.rising_until, falling_from, b * b))
        first = at_least(first, jnp.finfo(first.dtype).tiny)  # from 0, geometric bisection would never move
        top = lax.while_loop(lambda bracket: is_wide(bracket).any(), bisect, (first, last))[0]
        levels = self.at(jnp.stack([top, first, typical]))[0]
        return jnp.fmax(jnp.fmax(levels[0], levels[1]), levels[2])


def is_short(lines: Lines, length: Array) -> Array:
    """Whether `SHORT_NODES` nodes integrate the density to rounding error over the window from lines.t."""
    end = lines.t + length
    shape = _Shape(lines, jnp.zeros_like(length))
    _, first, _ = shape.at(lines.t)
    _, last, _ = shape.at(end)
    # The window must be well clear of the singularities at time 0 and where the lines meet.
    is_clear = 2 * length <= jnp.minimum(lines.t, (lines.meeting_time - end) / 2)
    is_gentle = jnp.maximum(abs(first), abs(last)) * length < 2.5
    is_straight = abs(last - first) * length < 0.25
    return is_clear & is_gentle & is_straight


def log_short_mean(lines: Lines, length: Array, terms: int) -> Array:
    """The log of the density's mean over a window that `is_short`, by this many sines."""
    end = lines.t + length
    points, weights = gauss_legendre(SHORT_NODES)
    wedge = scale_finite(lines.until(end))
    level = once(lax.stop_gradient(log_normal_density(wedge.upper_end) - math.pi**2 / 8 / wedge.gamma))

    def term(point: Array, weight: Array) -> Array:
        lag = point * (length / end)
        earlier = wedge.earlier(lag)
        exponent, factor = sines.upper_flux(earlier, terms)
        return weight * factor / (1 - lag) * exp(log_normal_density(earlier.upper_end) + exponent - level)

    return level + log(add_in_turn(term, points.astype(end.dtype), weights.astype(end.dtype)) / end)


class _Progress(NamedTuple):
    """The state of the march. `steps` is a scalar, and every other field has the shape of the batch."""

    offset: Array  # the time reached, measured from the start of the window
    peak: Array  # the highest level known so far
    exponent: Array  # the sum so far is total·exp(exponent)
    total: Array
    goes_on: Array
    steps: Array


def log_integral(
    log_density: Callable[[Lines], Array],
    lines: Lines,
    length: Array,
    rate: Array,
    *,
    weight: Callable[[Array], Array] | None = None,
    pole: Array | float = math.inf,
) -> Array:
    """The log of ∫ exp(-rate·s)·density(s) ds at the upper line, over a window from lines.t.

    It is NaN if the march does not end within `MAX_STEPS`.

    If a `weight` is given, the result is instead the log of the mean of weight times integrand over the
    window, which is smooth at a length of 0 too. The weight takes the position in the window as a share from
    0 to 1. It may be singular at the later time `pole`, which the pieces then keep clear of.
    """
    info = jnp.finfo(length.dtype)
    points, weights = gauss_legendre(NODES[length.dtype.name])
    eps = float(info.eps)
    shape = _Shape(*lax.stop_gradient((lines, rate)))

    longest = float(info.max) * eps  # a finite stand-in for the length of an infinite window
    start = shape.lines.t
    meeting = shape.lines.meeting_time
    length = at_most(length, longest)
    end = jnp.minimum(start + lax.stop_gradient(length), meeting)
    barrier = jnp.minimum(meeting, pole)

    peak = shape.peak(start, end)
    blur = 8 * eps * abs(peak)  # the rounding error of a level
    # Times whose level is this far below the peak are skipped. The margin is doubled for an infinite window:
    # if the line is nearly level, the derivative in its slope comes from far later times than the value does.
    negligible = (10 - math.log(eps)) * jnp.where(length == longest, 2, jnp.ones_like(blur)) + blur
    has_one_peak = (shape.decay >= 0) | (shape.lines.a1 <= -shape.lines.a2)

    def piece(progress: _Progress, width: Array, is_needed: Array) -> _Progress:
        """The progress, with the integral over the next piece added where it is needed."""
        is_whole = width == length
        shares = column(points, width)
        offsets = progress.offset + width * shares
        logs = log_density(lines.until(lines.t + offsets)) - rate * (lines.t + offsets)
        logs = jnp.where(is_needed & ~jnp.isnan(logs), logs, -jnp.inf)
        exponent = jnp.maximum(progress.exponent, lax.stop_gradient(logs).max(0))
        terms = jnp.exp(logs - exponent)
        if weight is not None:
            terms *= weight(jnp.where(is_whole, shares, offsets / length))
            width = jnp.where(is_whole, 1, width / length)
        total = progress.total * jnp.exp(progress.exponent - exponent) + width * weighted_sum(weights, terms)
        return progress._replace(exponent=exponent, total=total)

    def step(progress: _Progress) -> _Progress:
        """The progress after one more piece, or after skipping an interval of negligible mass."""
        s = start + lax.stop_gradient(progress.offset)
        level, slope, bend = shape.at(s)
        depth = jnp.maximum(progress.peak - level, 0)
        # The march ends when the level is negligible and falling. The test is not slope < 0, because beside a
        # level line ψ rises for ever, though so slowly that the level falls like -log(s)/2.
        is_over = ~(s < meeting) | (depth > negligible) & (slope * s < 0.25) & has_one_peak
        is_needed = progress.goes_on & ~is_over & ~(depth > negligible + RISE)
        rise = blur + jnp.where(is_needed, RISE + jnp.where(slope < 0, 4 + depth, 0), depth - negligible)

        # The width of a piece is limited by the slope of ψ, by its curvature, and by the distance to the
        # singularities at time 0 and at the barrier.
        to_barrier = lax.stop_gradient(barrier) - s
        pace = abs(slope) / rise + bend / jnp.sqrt(rise) + 1 / (3 * s) + 1.5 / to_barrier
        stride = jnp.fmax(1 / pace, 4 * eps * s)
        left = length - progress.offset
        width = at_most(left, stride)
        progress = lax.cond(is_needed.any(), piece, lambda progress, *_: progress, progress, width, is_needed)
        return progress._replace(
            offset=progress.offset + width,
            peak=jnp.fmax(progress.peak, level),
            goes_on=progress.goes_on & ~is_over & (stride < left),
            steps=progress.steps + 1,
        )

    b = shape.lines.b2
    early = jnp.minimum(jnp.minimum(shape.rising_until, end), b * b)
    earliest = 1 / (2 / early + 2 * (negligible + 5) / b / b)  # before which the density is negligible
    nothing = jnp.zeros_like(length)
    first = _Progress(
        offset=jnp.maximum(earliest - start, 0),
        peak=peak,
        exponent=nothing + info.min,
        total=nothing,
        goes_on=(length >= 0) & (b > 0),
        steps=jnp.int32(0),
    )
    last = lax.while_loop(lambda progress: progress.goes_on.any() & (progress.steps < MAX_STEPS), step, first)
    return jnp.where(last.goes_on, jnp.nan, last.exponent + log(last.total))
