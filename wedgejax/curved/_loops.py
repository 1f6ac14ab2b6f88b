"""Run the solver's loops in Python while values are known, and one law at a time under a trace."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.problems import each_problem, one_problem
from wedgejax._engine.terms import types_of
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.marks import has_a_long_sum
from wedgejax._jax.rules import Partial
from wedgejax._jax.tracing import hoist
from wedgejax._jax.types import held, is_traced

GROUP = 63  # the laws that a GPU takes at once. XLA does not finish compiling for 256. A CPU takes one
ANY_LAW = 100_000  # more elements than one law has, for `hurried_jit`
_BLOCK = 4096  # the most elements that are answered at once

_Tree = TypeVar("_Tree")


def until_done(is_eager: bool, advance: Callable[[_Tree], _Tree], state: Any) -> _Tree:
    """The first state that is `done`. JAX's loop would compile the user's functions on every eager call."""
    if not is_eager:
        return lax.while_loop(lambda state: ~state.done, advance, state)
    while not jax.device_get(state.done):
        state = advance(state)
    return state


def _of_leaves(function: Callable[..., Any], structure: Any, *leaves: Array) -> list[Array]:
    return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))


def as_scalar_code(function: Callable[..., _Tree], *arguments: Any) -> _Tree:
    """function(*arguments), which a CPU gets as one function, and so compiles several times sooner.

    This is for bookkeeping, which has many small operations. See `as_one_function` for what it may not use.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if has_a_long_sum(traced):  # as with many starts
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    shapes, results = jax.tree.flatten(shapes)
    flat = Partial(_of_leaves, function, structure)
    found = one_problem(flat, types_of(shapes), *map(jnp.asarray, leaves), may_be_scalar=True)
    return jax.tree.unflatten(results, found)


def _of_row(function: Callable[..., Any], structure: Any, _: bool, *leaves: Array) -> list[Array]:
    return _of_leaves(function, structure, *leaves)


def for_first(
    count: Array, function: Callable[[Any, Any], _Tree], shared: Any, rows: Any, group: int = GROUP
) -> _Tree:
    """function(shared, row) for the first `count` rows of a tree, and zeros for the others.

    Give the function its options by `Partial`, as it keys the caches of compiled programs.
    """
    leaves, structure = jax.tree.flatten((jax.tree.map(lambda x: x[None], shared), rows))
    one = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves])
    shapes, results = jax.tree.flatten(jax.eval_shape(function, *one))
    is_used = count > np.arange(len(leaves[-1]), dtype=np.int32)
    found = each_problem(Partial(_of_row, function, structure), types_of(shapes), leaves, is_used, group)
    return jax.tree.unflatten(results, found)


def scalar_jit(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """A decorator that compiles a function `as_scalar_code`."""
    return hurried_jit(functools.wraps(function)(functools.partial(as_scalar_code, function)), 1, ANY_LAW)


def in_order(x: Array) -> Array:
    """The indices that sort a short vector without NaN. Scalar code cannot call XLA's own sort."""
    index = np.arange(len(x), dtype=np.int32)
    ranks = ((x < x[:, None]) | (x == x[:, None]) & (index < index[:, None])).sum(1, np.int32)
    return jnp.where(ranks == index[:, None], index, 0).sum(1, np.int32)


def per_law(is_eager: bool, function: Callable[[], _Tree], is_fixed: bool = False) -> _Tree:
    """function(), which `vmap` will take through a batch a few laws at a time.

    So its working memory does not grow with the batch, and each law takes only the turns that it needs. If
    the function `is_fixed`, its results have no derivatives.
    """
    if is_eager:
        return function()
    hoisted, constants, shapes = hoist(lambda _: function(), ())
    leaves, structure = jax.tree.flatten(shapes)
    fixed = [None if is_traced(x) else x for x in constants]

    def of_traced(_: Array, *traced: Array) -> list[Array]:
        given = iter(traced)
        return hoisted((), *(next(given) if x is None else x for x in fixed))

    # The first array is there in case the function closes over no traced one.
    arrays = jnp.zeros((), bool), *(held(x) if is_fixed else x for x in constants if is_traced(x))
    return jax.tree.unflatten(structure, one_problem(of_traced, types_of(leaves), *arrays, group=GROUP))


def in_blocks(function: Callable[..., Any], *arrays: Array) -> Any:
    """A function of single elements for arrays that broadcast, in blocks if they are many."""
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    size = math.prod(shape)
    if not isinstance(size, int) or size <= _BLOCK:
        return jnp.vectorize(function)(*arrays)
    count = math.ceil(size / _BLOCK)

    def blocks(x: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(x, shape).ravel(), (0, -size % count), "edge").reshape(count, -1)

    def answer(block: list[Array]) -> Any:
        own = iter(block)
        return jnp.vectorize(function)(*(x.reshape(()) if x.size == 1 else next(own) for x in arrays))

    results = lax.map(jax.checkpoint(answer, prevent_cse=False), [blocks(x) for x in arrays if x.size > 1])
    return jax.tree.map(lambda x: x.ravel()[:size].reshape(shape), results)
