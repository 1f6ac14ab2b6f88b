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
    """The sums under `vmap`, as one loop to the greatest count. Each sum ignores terms past its own count."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    own = len(arrays)  # the number of the term's own arguments, which come before any tangents
    moving: tuple[int, ...] = ()
    is_mapped = [place == 0 or axis is not None for place, axis in enumerate(axes)]
    # Only a `pushed` term can be transposed. So map the original term, and push the result again below.
    if term.tangent_of:
        moving = tuple(1 + i for i in term.tangent_of[1])
        term = term.tangent_of[0]
        own -= len(moving)
        for tangent, place in enumerate(moving, own):
            is_mapped[place] = is_mapped[tangent] = is_mapped[place] or is_mapped[tangent]

    def in_front(x: Array, axis: int | None, is_mapped: bool) -> Array:
        if axis is not None:
            return jnp.moveaxis(x, axis, 0)
        return lax.broadcast(x, [size]) if is_mapped else x

    arrays = tuple(map(in_front, arrays, axes, is_mapped))
    masked = Term(Partial(_zero_past_count, term), term.types)
    mapped = masked.mapped([0 if x else None for x in is_mapped[:own]], size)
    results = _sum(arrays[0].max(), *arrays, term=mapped.pushed(moving) if moving else mapped)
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
