"""A user's optax optimiser: how it is called, and which parameters it may move."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wedgejax._jax.tracing import evaluate, trace
from wedgejax._jax.types import NO_MESH

TRIAL_STEPS = 200  # to outlast a warm-up or an accumulation of gradients


def update(
    optimizer: Any, state: Any, params: Any, value: Array, grad: Any, loss: Callable[[Any], Array]
) -> Any:
    extended = optax.with_extra_args_support(optimizer)
    return extended.update(grad, state, params, value=value, grad=grad, value_fn=loss)


def widened(params: Any) -> Any:
    """In JAX's default float type, the only one in which optax's line searches run."""
    return jax.tree.map(lambda x: x.astype(float), params)


@jax.numpy_dtype_promotion("standard")  # optax mixes its integer counters with floats
def movable(optimizer: Any, like: Any) -> Array:
    """Which of the flattened parameters it ever changes, by a trial on a bowl. It may freeze the others."""

    def bowl(params: Any) -> Array:
        return ((ravel_pytree(params)[0] - 2) ** 2).sum()

    def step(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Array]:
        params, inner = state
        updates, inner = update(optimizer, inner, params, *jax.value_and_grad(bowl)(params), bowl)
        return (optax.apply_updates(params, updates), inner), ravel_pytree(updates)[0] != 0

    def trial() -> Array:
        params = jax.tree.map(lambda x: jnp.ones(x.shape), like)
        return lax.scan(step, (params, optimizer.init(params)), length=TRIAL_STEPS)[1].any(0)

    with jax.sharding.use_abstract_mesh(NO_MESH):
        try:
            jaxpr, constants, _ = trace(trial, owner=None)
        except Exception as error:
            raise TypeError(
                "optimizer must work on a plain pytree of parameters, with an update that needs only the"
                " gradient, state and params, and the keywords value, grad and value_fn."
                f" This one raised {error!r}"
            ) from error
        with jax.ensure_compile_time_eval():
            return evaluate(jaxpr, lax.stop_gradient(constants))[0]
