"""Responses within a window of time, and their mean time, as weighted integrals over the decision time."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.floats import at_least, at_most, capped, spoilt
from wedgejax._numerics.special import log_weighted
from wedgejax.decision import _law, _one_start
from wedgejax.decision._model import Model

# Between bounds that do not widen, all but 1e-25 of the paths have left by the time _SETTLED·width².
_SETTLED = 12


def _ramps(model: Model, by_side: bool, *windows: tuple[Array, ...]) -> list[tuple[Array, Array]]:
    """∫ ramp·density over each window (start, end, *ramp), as a pair (weight, log) for `log_weighted`.

    The weight is the window's length on the wedge's clock, and the log is that of the integrand's mean.
    """
    start, end, *ramp = (jnp.stack(jnp.broadcast_arrays(*x)) for x in zip(*windows, strict=True))
    model = model.until(end)._replace(delay_range=None, opening=start, ramp=tuple(ramp))
    logs = _law.over_sides(_one_start.log_upper_ramp, by_side, model)
    return [*zip(_one_start.window_on_clock(model.broadcast)[1], logs, strict=True)]


def _share(part: Array, st: Array, at_zero: int) -> Array:
    """part/st, or `at_zero` where the delay does not vary."""
    return jnp.where(st > 0, part / jnp.where(st > 0, st, 1), at_zero)


@functools.partial(jax.jit, static_argnums=2)
def log_window(model: Model, after: Array, by_side: bool) -> Array:
    """The log chance of a response later than `after`, and by the model's time.

    Each decision time is weighted by the probability that its delay puts the response in the window. That
    weight is a trapezium: it rises linearly, stays level, and falls linearly.
    """
    model = model._replace(opening=jnp.asarray(after)).broadcast
    t, st = model.lines.t, model.delay_range
    after = jnp.broadcast_to(after, t.shape)

    def log_level(start: Array, end: Array) -> Array:
        level = model.until(at_least(end, 0))._replace(delay_range=None, opening=at_least(start, 0))
        return _law.over_sides(_one_start.log_upper_window, by_side, level)

    if st is None:
        return capped(log_level(after, t), 0)
    is_narrow = t - after < st
    length = jnp.where(is_narrow, t - after, st)
    height = jnp.where(is_narrow, _share(length, st, 1), 1)

    def ramp(start: Array, rises: bool) -> tuple[Array, ...]:
        """The trapezium's rising or falling side from `start`, as a window for `_ramps`.

        Any part before time 0 is cut off. The window is empty if `start` is infinite.
        """
        start = jnp.where(jnp.isinf(start), -1 - st, start)
        first, last = at_least(start, 0), at_least(start + length, 0)
        cut = _share(at_most(first - start, length), st, 0)
        return (first, last, cut, height) if rises else (first, last, height - cut, 0 * height)

    level = log_level(jnp.where(is_narrow, t - st, after), jnp.where(is_narrow, after, t - st))
    ramps = _ramps(model, by_side, ramp(after - st, True), ramp(t - length, False))
    return capped(log_weighted((height, level), *ramps), 0)


def _last_decision(model: Model) -> Array:
    """A time after which too few paths leave to affect the mean; inf if there is no such time.

    That can happen between diverging lines, if the drift varies or one line is level.
    """
    a1, b1, a2, b2, _ = lax.stop_gradient(model.lines)
    slowest = jnp.minimum(abs(a1), abs(a2))
    by_drift = jnp.where(model.k > 0, jnp.inf, (120 / slowest + 4 * (b1 + b2)) / slowest)
    return jnp.where(a1 + a2 > 0, by_drift, _SETTLED * (b1 + b2) ** 2)


@functools.partial(jax.jit, static_argnums=1)
def mean_time(model: Model, by_side: bool) -> Array:
    """`mean_exit_time`, on the model's clock."""
    model = model.broadcast
    t, st = model.lines.t, model.delay_range
    delay = jnp.zeros_like(t) if st is None else st
    end = at_most(at_least(t - delay, 0), _last_decision(model))
    is_endless = end == jnp.inf  # then the density decays like 1/t² or slower, and the mean is infinite
    end = jnp.where(is_endless, 1, end)
    one = jnp.ones_like(t)

    # A decision before t - st gives a response by t whatever its delay. It contributes its own time plus the
    # mean delay.
    windows = [(0 * one, end, delay / 2, end + delay / 2, one, one)]
    # A later decision, at s, gives a response by t with probability (t - s)/st, at the mean time (s + t)/2.
    if st is not None:
        last = jnp.where(t == jnp.inf, 0, at_least(t, 0))
        first = at_least(last - st, 0)
        windows.append((first, last, (first + last) / 2, last, _share(last - first, st, 1), 0 * one))
    log_moment = log_weighted(*_ramps(model, by_side, *windows))

    if by_side:
        log_total = _law.log_probability(model, True)
        is_none = log_total == -jnp.inf
        mean = spoilt(is_none, jnp.exp(log_moment - jnp.where(is_none, 0, log_total)))
    else:
        inside = _law.log_survival(model)
        is_endless |= (t == jnp.inf) & (inside > -jnp.inf)
        mean = jnp.exp(log_moment) + jnp.where(t == jnp.inf, 0, t) * jnp.exp(inside)
    return jnp.where(is_endless & ~jnp.isnan(mean), jnp.inf, capped(mean, t))
