"""What the data say at a look, whether or not the trial stops there."""

import functools
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real, broadcast_shape, require
from wedgejax._engine.secant import root
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import capped, has_nan, spoilt
from wedgejax._numerics.special import log_normal_tail
from wedgejax.sequential import _rules, _spending
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._design import Design, with_values
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import check_sides, checked_look, checked_looks, look_index
from wedgejax.sequential._recursion import Side, sweep, times_root
from wedgejax.sequential._table import room_for


class Interval(NamedTuple):
    """The result of `repeated_interval`: confidence limits for the drift.

    Each field has the broadcast shape of `look`, `z` and the design's batch.
    """

    low: Array
    high: Array


@shielded
def conditional_power(design: Design, look: int | Real, z: Real, drift: Real) -> Array:
    """The chance of a later upper stop, if the trial goes on from `z` at a `look` before the last.

    Examples:
        >>> from wedgejax import sequential
        >>> trial = sequential.design(3, 0.05, sides=2)
        >>> print(sequential.conditional_power(trial, 1, 1.5, [0, trial.drift]).round(3))
        [0.092 0.709]
    """
    *bounds, z, drift = with_values(design, z=z, drift=drift)
    look = checked_look(look, bounds[0].shape[-1] - 2, z.dtype)
    broadcast_shape({"look": look.shape, "z": z.shape, "drift": drift.shape})
    return _power(room_for(bounds[0]), *bounds, look, z, drift, np.zeros((), z.dtype))


@shielded
def predictive_power(design: Design, look: int | Real, z: Real, prior: tuple[Real, Real] = (0, inf)) -> Array:
    """`conditional_power`, averaged over the posterior of the drift.

    Args:
        design: With the information that the looks so far really had.
        look: Counted from 0, and before the last.
        z: The statistic there.
        prior: The mean and the standard deviation of a normal prior for the drift. By default it is flat.

    Examples:
        >>> from wedgejax import sequential
        >>> print(f"{sequential.predictive_power(sequential.design(3), 1, 1.5):.3f}")
        0.413
    """
    if not hasattr(prior, "__len__") or len(prior) != 2:
        raise ValueError(f"prior must be a pair of a mean and a standard deviation, not {prior!r}")
    name = "the standard deviation of prior"
    *bounds, z, mean, deviation = with_values(
        design, [name], z=z, **{"the mean of prior": prior[0], name: prior[1]}
    )
    deviation = require(name, deviation, "at least 0", lambda x: x < 0)
    look = checked_look(look, bounds[0].shape[-1] - 2, z.dtype)
    broadcast_shape(
        {"look": look.shape, "z": z.shape, "prior": jnp.broadcast_shapes(mean.shape, deviation.shape)}
    )
    return _power(room_for(bounds[0], is_predicted=True), *bounds, look, z, mean, deviation)


@functools.partial(hurried_jit, level=1, static_argnums=0)
@functools.partial(jnp.vectorize, excluded={0}, signature="(k),(k),(k),(),(),(),()->()")
def _power(
    room: int,
    fractions: Array,
    lower: Array,
    upper: Array,
    look: Array,
    z: Array,
    mean: Array,
    deviation: Array,
) -> Array:
    """The chance of an upper stop after this look, for a drift with this normal prior.

    The later looks are treated as a trial of their own. Its last look is repeated to a fixed length, so that
    one compiled program serves every `look`.

    A change of time removes the uncertain drift. Let v be the drift's posterior variance, and take the
    increment of the score over a further time s. Subtract its mean and divide by 1 + v·s: the result is
    standard Brownian motion at the time s/(1 + v·s).
    """
    index = look_index(look)
    time = fractions[index]
    score = z * jnp.sqrt(time)
    is_flat = deviation == inf
    prior = jnp.where(is_flat, 0, deviation) ** 2
    variance = jnp.where(is_flat, 1 / time, prior / (1 + prior * time))
    drift = mean + variance * (score - mean * time)

    later = jnp.minimum(index + np.arange(1, len(fractions), dtype=np.int32), len(fractions) - 1)
    gains = fractions[later] - time
    stretch = 1 + variance * gains

    def from_here(bound: Array) -> Array:
        """The z bounds at the later looks, for the time-changed motion, which has no drift."""
        return times_root(
            times_root(bound[later], fractions[later]) - score - drift * gains, 1 / (gains * stretch)
        )

    logs = log_exits(room, gains / stretch, from_here(lower), from_here(upper), jnp.zeros_like(z))[1]
    return spoilt(jnp.isnan(look) | (time == fractions[-1]), capped(jnp.exp(logs).sum(), 1))


@shielded
def repeated_interval(design: Design, look: int | Real, z: Real) -> Interval:
    """Limits for the drift that hold at all looks at once, whatever decides when the trial stops.

    They are (z ∓ `upper[look]`)/√t, where t is the look's information fraction. The chance that a given limit
    ever excludes the true drift is the type I error that the design spends on its upper side. With binding
    futility, that holds only if the trial obeys the futility bounds.

    Examples:
        >>> from wedgejax import sequential
        >>> print("({:.2f}, {:.2f})".format(*sequential.repeated_interval(sequential.design(3), 1, 1.5)))
        (-1.24, 4.91)
    """
    fractions, _, upper, z = with_values(design, z=z)
    look = checked_look(look, fractions.shape[-1] - 1, z.dtype)
    broadcast_shape({"design": upper.shape[:-1], "look": look.shape, "z": z.shape})
    return Interval(*_interval(fractions, upper, look, z))


@hurried_jit
@functools.partial(jnp.vectorize, signature="(k),(k),(),()->(),()")
def _interval(fractions: Array, upper: Array, look: Array, z: Array) -> tuple[Array, ...]:
    bound, time = upper[look_index(look)], fractions[look_index(look)]
    return tuple(spoilt(jnp.isnan(look), times_root(x, 1 / time)) for x in (z - bound, z + bound))


@shielded
def repeated_p_value(
    looks: int | Real, look: int | Real, z: Real, *, sides: int = 1, efficacy: Any = _spending.DEFAULT
) -> Array:
    """The least `alpha` for which `z` reaches the bound at this `look`; 1 if there is none.

    Args:
        looks: As for `design`.
        look: Counted from 0.
        z: The statistic there. With two sides its sign makes no difference.
        sides: As for `design`.
        efficacy: As for `design`. An array of errors is scaled to each `alpha`, and a function of your own
            must work under `jax.jit`.

    Examples:
        >>> from wedgejax import sequential
        >>> print(f"{sequential.repeated_p_value(3, 1, 2.511427):.4f}")
        0.0250
    """
    check_sides(sides)
    arrays = checked_looks(looks, z=z)
    fractions, z = arrays["looks"], require("z", arrays["z"], "finite", lambda x: abs(x) == inf)
    look = checked_look(look, len(fractions) - 1, z.dtype)
    broadcast_shape({"look": look.shape, "z": z.shape})
    rule = _rules.checked("efficacy", efficacy, fractions, total=None)
    if callable(efficacy) and not isinstance(efficacy, _spending.Spending):
        # `jit` would cache the trace of a user's function, and miss a change in anything that it reads.
        return _p_values(room_for(fractions), sides, _spending.Function(efficacy), fractions, look, z)
    return _compiled_p_values(room_for(fractions), sides, rule, fractions, look, z)


def _p_values(room: int, sides: int, rule: Any, fractions: Any, look: Any, z: Any) -> Array:
    def one(look: Array, z: Array) -> Array:
        find = _by_spending if isinstance(rule, _spending.Spending) else _by_bounds
        one_side = find(
            room, sides, rule, jnp.asarray(fractions), look_index(look), abs(z) if sides == 2 else z
        )
        return spoilt(has_nan(fractions, look, z), capped(sides * one_side, 1))

    return jnp.vectorize(one)(look, z)


_compiled_p_values = hurried_jit(_p_values, level=1, static_argnums=(0, 1))


def _by_bounds(room: int, sides: int, rule: Any, fractions: Array, index: Array, z: Array) -> Array:
    """The one-sided alpha at which the bound at this look is z, for `wang_tsiatis` and `z_bounds`."""
    if isinstance(rule, _spending.WangTsiatis):
        upper, is_reached = z * (fractions / fractions[index]) ** (rule.delta - 0.5), jnp.array(True)
    else:  # only the last bound depends on alpha, which must cover what the earlier bounds spend
        is_last = index == len(fractions) - 1
        upper = jnp.append(rule.values, jnp.where(is_last, z, inf))
        is_reached = is_last | (z >= upper[index])
    lower = -upper if sides == 2 else jnp.full_like(upper, -inf)
    return jnp.where(is_reached, jnp.exp(log_exits(room, fractions, lower, upper, 0 * z)[1]).sum(), 1)


def _spent_bounds(room: int, sides: int, fractions: Array, log_spent: Array) -> list[Array]:
    zero = jnp.zeros((), fractions.dtype)
    lower = Side(zero) if sides == 2 else Side(zero, jnp.full_like(fractions, -inf))
    return [sweep(room, fractions, lower, Side(zero, log_spent=log_spent)).upper]


def _by_spending(
    room: int, sides: int, rule: _spending.Spending, fractions: Array, index: Array, z: Array
) -> Array:
    """The one-sided alpha at which the bound at this look is z, by a root search in its normal quantile."""
    # The limits of the quantile. Below the first, alpha is within 3e-7 of 1 (2e-4 in float32), and above the
    # second it is about to underflow.
    least, most = (-5.0, 36.5) if z.dtype == np.float64 else (-3.5, 12.3)
    if sides == 2:  # one side's error is then below a half
        least = 1e-7 if z.dtype == np.float64 else 1e-3

    def excess(quantile: Array) -> Array:
        log_spent = rule.log_increments(fractions, jnp.exp(log_normal_tail(quantile)))
        (upper,) = as_scalar_code(
            Partial(_spent_bounds, room, sides), [fractions.shape], fractions, log_spent
        )
        return jnp.where(upper[index] == inf, 1, upper[index] - z)

    guess = jnp.clip(z * jnp.sqrt(fractions[index]), least + 0.1, most - 0.1)
    quantile = root(excess, guess, jax.lax.rsqrt(fractions[index]), least, most)
    margin = 40 * float(jnp.finfo(z.dtype).eps) ** 0.7
    error = jnp.where(quantile > most - 10 * margin, 0, jnp.exp(log_normal_tail(quantile)))
    return jnp.where(quantile < least + margin, 1, error)
