"""Run a task on concrete arrays, with no new compilation for a new shape, and on every core.

Each program is compiled for one length. On a CPU its loop stops after the last real element, and NumPy does
the padding and slicing, because JAX would compile each of those for each length too. XLA runs a program on
one core, so a long batch is cut into parts for threads to take. An accelerator pads its own arrays, and
compiles the kernel anew only for a batch that is longer than `LENGTH`.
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
from wedgejax._engine.task import Arrays, Program, Task
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.primitives import Target

FEW = 2 * programs.SMALL  # the same limit for a plain call, which has more overhead in any case
HANDFUL = 8  # elements, for which even unoptimised code takes less time than the call
LENGTH = 8 * programs.BLOCK  # elements in one call of the large program
HUGE_LENGTH = 8 * programs.HUGE_BLOCK  # and of the huge one, which serves batches of two calls or more
ALIGNMENT = 64  # bytes, for JAX to take over NumPy's memory without a copy

Bind = Callable[[Task, Sequence[Array]], Arrays]


def run(task: Task, arguments: Sequence[Any], bind: Bind) -> Arrays:
    """The task's results. `bind` puts the task into a program that is being traced."""
    shape = np.broadcast_shapes(*{np.shape(x) for x in arguments})
    placements = {x.sharding for x in arguments if isinstance(x, Array) and x.committed}
    size, home = math.prod(shape), _home(placements)
    # A kernel is only ever run compiled, and its results for the padding may be NaN.
    with jax.disable_jit(False), jax.debug_nans(False):
        if home is None or size == 0:
            return _as_it_is(task, bind, *arguments)
        if home.platform != "cpu" or task.needs_rows:
            return _on_device(task, bind, shape, arguments)
        flat = [
            (x if x.size in (1, size) else np.broadcast_to(x, shape)).ravel()
            for x in map(np.asarray, arguments)
        ]
        is_small, is_huge = size * task.weight <= FEW, size >= 2 * HUGE_LENGTH
        program = Program(Target(is_cpu=True), in_rows=False, is_small=is_small, is_huge=is_huge)
        with jax.default_device(home):
            results = _in_parts(task, program, size, flat)
            return tuple(jax.device_put(x.reshape(shape), home if placements else None) for x in results)


def _on_device(task: Task, bind: Bind, shape: tuple[int, ...], arguments: Sequence[Any]) -> Arrays:
    """The task's results, from arrays that never pass through NumPy."""
    if math.prod(shape) > LENGTH:
        return _as_it_is(task, bind, *arguments)
    length = programs.SMALL if math.prod(shape) <= programs.SMALL else LENGTH
    return _unpadded_on_device(shape, *_as_it_is(task, bind, *_padded_on_device(length, *arguments)))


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
        """The count and the padded arguments from `start` on. Only a huge batch keeps single numbers so."""
        count = min(length, size - start)
        return np.int32(count), *(
            x[0]
            if program.is_huge and len(x) == 1
            else _padded(x if len(x) == 1 else x[start : start + count], count, length)
            for x in flat
        )

    if size <= length:
        loop = _up_to_a_handful if size <= HANDFUL else _up_to
        return [np.asarray(x)[:size] for x in loop(task, program, *part(0))]

    starts, results = range(0, size, length), [_aligned(size, x) for x in task.result_types(flat[0].dtype)]

    def fill(function: Callable[..., Arrays], start: int) -> None:
        for whole, x in zip(results, function(*part(start)), strict=True):
            whole[start : start + length] = np.asarray(x)[: size - start]

    if _cores() == 1:
        for start in starts:
            fill(functools.partial(_up_to, task, program), start)
        return results

    # JAX's settings belong to a thread. So this one compiles, and hands on those that still matter.
    compiled, has_x64 = _up_to.lower(task, program, *part(0)).compile(), jax.enable_x64.value

    def fill_in_a_thread(start: int) -> None:
        with jax.enable_x64(has_x64), jax.debug_nans(False), jax.transfer_guard_host_to_device("allow"):
            fill(compiled, start)

    with ThreadPoolExecutor(2 * _cores()) as threads:  # a spare one for each core, while another copies
        list(threads.map(fill_in_a_thread, starts))
    return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """An empty vector that JAX can take over without a copy."""
    room = np.empty(size + ALIGNMENT, dtype)
    return room[-room.ctypes.data % ALIGNMENT // room.itemsize :][:size]


def _home(placements: set[jax.sharding.Sharding]) -> Any:
    """The one device on which JAX would compute, or None if a mesh is involved."""
    if not jax.sharding.get_abstract_mesh().empty or len(placements) > 1:
        return None
    for placement in placements:
        is_single = len(placement.device_set) == 1 and not isinstance(placement, jax.NamedSharding)
        return next(iter(placement.device_set)) if is_single else None
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def _padded(x: np.ndarray, count: int, length: int) -> np.ndarray:
    """`count` elements and then zeros, which are an edge case of every kernel, and so cheap."""
    if len(x) == length:
        return x
    padded = np.empty(length, x.dtype)
    padded[:count], padded[count:] = x, 0
    return padded


_up_to = jax.jit(programs.loop, static_argnums=(0, 1))
_up_to_a_handful = hurried_jit(programs.loop, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_it_is(task: Task, bind: Bind, *arguments: Array) -> Arrays:
    return bind(task, arguments)
