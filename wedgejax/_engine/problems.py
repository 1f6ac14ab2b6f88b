"""Many independent problems, each a row of arrays, solved a few at a time and only where they are wanted.

This is to whole problems what `elementwise` is to single numbers, and a primitive for the same reason. `vmap`
only adds rows, and the function is traced at lowering, when the whole batch and the device are known. So the
working memory does not grow with the batch, even for a gradient.

One CPU takes the problems in turn, as scalar code in a single function. That compiles five times as fast as
separate kernels do, and each problem takes its own branches. Anything else takes a group of them at once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import holds_anywhere
from wedgejax._engine import rows, shards
from wedgejax._engine.task import Arrays, is_within
from wedgejax._engine.terms import Term, Types, typed_like
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.marks import as_one_function
from wedgejax._jax.primitives import Tangents, Target, define
from wedgejax._jax.rules import Partial
from wedgejax._jax.tracing import pruned
from wedgejax._jax.types import has_typed_layout, split_over, varying_alike
from wedgejax._numerics.floats import add_up

# If a problem returns one vector of at most this length, its derivative is found from the whole Jacobian.
FEW_RESULTS = 8
CPU_DIVISOR = 32  # how many times smaller a group is on a CPU, to stay in its cache


class _Job(NamedTuple):
    """The static parameters of the primitive. See `each_problem` for `group` and `may_be_scalar`."""

    term: Term  # for one problem
    group: int | None
    may_be_scalar: bool
    wants_all: bool


def each_problem(
    function: Callable[..., Sequence[Array]],
    types: Types,
    arrays: Sequence[Array],
    is_wanted: Array | None = None,
    group: int | None = None,
    may_be_scalar: bool = False,
) -> Arrays:
    """The function's results for each row of the arrays, and zeros in the rows that are not wanted.

    Args:
        function: Takes a flag and then one row of each array. The flag asks it for scalar code: loops in
            place of `vmap`. Give it options by `Partial`, as it keys the caches of compiled programs.
        types: The shape and dtype of each of its results, for one row.
        arrays: The arguments. Each has a row for each problem, or one row that all problems share.
        is_wanted: A flag for each problem, or None for all.
        group: The most problems that a GPU takes at once, or None for all.
        may_be_scalar: Whether that scalar code, and its derivatives, meet the conditions of
            `as_one_function`.
    """
    job = _Job(Term(function, types), group, may_be_scalar, wants_all=is_wanted is None)
    if is_wanted is None:
        (count,) = jnp.broadcast_shapes(*(x.shape[:1] for x in arrays))
        return _solve(np.ones(1, bool) if count == 1 else jnp.ones(count, bool), *arrays, job=job)
    return _solve(is_wanted, *arrays, job=job)


def one_problem(
    function: Callable[..., Sequence[Array]], types: Types, *arrays: Array, **options: Any
) -> list[Array]:
    """function(*arrays) as a single row of `each_problem`, with its options. `vmap` adds further rows."""
    results = each_problem(Partial(_without_flag, function), types, [x[None] for x in arrays], **options)
    return [x[0] for x in results]


def _without_flag(function: Callable[..., Sequence[Array]], _: bool, *arrays: Array) -> Sequence[Array]:
    return function(*arrays)


def _row_types(arrays: Sequence[Array], places: Sequence[int]) -> Types:
    """The shape and type of one row, for each of the arrays at these places."""
    return tuple((arrays[i].shape[1:], arrays[i].dtype) for i in places)


def _is_shared(array: Array) -> bool:
    """Whether the array has one row for all the problems."""
    return array.shape[0] == 1


def _differentiate(primals: Arrays, tangents: Tangents, *, job: _Job) -> tuple[Arrays, Arrays]:
    """The results and their tangents: from Jacobians if the results are few, or else by a second pass."""
    changes = {i: tangent for i, tangent in enumerate(tangents[1:]) if tangent is not None}
    moving = tuple(changes)
    (shape, _), *others = job.term.types
    if others or len(shape) != 1 or not is_within(shape[0], FEW_RESULTS):
        pushed = job._replace(term=job.term.pushed(moving))
        return _solve(*primals, job=job), _solve(*primals, *changes.values(), job=pushed)
    # A short Jacobian serves both modes, and saves compiling and solving the problem a second time.
    term = job.term.with_jacobian(moving, _row_types(primals[1:], moving))
    value, *jacobians = _solve(*primals, job=job._replace(term=term))
    return (value,), (_along(jacobians, [*changes.values()]),)


@jax.jit  # one small program, not one for each operation, for a caller without `jit`
def _along(jacobians: Sequence[Array], tangents: Sequence[Array]) -> Array:
    """The change in each row's results, from its Jacobian and its tangent for each argument."""
    products = (jacobian * x[:, None] for jacobian, x in zip(jacobians, tangents, strict=True))
    return add_up(x.sum(range(2, x.ndim)) for x in products)


def _transpose(cotangents: Sequence[Any], is_wanted: Array, *arrays: Any, job: _Job) -> list[Array | None]:
    """The transpose rule of a problem whose term is `pushed`.

    The cotangent of a row that all problems share is the sum of their cotangents.
    """

    def pull(term: Term, arguments: Sequence[Array], linear: tuple[int, ...]) -> list[Array]:
        pulled = job._replace(term=term.pulled(linear, _row_types(arguments, linear)))
        by_row = zip(linear, _solve(is_wanted, *arguments, *cotangents, job=pulled), strict=True)
        return [x.sum(0, keepdims=True) if _is_shared(arguments[i]) else x for i, x in by_row]

    return [None, *job.term.transposed(arrays, pull)]


def _map(arrays: Arrays, axes: Sequence[int | None], *, job: _Job) -> tuple[Sequence[Array], list[int]]:
    """The results under `vmap`, whose axis only adds rows."""
    mapped = {i: jnp.moveaxis(arrays[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    size = next(iter(mapped.values())).shape[0]
    # The number of problems before this `vmap`. The first array has one flag for each.
    count = mapped.get(0, arrays[0]).shape[-1]
    if any(map(split_over, mapped.values())):
        results = _in_shards(job, [mapped.get(i, x) for i, x in enumerate(arrays)], [*mapped])
        return results, [0] * len(results)

    def as_more_rows(place: int, x: Array) -> Array:
        # A shared row need not be copied for each problem, except in a `pushed` term: `_transpose` needs an
        # argument to have as many rows as its tangent.
        if place and place not in mapped and _is_shared(x) and not job.term.tangent_of:
            return x
        x = mapped[place] if place in mapped else x[None]
        return jnp.broadcast_to(x, (size, count, *x.shape[2:])).reshape(size * count, *x.shape[2:])

    results = _solve(*(as_more_rows(i, x) for i, x in enumerate(arrays)), job=job)
    return [x.reshape(size, count, *x.shape[1:]) for x in results], [0] * len(results)


def _in_shards(job: _Job, arrays: Sequence[Array], mapped: Sequence[int]) -> Arrays:
    """The results along an explicitly sharded first axis, of which each device takes its own shard."""
    ranks = [int(i in mapped) for i in range(len(arrays))]
    layout = shards.known_layout(arrays, ranks)
    assert layout is not None

    def one(is_wanted: Array, *arguments: Array) -> Arrays:
        return _solve(is_wanted, *varying_alike(arguments), job=job)

    each = jax.vmap(one, [0 if rank else None for rank in ranks])
    return shards.on_each_shard(each, layout, arrays, ranks)


def _body(target: Target, is_wanted: Array, *arrays: Array, job: _Job) -> Sequence[Array]:
    """The results at lowering, by the program that suits the target."""
    if is_wanted.size == 0:
        return _zeros(job, is_wanted.shape)
    if target.is_one_cpu and job.may_be_scalar:
        return as_one_function(functools.partial(_in_turn, job), is_wanted, *arrays)
    return _in_groups(target, job, is_wanted, *arrays)


def _zeros(job: _Job, batch: tuple[int, ...]) -> list[Array]:
    return [jnp.zeros(batch + shape, dtype) for shape, dtype in job.term.types]


def _in_turn(job: _Job, is_wanted: Array, *arrays: Array) -> list[Array]:
    """The results, by a loop of scalar code over the problems."""

    def fill(index: Array, results: list[Array]) -> list[Array]:
        def solve() -> list[Array]:
            # The index is clamped, so an array with one shared row gives that row to every problem.
            row = (lax.dynamic_index_in_dim(x, index, keepdims=False) for x in arrays)
            return [*pruned(functools.partial(job.term.function, True), *row)]

        parts = solve() if job.wants_all else lax.cond(is_wanted[index], solve, lambda: _zeros(job, ()))
        pairs = zip(results, parts, strict=True)
        return [lax.dynamic_update_index_in_dim(x, part, index, 0) for x, part in pairs]

    return lax.fori_loop(0, is_wanted.shape[0], fill, _zeros(job, is_wanted.shape))


def _in_groups(target: Target, job: _Job, is_wanted: Array, *arrays: Array) -> list[Array]:
    """The results, by `vmap` over one group after another.

    The problems are laid out as (device, place). Otherwise XLA's partitioner would move them between devices.
    """
    count = is_wanted.shape[0]
    devices = math.gcd(count, target.devices) if isinstance(count, int) else 1
    length = count // devices
    divisor = CPU_DIVISOR if target.is_cpu else 1
    width = length if job.group is None else _equal_groups(length, job.group // divisor)
    own = {i: x.reshape(devices, length, *x.shape[1:]) for i, x in enumerate(arrays) if not _is_shared(x)}

    def one(row: dict[int, Array]) -> list[Array]:
        arguments = (row[i] if i in row else x[0] for i, x in enumerate(arrays))
        return [*pruned(functools.partial(job.term.function, False), *arguments)]

    def solve(group: dict[int, Array]) -> list[Array]:
        flat = {i: x.reshape(devices * width, *x.shape[2:]) for i, x in group.items()}
        if isinstance(width, int) and devices * width == 1:  # `vmap` would make each branch a mask
            return [x[None, None] for x in one({i: x[0] for i, x in flat.items()})]
        results = jax.vmap(one, axis_size=devices * width)(flat)
        return [x.reshape(devices, width, *x.shape[1:]) for x in results]

    def solve_at(places: Array) -> list[Array]:
        take = jax.vmap(lambda x, i: x.at[i].get(mode="clip", wrap_negative_indices=False))
        return solve({i: take(x, places) for i, x in own.items()})

    if job.wants_all and width == length:
        return [x.reshape(count, *x.shape[2:]) for x in solve(own)]
    if job.wants_all:
        places = lax.broadcasted_iota(np.int32, (devices, length + width), 1)
        counts = jnp.asarray(length, np.int32)
    else:
        places, counts = rows.places_of(is_wanted.reshape(devices, length), width)
    results = rows.in_chunks(solve_at, places, counts, width, tuple(_zeros(job, (devices, length))))
    return [x.reshape(count, *x.shape[2:]) for x in results]


def _equal_groups(length: Any, most: int) -> int:
    """The group size that splits `length` problems evenly into the fewest groups of at most `most`.

    If `length` is a symbolic dimension, the size is `most`.
    """
    most = max(most, 1)
    return math.ceil(length / math.ceil(length / most)) if isinstance(length, int) else most


def _result_types(is_wanted: Any, *arrays: Any, job: _Job) -> list[Any]:
    return typed_like(arrays, tuple((is_wanted.shape + shape, dtype) for shape, dtype in job.term.types))


def _run(is_wanted: Array, *arrays: Array, job: _Job) -> Arrays:
    """The results for concrete arrays. If no problem is wanted, the function is not even compiled."""
    if not job.wants_all and not has_typed_layout(is_wanted) and holds_anywhere(is_wanted) is False:
        return tuple(jax.device_put(np.zeros(is_wanted.shape + x, dtype)) for x, dtype in job.term.types)
    return _compiled(is_wanted, *arrays, job=job)


@functools.partial(hurried_jit, level=1, static_argnames="job")
def _compiled(*arguments: Array, job: _Job) -> Arrays:
    return _solve(*arguments, job=job)


_solve = define(
    "each_problem",
    result_types=_result_types,
    run=jax.disable_jit(False)(_run),
    body=_body,
    differentiate=_differentiate,
    batch=_map,
    transpose=_transpose,
)
