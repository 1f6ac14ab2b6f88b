"""A user's optax optimiser: how it is called, and which parameters it freezes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wedgejax._jax.tracing import repeatable
from wedgejax._jax.types import NO_MESH


def update(
    optimizer: Any, state: Any, params: Any, value: Array, grad: Any, loss: Callable[[Any], Array]
) -> Any:
    """The parameters after one step, and the optimiser's new state."""
    extended = optax.with_extra_args_support(optimizer)
    updates, state = extended.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


def widened(params: Any) -> Any:
    """The parameters in JAX's default float type, the only one in which optax's line searches run."""
    return jax.tree.map(lambda x: x.astype(float), params)


@jax.numpy_dtype_promotion("standard")  # optax mixes its integer counters with floats
def frozen(optimizer: Any, like: Any, max_steps: int) -> Array:
    """Which of the flattened parameters the optimiser never moves in `max_steps` steps.

    Optax has no way to ask what is frozen, and the real search cannot tell, since it may start at its
    solution. So the optimiser is run on a quadratic whose gradient starts nonzero in every parameter.
    """

    def bowl(params: Any) -> Array:
        return ((ravel_pytree(params)[0] - 2) ** 2).sum()

    def step(state: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
        steps, has_moved, params, inner = state
        params, inner = update(optimizer, inner, params, *jax.value_and_grad(bowl)(params), bowl)
        return steps + 1, has_moved | (ravel_pytree(params)[0] != 1), params, inner

    def trial(limit: Array) -> Array:
        params = jax.tree.map(lambda x: jnp.ones(x.shape), like)
        start = 0 * limit, ravel_pytree(params)[0] != 1, params, optimizer.init(params)
        return ~lax.while_loop(lambda state: (state[0] < limit) & ~state[1].all(), step, start)[1]

    with jax.sharding.use_abstract_mesh(NO_MESH):
        limit = np.int32(max(max_steps, 1))
        try:
            return repeatable(trial, limit)(limit)
        except Exception as error:
            raise TypeError(
                "optimizer must work on an ordinary pytree of parameters, with an update that needs only the"
                " gradient, state and params, and the keywords value, grad and value_fn."
                f" This one raised {error!r}"
            ) from error
