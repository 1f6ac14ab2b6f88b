"""The covariance of a least-squares fit, from its Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._calibration.squares import NOISE
from wedgejax._calibration.steps import column_lengths, natural_unit, product, rank_limit, triangle


class Inverse(NamedTuple):
    """The inverse of JᵀJ. Its entries are `matrix` over the products of `sizes`, which may not be floats."""

    matrix: Array  # as far as J determines it
    sizes: Array  # of J's columns
    infinite_signs: Array  # of the entries that are infinite, and else 0
    rank: Array


def inverse_of_square(jacobian: Array, is_free: Array) -> Inverse:
    """The rows and columns of a parameter that is not free are 0."""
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
    gram = product(whitened.T, whitened) + jnp.diag((~is_determined).astype(jacobian.dtype))  # about 1
    inverse = product(basis, jnp.linalg.solve(gram, basis.T))

    null = jnp.where(is_determined | ~is_free[:, None], 0, right.T)
    overlap = product(null, null.T)
    infinite_signs = jnp.where(abs(overlap) > NOISE * jnp.finfo(jacobian.dtype).eps, jnp.sign(overlap), 0)
    return Inverse((inverse + inverse.T) / 2, sizes, infinite_signs, is_determined.sum())
