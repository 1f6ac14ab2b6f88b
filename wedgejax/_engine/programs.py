"""Three ways to take a kernel through a batch: element by element, block by block, or all at once in rows.

On one CPU the whole loop over the batch is compiled as one function. A small batch gets scalar code, which is
the quickest to compile. A large one gets vector code for a block that fits in the cache, and a huge one gets
longer blocks and more shortcuts. A GPU takes the batch all at once, as do devices that share one.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._engine import rows
from wedgejax._engine.cpu_gathering import BLOCK, HUGE_BLOCK, get, put
from wedgejax._engine.task import Arrays, Program, Task, is_within
from wedgejax._jax.marks import as_one_function
from wedgejax._jax.primitives import Target

SMALL = 512  # the most elements, times their `Task.weight`, for which a batch counts as small
GPU_SMALL = 5 * rows.FEW  # the same, on each GPU
HUGE = 4 * HUGE_BLOCK  # the fewest elements for which a batch counts as huge


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(task: Task, target: Target, *arguments: Array) -> Arrays:
    """The task's results for arguments that broadcast."""
    shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
    size = math.prod(shape)
    if size == 0:
        return _unwritten(task, shape, arguments)
    is_symbolic = not isinstance(size, int)  # for `jax.export`
    program = Program(
        target,
        in_rows=is_symbolic or task.needs_rows or not target.is_one_cpu,
        is_small=size == 1
        or is_within(size * task.weight, SMALL if target.is_cpu else GPU_SMALL * target.devices),
        # A huge batch's kernel may call another kernel on one of its blocks. That call must count as huge
        # too, or it would lose its shortcuts. Hence the test for a multiple of HUGE_BLOCK.
        is_huge=not is_symbolic and (size >= HUGE or size % HUGE_BLOCK == 0),
    )
    if program.in_rows:
        kernel, count = functools.partial(task, program), len(task.result_types(arguments[0].dtype))
        return rows.run(kernel, target, *jnp.broadcast_arrays(*arguments), result_count=count)

    def flatten(x: Array) -> Array:
        if x.size == 1:
            return x.reshape(())
        x = jnp.broadcast_to(x, shape).ravel()
        return x if program.is_small or size >= BLOCK else jnp.pad(x, (0, BLOCK - size))

    results = loop(task, program, size, *map(flatten, arguments))
    return tuple(x.ravel()[:size].reshape(shape) for x in results)


def loop(task: Task, program: Program, count: int | Array, *arguments: Array) -> Arrays:
    """The results for the first `count` elements of vectors, on one CPU. A scalar serves all elements."""
    block = HUGE_BLOCK if program.is_huge else BLOCK
    part = () if program.is_small else (block,)  # the shape that the kernel gets
    whole = max(x.shape for x in arguments)
    step = math.prod(part)

    def evaluate(*arguments: Array) -> Arrays:
        return _kernel(task, program, *(jnp.broadcast_to(x, part) for x in arguments))

    def each_part(count: Array, *arguments: Array) -> Arrays:
        def fill(index: Array, results: Arrays) -> Arrays:  # the last block slides back to fit
            parts = evaluate(*(get(x, index * step, part) if x.ndim else x for x in arguments))
            return put(results, parts, index * step)

        return lax.fori_loop(0, (count + step - 1) // step, fill, _unwritten(task, whole, arguments))

    if whole == part:
        return as_one_function(evaluate, *arguments)
    return as_one_function(each_part, count, *arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))  # traced once, for batches of every size
def _kernel(task: Task, program: Program, *arguments: Array) -> Arrays:
    return task(program, *arguments)


def _unwritten(task: Task, shape: tuple[int, ...], arguments: Arrays) -> Arrays:
    """Arrays for the results to be written into.

    Each is filled with a different number. If they were equal, XLA would fill one and copy it, which is
    slower.
    """
    return tuple(jnp.full(shape, i, dtype) for i, dtype in enumerate(task.result_types(arguments[0].dtype)))
