"""A positive number as its log, with an estimate of its error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.special import exponentials


class Result(NamedTuple):
    """One positive number or, with arrays of the same shape, several."""

    log: Array
    error: Array  # an estimate of the absolute error in the log

    def times(self, log_factor: Array) -> "Result":
        return Result(self.log + log_factor, self.error)


def zero_unless(condition: Array, result: Result) -> Result:
    return Result(jnp.where(condition, result.log, -jnp.inf), jnp.where(condition, result.error, 0))


def total(parts: Result) -> Result:
    """The sum of a vector of results. If any part's error is unknown, so is the sum's."""
    largest, terms = exponentials(parts.log)
    whole = terms.sum()
    error = jnp.where(parts.error < 1, terms * parts.error, jnp.inf).sum() / jnp.where(whole > 0, whole, 1)
    return Result(log_scaled(largest, whole), lax.stop_gradient(error))


def log_scaled(exponent: Array, factor: Array) -> Array:
    """log(factor·exp(exponent)); -inf for a factor of 0. `special.log_of` would take longer to compile."""
    return jnp.where(factor == 0, -jnp.inf, exponent + jnp.log(jnp.where(factor == 0, 1, factor)))
