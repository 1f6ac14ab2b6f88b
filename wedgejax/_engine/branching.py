"""A condition for `lax.cond` that `vmap` leaves as one flag.

On a condition with a mapped axis, JAX would run both branches for every element.
"""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any element, even along the axes of `vmap`."""
    return condition.any()


anywhere.def_vmap(lambda _, __, condition: (anywhere(condition), False))
