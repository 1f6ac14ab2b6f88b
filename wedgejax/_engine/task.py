"""What the engine is asked to run, and the kinds of program that it can make of it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from wedgejax._jax.primitives import Arrays, Target
from wedgejax._numerics.floats import Adder, along_an_axis, in_a_loop

Kernels = Callable[..., Arrays]  # from arrays of one shape to results of that shape, element by element


def is_within(size: Any, limit: int) -> bool:
    """Whether size ≤ limit. A symbolic size, as `jax.export` has them, counts as large."""
    return isinstance(size, int) and size <= limit


class Program(NamedTuple):
    """The circumstances in which a kernel is compiled. Only kernels with several regimes need them."""

    target: Target
    in_rows: bool  # the kernel gets the whole batch, as rows, and not parts of it from a CPU's loop
    is_small: bool  # so few elements that only compile time counts, so shortcuts are left out
    is_huge: bool  # so many elements that a shortcut repays some seconds of compiling

    @property
    def is_scalar(self) -> bool:
        """Whether the kernel gets one element at a time."""
        return self.is_small and not self.in_rows

    @property
    def add(self) -> Adder:
        """How a formula should sum over its terms or nodes."""
        return in_a_loop if self.is_scalar else along_an_axis


class Task(Protocol):
    """A kernel with all its options. Equal tasks share their compiled programs."""

    def __call__(self, program: Program, *arguments: Array) -> Arrays: ...

    def __hash__(self) -> int: ...

    def result_types(self, dtype: np.dtype) -> tuple[np.dtype, ...]:
        """The types of the results, for a first argument of this type."""

    @property
    def weight(self) -> int:
        """The cost of one element, as a factor on the batch size when deciding whether a batch is small."""

    @property
    def needs_rows(self) -> bool:
        """Whether the kernel must get the whole batch on a CPU too."""
