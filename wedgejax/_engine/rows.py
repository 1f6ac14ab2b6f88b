"""The program for a GPU, and for devices that share a batch. It works on whole arrays, not on scalars.

The batch is reshaped into rows, each of which lies on one device. A kernel takes one block of every row at a
time, which bounds the working memory. For each regime, a row lists the indices (places) of the elements
chosen for it, and a loop takes a chunk of that list at a time: gather, compute, scatter. So the work is
proportional to the number chosen. XLA's partitioner keeps each row where it is, and the devices exchange only
whether any row has more to do.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.cpu_gathering import BLOCK, HUGE_BLOCK
from wedgejax._engine.task import Arrays, Kernels, is_within
from wedgejax._jax.primitives import Target

# The sizes for a GPU count the elements on one device. They were chosen by timing on an H100.
FEW = 2**13  # up to this many, running a kernel on all costs less than asking whether any needs it
GPU_BLOCK = 2**24  # the most that a kernel takes at once
_GPU_RESULTS = 10  # with more results than this, as for a Hessian, it takes fewer
# On a CPU, a chunk is sized so that a kernel with an axis of 8 nodes passes exactly one block of values to
# the functions that it calls. A kernel without an axis takes `_AXIS` times as many.
_CPU_CHUNK, _HUGE_CPU_CHUNK, _AXIS = BLOCK // 8, HUGE_BLOCK // 8, 16
_CPU_BLOCK = 32 * _AXIS * _CPU_CHUNK

_Tree = TypeVar("_Tree")


def run(kernel: Kernels, target: Target, *arguments: Array, result_count: int = 1) -> Arrays:
    """kernel(*arguments) for arrays of one shape, reshaped so that the last axis never spans two devices.

    Only the number of devices is known, not which axes they split. So each axis is cut into gcd(length,
    devices) equal slices. However the devices split that axis evenly, each slice lies on one device. A row
    holds the elements of one slice from each axis.
    """
    shape = arguments[0].shape
    cuts = [math.gcd(length, target.devices) if isinstance(length, int) else 1 for length in shape]
    lengths = [length // cut for length, cut in zip(shape, cuts, strict=True)]
    paired = [size for pair in zip(cuts, lengths, strict=True) for size in pair]
    cuts_first = [*range(0, len(paired), 2), *range(1, len(paired), 2)]
    rows = *(cut for cut in cuts if cut > 1), math.prod(lengths)

    in_rows = [x.reshape(paired).transpose(cuts_first).reshape(rows) for x in arguments]
    block = _CPU_BLOCK if target.is_cpu else GPU_BLOCK // math.ceil(result_count / _GPU_RESULTS)
    results = _in_blocks(kernel, _in_a_row(block, target, rows), in_rows)
    whole = (x.reshape(*cuts, *lengths).transpose(np.argsort(cuts_first)).reshape(shape) for x in results)
    return _fenced(target, tuple(whole))


def _fenced(target: Target, arrays: _Tree) -> _Tree:
    """The arrays, behind a barrier on a GPU. XLA would merge their kernel into a sum, which is far slower."""
    return arrays if target.is_cpu else lax.optimization_barrier(arrays)


def _in_blocks(kernel: Kernels, longest: int, arguments: Sequence[Array]) -> Arrays:
    """kernel(*arguments), in equal blocks along the rows. The last block may overlap the one before."""
    shape = arguments[0].shape
    if not isinstance(shape[-1], int) or shape[-1] <= longest:
        return kernel(*arguments)
    count = math.ceil(shape[-1] / longest)
    block = math.ceil(shape[-1] / count)
    kernel = jax.jit(kernel)

    def parts(start: Any) -> list[Array]:
        return [lax.dynamic_slice_in_dim(x, start, block, -1) for x in arguments]

    def fill(index: Array, results: Arrays) -> Arrays:
        pairs = zip(results, kernel(*parts(index * block)), strict=True)
        return tuple(lax.dynamic_update_slice_in_dim(whole, part, index * block, -1) for whole, part in pairs)

    zeros = tuple(jnp.zeros(shape, x.dtype) for x in jax.eval_shape(kernel, *parts(0)))
    return lax.fori_loop(0, count, fill, zeros)


def overwrite_chosen(
    target: Target, results: Arrays, is_chosen: Array, kernel: Kernels, has_axis: bool, arguments: Arrays
) -> Arrays:
    """`results`, with those of the kernel in the chosen places."""
    chunk = _chunk(target, is_chosen.shape, has_axis)
    needs_branch = target.is_cpu or is_many(target, is_chosen.shape)
    if needs_branch:
        results, is_chosen = _fenced(target, (results, is_chosen))

    def under_mask() -> Arrays:
        pairs = zip(kernel(*arguments), results, strict=True)
        return tuple(jnp.where(is_chosen, new, old) for new, old in pairs)

    def compute(places: Array) -> Arrays:
        return kernel(*(_take(x, places) for x in arguments))

    def gathered() -> Arrays:
        places, counts = places_of(is_chosen, chunk)
        return in_chunks(compute, places, counts, chunk, results)

    if not needs_branch:
        return under_mask()
    is_one_chunk = is_within(is_chosen.shape[-1], chunk)
    return lax.cond(is_chosen.any(), under_mask if is_one_chunk else gathered, lambda: results)


def in_chunks(
    compute: Callable[[Array], Sequence[Array]], places: Array, counts: Array, chunk: int, results: Arrays
) -> Arrays:
    """`results`, with those of `compute` at the places that `places_of` has listed and counted.

    `compute` gets a chunk of places from each row at a time. Its results for places past the end are dropped.
    """

    def fill(state: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        start, results = state
        own = lax.dynamic_slice_in_dim(places, start, chunk, -1, allow_negative_indices=False)
        return start + chunk, tuple(_put(x, own, part) for x, part in zip(results, compute(own), strict=True))

    return lax.while_loop(lambda state: (state[0] < counts).any(), fill, (jnp.int32(0), results))[1]


def _rows_on_a_device(target: Target, shape: tuple[int, ...]) -> int:
    return math.ceil(math.prod(shape[:-1]) / target.devices)


def _in_a_row(count: int, target: Target, shape: tuple[int, ...]) -> int:
    """Each row's share of this many elements on a device."""
    return max(count // _rows_on_a_device(target, shape), 1)


def is_many(target: Target, shape: tuple[int, ...]) -> bool:
    """Whether rows of this shape put more than `FEW` elements on a device."""
    return not is_within(shape[-1] * _rows_on_a_device(target, shape), FEW)


def _chunk(target: Target, shape: tuple[int, ...], has_axis: bool) -> int:
    """The length of a chunk in each row, for an array of this shape.

    On a GPU each turn of a loop waits for the host. So a chunk is a share of the batch, and the turns do not
    grow with it. A kernel with an axis costs much more for each element, so its chunk is shorter.
    """
    if target.is_cpu:
        is_huge = not is_within(shape[-1], 2 * _AXIS * _HUGE_CPU_CHUNK)
        chunk = (_HUGE_CPU_CHUNK if is_huge else _CPU_CHUNK) if has_axis else _AXIS * _CPU_CHUNK
        return _in_a_row(chunk, target, shape)
    count = shape[-1] * _rows_on_a_device(target, shape)
    if not isinstance(count, int):  # `jax.export` leaves it open
        count = 2**16
    chunk = (
        max(count // 128, min(count // 8, 2**16), FEW) if has_axis else max(count // 16, min(count, 2**18))
    )
    return _in_a_row(chunk, target, shape)


def places_of(is_chosen: Array, spare: int) -> Arrays:
    """For each row, the indices of its chosen elements, and how many they are.

    Each list is padded to the row's length plus `spare` with an index past the end of the row, so that a
    chunk of `spare` indices can be sliced from it at any position.
    """
    *rows, length = is_chosen.shape
    ranks = jnp.cumsum(is_chosen, -1, np.int32)
    past_the_end = jnp.full((*rows, length + spare), length, np.int32)
    every_place = lax.broadcasted_iota(np.int32, is_chosen.shape, len(rows))
    slots = jnp.where(is_chosen, ranks - 1, length + spare)  # `_put` drops the others
    return _put(past_the_end, slots, every_place), ranks[..., -1]


def _in_each_row(function: Callable[..., Array], *arrays: Array) -> Array:
    """function(*arrays), mapped over all but the last axis of the first."""
    for _ in arrays[0].shape[:-1]:
        function = jax.vmap(function)
    return function(*arrays)


def _take(array: Array, places: Array) -> Array:
    """The elements in these places. A place past the end gives NaN, the cheapest input of every kernel."""
    return _in_each_row(lambda x, i: x.at[i].get(mode="fill", wrap_negative_indices=False), array, places)


def _put(array: Array, places: Array, values: Array) -> Array:
    """The array with new values in these places. Values for places past the end are dropped."""

    def in_one_row(places: Array, row: Array, values: Array) -> Array:
        return row.at[places].set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)

    return _in_each_row(in_one_row, places, array, values)
