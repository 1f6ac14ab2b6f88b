"""A model's Jacobian, also if it has only reverse derivatives, as through `odeint` or any `custom_vjp`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import holding, with_rule
from wedgejax._jax.types import is_on_mesh
from wedgejax._numerics.floats import add_up

FEW = 16  # up to this many parameters, forward mode is quicker to compile and no slower to run


class Sample(NamedTuple):
    """The model at one point."""

    point: Array  # (parameters,)
    values: Array  # (outputs,)
    jacobian: Any  # (outputs, parameters), or None if nothing needs it


def linearise(function: Callable[[Array], Array], point: Array, outputs: int) -> Sample:
    """The values and the Jacobian of a function from a vector to a vector of this many outputs."""
    if point.size > max(outputs, FEW):
        jacobian, values = jax.jacrev(lambda point: (function(point),) * 2, has_aux=True)(point)
        return Sample(point, values, jacobian)
    # `jacfwd` would compile a dozen small programs of its own when it is not under `jit`.
    along = jax.vmap(lambda direction: jax.jvp(function, [point], [direction]), out_axes=(None, 1))
    directions = np.eye(point.size, dtype=point.dtype)
    if is_on_mesh(point):  # a tangent must have the same sharding as its point
        return Sample(point, *along(directions + jnp.zeros_like(point)))
    return Sample(point, *along(directions))


def with_forward_mode(function: Callable[..., Array], *inputs: Array) -> Callable[..., Array]:
    """The function if it supports forward mode; else a wrapper that builds tangents by reverse mode."""
    moving = [i for i, x in enumerate(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]

    def attempt(*inputs: Array) -> Any:
        point = [inputs[i] for i in moving]
        # Without the `vmap`, a function that has no forward mode would raise only when it is compiled.
        along = jax.vmap(lambda tangents: jax.jvp(holding(function, inputs, moving), point, tangents))
        return along([x[None] for x in point])

    try:
        jax.eval_shape(attempt, *inputs)
    except (TypeError, NotImplementedError):
        return functools.partial(_by_reverse, function)
    return function


def _by_reverse(function: Callable[..., Array], *inputs: Array) -> Array:
    """function(*inputs), with tangents of every order computed from full reverse-mode Jacobians."""

    def rule(value: Array, inputs: Sequence[Array], tangents: Tangents) -> Array:
        def jacobian(index: int) -> Array:
            def at(*point: Array) -> Array:
                return jax.jacrev(holding(function, point, [index]))(point[index])

            return _by_reverse(at, *inputs)

        def change(index: int, tangent: Array) -> Array:
            matrix = jacobian(index).astype(value.dtype)
            return jnp.tensordot(matrix, tangent.astype(value.dtype), tangent.ndim, precision="highest")

        return add_up(change(i, x) for i, x in enumerate(tangents) if x is not None)

    return with_rule(rule, function(*jax.lax.stop_gradient(inputs)), *inputs)
