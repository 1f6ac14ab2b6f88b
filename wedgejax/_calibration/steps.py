"""The trust-region subproblem, and the linear algebra that the searches share."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def natural_unit(point: Array) -> Array:
    """The magnitude of each element, or 1 where it is 0 or infinite, so that it is safe to divide by."""
    return jnp.where((point == 0) | jnp.isinf(point), 1, abs(point))


def length_of(vector: Array) -> Array:
    """The Euclidean norm, without underflow."""
    largest = natural_unit(abs(vector).max())
    return largest * jnp.linalg.norm(vector / largest)


def column_lengths(matrix: Array) -> Array:
    return jax.vmap(length_of, 1)(matrix)


def triangle(matrix: Array) -> Array:
    """The square R of the matrix's QR factors. JAX's own mode "r" fails under `vmap` on an explicit mesh."""
    rows, columns = matrix.shape
    reflectors, _ = jnp.linalg.qr(jnp.pad(matrix, [(0, max(columns - rows, 0)), (0, 0)]), mode="raw")
    return jnp.where(np.tri(columns, dtype=bool), reflectors[:, :columns], 0).T


def rank_limit(singular: Array) -> Array:
    """The threshold at or below which a singular value counts as 0, for a matrix with columns of norm 1.

    It is 100 eps of the largest in float64, which allows for rounding error in the model's Jacobian. It is
    only 2 eps in float32, which has no digits to spare.
    """
    return (100 if singular.dtype.itemsize == 8 else 2) * jnp.finfo(singular.dtype).eps * singular[0]


class Whitening(NamedTuple):
    """A basis for the parameters, in which the columns of a Jacobian J are orthonormal or negligible.

    In this basis JᵀJ loses no digits when it is formed. The basis has no derivatives, because a singular
    value decomposition has none at a repeated value.
    """

    sizes: Array  # (parameters,): the norm of each column of J, or 1 for a column of zeros
    basis: Array  # (parameters, parameters): one direction in each column, for the matrix J/sizes
    is_determined: Array  # (parameters,): false for each direction in J's null space, which has the norm 1


def whiten(jacobian: Array) -> Whitening:
    fixed = jnp.nan_to_num(lax.stop_gradient(jacobian), posinf=0, neginf=0)
    sizes = natural_unit(column_lengths(fixed))
    # On a GPU, the SVD of a tall matrix would build the whole square of its left vectors.
    _, singular, right = jnp.linalg.svd(triangle(fixed / sizes))
    is_determined = singular > rank_limit(singular)
    return Whitening(sizes, right.T / jnp.where(is_determined, singular, 1), is_determined)


def product(*factors: Array) -> Array:
    """The product of matrices and vectors. By default a GPU would keep only ten bits of a float32."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def within_unit_ball(slopes: Array, curvatures: Array, least_damping: Array) -> tuple[Array, Array]:
    """The s of length at most 1 that minimises Σ slopes·s + curvatures·s²/2 (Moré, 1978), and its damping.

    The solution is -slopes/(curvatures + damping). The damping is the Levenberg–Marquardt parameter: the
    least value, from `least_damping` up, for which s lies in the unit ball.
    """

    def refine(_: int, damping: Array) -> Array:
        """The damping after a step of Newton's method on 1/length = 1, which nears its root from below."""
        parts = slopes / (curvatures + damping)
        length = jnp.linalg.norm(parts)
        change = ((parts / length) ** 2 / (curvatures + damping)).sum()
        return damping + jnp.where(length > 1, (length - 1) / change, 0)

    floor = least_damping + jnp.finfo(slopes.dtype).eps ** 2
    too_little = jnp.maximum(floor, (abs(slopes) - curvatures).max())
    damping = lax.fori_loop(0, 8, refine, too_little)
    return jnp.nan_to_num(-slopes / (curvatures + damping)), damping


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. For one column it needs no LAPACK, which takes a third of a second to load."""
    if matrix.shape[1] > 1:
        left, singular, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, singular, right
    length = length_of(matrix)
    return matrix / natural_unit(length), length[None], jnp.ones_like(matrix[:1])


@jax.jit  # traced once, for all its uses in a step
def least_squares_step(
    radius: Array, residual: Array, jacobian: Array, least_damping: Array
) -> tuple[Array, Array]:
    """The step within `radius` that minimises |residual + jacobian·step|, and its damping.

    The damping is in units of the largest singular value squared.
    """
    jacobian = jnp.nan_to_num(jacobian, posinf=0, neginf=0)
    left, singular, right = _svd(jacobian)
    eps = jnp.finfo(singular.dtype).eps
    largest = natural_unit(singular[0])
    # Drop a singular value that is only what rounding leaves when columns cancel. The step would run far
    # along its direction, and gain nothing.
    cancelled = (abs(right) * abs(jacobian).sum(0)).sum(1)
    is_held = jnp.where(jacobian.any(0), 0, right**2).sum(1) > 0.5  # directions mostly in columns of zeros
    gain = jnp.where((singular > eps * cancelled) & ~is_held, singular / largest, 0)
    reach = jnp.maximum(largest * radius, eps**2 * jnp.linalg.norm(residual))  # the floor prevents overflow
    slopes = gain * (residual[:, None] * left).sum(0) / reach
    parts, damping = within_unit_ball(slopes, gain**2, least_damping)
    return radius * (parts[:, None] * right).sum(0), damping
