"""Where the law changes, from a cheap look at the free process on many short cells of time.

The result is an amount of *work* for each cell, of which a panel can take about 1. It decides only where
the panels go, so it may be rough: the error of the solution is estimated from the solution. The factors in
`_speeds_of_change` were fitted to make that error least over the random families of the tests.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from wedgejax._numerics.special import ROOT_TWO_PI
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import TERMS
from wedgejax.curved._process import FAR, Curves, Setting, earliest, signed, where_present

W = np.array([0.5, 0.5, 0.15, 1.0, 1.0, 1.0, 0.05, 2.0, 0.3, 1.0, 1.0, 0.3, 12.0])


class Survey(NamedTuple):
    edges: Array  # (cell + 1,)
    work: Array  # (cell,)
    end: Array  # the horizon, or an earlier time by which no paths are left


def first_look(count: int, span: Array) -> Survey:
    """Equal work for cells that are even in time, and early on even in its log."""
    even = np.linspace(0, 1, count * 3 // 4 + 1, dtype=span.dtype)[4:] * span
    shares = np.linspace(1, 0, count - len(even), endpoint=False, dtype=span.dtype)
    early = even[0] * jnp.exp(shares * (jnp.log(earliest(span)) - jnp.log(even[0])))
    return Survey(jnp.hstack([jnp.zeros_like(span), early, even]), jnp.ones(count, span.dtype), span)


def _last(x: Array, first: float | None = None) -> Array:
    """For each cell, the value in the one before it. The first cell gets its own, unless one is given."""
    front = x[..., :1] if first is None else jnp.full_like(x[..., :1], first)
    return jnp.concatenate([front, x[..., :-1]], -1)


def _change(x: Array) -> Array:
    return x - _last(x)


def _negligible(like: Array) -> float:
    """A probability that is not worth a panel."""
    return 4e-13 if like.dtype == np.float64 else 1e-7


def _rounding(x: Array, times: Array) -> Array:
    """The noise in samples, from their own rounding and that of their times."""
    return 8 * float(jnp.finfo(x.dtype).eps) * (abs(x) + abs(_change(x)) * (times / (times - _last(times, 0))))


def _free_process(leak: Array, lengths: Array, curves: Curves) -> tuple[Array, Array]:
    """The mean and the variance in the middle of each cell, of a path that starts at 0."""
    halves = jnp.stack([curves.drift, curves.noise]) * lengths / 2
    decay = jnp.stack([leak, 2 * leak])[:, None] * (lengths + _last(lengths, 0)) / 2
    gains = (halves + _last(halves, 0)) * jnp.where(abs(decay) > 1e-10, -jnp.expm1(-decay) / decay, 1)

    def advance(moments: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        moments = moments * step[0] + step[1]
        return moments, moments

    mean, variance = lax.scan(advance, jnp.zeros_like(gains[:, 0]), (jnp.exp(-decay).T, gains.T))[1].T
    return mean, variance


def _most_left(z: Array, clock: Array) -> Array:
    """About the most that can survive, from the distances z to the boundaries in free deviations.

    On this clock the standardised path is an Ornstein–Uhlenbeck process. Its survival falls at least as fast
    as the least eigenvalue between the boundaries, for which there are two estimates from below.
    """
    near = jnp.clip(z, -FAR, FAR)
    inside = erfc(-near / math.sqrt(2)) / 2
    hazards = jnp.exp(-(near**2) / 2) / (ROOT_TWO_PI * inside)
    width = jnp.maximum(z.sum(0), 0)
    rate = jnp.maximum(0.6 * hazards.sum(0), (math.pi / width) ** 2 / 2 - 0.25)
    decay = (jnp.minimum(rate, _last(rate)) * clock).cumsum(-1)
    return jnp.minimum(jnp.exp(-decay), lax.cummin(inside.min(0) * (width > 0), z.ndim - 2))


def _fourth_derivative(x: Array, times: Array, origins: Array) -> Array:
    """Its size, by divided differences that reach across no break, less what rounding could explain."""
    noise, earlier, first = _rounding(x, times), times, origins
    for order in range(1, 5):
        earlier, first = _last(earlier), _last(first)
        x = order * _change(x) / (times - earlier)
        noise = order * (noise + _last(noise)) / (times - earlier)
    is_known = (first == origins) & (np.arange(len(times)) >= 4) & (abs(x) > noise)
    return jnp.roll(jnp.where(is_known, abs(x) - noise, 0), -2, -1)


def jumps(cells: Panel, curves: Curves, setting: Setting) -> Array:
    """Where each boundary steps by far more than its slopes in the two cells on either side explain."""
    times = cells.middle
    steps = times - _last(times, 0)
    slopes = _change(curves.bounds) / steps
    around = jnp.stack([jnp.roll(slopes, shift, -1) for shift in (-2, -1, 1, 2)])
    excess = jnp.maximum(slopes - around.max(0), around.min(0) - slopes) - 30 * jnp.ptp(around, axis=0)
    scale = abs(curves.bounds - setting.starts[0]) + jnp.sqrt(curves.noise * times)
    least = math.sqrt(jnp.finfo(times.dtype).eps) * scale + 8 * _last(_rounding(curves.bounds, times))
    index = np.arange(len(times))
    return (excess * steps > least) & (index > 2) & (index < len(times) - 2)


def assess(setting: Setting, span: Array, cells: Panel, curves: Curves, W=W) -> Survey:
    """The survey, from the curves in the middle of each cell."""
    W = jnp.asarray(W, span.dtype)
    least = _negligible(span)
    lengths, times = cells.length, cells.middle
    steps = times - _last(times, 0)
    mean, variance = _free_process(setting.leak, lengths, curves)
    means = mean + setting.starts[:, None] * jnp.exp(-setting.leak * times)
    z = signed(curves.bounds[:, None] - means) * lax.rsqrt(variance)  # (side, start, cell)
    z = where_present(setting.is_present, z, jnp.inf)
    growth = _change(jnp.log(variance))
    clock = jnp.maximum(growth + 2 * setting.leak * steps, 0)
    left = setting.weights[:, None] * jnp.nan_to_num(_most_left(z, clock))

    def weight(amplitude):
        return jnp.maximum(amplitude ** (1 / W[12]) - least ** (1 / W[12]), 0)

    all_left = left.sum(0)
    anywhere = weight(_last(all_left) * jnp.minimum(1 / (z**2).min((0, 1)), 1))
    z = jnp.clip(z, -FAR, FAR)
    nearness = jnp.exp(-jnp.maximum(jnp.minimum(z, _last(z)), 0) ** 2 / 2)
    by_start = weight(_last(left) * nearness)
    by_side = by_start.max(1)
    overall = by_side.max(0)
    fall = -_change(jnp.log(jnp.maximum(all_left, least / 1e3)))
    width = jnp.where(setting.is_present.all(), curves.bounds[1] - curves.bounds[0], 1)
    squeeze = jnp.minimum(abs(_change(jnp.log(jnp.maximum(width, 1e-30)))), 3)

    parts = [
        W[0] * (by_start * abs(_change(z))).max((0, 1)),
        W[1] * overall * abs(growth),
        W[2] * overall * fall,
        W[10] * overall * squeeze,
        W[6] * weight(_last(all_left)) * abs(setting.leak) * steps,
    ]
    rates = [x / steps for x in parts]

    fourth = _fourth_derivative(jnp.vstack(curves), times, cells.origin)
    sigma = jnp.sqrt(curves.noise)
    rates.append(W[3] * (by_side * (fourth[:2] / sigma) ** (2 / 7)).max(0))
    rates.append(W[4] * anywhere * (fourth[2] / sigma) ** (2 / 9))
    rates.append(W[5] * anywhere * (fourth[3] / curves.noise) ** (1 / 4))

    slopes = _change(curves.bounds) / steps
    speeds = (slopes - curves.drift + setting.leak * curves.bounds) / curves.noise
    noise = _rounding(curves.bounds, times)
    kinks = jnp.maximum(abs(_change(speeds)) - 2 * noise / jnp.minimum(steps, _last(steps)) / curves.noise, 0)
    is_after_break = (_last(_last(cells.origin)) != cells.origin)
    rates.append(W[8] * (by_side * kinks**2 * is_after_break).max(0) * curves.noise)
    is_new = cells.origin != _last(cells.origin)
    previous = lax.cummax(jnp.where(is_new, _last(cells.origin), 0))
    rates.append(W[11] * overall * (cells.origin > 0) / (times - previous + 1e-3 * times))

    rate = jnp.sqrt(sum((jnp.nan_to_num(x) * lengths) ** 2 for x in rates)) / lengths
    size = jnp.clip(1 / rate, lengths / 3, span / W[9])
    slope = W[7] * times
    size = jnp.minimum(lax.cummin(size - slope) + slope, lax.cummin(size + slope, reverse=True) - slope)
    is_alive = all_left > least
    work = jnp.where(_last(all_left) > least, jnp.minimum(lengths / size, 3), 0)
    end = jnp.where(is_alive[-1], span, jnp.where(_last(is_alive), times, earliest(span)).max())
    return Survey(jnp.append(cells.start, span), work + 1e-4, end)
