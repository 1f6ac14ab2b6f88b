"""The root of one equation in one unknown of any sign, by secant steps within a bracket.

The search in `roots` is for batches, and needs the function's derivative. Where the function is a whole
recursion, that would be a second program to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._engine.roots import as_root
from wedgejax._jax.rules import Partial, differentiated_as
from wedgejax._jax.tracing import hoist

MAX_STEPS = 200  # at worst a search bisects in every other one
_ROUGH = 3e-5  # a secant step of this size leaves about its power 1.6, and the next one its power 2.6

_Rest = TypeVar("_Rest")  # arrays of one shape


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
    at the function's, should be about 1 in size.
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

    Calling the function at the root would compile it a second time. If the second result `is_rough`, it may
    come from the point before the last step, which saves two calls of a function that is nearly straight.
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
    """1 over the slope of the function's first result; 0 where that is level, so that the root stays put."""
    slope = jax.jvp(lambda x: function(x, *constants)[0], [point], [jnp.ones_like(point)])[1]
    return 1 / jnp.where(slope == 0, jnp.inf, slope)
