"""Quadrature on as many nodes as a step needs, a root finder, and the way in which both are run.

A design solves for each bound before it can take the next step. The corridors' methods need all their bounds
in advance, and take ten times as long to compile.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.problems import one_problem
from wedgejax._engine.roots import as_root
from wedgejax._engine.summation import sum_over
from wedgejax._jax.rules import Partial, differentiated_as
from wedgejax._jax.tracing import hoist
from wedgejax._numerics.floats import row_of
from wedgejax._numerics.special import gauss_legendre

NODES = 32  # in a piece
WIDTH = 14  # of a piece, in deviations of the narrowest Gaussian that it then integrates to rounding
PIECES = 192  # the most in a table
MAX_STEPS = 200  # of a search, which at worst bisects in every other one
GROUP = 256  # problems that a GPU takes at once

_Rest = TypeVar("_Rest")  # arrays of one shape


class Table(NamedTuple):
    """A function at Gauss-Legendre nodes on equal pieces, times the nodes' weights."""

    low: Array
    width: Array  # of a piece
    pieces: Array  # how many are in use
    values: Array  # (piece, node)

    @classmethod
    def of(cls, function: Callable[[Array], Array], low: Array, high: Array, curvature: Array) -> "Table":
        """The table for integrands whose logs have at most this curvature; NaN if it has too few pieces."""
        needed = jnp.ceil(lax.stop_gradient((high - low) * jnp.sqrt(curvature) / WIDTH))
        pieces = jnp.where(needed <= 0, 0, jnp.where(needed <= PIECES, needed, 1))
        width = (high - low) / jnp.maximum(pieces, 1) * jnp.where(needed <= PIECES, 1, jnp.nan)
        empty = cls(low, width, pieces.astype(np.int32), jnp.zeros((PIECES, NODES), low.dtype))

        def one_piece(piece: Array) -> Array:
            values = function(empty.nodes(piece)) * width * gauss_legendre(NODES)[1].astype(low.dtype)
            return lax.dynamic_update_index_in_dim(jnp.zeros_like(empty.values), values, piece, 0)

        return empty._replace(values=sum_over(one_piece, empty.pieces))

    @classmethod
    def point(cls, mass: Array) -> "Table":
        """All of this mass at 0."""
        values = jnp.broadcast_to(mass * gauss_legendre(NODES)[1].astype(mass.dtype), (PIECES, NODES))
        return cls(jnp.zeros_like(mass), jnp.zeros_like(mass), jnp.int32(1), values)

    def nodes(self, piece: Array) -> Array:
        dtype = self.low.dtype
        return self.low + self.width * (piece.astype(dtype) + gauss_legendre(NODES)[0].astype(dtype))

    def integrate(self, kernel: Callable[[Array], Array]) -> Array:
        """∫ function(x)·kernel(x) dx. The kernel may add a last axis."""

        def one_piece(piece: Array) -> Array:
            return jnp.matmul(row_of(self.values, piece), kernel(self.nodes(piece)), precision="highest")

        return sum_over(one_piece, self.pieces)


class _Search(NamedTuple):
    point: Array  # the last that was tried
    results: list[Array]  # there
    low: Array
    high: Array
    step: Array  # to the next point
    last_step: Array
    steps: Array


def root(residual: Callable[[Array], Array], guess: Array, slope: Any, low: Any, high: Any) -> Array:
    """Where a rising function is 0, with derivatives in all that it closes over; NaN if the search fails.

    If it has no root between the limits, the result is the nearer limit. The unknown and the `slope`, a guess
    at the function's, should be about 1 in size. `_engine.roots` would need the function's derivative.
    """
    return root_and_rest(lambda x: (residual(x), ()), guess, slope, low, high)[0]


def root_and_rest(
    function: Callable[[Array], tuple[Array, _Rest]], guess: Array, slope: Any, low: Any, high: Any
) -> tuple[Array, _Rest]:
    """The `root` of a function's first result, and its second there, without compiling it again."""
    hoisted, constants, shapes = hoist(function, guess)
    fixed, guess, slope, low, high = lax.stop_gradient((constants, guess, slope, low, high))
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.7

    def advance(search: _Search) -> _Search:
        """The search after a secant step, or a bisection where that would leave the bracket or be slow."""
        point = jnp.where(search.steps == 0, guess, search.point + search.step)
        value, *_ = results = hoisted(point, *fixed)
        low, high = jnp.where(value < 0, point, search.low), jnp.where(value > 0, point, search.high)
        secant = (value - search.results[0]) / search.step
        step = -value / jnp.where((secant > 0) & (secant < jnp.inf), secant, slope)
        is_poor = (point + step < low) | (point + step > high) | (abs(step) > abs(search.last_step) / 2)
        step = jnp.where(is_poor, (low + high) / 2 - point, step)
        return _Search(point, results, low, high, step, search.step, search.steps + 1)

    def goes_on(search: _Search) -> Array:
        return (abs(search.last_step) > tolerance * (1 + abs(search.point))) & (search.steps < MAX_STEPS)

    low, high, far = (jnp.full_like(guess, x) for x in (low, high, jnp.inf))
    leaves, structure = jax.tree.flatten(shapes)
    start = _Search(guess, [jnp.zeros(x.shape, x.dtype) for x in leaves], low, high, far, far, jnp.int32(0))
    end = lax.while_loop(goes_on, advance, start)
    found = jnp.where(end.steps < MAX_STEPS, end.point, jnp.nan)
    residual, inverse_slope = Partial(_first_result, hoisted), Partial(_inverse_slope, hoisted)
    found = as_root(residual, found, jnp.zeros_like(found), *constants, inverse_slope=inverse_slope)
    if len(leaves) == 1:
        return found, jax.tree.unflatten(structure, end.results)[1]
    rest = differentiated_as(jnp.stack(end.results[1:]), Partial(_other_results, hoisted), found, *constants)
    return found, jax.tree.unflatten(structure, [found, *rest])[1]


def _first_result(function: Callable[..., list[Array]], *arguments: Array) -> Array:
    return function(*arguments)[0]


def _other_results(function: Callable[..., list[Array]], _: Array, *arguments: Array) -> Array:
    return jnp.stack(function(*arguments)[1:])


def _inverse_slope(function: Callable[..., list[Array]], _: Array, point: Array, *constants: Array) -> Array:
    slope = jax.jvp(lambda x: function(x, *constants)[0], [point], [jnp.ones_like(point)])[1]
    return 1 / jnp.where(slope == 0, jnp.inf, slope)


def as_scalar_code(
    function: Callable[..., Sequence[Array]], shapes: Sequence[Any], *arrays: Array
) -> list[Array]:
    """function(*arrays), whose results have these shapes, as scalar code on a CPU.

    That runs the small loops in it many times faster, and under `vmap` each problem takes only its own steps.
    """
    types = tuple((shape, arrays[0].dtype) for shape in shapes)
    return one_problem(function, types, *arrays, group=GROUP, may_be_scalar=True)
