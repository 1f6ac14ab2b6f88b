"""A condition for `lax.cond` that stays a single flag under `vmap`.

If the condition had a mapped axis, JAX would run both branches for every element.
"""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any element, even along the axes of `vmap`."""
    return condition.any()


anywhere.def_vmap(lambda _, __, condition: (anywhere(condition), False))
