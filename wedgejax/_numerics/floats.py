"""Small tools for floating point and its derivatives.

At their kink, `abs`, `minimum` and `maximum` average the derivatives of their two branches. Common inputs lie
exactly on such a kink (a flat line, a symmetric wedge). The versions here take one side, which is right
wherever the whole formula is smooth.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from wedgejax._jax.primitives import may_be_for_a_cpu
from wedgejax._jax.rules import with_derivatives_of

ROUNDINGS = 4  # the relative difference, in machine epsilons, up to which two numbers count as equal

_Tree = TypeVar("_Tree")


def magnitude(x: Array) -> Array:
    return jnp.where(x < 0, -x, x)


def at_most(x: Array, limit: ArrayLike) -> Array:
    return jnp.where(x > limit, limit, x)


def at_least(x: Array, limit: ArrayLike) -> Array:
    return jnp.where(x < limit, limit, x)


def slack(x: Any) -> Any:
    """How far another number may lie from x, and still count as the same."""
    return ROUNDINGS * float(jnp.finfo(x.dtype).eps) * abs(x)


def as_zero(x: Array) -> Array:
    """0, with the derivatives of x."""
    return with_derivatives_of(jnp.zeros_like(x), x)


def spoilt(is_wrong: Any, x: Any) -> Array:
    """x, but NaN where `is_wrong`, with NaN derivatives there too.

    It multiplies by NaN, because selecting NaN with `where` would give a derivative of 0.
    """
    return x * jnp.where(is_wrong, jnp.nan, 1)


def has_nan(*arrays: Array) -> Array:
    """One flag for whether any element of any array is NaN."""
    return jnp.stack([jnp.isnan(x).any() for x in arrays]).any()


def column(values: ArrayLike | Sequence[float], like: Array) -> np.ndarray:
    """Constants along a new first axis, to broadcast against `like`."""
    return np.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def row_of(x: Array, index: Array) -> Array:
    """x[index], for a single index that is not negative. Its transpose needs no scatter."""
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def capped(x: Array, limit: ArrayLike) -> Array:
    """min(x, limit) with the derivatives of x, for a number that only rounding can take past the limit."""
    return with_derivatives_of(at_most(x, limit), x)


def floored(x: Array, limit: ArrayLike) -> Array:
    """max(x, limit) with the derivatives of x, for a number that only rounding can take below the limit."""
    return with_derivatives_of(at_least(x, limit), x)


def once(x: Array) -> Array:
    """x, computed once however many results use it.

    On a CPU, XLA gives each result its own loop, and recomputes in that loop all the cheap operations that
    the result needs. It does not recompute a division, so x is divided by a 1 that XLA cannot see through. A
    GPU's kernel may have many results, and needs no such help.
    """
    return _divided_by_one(x) if may_be_for_a_cpu.value else x


@jax.custom_jvp
def _divided_by_one(x: Array) -> Array:
    return x / _opaque_one(x)


def all_once(tree: _Tree) -> _Tree:
    """The tree with `once` on each float. That also keeps XLA from repeating their cotangents."""
    return jax.tree.map(lambda x: once(x) if jnp.issubdtype(x.dtype, np.floating) else x, tree)


def _opaque_one(x: Array) -> Array:
    """1 for each number that is not NaN, in a form that XLA cannot fold to a constant."""
    return jnp.where(jnp.isnan(x), 2, jnp.ones_like(x))


_divided_by_one.defjvps(lambda tangent, value, _: tangent / _opaque_one(value))


def root_of(x: Array) -> Array:
    """√x, for use as a divisor.

    XLA would turn a division by a plain square root into an `rsqrt`, which it vectorises only with AVX-512.
    """
    return _divided_by_one(jnp.sqrt(x))


def weighted_sum(weights: ArrayLike | Sequence[float], terms: Array) -> Array:
    """Σ weights[n]·terms[n]. With a table of weights, one such sum for each of its columns."""
    return _weighted_sum(np.asarray(weights, terms.dtype), terms)


@jax.jit
def _weighted_sum(weights: Array, terms: Array) -> Array:
    """Σ weights[n]·terms[n]. On a CPU it is a loop, for two reasons.

    XLA would hand a large `sum` or product to a library, which cannot be called from within one function.
    It would merge a small one with the arithmetic that feeds it, which is then no longer vectorised.
    """
    shape = weights.shape[1:] + terms.shape[1:]
    weights = weights.reshape(weights.shape + (1,) * (terms.ndim - 1))
    terms = jnp.expand_dims(terms, range(1, 1 + weights.ndim - terms.ndim))

    def by_loop(weights: Array, terms: Array) -> Array:
        start = jnp.broadcast_to(jnp.zeros_like(terms[0]), shape)
        # Each iteration loads and stores the totals, so the loop is unrolled to add several terms at a time.
        # The unrolling must divide the number of terms: leftover terms would lie outside the loop, and XLA
        # would merge them with the arithmetic that feeds them.
        most = 4 if shape else 16
        divisors = [n for n in range(1, most + 1) if len(terms) % n == 0 and n < len(terms)]

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            weight, term = row
            return total + weight * term, None

        return lax.scan(add, start, (weights, terms), unroll=max(divisors, default=1))[0]

    return lax.platform_dependent(weights, terms, cpu=by_loop, default=lambda x, y: (x * y).sum(0))


def times_table(vector: Array, table: np.ndarray) -> Array:
    """A vector times a constant matrix, in full precision. By default a GPU would use fewer digits."""
    return jnp.matmul(vector, table.astype(vector.dtype), precision="highest")


def add_in_turn(term: Callable[..., _Tree], *columns: np.ndarray) -> _Tree:
    """Σ term(*row) over the rows of the columns, as a loop, so that only one term is compiled.

    Reverse mode recomputes each term. Storing its intermediate values takes twice as long on a block of
    wedges.
    """
    term = jax.checkpoint(term, prevent_cse=False)
    rows = [*map(jnp.asarray, columns)]
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *(x[0] for x in rows)))

    def add(total: _Tree, row: Sequence[Array]) -> tuple[_Tree, None]:
        return jax.tree.map(operator.add, total, term(*row)), None

    return lax.scan(add, zeros, rows)[0]


class Adder(Protocol):
    """A way to find Σ weights[n]·term(*(x[n] for x in columns)), for terms with the shape of `like`."""

    def __call__(self, term: Callable[..., Array], like: Array, weights: Any, *columns: Any) -> Array: ...


def along_an_axis(term: Callable[..., Array], like: Array, weights: Any, *columns: Any) -> Array:
    """An `Adder` that lays the terms along a new axis. It vectorises over them, and runs fastest."""
    return weighted_sum(weights, term(*(column(x, like) for x in columns)))


def in_a_loop(term: Callable[..., Array], like: Array, weights: Any, *columns: Any) -> Array:
    """An `Adder` that loops over the terms. The program holds only one, so it compiles fastest."""
    rows = (np.asarray(x, like.dtype) for x in (weights, *columns))
    return add_in_turn(lambda weight, *row: weight * term(*row), *rows)


def add_up(terms: Iterable[Array]) -> Array:
    """The sum of the terms, without the 0 that `sum` would start from."""
    return functools.reduce(operator.add, terms)


def either(condition: Array | bool, first: _Tree, second: _Tree) -> _Tree:
    """The first tree where the condition holds and the second elsewhere, leaf by leaf."""
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def first_of(*cases: tuple[Array, Array | float]) -> tuple[Array, Array]:
    """Whether any of the (condition, value) pairs holds, and the value of the first that does."""
    settled, value = cases[-1]
    for condition, result in cases[-2::-1]:
        settled = settled | condition
        value = jnp.where(condition, result, value)
    return settled, jnp.asarray(value)


def _two_sum(x: Array, y: Array) -> tuple[Array, Array]:
    """x + y and its rounding error (Knuth)."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


def _halves(x: Array) -> tuple[Array, Array]:
    """x as a sum of two numbers with half the digits each."""
    integer = np.dtype(f"i{x.dtype.itemsize}")
    mask = -1 << (jnp.finfo(x.dtype).nmant + 2) // 2
    high = lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) & mask, x.dtype)
    return high, x - high


def line_at(t: Array, slope: Array, intercept: Array) -> Array:
    """slope·t + intercept, accurate even where the two terms cancel. It is not to be differentiated.

    The factors are split so that the partial products are exact (Dekker). So it makes no difference whether
    XLA fuses them with the sums.
    """
    slope_high, slope_low = _halves(slope)
    t_high, t_low = _halves(t)
    return (slope_high * t_high + intercept) + slope_high * t_low + slope_low * t_high + slope_low * t_low


@jax.jit
def gap_at(t: Array, slopes: tuple[Array, Array], intercepts: tuple[Array, Array]) -> Array:
    """sum(slopes)·t + sum(intercepts), with its leading digits intact where lines are about to meet."""
    rounded = (slopes[0] + slopes[1]) * t + (intercepts[0] + intercepts[1])
    t, slopes, intercepts = lax.stop_gradient((t, slopes, intercepts))
    slope, slope_error = _two_sum(*slopes)
    intercept, intercept_error = _two_sum(*intercepts)
    exact = line_at(t, slope, intercept) + (slope_error * t + intercept_error)
    return with_derivatives_of(jnp.where(jnp.isnan(exact), rounded, exact), rounded)
