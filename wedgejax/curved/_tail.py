"""The end of a law without a horizon. The paths that outlast its panels leave at a constant rate."""

from math import inf
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.floats import at_least
from wedgejax._numerics.special import rise


class Tail(NamedTuple):
    """The tail of one law. It is empty if the horizon is finite after all, or if no paths are left."""

    start: Array  # (): the end of the panels; inf for an empty tail
    masses: Array  # (side,): the shares of all paths that leave within it
    rate: Array  # ()

    @classmethod
    def of(cls, is_there: Array, start: Array, left: Array, densities: Array, is_present: Array) -> "Tail":
        """The tail, from the share of paths that is `left` at its start, and each side's density there."""
        least = jnp.where(is_present, jnp.finfo(left.dtype).tiny, 0).astype(left.dtype)
        left, densities = jnp.where(is_there, left, 1), jnp.where(is_there, at_least(densities, 0) + least, 1)
        # The shares are formed in a unit of their own, or their derivatives would underflow.
        scaled = densities / lax.stop_gradient(densities.sum())
        masses = jnp.where(is_there, left * (scaled / scaled.sum()), 0)
        return cls(jnp.where(is_there, start, inf), masses, densities.sum() / left)

    def elapsed(self, t: Array) -> Array:
        """The time that has passed in the tail, or 0 if that is infinite."""
        return jnp.where((t > self.start) & (t < inf), t - self.start, 0)

    def staying(self, t: Array) -> Array:
        """The share of its paths that have not left by t."""
        return jnp.where((t > self.start) & (t == inf), 0, jnp.exp(-self.rate * self.elapsed(t)))

    def gone(self, t: Array) -> Array:
        return jnp.where((t > self.start) & (t == inf), 1, rise(self.rate * self.elapsed(t)))

    def moment(self, t: Array) -> Array:
        """E[τ; τ ≤ t] for one of its paths."""
        mean = jnp.exp(-jnp.log(self.rate))  # the derivative of 1/rate would square the rate
        return (jnp.where(t > self.start, self.start, 0) + mean) * self.gone(t) - self.elapsed(
            t
        ) * self.staying(t)

    def discounted(self, t: Array, rate: Array) -> Array:
        """E[exp(-rate·τ); τ ≤ t] for one of its paths."""
        total, elapsed, is_endless = self.rate + rate, self.elapsed(t), (t > self.start) & (t == inf)
        is_level = jnp.where(is_endless, total <= 0, abs(total * elapsed) < jnp.finfo(t.dtype).eps ** 0.5)
        integral = jnp.where(is_endless, 1, rise(total * elapsed)) / jnp.where(is_level, 1, total)
        integral = jnp.where(is_level, elapsed * (1 - total * elapsed / 2), integral)
        value = self.rate * jnp.exp(-rate * jnp.where(t > self.start, self.start, 0)) * integral
        return jnp.where(is_endless & is_level, inf, value)

    def quantile(self, share: Array) -> Array:
        """The time by which this share of its paths has left, for a share below 1."""
        return self.start - jnp.log1p(-share) * jnp.exp(-jnp.log(self.rate))
