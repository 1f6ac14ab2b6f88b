"""Chebyshev series on [-1, 1]. JAX has none."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import with_rule
from wedgejax._numerics.floats import add_up, once, times_table
from wedgejax._numerics.special import clenshaw


def lobatto_shares(count: int) -> np.ndarray:
    """The `count` Chebyshev-Lobatto points (the extrema of T_(count-1)), mapped to [0, 1], ascending."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


@functools.cache
def _polynomials(count: int) -> np.ndarray:
    """T_n at each of the `lobatto_shares`, as (degree, point)."""
    # The angle is reduced modulo 2π in integers, because a large angle would have a large rounding error.
    turns = np.outer(np.arange(count), np.arange(count)[::-1]) % (2 * count - 2)
    return np.cos(np.pi * turns / (count - 1))


def to_values(coefficients: Array) -> Array:
    """The series at the points of `lobatto_shares`."""
    return times_table(coefficients, _polynomials(len(coefficients)))


def from_values(values: Array) -> Array:
    """The series that has these values at the points of `lobatto_shares`."""
    count = len(values)
    halves = np.where(np.arange(count) % (count - 1), 1, 0.5)
    table = 2 / (count - 1) * np.outer(halves, halves) * _polynomials(count).T
    # The middle value is subtracted before the transform and restored after it. Otherwise the rounding error
    # of a large constant part would reach every coefficient.
    level = lax.stop_gradient(values[count // 2])
    return times_table(values - level, table) + level * (np.arange(count) == 0).astype(values.dtype)


def chebyshev(coefficients: Array, x: Array) -> Array:
    """Σ coefficients[n]·T_n(x) at each x.

    The value comes from an unrolled recurrence, which XLA compiles as one kernel. The derivatives come from a
    separate rule, because differentiating the recurrence would compile a kernel for each coefficient.
    """
    return with_rule(_rule, _unrolled(*lax.stop_gradient((coefficients, x))), coefficients, x)


@jax.jit
def _unrolled(coefficients: Array, x: Array) -> Array:
    """Σ coefficients[n]·T_n(x) by Clenshaw's recurrence. Without `once` XLA would not vectorise it."""
    x = once(x)
    first, second = clenshaw(jnp.unstack(once(coefficients)), x)
    return once(first - x * second)


def _looped(x: Array, coefficients: Array) -> Array:
    """Σ coefficients[n]·T_n(x) by a loop, whose derivative in the coefficients compiles quickly."""

    def add(state: tuple[Array, Array, Array], coefficient: Array) -> tuple[tuple[Array, Array, Array], None]:
        total, before, polynomial = state
        return (total + coefficient * polynomial, polynomial, 2 * x * polynomial - before), None

    return lax.scan(add, (jnp.zeros_like(x), x, jnp.ones_like(x)), coefficients)[0][0]


def _rule(value: Array, inputs: Sequence[Array], tangents: Tangents) -> Array:
    """The tangent of `chebyshev`, from those of its coefficients and of x."""
    coefficients, x = inputs
    changes = []
    if tangents[0] is not None:
        changes.append(jax.jvp(functools.partial(_looped, x), [coefficients], [tangents[0]])[1])
    if tangents[1] is not None:
        table = np.polynomial.chebyshev.chebder(np.eye(len(coefficients)), axis=1)
        changes.append(tangents[1] * chebyshev(times_table(coefficients, table), x))
    return add_up(changes)
