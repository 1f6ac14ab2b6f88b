"""The chance that a trial which goes on from a look will stop above later."""

import functools
from math import inf

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real, broadcast_shape, require
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import capped, spoilt
from wedgejax.sequential._design import Design, with_values
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import checked_look, look_index
from wedgejax.sequential._recursion import times_root
from wedgejax.sequential._table import room_for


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
