"""The law of the exit time plus a delay that is uniform on [0, width]. The arguments are as in `_times`.

The average of a function over the delay is a difference of its integral, divided by the width.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._numerics.floats import at_least, at_most, floored
from wedgejax.curved import _times
from wedgejax.curved._process import Solution


def _averaged(
    function: Callable[[Array], Array], integral: Callable[[Array], Array], t: Array, width: Array
) -> Array:
    """The mean of a function over [t - width, t]. A very narrow interval gets the value at its middle."""
    is_narrow = width <= float(jnp.finfo(t.dtype).eps) ** (1 / 3) * abs(t)
    early, late = jax.vmap(integral)(jnp.stack([t - width, t]))
    return jnp.where(is_narrow, function(t - width / 2), (late - early) / jnp.where(is_narrow, 1, width))


def exit_density(solution: Solution, row: Array, time: Array, side: Array, width: Array) -> Array:
    """The density of the delayed exit time.

    Exits after the horizon are not counted, so here and in `exit_probability` the time may exceed the
    horizon.
    """
    horizon = solution.setting.horizon[row]

    def density(t: Array) -> Array:
        return jnp.where(t > horizon, 0, _times.exit_density(solution, row, t, side))

    return floored(
        _averaged(density, lambda t: _times.left_by(solution, row, at_most(t, horizon), side), time, width), 0
    )


def exit_probability(solution: Solution, row: Array, time: Array, side: Array, width: Array) -> Array:
    horizon = solution.setting.horizon[row]

    def left_by(t: Array) -> Array:
        return _times.left_by(solution, row, at_most(t, horizon), side)

    def integral(t: Array) -> Array:
        return t * left_by(t) - _times.moment(solution, row, at_most(t, horizon), side)

    # Beyond these limits nothing changes, and an infinite time would spoil the difference.
    is_endless = (time == jnp.inf) & (horizon == jnp.inf)
    time = at_least(at_most(jnp.where(is_endless, 0, time), horizon + width), -solution.panels.end[row, -1])
    mean = _averaged(left_by, integral, time, width)
    return _times.as_probability(jnp.where(is_endless, left_by(horizon), mean))
