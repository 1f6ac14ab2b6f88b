"""The chances of a stop at each look, for bounds that are given."""

import functools

import jax.numpy as jnp
from jax import Array

from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import has_nan, spoilt
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._recursion import Side, sweep


def one_design_log_exits(
    room: int, fractions: Array, lower: Array, upper: Array, drift: Array
) -> list[Array]:
    """The logs of the chances of a lower stop and of an upper one at each look, for one design and drift."""
    found = sweep(room, fractions, Side(drift, lower), Side(drift, upper))
    return [found.log_lower, found.log_upper]


@functools.partial(hurried_jit, level=1, static_argnums=0)
@functools.partial(jnp.vectorize, excluded={0}, signature="(k),(k),(k),()->(k),(k)")
def log_exits(room: int, *arrays: Array) -> tuple[Array, ...]:
    """`one_design_log_exits` for a batch, from the fractions, the lower and upper bounds, and the drift."""
    logs = as_scalar_code(Partial(one_design_log_exits, room), [arrays[0].shape] * 2, *arrays)
    is_wrong = has_nan(*arrays)
    return tuple(spoilt(is_wrong, x) for x in logs)
