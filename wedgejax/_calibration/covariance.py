"""The covariance of a least-squares fit, from its Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wedgejax._calibration.squares import NOISE
from wedgejax._calibration.steps import product, whiten


class Inverse(NamedTuple):
    """The inverse of JᵀJ for a Jacobian J, in factored form.

    Entry (i, j) is `matrix[i, j] / (sizes[i] * sizes[j])`. The factors are kept apart because that quotient
    may overflow or underflow.
    """

    matrix: Array  # (parameters, parameters): the scaled inverse, over the directions that J determines
    sizes: Array  # (parameters,): the norm of each column of J, or 1 for a column of zeros
    infinite_signs: Array  # (parameters, parameters): ±1 where J's null space makes an entry infinite, else 0
    rank: Array  # (): the numerical rank of J


def inverse_of_square(jacobian: Array, is_free: Array) -> Inverse:
    """The inverse of JᵀJ for the Jacobian J. A parameter that is not free has a row and column of zeros."""
    jacobian = jnp.where(is_free, jacobian, 0)
    sizes, directions, is_determined = whiten(jacobian)
    basis = jnp.where(is_determined & is_free[:, None], directions, 0)

    whitened = product(jacobian / sizes, basis)
    # Close to the identity.
    gram = product(whitened.T, whitened) + jnp.diag((~is_determined).astype(jacobian.dtype))
    inverse = product(basis, jnp.linalg.solve(gram, basis.T))

    null = jnp.where(is_determined | ~is_free[:, None], 0, directions)
    overlap = product(null, null.T)
    infinite_signs = jnp.where(abs(overlap) > NOISE * jnp.finfo(jacobian.dtype).eps, jnp.sign(overlap), 0)
    return Inverse((inverse + inverse.T) / 2, sizes, infinite_signs, is_determined.sum())
