"""A sum with a traced number of terms, which stays one loop under every transformation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.task import Arrays
from wedgejax._engine.terms import Term, typed_like, types_of
from wedgejax._jax.primitives import Tangents, Target, define
from wedgejax._jax.rules import Partial
from wedgejax._jax.tracing import hoist, pruned


def sum_over(term: Callable[[Array], Array], count: Array) -> Array:
    """Σ term(i) for 0 ≤ i < count, with derivatives in both modes. The term may close over traced values."""
    function, constants, shape = hoist(term, np.int32(0))
    return _sum(jnp.asarray(count, np.int32), *constants, term=Term(function, types_of([shape])))[0]


def _differentiate(primals: Arrays, tangents: Tangents, *, term: Term) -> tuple[Arrays, Arrays]:
    """The sums, and the sums of the terms' tangents."""
    changes = {i: tangent for i, tangent in enumerate(tangents[1:]) if tangent is not None}
    return _sum(*primals, term=term), _sum(*primals, *changes.values(), term=term.pushed(tuple(changes)))


def _transpose(cotangents: Sequence[Any], count: Array, *arrays: Any, term: Term) -> list[Array | None]:
    """The transpose rule of a sum whose term is `pushed`."""

    def pull(original: Term, arguments: Sequence[Array], linear: tuple[int, ...]) -> Arrays:
        pulled = original.pulled(linear, types_of([arguments[i] for i in linear]))
        return _sum(count, *arguments, *cotangents, term=pulled)

    return [None, *term.transposed(arrays, pull)]


def _map(arrays: Arrays, axes: Sequence[int | None], *, term: Term) -> tuple[Sequence[Array], list[int]]:
    """The sums under `vmap`, as one loop to the greatest count."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    count, *arguments = (
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes, strict=True)
    )
    is_mapped = [axis is not None for axis in axes[1:]]
    # Only a `pushed` term can be transposed. So the original term is mapped, and then pushed again.
    original, moving = term.tangent_of or (term, ())
    own = len(arguments) - len(moving)
    for place, tangent in zip(moving, range(own, len(arguments)), strict=True):
        if is_mapped[place] != is_mapped[tangent]:  # an argument must have the shape of its tangent
            lone = tangent if is_mapped[place] else place
            arguments[lone], is_mapped[lone] = lax.broadcast(arguments[lone], [size]), True

    if axes[0] is not None:  # each sum's own count becomes the term's first argument
        original = Term(Partial(_zero_past_count, original), original.types)
        arguments, is_mapped, own = [count, *arguments], [True, *is_mapped], own + 1
        count, moving = count.max(), tuple(1 + place for place in moving)
    mapped = original.mapped([0 if flag else None for flag in is_mapped[:own]], size)
    results = _sum(count, *arguments, term=mapped.pushed(moving) if moving else mapped)
    return results, [0] * len(results)


def _zero_past_count(term: Term, index: Array, count: Array, *arguments: Array) -> list[Array]:
    """The term at `index`, or 0 if index ≥ count.

    Past the count, the term is evaluated at the last valid index and discarded. At the index itself it might
    be NaN, which `where` would pass on to the derivatives.
    """
    parts = term.function(jnp.clip(index, 0, jnp.maximum(count - 1, 0)), *arguments)
    return [jnp.where(index < count, x, 0) for x in parts]


def _loop(_: Target, count: Array, *arguments: Array, term: Term) -> list[Array]:
    """The sums of the first `count` terms."""

    def add(index: Array, totals: list[Array]) -> list[Array]:
        return [total + x for total, x in zip(totals, pruned(term.function, index, *arguments), strict=True)]

    zeros = [jnp.zeros(shape, dtype) for shape, dtype in term.types]
    return lax.fori_loop(jnp.zeros_like(count), count, add, zeros)


@functools.partial(jax.jit, static_argnames="term")
def _run(*arguments: Array, term: Term) -> Arrays:
    return _sum(*arguments, term=term)


_sum = define(
    "sum_over",
    result_types=lambda *arguments, term: typed_like(arguments, term.types),
    run=jax.disable_jit(False)(_run),
    body=_loop,
    differentiate=_differentiate,
    batch=_map,
    transpose=_transpose,
)
