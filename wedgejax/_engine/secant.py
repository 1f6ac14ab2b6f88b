"""The root of one equation in one unknown of any sign, by secant steps within a bracket.

The search in `roots` is for batches, and needs the function's derivative. When the function is a whole
recursion, its derivative would be a second large program to compile, so this search does without.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._engine.roots import as_root
from wedgejax._jax.rules import Partial, differentiated_as
from wedgejax._jax.tracing import hoist

MAX_STEPS = 200  # at worst, every second step is a bisection
# The step size at which a rough search stops. After a secant step of size h the error is about h^1.6, and
# after the next step, which needs no further evaluation, about h^2.6.
_ROUGH = 3e-5

_Rest = TypeVar("_Rest")  # arrays of one shape


class _Search(NamedTuple):
    """The state of the search. All fields are scalars, except for the function's second result."""

    point: Array  # the last point that was tried
    results: list[Array]  # the leaves of the function's results at that point, with the residual first
    low: Array
    high: Array
    step: Array  # to the next point
    last_step: Array  # the step that led to `point`
    steps: Array


def root(residual: Callable[[Array], Array], guess: Array, slope: Any, low: Any, high: Any) -> Array:
    """The root of an increasing function in [low, high]; NaN if the search fails.

    The root is differentiable in everything that the function closes over. If there is no root between the
    limits, the result is the nearer limit. `slope` is a guess at the function's slope. Scale the problem so
    that both it and the unknown are of order 1.
    """
    return root_and_rest(lambda x: (residual(x), ()), guess, slope, low, high)[0]


def root_and_rest(
    function: Callable[[Array], tuple[Array, _Rest]],
    guess: Array,
    slope: Any,
    low: Any,
    high: Any,
    is_rough: bool = False,
) -> tuple[Array, _Rest]:
    """The `root` of a function's first result, and its second result there.

    The search returns the second result because calling the function again at the root would compile it a
    second time. If `is_rough`, the search stops sooner, and the second result comes from the point before the
    last step. That saves two calls of a function that is nearly linear.
    """
    hoisted, constants, shapes = hoist(function, guess)
    fixed, guess, slope, low, high = lax.stop_gradient((constants, guess, slope, low, high))
    tolerance = _ROUGH if is_rough else float(jnp.finfo(guess.dtype).eps) ** 0.7

    def advance(search: _Search) -> _Search:
        """The search after a secant step, or a bisection where that would leave the bracket or be slow."""
        point = jnp.where(search.steps == 0, guess, search.point + search.step)
        results = hoisted(point, *fixed)
        value = results[0]
        low = jnp.where(value < 0, point, search.low)
        high = jnp.where(value > 0, point, search.high)
        secant = (value - search.results[0]) / search.step
        step = -value / jnp.where((secant > 0) & (secant < jnp.inf), secant, slope)
        is_outside = (point + step < low) | (point + step > high)
        is_slow = abs(step) > abs(search.last_step) / 2
        step = jnp.where(is_outside | is_slow, (low + high) / 2 - point, step)
        return _Search(point, results, low, high, step, search.step, search.steps + 1)

    def goes_on(search: _Search) -> Array:
        return (abs(search.last_step) > tolerance * (1 + abs(search.point))) & (search.steps < MAX_STEPS)

    low, high, far = (jnp.full_like(guess, x) for x in (low, high, jnp.inf))
    leaves, structure = jax.tree.flatten(shapes)
    zeros = [jnp.zeros(x.shape, x.dtype) for x in leaves]
    start = _Search(guess, zeros, low, high, step=far, last_step=far, steps=jnp.int32(0))
    end = lax.while_loop(goes_on, advance, start)
    found = jnp.where(end.steps < MAX_STEPS, end.point + end.step if is_rough else end.point, jnp.nan)

    residual = Partial(_first_result, hoisted)
    inverse_slope = Partial(_inverse_slope, hoisted)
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
    """The reciprocal of the first result's slope; 0 if the slope is 0, so that the root has no tangent."""
    slope = jax.jvp(lambda x: function(x, *constants)[0], [point], [jnp.ones_like(point)])[1]
    return 1 / jnp.where(slope == 0, jnp.inf, slope)
