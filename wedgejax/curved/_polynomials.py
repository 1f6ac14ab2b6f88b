"""Polynomials on a panel, whose own coordinate s runs from 0 to 1.

A function is sampled at Gauss–Legendre nodes, and held as a Chebyshev series along a last axis. The
matrices here are NumPy constants, which are applied with `times_table`.
"""

import math

import numpy as np
from jax import Array, lax
from jax import numpy as jnp
from numpy.polynomial import chebyshev

from wedgejax._numerics.floats import times_table
from wedgejax._numerics.special import clenshaw, gauss_legendre

TERMS = 12
NODES, WEIGHTS = gauss_legendre(TERMS)


def basis(s: np.ndarray, terms: int = TERMS) -> np.ndarray:
    """The matrix from a series to its values at the points s, as (term, *s.shape)."""
    return np.moveaxis(chebyshev.chebvander(2 * s - 1, terms - 1), -1, 0)


FROM_NODES = np.linalg.inv(basis(NODES))

# A series times s has one more term, and its integral from 0 another. s·Tₙ is (Tₙ₋₁ + 2Tₙ + Tₙ₊₁)/4.
TIMES_S = (np.eye(TERMS, TERMS + 1, -1) + 2 * np.eye(TERMS, TERMS + 1) + np.eye(TERMS, TERMS + 1, 1)) / 4
TIMES_S[0, 1] = 1 / 2  # as T₋₁ is T₁
INTEGRAL = chebyshev.chebint(np.eye(TERMS + 1), lbnd=-1, scl=0.5, axis=1)
DERIVATIVE = np.pad(chebyshev.chebder(np.eye(TERMS), scl=2, axis=1), [(0, 0), (0, 2)])  # as long as TIMES_S


def through(values: Array) -> Array:
    """The series that has these values at the nodes."""
    # The first value is subtracted and added back. Otherwise its rounding error would reach every
    # coefficient, and the series of a constant would oscillate.
    level = lax.stop_gradient(values[..., :1])
    return times_table(values - level, FROM_NODES) + level * np.eye(1, TERMS, dtype=values.dtype)[0]


def at_constants(series: Array, s: np.ndarray) -> Array:
    """The series at points that are known in advance, whose axes take the place of the terms."""
    return times_table(series, basis(s.ravel(), series.shape[-1])).reshape(series.shape[:-1] + s.shape)


def at(series: Array, s: Array) -> Array:
    """The series at s, by way of the powers of 2s - 1.

    The coefficients decay quickly, so the monomial basis loses no digits. The derivative of Clenshaw's
    recurrence would take seconds to compile.
    """
    degrees = np.arange(series.shape[-1])
    in_powers = np.array(
        [np.pad(chebyshev.cheb2poly(1 * (degrees == n)), (0, degrees[-1] - n)) for n in degrees]
    )
    x = 2 * s[..., None] - 1
    powers = math.prod(jnp.where(degrees & bit, x**bit, 1) for bit in (1, 2, 4, 8))
    return (times_table(series, in_powers) * powers).sum(-1)


def by_recurrence(series: Array, s: Array) -> Array:
    """`at` in one kernel, for a value that needs no derivative."""
    last, before = clenshaw([*jnp.moveaxis(series, -1, 0)], 2 * s - 1)
    return last - (2 * s - 1) * before


def tail(series: Array) -> Array:
    """The size of the last two terms, which is about the most by which the series misses its function."""
    return abs(series[..., -2]) + abs(series[..., -1])
