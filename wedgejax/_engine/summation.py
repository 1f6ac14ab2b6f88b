"""A sum with a traced number of terms, which stays a loop under every transformation.

JAX has no reverse mode for such a loop, and `vmap` makes every element wait for the longest. But the
derivative of a sum is the sum of the derivatives, in either mode, so a primitive only has to swap its term.
A term is computed again for its derivative, and so nothing is stored. With no term or one, this is a `cond`
that `vmap` does not turn into a `select`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from wedgejax._engine import shares
from wedgejax._engine.task import Arrays
from wedgejax._jax.marks import as_one_function
from wedgejax._jax.primitives import Tangents, Target, define
from wedgejax._jax.rules import Partial, holding
from wedgejax._jax.tracing import hoist
from wedgejax._jax.types import split_over, varying_alike
from wedgejax._numerics.floats import add_up

GROUP = 16  # elements under `vmap` that are tested together for having no term

_Result = TypeVar("_Result")


def sum_over(term: Callable[[Array], _Result], count: Array, *, is_plain: bool = False) -> _Result:
    """Σ term(i) for 0 ≤ i < count. A term is any tree of floats, and may close over traced values.

    Say `is_plain` if the term meets the conditions of `as_one_function`.
    """
    return _bind(term, count, (), is_plain)


def rows_of(term: Callable[[Array], _Result], count: Array, length: int) -> _Result:
    """The terms as rows, and then zeros up to `length`: a sum in which each has a place of its own."""
    return _bind(term, count, (length,), is_plain=True)


def call_unseen(
    function: Callable[..., Sequence[Array]], results: Sequence[Any], *arguments: Array
) -> Arrays:
    """A sum of one term, which is traced only at lowering. `results` give its shapes and dtypes."""
    return _sum(np.int32(1), *arguments, term=_Term(Partial(_only_term, function), _types(results)))


def _only_term(function: Callable[..., Sequence[Array]], _: Array, *arguments: Array) -> Sequence[Array]:
    return function(*arguments)


def _bind(term: Callable[[Array], _Result], count: Array, rows: tuple[int, ...], is_plain: bool) -> _Result:
    function, constants, shapes = hoist(term, np.int32(0))
    leaves, structure = jax.tree.flatten(shapes)
    types = tuple((rows + shape, dtype) for shape, dtype in _types(leaves))
    task = _Term(function, types, 0 if rows else None, is_plain)
    return jax.tree.unflatten(structure, _sum(jnp.asarray(count, np.int32), *constants, term=task))


@dataclasses.dataclass(frozen=True)
class _Term:
    function: Callable[..., Sequence[Array]]  # of the index and the arguments
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]  # of the sum
    axis: int | None = None  # of the rows, if the terms are kept apart
    is_plain: bool = False
    tangent_of: tuple["_Term", tuple[int, ...]] | None = None  # with the places of the arguments that move


def _types(arrays: Sequence[Any]) -> tuple[tuple[tuple[int, ...], np.dtype], ...]:
    return tuple((x.shape, x.dtype) for x in arrays)


def _zeros(term: _Term, batch: tuple[int, ...] = ()) -> Arrays:
    return tuple(jnp.zeros(batch + shape, dtype) for shape, dtype in term.types)


def _push(term: _Term, moving: Sequence[int], index: Array, *arrays: Array) -> Sequence[Array]:
    arguments, tangents = arrays[: -len(moving)], arrays[-len(moving) :]
    function = holding(functools.partial(term.function, index), arguments, moving)
    return jax.jvp(function, [arguments[i] for i in moving], [*tangents])[1]


def _pull(term: _Term, moving: Sequence[int], index: Array, *arrays: Array) -> Sequence[Array]:
    arguments, cotangents = arrays[: -len(term.types)], arrays[-len(term.types) :]
    if term.axis is not None:
        cotangents = tuple(lax.dynamic_index_in_dim(x, index, term.axis, keepdims=False) for x in cotangents)
    function = holding(functools.partial(term.function, index), arguments, moving)
    return jax.vjp(lambda *point: [*function(*point)], *(arguments[i] for i in moving))[1]([*cotangents])


def _with_gradient(term: _Term, moving: Sequence[int], index: Array, *arguments: Array) -> Sequence[Array]:
    function = holding(functools.partial(term.function, index), arguments, moving)
    value, pull_back = jax.vjp(lambda *point: function(*point)[0], *(arguments[i] for i in moving))
    return value, *pull_back(jnp.ones_like(value))


def _mapped(term: _Term, axes: Sequence[int | None], index: Array, *arguments: Array) -> Sequence[Array]:
    return jax.vmap(functools.partial(term.function, index), axes)(*arguments)


def _differentiate(primals: Arrays, tangents: Tangents, *, term: _Term) -> tuple[Arrays, Arrays]:
    changes = {i: tangent for i, tangent in enumerate(tangents[1:]) if tangent is not None}
    moving = tuple(changes)
    if [shape for shape, _ in term.types] in ([()], [(1,)]):  # one number's gradient can come with it
        types = term.types + _types([primals[1 + i] for i in moving])
        value, *gradient = _sum(*primals, term=_Term(Partial(_with_gradient, term, moving), types))
        change = add_up((slope * x).sum() for slope, x in zip(gradient, changes.values(), strict=True))
        return (value,), (change.reshape(value.shape),)
    tangent = _Term(Partial(_push, term, moving), term.types, term.axis, tangent_of=(term, moving))
    return _sum(*primals, term=term), _sum(*primals, *changes.values(), term=tangent)


def _transpose(cotangents: Sequence[Any], count: Array, *arrays: Any, term: _Term) -> list[Array | None]:
    assert term.tangent_of is not None  # only a tangent is linear
    original, moving = term.tangent_of
    arguments, tangents = arrays[: -len(moving)], arrays[-len(moving) :]
    wanted = tuple(i for i, tangent in zip(moving, tangents, strict=True) if tangent is None)
    pulled = _Term(Partial(_pull, original, wanted), _types([arguments[i] for i in wanted]))
    results = _sum(count, *arguments, *cotangents, term=pulled)
    return [*[None] * (1 + len(arguments)), *map(dict(zip(wanted, results, strict=True)).get, moving)]


def _map(arrays: Arrays, axes: Sequence[int | None], *, term: _Term) -> tuple[Sequence[Array], list[int]]:
    mapped = {i: jnp.moveaxis(arrays[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    batch = next(iter(mapped.values())).shape[:1]
    if any(map(split_over, mapped.values())):
        results = _in_shares(term, [mapped.get(i, x) for i, x in enumerate(arrays)], [*mapped])
    elif 0 in mapped:  # each element has its own count, and pays for no other's
        one = holding(functools.partial(_sum, term=term), arrays, [*mapped])
        results = _where_needed(one, term, [*mapped.values()])
    else:
        types = tuple((batch + shape, dtype) for shape, dtype in term.types)
        axis = None if term.axis is None else term.axis + 1
        results = _sum(*arrays, term=_Term(Partial(_mapped, term, tuple(axes[1:])), types, axis))
    return results, [0] * len(results)


def _in_shares(term: _Term, arrays: Sequence[Array], mapped: Sequence[int]) -> Arrays:
    """The sums along an explicitly sharded first axis, of which each device takes its own share."""
    ranks = [int(i in mapped) for i in range(len(arrays))]
    layout = shares.known_layout(arrays, ranks)
    assert layout is not None

    def one(count: Array, *arguments: Array) -> Arrays:
        return _sum(count, *varying_alike(arguments), term=term)

    return shares.on_each_share(jax.vmap(one, [0 if rank else None for rank in ranks]), layout, arrays, ranks)


def _where_needed(one: Callable[..., Any], term: _Term, rows: list[Array]) -> Arrays:
    """`one` for each row, whose first part is its count. Whole groups without a term are passed over."""
    length = rows[0].shape[0]

    def every_row() -> Arrays:
        if not isinstance(length, int) or length <= 4 * GROUP:
            return lax.map(lambda row: one(*row), rows)
        padded = (jnp.concatenate([x, jnp.zeros_like(x[: -length % GROUP])]) for x in rows)
        groups = [x.reshape(len(x) // GROUP, GROUP, *x.shape[1:]) for x in padded]
        results = lax.map(functools.partial(_where_needed, one, term), groups)
        return tuple(x.reshape(-1, *x.shape[2:])[:length] for x in results)

    return lax.cond(anywhere(rows[0] > 0), every_row, lambda: _zeros(term, (length,)))


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether it holds for any element, of all that `vmap` maps over too. A `cond` on this stays a `cond`."""
    return condition.any()


anywhere.def_vmap(lambda _, __, condition: (anywhere(condition), False))


def _loop(term: _Term, count: Array, *arguments: Array) -> list[Array]:
    def add(index: Array, totals: list[Array]) -> list[Array]:
        pairs = zip(totals, term.function(index, *arguments), strict=True)
        if term.axis is None:
            return [total + x for total, x in pairs]
        return [lax.dynamic_update_index_in_dim(rows, x, index, term.axis) for rows, x in pairs]

    return lax.fori_loop(jnp.zeros_like(count), count, add, [*_zeros(term)])


def _body(target: Target, *arguments: Array, term: _Term) -> list[Array]:
    loop = functools.partial(_loop, term)
    return as_one_function(loop, *arguments) if term.is_plain and target.is_one_cpu else loop(*arguments)


def _result_types(*arguments: Any, term: _Term) -> list[Any]:
    """On the mesh of the arguments, and varying as they do."""
    like = max(arguments, key=lambda x: (len(x.manual_axis_type.varying), not x.sharding.mesh.empty))
    unsplit = like.sharding.update(spec=PartitionSpec())
    return [
        like.update(shape=shape, dtype=dtype, weak_type=False, sharding=unsplit)
        for shape, dtype in term.types
    ]


@functools.partial(jax.jit, static_argnames="term")
def _run(*arguments: Array, term: _Term) -> Arrays:
    return _sum(*arguments, term=term)


_sum = define(
    "sum_over",
    result_types=_result_types,
    run=jax.disable_jit(False)(_run),
    body=_body,
    differentiate=_differentiate,
    batch=_map,
    transpose=_transpose,
)
