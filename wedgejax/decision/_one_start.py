"""The distribution of a response from one fixed start, averaged over the drift and the delay.

Averaging over a normal drift with variance k is the same as solving another wedge with a fixed drift: each
slope a becomes a - k·b, and each time s becomes s/(1 + k·s). This transformed time is called the wedge's
clock. Averaging over a uniform delay is an integral over a window of decision times.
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
    """1 + k·t, the ratio of a time to the same time on the wedge's clock; 1 if t is negative or inf."""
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
    """The window of decision times s ≥ 0 for which some delay gives a response at exactly lines.t.

    Every array has the shape of the batch.
    """

    earliest: Array  # t less the longest delay, which may be negative
    share: Array  # the share of the delays that put the decision at time 0 or later; 1 if t ≤ 0 or t = inf
    lines: Lines  # the drift-averaged wedge, up to the start of the window
    length: Array  # of the window, on the wedge's clock
    stretch: Array  # the window's length in decision time, divided by `length`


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

    A decision before t - st gives a response by t whatever its delay. A later decision counts with the
    probability that its delay is short enough, which falls linearly to 0 at t.
    """
    if model.delay_range is None:
        return one_side.log_upper_exit(_wedge_until(model, model.lines.t))
    delays = _delays(model, model.delay_range)
    weights = delays.share, 0 * delays.share
    later = window.log_weighted_density(delays.lines, delays.length, _drift_variance(model), *weights)
    in_time = one_side.log_upper_exit(_wedge_until(model, delays.earliest))
    return log_weighted((1, in_time), (delays.length, later))


def window_on_clock(model: Model) -> tuple[Lines, Array]:
    """The wedge up to the start of the model's window, and the window's length on the wedge's clock."""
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
    """The log of the mean of density times `model.ramp` over the model's window, on the wedge's clock."""
    return window.log_weighted_density(*window_on_clock(model), _drift_variance(model), *model.ramp)


def log_survival(model: Model) -> Array:
    """The log chance of no response by t.

    This is the probability that the path is still inside at t, plus that of a decision whose response comes
    after t. The chance of so long a delay rises linearly to 1 as the decision time nears t.
    """
    inside = either_side.log_survival(_wedge_until(model, model.lines.t))
    a1, b1, a2, b2, t = model.lines
    # Between lines that do not diverge, every path leaves in the end. Rounding in the transformed time could
    # leave a small survival at t = inf, so that case is set exactly.
    is_over = (t == jnp.inf) & (a1 + a2 <= 0) & (b1 + b2 < jnp.inf)
    inside = jnp.where(is_over & ~jnp.isnan(inside), -jnp.inf, inside)
    if model.delay_range is None:
        return inside
    delays = _delays(model, model.delay_range)
    weights = 1 - delays.share, jnp.ones_like(delays.share)
    lines = delays.lines.both_ways
    late = window.log_weighted_density(lines, delays.length, _drift_variance(model), *weights)
    return log_weighted((1, inside), (delays.length, log_add(*late)))
