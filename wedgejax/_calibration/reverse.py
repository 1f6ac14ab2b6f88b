"""Forward derivatives for a model that has only reverse ones, as through `odeint` or any `custom_vjp`."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._jax.rules import Tangents, holding, with_rule
from wedgejax._numerics.floats import add_up


def by_reverse(function: Callable[..., Array], *inputs: Array) -> Array:
    """function(*inputs), whose tangents of every order come from whole Jacobians."""

    def rule(value: Array, inputs: Sequence[Array], tangents: Tangents) -> Array:
        def jacobian(index: int) -> Array:
            return by_reverse(
                lambda *point: jax.jacrev(holding(function, point, [index]))(point[index]), *inputs
            )

        def change(index: int, tangent: Array) -> Array:
            matrix = jacobian(index).astype(value.dtype)
            return jnp.tensordot(matrix, tangent.astype(value.dtype), tangent.ndim, precision="highest")

        return add_up(change(i, x) for i, x in enumerate(tangents) if x is not None)

    return with_rule(rule, function(*jax.lax.stop_gradient(inputs)), *inputs)
