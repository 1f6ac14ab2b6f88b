"""The covariance of a least-squares fit, from its Jacobian."""

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._calibration.steps import natural_unit, product

NOISE = 100  # roundings in a column of the Jacobian. A smaller singular value counts as 0


def covariance(jacobian: Array, is_free: Array) -> tuple[Array, Array, Array]:
    """The inverse of JᵀJ where J determines it; the sign of each entry that is infinite; and J's rank.

    The rows and columns of a parameter that is not free are 0.
    """
    eps = float(jnp.finfo(jacobian.dtype).eps)
    count = jacobian.shape[1]
    jacobian = jnp.where(is_free, jacobian, 0)
    # The basis is held fixed, because a singular value decomposition has no derivative at a repeated value.
    fixed = jnp.nan_to_num(lax.stop_gradient(jacobian), posinf=0, neginf=0)
    sizes = natural_unit(abs(fixed).max(0))
    padded = jnp.pad(fixed / sizes, [(0, max(count - len(fixed), 0)), (0, 0)])
    _, singular, right = jnp.linalg.svd(padded, full_matrices=False)
    is_determined = singular > NOISE * eps * singular[0]
    # In this basis the determined columns are orthonormal, so JᵀJ loses no digits when it is formed.
    basis = jnp.where(is_determined & is_free[:, None], right.T / natural_unit(singular) / sizes[:, None], 0)

    whitened = product(jacobian, basis)
    gram = product(whitened.T, whitened) + jnp.diag((~is_determined).astype(jacobian.dtype))  # about 1
    inverse = product(basis, jnp.linalg.solve(gram, basis.T))

    null = jnp.where(is_determined | ~is_free[:, None], 0, right.T)
    overlap = product(null, null.T)
    infinite_signs = jnp.where(abs(overlap) > NOISE * eps, jnp.sign(overlap), 0)
    return (inverse + inverse.T) / 2, infinite_signs, is_determined.sum()
