"""The derivatives of a probability over an interval that is empty."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import Partial, jvp, with_rule


def opening(
    density: Callable[..., Array], probability: Array, low: Array, high: Array, *others: Array
) -> Array:
    """`probability`, which is that of (low, high], with correct derivatives where low = high.

    There it is the exponential of a log of -inf, so its own derivatives are 0. The true derivatives in `high`
    and `low` are plus and minus density(low, *others), and this adds them.
    """
    inputs = [jnp.broadcast_to(x, probability.shape) for x in (low, high, *others)]
    return probability + with_rule(Partial(_rule, density), jnp.zeros_like(probability), *inputs)


def _rule(density: Callable[..., Array], zero: Array, inputs: Sequence[Array], tangents: Tangents) -> Array:
    """The tangent of the midpoint rule over the intervals that are empty, and 0 for the others."""

    def by_midpoint(low: Array, high: Array, *others: Array) -> Array:
        is_empty = (low == high) & jnp.isfinite(low)
        low, high = (jnp.where(is_empty, x, 0) for x in (low, high))
        return (high - low) * density(low / 2 + high / 2, *others)

    if tangents[0] is None and tangents[1] is None:  # neither end moves, so do not compile the density
        return jnp.zeros_like(zero)
    return jvp(by_midpoint, inputs, tangents)[1]
