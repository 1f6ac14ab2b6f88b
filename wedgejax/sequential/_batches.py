"""Run the code for one design as a problem of its own, with NaN for its result if its input has one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from wedgejax._engine.problems import one_problem
from wedgejax._numerics.floats import has_nan

GROUP = 256  # designs that a GPU takes at once


def as_scalar_code(
    function: Callable[..., Sequence[Array]], shapes: Sequence[Any], *arrays: Array
) -> list[Array]:
    """function(*arrays), whose results have these shapes, as scalar code on a CPU.

    That runs the small loops in it many times faster, and under `vmap` each problem takes only its own steps.
    """
    types = tuple((shape, arrays[0].dtype) for shape in shapes)
    return one_problem(function, types, *arrays, group=GROUP, may_be_scalar=True)


def nan_or_one(*arrays: Array) -> Array:
    """NaN if any element of the arrays is NaN, and otherwise 1: a factor that spoils a result."""
    return jnp.where(has_nan(*arrays), jnp.nan, 1)
