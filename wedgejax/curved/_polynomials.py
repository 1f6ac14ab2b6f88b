"""Polynomials on a panel, whose own coordinate s runs from 0 to 1.

A function is sampled at Gauss–Legendre nodes, and held as a Chebyshev series along a last axis. The
matrices here are NumPy constants, which are applied with `times_table`.
"""

import numpy as np
from jax import Array, lax
from jax import numpy as jnp
from numpy.polynomial import chebyshev

from wedgejax._numerics.floats import times_table
from wedgejax._numerics.special import gauss_legendre

TERMS = 12
NODES = gauss_legendre(TERMS)[0]


def basis(s: np.ndarray) -> np.ndarray:
    """The matrix from a series to its values at the points s, as (term, *s.shape)."""
    return np.moveaxis(chebyshev.chebvander(2 * s - 1, TERMS - 1), -1, 0)


FROM_NODES = np.linalg.inv(basis(NODES))
DERIVATIVE = np.pad(chebyshev.chebder(np.eye(TERMS), scl=2, axis=1), [(0, 0), (0, 1)])

_TIMES_S = (np.eye(TERMS, TERMS + 1, -1) + 2 * np.eye(TERMS, TERMS + 1) + np.eye(TERMS, TERMS + 1, 1)) / 4
_TIMES_S[0, 1] = 1 / 2  # s·Tₙ is (Tₙ₋₁ + 2Tₙ + Tₙ₊₁)/4, and T₋₁ is T₁
# The integrals from 0 to s of the series and of s times it, which both get two more terms.
INTEGRAL, MOMENT = (
    chebyshev.chebint(x, lbnd=-1, scl=0.5, axis=1) for x in (np.eye(TERMS, TERMS + 1), _TIMES_S)
)


def through(values: Array) -> Array:
    """The series that has these values at the nodes."""
    # Without a constant taken off, its rounding would reach every term, and a level line would wave.
    level = lax.stop_gradient(values[..., :1])
    return times_table(values - level, FROM_NODES) + level * np.eye(1, TERMS, dtype=values.dtype)[0]


def at_constants(series: Array, s: np.ndarray) -> Array:
    """The series at points that are known in advance, whose axes take the place of the terms."""
    return times_table(series, basis(s.ravel())).reshape(series.shape[:-1] + s.shape)


def at(series: Array, s: Array, unroll: bool = False) -> Array:
    """The series at s, by Clenshaw's recurrence. Unrolled, its derivative would take seconds to compile."""
    x = 2 * s - 1

    def step(sums: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        last, before = sums
        return (2 * x * last - before + term, last), None

    zero = jnp.zeros_like(series[..., 0] * x)
    last, before = lax.scan(step, (zero, zero), jnp.moveaxis(series, -1, 0), reverse=True, unroll=unroll)[0]
    return last - x * before


def tail(series: Array) -> Array:
    """The size of the last two terms, which is about the most by which the series misses its function."""
    return abs(series[..., -2:]).sum(-1)
