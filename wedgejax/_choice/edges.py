"""The edge cases, which need no series.

Each function that returns `Edges` gives a mask of those cases and their values. It is named after the
quantity that it serves, and takes the arguments of that quantity's kernel. The first case that applies wins.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from wedgejax._formulas.outline import gamma_of
from wedgejax._formulas.wedge import Lines, Wedge, bridge_gaps, far_away, scale, scale_finite
from wedgejax._numerics.floats import first_of

Edges = tuple[Array, Array]


def any_nan(*arguments: Array) -> Array:
    """For each element, whether any of the arguments is NaN."""
    return functools.reduce(operator.or_, map(jnp.isnan, arguments))


def is_shut(gamma: Array) -> Array:
    """Whether the lines have met, or are so close that the log of the survival almost overflows."""
    return gamma < 16 * jnp.finfo(gamma.dtype).tiny


def survival(*arguments: Array, inside: float = 1.0, left: float = 0.0) -> Edges:
    """The cases in which every path is still inside, or every path has left.

    `inside` and `left` are the values to return for the two.
    """
    lines = Lines(*arguments)
    is_met_for_certain = (lines.a1 <= 0) & (lines.b1 < jnp.inf) | (lines.a2 <= 0) & (lines.b2 < jnp.inf)
    doomed = is_shut(gamma_of(lines)) | (lines.t == jnp.inf) & is_met_for_certain
    return first_of(
        (any_nan(*lines), jnp.nan),
        (lines.t < 0, inside),
        (lines.starts_outside, left),
        ((lines.t == 0) | (lines.b1 == jnp.inf) & (lines.b2 == jnp.inf), inside),
        (doomed, left),
    )


def _upper_is_out_of_reach(wedge: Wedge) -> Array:
    return (wedge.upper_gap >= far_away(wedge.upper_gap)) & (wedge.upper_slope >= 0)


def log_upper_exit(*arguments: Array) -> Edges:
    lines = Lines(*arguments)
    never = lines.starts_outside | (lines.t <= 0) | _upper_is_out_of_reach(scale(lines))
    at_once = lines.starts_above & (lines.t >= 0)
    return first_of((any_nan(*lines), jnp.nan), (at_once, 0.0), (never, -jnp.inf))


def log_upper_density(*arguments: Array) -> Edges:
    lines = Lines(*arguments)
    wedge = scale_finite(lines)
    over = (lines.t == jnp.inf) | lines.starts_outside | is_shut(wedge.gamma)
    never = (lines.t <= 0) | over | _upper_is_out_of_reach(wedge)
    return first_of((any_nan(*lines), jnp.nan), (never, -jnp.inf))


def log_upper_moment(*arguments: Array) -> Edges:
    lines = Lines(*arguments)
    never = lines.starts_outside | (lines.t <= 0) | _upper_is_out_of_reach(scale(lines))
    return first_of((any_nan(*lines), jnp.nan), (never, -jnp.inf))


def log_upper_mean(*arguments: Array) -> Edges:
    """The edge cases of the mean time of the upper exits. It is NaN if no such exit can happen."""
    lines = Lines(*arguments)
    is_strip = (lines.a1 == 0) & (lines.b1 < jnp.inf)
    is_level = (lines.t == jnp.inf) & (lines.a2 == 0) & (lines.least_slope >= 0) & ~is_strip
    return first_of(
        (any_nan(*lines), jnp.nan),
        (lines.starts_above & (lines.t >= 0), -jnp.inf),
        (log_upper_moment(*lines)[0], jnp.nan),
        (is_level, jnp.inf),
    )


def log_window_mean(*arguments: Array) -> Edges:
    """The edge cases of a mean over a window of time.

    The arguments are the five fields of `Lines`, whose t is the start of the window, then the window's
    length, then any further arrays, which are only checked for NaN.
    """
    lines = Lines(*arguments[:5])
    end = arguments[4] + arguments[5]
    never = lines.starts_outside | (lines.b2 == jnp.inf) | (end <= 0) | (lines.t >= lines.meeting_time)
    never |= (lines.t > 0) & is_shut(gamma_of(lines))
    return first_of((any_nan(*arguments), jnp.nan), (never, -jnp.inf))


def log_window(*arguments: Array) -> Edges:
    lines = Lines(*arguments[:5])
    length = arguments[5]
    return first_of(
        (any_nan(*arguments), jnp.nan),
        (lines.starts_above & (lines.t < 0) & (lines.t + length >= 0), 0.0),
        (log_window_mean(*arguments)[0] | (length == 0), -jnp.inf),
    )


def log_position_probability(*arguments: Array) -> Edges:
    lines = Lines(*arguments[:5])
    low, high = arguments[5:]
    settled, value = survival(*lines, inside=0.0, left=-jnp.inf)
    is_there = (low < 0) & (high >= 0)
    is_free = (lines.least_intercept == jnp.inf) & (lines.t > 0)
    return first_of(
        (any_nan(*arguments), jnp.nan),
        ((low == high) | (lines.t <= 0) & ~is_there, -jnp.inf),
        (settled & ~is_free, value),
    )


def bridge(a1: Array, b1: Array, a2: Array, b2: Array, t: Array, x: Array, x0: Array, sigma: Array) -> Edges:
    arguments = a1, b1, a2, b2, t, x, x0, sigma
    start, end = bridge_gaps(*arguments)
    outside = functools.reduce(operator.or_, [gap <= 0 for gap in (b1 + x0, b2 - x0, *start, *end)])
    outside |= is_shut((start[0] + start[1]) * (end[0] + end[1]) / 4)
    outside_at_once = (b1 + x0 <= 0) | (b2 - x0 <= 0) | (b1 + x <= 0) | (b2 - x <= 0)
    return first_of(
        (any_nan(*arguments), jnp.nan),
        (t < 0, 1.0),
        (t == 0, jnp.where(outside_at_once, 0.0, 1.0)),
        (outside, 0.0),
    )


def position_density(*arguments: Array, none: float = 0.0) -> Edges:
    """The edge cases for the arguments of `bridge`, followed by the drift."""
    settled, _ = bridge(*arguments[:-1])
    t = arguments[4]
    return first_of((any_nan(*arguments), jnp.nan), (settled | (t == jnp.inf), none))
