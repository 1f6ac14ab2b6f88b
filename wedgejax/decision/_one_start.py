"""The law of a response from one start, in closed form over the drift and the delay.

A normal drift with variance k is another wedge: each slope a becomes a - k·b, and each time s becomes
s/(1 + k·s). A uniform delay averages over a window of decision times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wedgejax._choice import density, either_side, one_side, window
from wedgejax._formulas.wedge import Lines
from wedgejax._numerics.floats import at_least
from wedgejax._numerics.special import log, log_add, log_weighted
from wedgejax.decision._model import Model


def _stretch(model: Model, t: Array) -> Array:
    """1 + k·t, by which a varying drift slows the clock; 1 for a time that is negative or endless."""
    return 1 + model.k * jnp.where((t >= 0) & (t < jnp.inf), t, 0)


def _wedge_until(model: Model, t: Array) -> Lines:
    """The wedge that averages over the drift, up to the decision time t."""
    a1, b1, a2, b2, _ = model.lines
    k = model.variance
    if k is None:
        return model.lines.until(t)
    forever = t == jnp.inf
    limit = jnp.where(k > 0, 1 / jnp.where(k > 0, k, 1), jnp.inf)
    a1, a2 = (a - k * jnp.where(b == jnp.inf, 0, b) for a, b in ((a1, b1), (a2, b2)))
    return Lines(a1, b1, a2, b2, jnp.where(forever, limit, jnp.where(forever, 0, t) / _stretch(model, t)))


class _Delays(NamedTuple):
    """The decision times from 0 on that some delay turns into a response at lines.t."""

    earliest: Array  # t less the longest delay, which may be negative
    share: Array  # of all delays
    lines: Lines  # the wedge, until the first of them
    length: Array  # on its clock
    stretch: Array  # the window's own length over that


def _delays(model: Model, st: Array) -> _Delays:
    t = model.lines.t
    end = jnp.where(t == jnp.inf, 0, at_least(t, 0))
    is_whole, is_none = end >= st, end == 0
    start, length = jnp.where(is_whole, end - st, 0), jnp.where(is_whole, st, end)
    share = jnp.where(is_whole | is_none, 1, end / jnp.where(is_whole, 1, st))
    stretch = _stretch(model, start) * _stretch(model, end)
    return _Delays(t - st, share, _wedge_until(model, start), length / stretch, stretch)


def _drift_variance(model: Model) -> Array:
    """The model's k, always as an array."""
    return jnp.zeros_like(model.lines.t) if model.variance is None else model.variance


def log_upper_density(model: Model) -> Array:
    t = model.lines.t
    if model.delay_range is None:
        value = density.log_upper_density(_wedge_until(model, jnp.where(t == jnp.inf, 0, t)))
        return value if model.variance is None else value - 2 * log(_stretch(model, t))
    delays = _delays(model, model.delay_range)
    return window.log_mean_density(delays.lines, delays.length) + log(delays.share / delays.stretch)


def log_upper_exit(model: Model) -> Array:
    """The log chance of an upper response by t.

    It counts all decisions that even the longest delay leaves in time, and a falling share of the later ones.
    """
    if model.delay_range is None:
        return one_side.log_upper_exit(_wedge_until(model, model.lines.t))
    delays = _delays(model, model.delay_range)
    weights = delays.share, 0 * delays.share
    later = window.log_weighted_density(delays.lines, delays.length, _drift_variance(model), *weights)
    in_time = one_side.log_upper_exit(_wedge_until(model, delays.earliest))
    return log_weighted((1, in_time), (delays.length, later))


def window_on_clock(model: Model) -> tuple[Lines, Array]:
    """The wedge until the model's window opens, and the window's length on that wedge's clock."""
    start, end = model.opening, model.lines.t
    assert start is not None
    forever, k = end == jnp.inf, _drift_variance(model)
    rest = jnp.where(k > 0, 1 / jnp.where(k > 0, k * _stretch(model, start), 1), jnp.inf)
    length = jnp.where(forever, 0, end - start) / (_stretch(model, start) * _stretch(model, end))
    return _wedge_until(model, start), jnp.where(start == jnp.inf, 0, jnp.where(forever, rest, length))


def log_upper_window(model: Model) -> Array:
    """The log chance of an upper decision within the model's window."""
    return window.log_exit(*window_on_clock(model))


def log_upper_ramp(model: Model) -> Array:
    """The log of the mean over that window of the density times the model's ramp, on the wedge's clock."""
    return window.log_weighted_density(*window_on_clock(model), _drift_variance(model), *model.ramp)


def log_survival(model: Model) -> Array:
    """The log chance of no response by t.

    It counts all paths that are still inside, and a rising share of the decisions that a delay may make late.
    """
    inside = either_side.log_survival(_wedge_until(model, model.lines.t))
    a1, b1, a2, b2, t = model.lines
    is_over = (t == jnp.inf) & (a1 + a2 <= 0) & (b1 + b2 < jnp.inf)  # which rounding of the clock may hide
    inside = jnp.where(is_over & ~jnp.isnan(inside), -jnp.inf, inside)
    if model.delay_range is None:
        return inside
    delays = _delays(model, model.delay_range)
    weights = 1 - delays.share, jnp.ones_like(delays.share)
    lines = delays.lines.both_ways
    late = window.log_weighted_density(lines, delays.length, _drift_variance(model), *weights)
    return log_weighted((1, inside), (delays.length, log_add(*late)))
