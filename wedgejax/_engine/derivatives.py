"""Derivatives of elementwise functions, as further results of the same kernels.

Loops over blocks and gathered chunks are slow or impossible to differentiate in reverse. But a kernel can
return its own partial derivatives beside its value, from within those loops, and so on to any order. All
that JAX then sees of a derivative is a sum of partials times tangents.
"""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.task import Arrays, Kernels
from wedgejax._jax.rules import holding
from wedgejax._numerics.floats import add_up, once

# How `with_partials` finds the partial derivatives:
# "reverse" runs fastest. It needs a kernel with one result, and compiles slowly if that sums over an axis.
# "forward" takes all directions at once, along a new axis.
# "in turn" loops over the directions, so that the program is no larger for five than for one.
Mode = Literal["reverse", "forward", "in turn"]


def with_partials(kernel: Kernels, moving: Sequence[int], mode: Mode) -> Kernels:
    """A kernel that returns its results, and then their derivatives in each moving argument in turn."""

    def differentiated(*arguments: Array) -> Arrays:
        function = holding(kernel, arguments, moving)
        point = [arguments[i] for i in moving]
        if mode == "reverse":
            (value,), pull_back = jax.vjp(function, *point)
            return value, *pull_back((jnp.ones_like(value),))

        def along(direction: Any) -> tuple[Arrays, Arrays]:
            return jax.jvp(function, point, [direction[k] + jnp.zeros_like(x) for k, x in enumerate(point)])

        directions = np.eye(len(point), dtype=point[0].dtype)
        if mode == "forward":
            results, changes = jax.vmap(along, out_axes=(None, 0))(directions)
            changes = tuple(map(once, changes))
        else:
            repeated, changes = lax.map(along, directions)
            results = tuple(x[0] for x in repeated)
        return *results, *(change[k] for k in range(len(point)) for change in changes)

    return differentiated


@jax.jit  # one small program, not one for each operation, for a caller without `jit`
def chain_rule(extended: Sequence[Array], tangents: Sequence[Array]) -> tuple[Arrays, Arrays]:
    """The original results and their tangents, from what `with_partials` returns and the moving tangents."""
    count = len(extended) // (1 + len(tangents))

    def tangent_of(result: int) -> Array:
        partials = extended[count + result :: count]
        return add_up(partial * tangent for partial, tangent in zip(partials, tangents, strict=True))

    return tuple(extended[:count]), tuple(map(tangent_of, range(count)))
