"""Run a kernel on just the chosen elements of a whole batch, in a form that suits a GPU and any sharding.

The batch is shaped into rows that each lie on one device. A row lists the places of its chosen elements, and
a loop takes a chunk of that list at a time: gather, compute, scatter. So the work follows the number chosen,
and the memory is that of one chunk. XLA's partitioner keeps each row where it is, and all that the devices
exchange is whether any row has more to do.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.task import Arrays, Kernels, is_within
from wedgejax._jax.primitives import Target

TURNS = 32  # of the loop, if all of a long row is chosen
AXIS = 16  # a kernel that has an axis of its own takes this many times fewer elements in a turn
LEAST_GPU_CHUNK = (
    2**15
)  # elements on each device. With fewer, launching a kernel takes longer than running it
LEAST_CPU_CHUNK = 4160  # a kernel with an axis of 8 then hands on just one `programs.BLOCK`


def in_rows(kernel: Kernels, devices: int, *arguments: Array) -> Arrays:
    """kernel(*arguments), with the batch reshaped so that its last axis never spans two devices.

    Only the number of devices is known, not which axes they split. But any split of an axis into equal parts
    is made up of the pieces that cutting it into gcd(length, devices) gives. Those cuts number the rows.
    """
    shape = arguments[0].shape
    cuts = [math.gcd(length, devices) if isinstance(length, int) else 1 for length in shape]
    pieces = [length // cut for length, cut in zip(shape, cuts, strict=True)]
    paired = [size for pair in zip(cuts, pieces, strict=True) for size in pair]
    cuts_first = [*range(0, len(paired), 2), *range(1, len(paired), 2)]
    rows = *(cut for cut in cuts if cut > 1), math.prod(pieces)

    results = kernel(*(x.reshape(paired).transpose(cuts_first).reshape(rows) for x in arguments))
    return tuple(x.reshape(*cuts, *pieces).transpose(np.argsort(cuts_first)).reshape(shape) for x in results)


def overwrite_chosen(
    target: Target, results: Arrays, is_chosen: Array, kernel: Kernels, has_axis: bool, arguments: Arrays
) -> Arrays:
    """`results`, with those of the kernel in the chosen places."""
    chunk = _chunk(target, is_chosen.shape, has_axis)

    def under_mask() -> Arrays:
        return tuple(
            jnp.where(is_chosen, new, old) for new, old in zip(kernel(*arguments), results, strict=True)
        )

    def in_chunks() -> Arrays:
        places, counts = _places(is_chosen, chunk)

        def fill(state: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
            start, results = state
            own = lax.dynamic_slice_in_dim(places, start, chunk, -1, allow_negative_indices=False)
            parts = kernel(*(_take(x, own) for x in arguments))
            return start + chunk, tuple(_put(x, own, part) for x, part in zip(results, parts, strict=True))

        return lax.while_loop(lambda state: (state[0] < counts).any(), fill, (np.int32(0), results))[1]

    is_one_chunk = is_within(is_chosen.shape[-1], chunk)
    return lax.cond(is_chosen.any(), under_mask if is_one_chunk else in_chunks, lambda: results)


def _chunk(target: Target, shape: tuple[int, ...], has_axis: bool) -> int:
    """How many elements of each row a turn takes."""
    rows_on_a_device = -(-math.prod(shape[:-1]) // target.devices)
    chunk = (LEAST_CPU_CHUNK if target.is_cpu else LEAST_GPU_CHUNK) // rows_on_a_device
    if isinstance(shape[-1], int):
        chunk = max(chunk, shape[-1] // TURNS)
    return max(chunk // AXIS if has_axis else chunk, 1)


def _places(is_chosen: Array, spare: int) -> Arrays:
    """For each row, the places of its chosen elements followed by places past its end; and their number."""
    *rows, length = is_chosen.shape
    ranks = jnp.cumsum(is_chosen, -1, np.int32)
    past_the_end = jnp.full((*rows, length + spare), length, np.int32)
    every_place = lax.broadcasted_iota(np.int32, is_chosen.shape, len(rows))
    return _put(past_the_end, jnp.where(is_chosen, ranks - 1, length + spare), every_place), ranks[..., -1]


def _in_each_row(function: Callable[..., Array], *arrays: Array) -> Array:
    for _ in arrays[0].shape[:-1]:
        function = jax.vmap(function)
    return function(*arrays)


def _take(array: Array, places: Array) -> Array:
    """The elements in these places. Past the end that is NaN, for which every kernel does least."""
    return _in_each_row(lambda x, i: x.at[i].get(mode="fill", wrap_negative_indices=False), array, places)


def _put(array: Array, places: Array, values: Array) -> Array:
    """The array with new values in these places, but for those past the end."""

    def put(row: Array, places: Array, values: Array) -> Array:
        return row.at[places].set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)

    return _in_each_row(put, array, places, values)
