"""Run the code for one design as a problem of its own, however many there are in a batch."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from wedgejax._engine.problems import one_problem

GROUP = 256  # designs that a GPU takes at once


def as_scalar_code(
    function: Callable[..., Sequence[Array]], shapes: Sequence[Any], *arrays: Array
) -> list[Array]:
    """function(*arrays), whose results have these shapes, as scalar code on a CPU.

    Scalar code runs the function's small loops many times faster. And under `vmap` each problem takes only
    the iterations that it needs, not those of the slowest in the batch.
    """
    types = tuple((shape, arrays[0].dtype) for shape in shapes)
    return one_problem(function, types, *arrays, group=GROUP, may_be_scalar=True)
