"""Run each of several kernels on just the elements that chose it, within one block of a CPU's loop.

The gathering and scattering are loops over single elements, as one would write them in C. They are compiled
into one function with the kernels, where XLA's scatter is not available, and cost a few nanoseconds for each
chosen element.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.task import Arrays, Kernels

# The elements in a block. It is not a power of two, or the arrays would contend for the same cache sets.
BLOCK = 2080
HUGE_BLOCK = 8352  # long enough for a rare regime to fill a chunk
CHUNK = 96  # elements that a vectorised kernel takes at a time
WORD = 32  # flags in an integer. A block is a whole number of words


def overwrite_chosen(
    results: Arrays, choice: Array, kernels: Sequence[tuple[Kernels, bool]], arguments: Arrays
) -> Arrays:
    """`results`, with those of kernels[i - 1] where `choice` is i.

    Each kernel comes with a flag, which is true if it takes one element at a time and not a chunk.
    """
    for number, (kernel, takes_scalars) in enumerate(kernels, 1):
        places, count = _places(choice, np.uint8(number))
        overwrite = _one_by_one if takes_scalars else _in_chunks
        results = overwrite(results, places, count, kernel, arguments)
    return results


@jax.jit
def _places(choice: Array, number: Array) -> Arrays:
    """An array that begins with the indices at which `choice` equals `number`, and their count.

    The comparisons are packed as bits into words, and the loop visits only the bits that are set. So elements
    that were not chosen cost almost nothing.
    """
    rows = choice.reshape(WORD, -1)  # each column becomes a word, so the packing vectorises across words

    def add_row(words: Array, row: Array) -> tuple[Array, None]:
        return 2 * words + (row == number).astype(np.uint32), None

    words, _ = lax.scan(add_row, jnp.zeros_like(rows[0], np.uint32), rows, reverse=True, unroll=4)

    def read_word(index: Array, found: Arrays) -> Arrays:
        def take_lowest(state: Arrays) -> Arrays:
            word, places, count = state
            lowest_bit = lax.population_count(~word & (word - 1)).astype(np.int32)
            (places,) = put([places], [(index + len(words) * lowest_bit).astype(np.uint16)], count)
            return word & (word - 1), places, count + 1

        return lax.while_loop(lambda state: state[0] != 0, take_lowest, (get(words, index), *found))[1:]

    # Filled with `number`, because with zeros XLA would make one array for all the kernels and copy it.
    unwritten = jnp.full_like(choice, number, np.uint16)
    return _repeat(jnp.int32(len(words)), read_word, (unwritten, jnp.int32(0)))


def _one_by_one(results: Arrays, places: Array, count: Array, kernel: Kernels, arguments: Arrays) -> Arrays:
    """`results`, with those of a kernel of single elements at the first `count` places."""

    def fill(index: Array, results: Arrays) -> Arrays:
        place = get(places, index)
        return put(results, kernel(*(get(x, place) for x in arguments)), place)

    return _repeat(count, fill, results)


def _in_chunks(results: Arrays, places: Array, count: Array, kernel: Kernels, arguments: Arrays) -> Arrays:
    """`results`, with those of a kernel of vectors at the first `count` places."""

    def scatter(start: Array, parts: Arrays, index: Array, results: Arrays) -> Arrays:
        return put(results, [get(x, index) for x in parts], get(places, start + index))

    def fill(index: Array, results: Arrays) -> Arrays:
        start = index * CHUNK
        length = jnp.minimum(count - start, CHUNK)
        ranks = jnp.minimum(np.arange(CHUNK, dtype=np.int32), length - 1)  # pad by repeating the last
        own = _take(places, start + ranks)
        parts = kernel(*(_take(x, own) for x in arguments))
        return _repeat(length, functools.partial(scatter, start, parts), results)

    return _repeat((count + CHUNK - 1) // CHUNK, fill, results)


def _take(vector: Array, places: Array) -> Array:
    return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _repeat(count: Array, step: Kernels, start: Arrays) -> Arrays:
    """The state after `count` steps, whose index has the type of the count."""
    return lax.fori_loop(jnp.zeros_like(count), count, step, start)


def get(vector: Array, start: Array, shape: tuple[int, ...] = ()) -> Array:
    """The vector's element at `start`, or its slice of this shape from there."""
    return lax.dynamic_slice(vector, [start], shape or (1,), allow_negative_indices=False).reshape(shape)


def put(vectors: Sequence[Array], parts: Sequence[Array], start: Array) -> Arrays:
    """Each vector with its part, an element or a slice, in place from `start`."""
    return tuple(
        lax.dynamic_update_slice(vector, part.reshape(-1), [start], allow_negative_indices=False)
        for vector, part in zip(vectors, parts, strict=True)
    )
