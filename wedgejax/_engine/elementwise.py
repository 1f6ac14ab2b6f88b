"""Elementwise functions as one JAX primitive.

A kernel in ordinary JAX would be traced anew, with its thousands of operations, by each transformation around
it. Under `vmap` it would see a single element, and so pay for every branch. Transformations do not look
inside a primitive. `vmap` only adds an axis to its arguments, differentiation only adds partial derivatives
to the results of its task, and the kernel is traced once, at lowering. By then the whole batch and the device
are known, so the program can be chosen to suit them.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._engine import padding, programs, shards
from wedgejax._engine.derivatives import Mode, chain_rule, with_partials
from wedgejax._engine.task import Arrays, Kernels, Program, Task
from wedgejax._jax.primitives import Tangents, Target, define
from wedgejax._jax.types import any_traced, held, is_on_explicit_mesh, is_outside_any_trace
from wedgejax._numerics.floats import once


def elementwise(
    kernel: Callable[..., Array],
    edges: Callable[..., tuple[Array, Array]],
    *arguments: Any,
    last_slope: Callable[..., Array] | None = None,
    needs_rows: bool = False,
) -> Array:
    """A function of arrays that broadcast, with derivatives of every order.

    Args:
        kernel: Takes a `Program` and arrays of one shape. At an edge its value and derivatives are ignored.
            It also runs on the zeros and NaN that pad a batch, and its loops must end there.
        edges: Maps the same arrays to a mask of edge cases and their values.
        arguments: Floats of one type.
        last_slope: A better formula for the derivative in the last argument, from the value and arguments.
        needs_rows: Whether the kernel gets the whole batch on a CPU too. Say so if it gathers elements for
            other elementwise functions, as `ragged` does.

    The functions key the caches of compiled programs. Give them options by `Partial`, not by a closure.
    """
    return _bind(_Formula(kernel, edges, last_slope, needs_rows), arguments)[0]


def over_batch(
    kernel: Callable[..., Arrays], *arguments: Any, results: Sequence[Any], needs_rows: bool = False
) -> Arrays:
    """The kernel's results for arrays that broadcast, without derivatives: for a search or a draw.

    `results` lists the dtype of each result. There `float` means the dtype of the first argument.
    """
    return _bind(_Procedure(kernel, tuple(results), needs_rows), held(arguments))


@dataclasses.dataclass(frozen=True)
class _Formula:
    """A `Task` that gives a kernel's value and its partial derivatives."""

    kernel: Callable[..., Array]
    edges: Callable[..., tuple[Array, Array]]
    last_slope: Callable[..., Array] | None
    needs_rows: bool
    orders: tuple[tuple[int, ...], ...] = ()  # the arguments that move, for each order of derivative

    def __call__(self, program: Program, *arguments: Array) -> Arrays:
        kernel: Kernels = lambda *arguments: (self.kernel(program, *arguments),)  # noqa: E731
        for order, moving in enumerate(self.orders):
            mode: Mode = "in turn" if program.is_scalar else "forward" if order else "reverse"
            kernel = with_partials(kernel, moving, mode)
        value, *partials = kernel(*arguments)
        settled, edge_value = self.edges(*arguments)
        value = once(jnp.where(settled, edge_value, value))
        # Edge cases and infinite values have zero derivatives, and a NaN value has NaN derivatives. `slope`
        # holds that 0 or NaN, and 1 wherever the kernel's own partial derivatives are to be kept.
        edge_slope = jnp.where(jnp.isnan(value), value, 0)
        slope = once(jnp.where(settled | ~jnp.isfinite(value), edge_slope, 1))
        # Where a probability has rounded to 0 or 1, or its log is enormous, a partial derivative that is not
        # finite is set to 0, as in an edge case. Otherwise its product with a tangent of 0 would be NaN.
        is_saturated = (value == 0) | (value == 1) | (abs(value) > 1e6)
        partials = [jnp.where(is_saturated & ~jnp.isfinite(x), 0, x) for x in partials]
        return value, *(once(jnp.where(slope == 1, partial, slope)) for partial in partials)

    def result_types(self, dtype: np.dtype) -> tuple[np.dtype, ...]:
        return (dtype,) * math.prod(1 + len(moving) for moving in self.orders)

    @property
    def weight(self) -> int:
        """The cost of an element in scalar code, in passes: one for each partial derivative.

        The count is divided by 16 for each order above the first. Otherwise a batch of only a few Hessians
        would be sent to vector code, and wait for that to compile.
        """
        return math.ceil(math.prod(map(len, self.orders)) / 16 ** len(self.orders[1:]))


@dataclasses.dataclass(frozen=True)
class _Procedure:
    """A `Task` that has no derivatives, and any number of results."""

    kernel: Callable[..., Arrays]
    results: tuple[Any, ...]
    needs_rows: bool
    weight = 1

    def __call__(self, program: Program, *arguments: Array) -> Arrays:
        return tuple(self.kernel(program, *arguments))

    def result_types(self, dtype: np.dtype) -> tuple[np.dtype, ...]:
        return tuple(dtype if kind is float else np.dtype(kind) for kind in self.results)


def _bind(task: Task, arguments: Sequence[Array]) -> Arrays:
    arguments = shards.alike(arguments)
    if is_outside_any_trace() and not any_traced(arguments):  # JAX's dispatch would slow a small call
        return padding.run(task, arguments, _bind)
    return _primitive(*arguments, task=task)


def _result_types(*arguments: Any, task: Task) -> list[Any]:
    """JAX's types for the results. On a mesh all the arguments are `alike`, and give them their layout."""
    first = arguments[0]
    shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
    like = first if first.shape == shape else first.update(shape=shape, sharding=None)
    return [like.update(dtype=dtype, weak_type=False) for dtype in task.result_types(first.dtype)]


def _differentiate(arguments: Arrays, tangents: Tangents, *, task: _Formula) -> tuple[Arrays, Arrays]:
    """The results and their tangents, from a task that also returns its partials in the moving arguments."""
    changes = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
    slope = task.last_slope if tangents[-1] is not None else None
    moving = tuple(changes)[:-1] if slope else tuple(changes)
    if moving:
        task = dataclasses.replace(task, last_slope=None, orders=(*task.orders, moving))
    extended = _bind(task, arguments)
    if slope:
        extended = *extended, slope(extended[0], *arguments)
    return chain_rule(extended, [*changes.values()])


def _map(arguments: Arrays, axes: Sequence[int | None], *, task: Task) -> tuple[Arrays, list[int]]:
    """The results under `vmap`, whose axis becomes one more axis of the batch, in front of the others."""
    pairs = [*zip(arguments, axes, strict=True)]
    rank = max(x.ndim - (axis is not None) for x, axis in pairs)

    def in_front(x: Array, axis: int) -> Array:
        return jnp.expand_dims(jnp.moveaxis(x, axis, 0), range(1, rank + 2 - x.ndim))

    results = _bind(task, [x if axis is None else in_front(x, axis) for x, axis in pairs])
    return results, [0] * len(results)


def _body(target: Target, *arguments: Array, task: Task) -> Arrays:
    """The task's results at lowering: on each device's shard if the layout is known, or else on the whole."""
    ranks = [x.ndim for x in arguments]
    # Even on one device, an explicit axis would make each loop in the program state its layout.
    is_sharded = target.devices > 1 or any(map(is_on_explicit_mesh, arguments))
    layout = shards.known_layout(arguments, ranks) if is_sharded else None
    if layout is None:
        return programs.run(task, target, *arguments)

    def on_one_device(*shard: Array) -> Arrays:
        return _bind(task, shard)

    return shards.on_each_shard(on_one_device, layout, arguments, ranks, layout.mesh.explicit_axes)


_primitive = define(
    "elementwise",
    result_types=_result_types,
    run=lambda *arguments, task: padding.run(task, arguments, _bind),
    body=_body,
    differentiate=_differentiate,
    batch=_map,
)
