"""The covariance of a least-squares fit, from its Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._calibration.squares import NOISE
from wedgejax._calibration.steps import column_lengths, natural_unit, product, rank_limit, triangle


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
    # The basis is held fixed, because a singular value decomposition has no derivative at a repeated value.
    fixed = jnp.nan_to_num(lax.stop_gradient(jacobian), posinf=0, neginf=0)
    sizes = natural_unit(column_lengths(fixed))
    # On a GPU, the SVD of a tall matrix would build the whole square of its left vectors.
    _, singular, right = jnp.linalg.svd(triangle(fixed / sizes))
    is_determined = singular > rank_limit(singular)
    # In this basis the determined columns are orthonormal, so JᵀJ loses no digits when it is formed.
    basis = jnp.where(is_determined & is_free[:, None], right.T / natural_unit(singular), 0)

    whitened = product(jacobian / sizes, basis)
    # Close to the identity.
    gram = product(whitened.T, whitened) + jnp.diag((~is_determined).astype(jacobian.dtype))
    inverse = product(basis, jnp.linalg.solve(gram, basis.T))

    null = jnp.where(is_determined | ~is_free[:, None], 0, right.T)
    overlap = product(null, null.T)
    infinite_signs = jnp.where(abs(overlap) > NOISE * jnp.finfo(jacobian.dtype).eps, jnp.sign(overlap), 0)
    return Inverse((inverse + inverse.T) / 2, sizes, infinite_signs, is_determined.sum())
