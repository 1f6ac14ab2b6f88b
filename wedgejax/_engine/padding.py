"""Run a task on concrete arrays, with no new compilation for a new shape, and on every core.

Each program is compiled for one fixed length, and the arguments are padded to it. On a CPU the loop stops
after the last real element. NumPy does the padding and slicing there, because JAX would compile those
operations anew for each length. XLA runs a program on one core, so a long batch is cut into parts that run in
separate threads. On an accelerator the arrays are padded on the device, and only a batch longer than `LENGTH`
compiles the kernel for its own shape.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._engine import programs
from wedgejax._engine.cpu_gathering import BLOCK, HUGE_BLOCK
from wedgejax._engine.task import Arrays, Program, Task
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.primitives import Target
from wedgejax._jax.types import home_of

FEW = 2 * programs.SMALL  # the largest small batch; a plain call has more overhead than a traced one
HANDFUL = 8  # up to this many elements, even unoptimised code takes less time than the call's overhead
LENGTH = 8 * BLOCK  # elements in one call of the large program
HUGE_LENGTH = 8 * HUGE_BLOCK  # the same for the huge program, which serves batches of at least twice this
ALIGNMENT = 64  # bytes, for JAX to take over NumPy's memory without a copy

Bind = Callable[[Task, Sequence[Array]], Arrays]


def run(task: Task, arguments: Sequence[Any], bind: Bind) -> Arrays:
    """The task's results. `bind` puts the task into a program that is being traced."""
    shape = np.broadcast_shapes(*{np.shape(x) for x in arguments})
    size = math.prod(shape)
    home, is_committed = home_of(arguments), any(isinstance(x, Array) and x.committed for x in arguments)
    # A kernel is only ever run compiled, and its results for the padding may be NaN.
    with jax.disable_jit(False), jax.debug_nans(False):
        if home is None or size == 0:
            return _as_it_is(task, bind, *arguments)
        if home.platform != "cpu" or task.needs_rows:
            return _on_device(task, bind, shape, arguments)
        flat = [_flat(np.asarray(x), shape) for x in arguments]
        is_small = size * task.weight <= FEW
        is_huge = size >= 2 * HUGE_LENGTH
        program = Program(Target(is_cpu=True), in_rows=False, is_small=is_small, is_huge=is_huge)
        with jax.default_device(home):
            results = _in_parts(task, program, size, flat)
            return jax.device_put(tuple(x.reshape(shape) for x in results), home if is_committed else None)


def _flat(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """x broadcast to this shape and flattened; or a vector of length 1, if x has only one element."""
    return x.ravel() if x.size in (1, math.prod(shape)) else np.broadcast_to(x, shape).ravel()


def _on_device(task: Task, bind: Bind, shape: tuple[int, ...], arguments: Sequence[Any]) -> Arrays:
    """The task's results, from arrays that never pass through NumPy."""
    if math.prod(shape) > LENGTH:
        return _as_it_is(task, bind, *arguments)
    length = programs.SMALL if math.prod(shape) <= programs.SMALL else LENGTH
    results = _as_it_is(task, bind, *_padded_on_device(length, *arguments))
    return _unpadded_on_device(shape, *results)


@functools.partial(jax.jit, static_argnums=0)
def _padded_on_device(length: int, *arguments: Array) -> Arrays:
    return tuple(jnp.pad(x.ravel(), (0, length - x.size)) for x in jnp.broadcast_arrays(*arguments))


@functools.partial(jax.jit, static_argnums=0)
def _unpadded_on_device(shape: tuple[int, ...], *results: Array) -> Arrays:
    return tuple(x[: math.prod(shape)].reshape(shape) for x in results)


def _in_parts(task: Task, program: Program, size: int, flat: list[np.ndarray]) -> list[np.ndarray]:
    """The task's results for flat arrays on a CPU, by programs of one length, on all cores."""
    length = FEW if program.is_small else HUGE_LENGTH if program.is_huge else LENGTH

    def part(start: int) -> tuple[Any, ...]:
        """The number of elements in the part from `start` on, and then its arguments."""
        count = min(length, size - start)

        def argument(x: np.ndarray) -> Any:
            if len(x) > 1:
                return _padded(x[start : start + count], count, length)
            # Each combination of scalar and vector arguments compiles another program. Only a huge batch
            # repays that, so in any other a scalar is expanded to a vector.
            return x[0] if program.is_huge else _padded(x, count, length)

        return np.int32(count), *map(argument, flat)

    if size <= length:
        loop = _up_to_a_handful if size <= HANDFUL else _up_to
        return [np.asarray(x)[:size] for x in loop(task, program, *part(0))]

    starts = range(0, size, length)
    results = [_aligned(size, x) for x in task.result_types(flat[0].dtype)]

    def fill(function: Callable[..., Arrays], start: int) -> None:
        for whole, x in zip(results, function(*part(start)), strict=True):
            whole[start : start + length] = np.asarray(x)[: size - start]

    if _cores() == 1:
        for start in starts:
            fill(functools.partial(_up_to, task, program), start)
        return results

    # JAX's settings are local to a thread, and the workers do not inherit them. So the calling thread
    # compiles the program, and each worker sets the few that matter at run time.
    compiled = _up_to.lower(task, program, *part(0)).compile()
    has_x64 = jax.enable_x64.value

    def fill_in_a_thread(start: int) -> None:
        with jax.enable_x64(has_x64), jax.debug_nans(False), jax.transfer_guard_host_to_device("allow"):
            fill(compiled, start)

    with ThreadPoolExecutor(2 * _cores()) as threads:  # two for each core: one computes while one copies
        list(threads.map(fill_in_a_thread, starts))
    return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """An empty vector that JAX can take over without a copy."""
    room = np.empty(size + ALIGNMENT, dtype)
    start = -room.ctypes.data % ALIGNMENT // room.itemsize
    return room[start : start + size]


def _padded(x: np.ndarray, count: int, length: int) -> np.ndarray:
    """The first `count` elements, padded with zeros to `length`.

    Zeros are an edge case of every kernel, and so cost little.
    """
    if len(x) == length:
        return x
    padded = np.empty(length, x.dtype)
    padded[:count], padded[count:] = x, 0
    return padded


# XLA keeps to vectors of 256 bits even on a CPU with AVX-512. Only an outermost `jit` may ask for more.
_up_to = jax.jit(programs.loop, static_argnums=(0, 1), compiler_options={"xla_cpu_prefer_vector_width": 512})
_up_to_a_handful = hurried_jit(programs.loop, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_it_is(task: Task, bind: Bind, *arguments: Array) -> Arrays:
    """The task's results, from a program compiled for exactly these shapes, without padding."""
    return bind(task, arguments)
