"""Have XLA compile a piece of a program for the CPU as one function.

Left to itself it makes a separate function of every few operations, at about 20 ms each, and a kernel has
hundreds. It also runs each turn of a loop through its scheduler, at about a microsecond. For small loops it
avoids both of its own accord, by a private mark on a call. The same mark serves here.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from wedgejax._jax.versions import NEEDS_CALL_MARK

# A marked function cannot call out of itself, not even to print. Programs are cached, so this is read once.
IS_DEBUGGING = os.environ.get("WEDGEJAX_DEBUG", "0") not in ("", "0")
FEW_ENOUGH = 4000  # elements in a `sum` or a `max`, for XLA not to hand it to a library

_Result = TypeVar("_Result")


def as_one_function(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """function(*arguments), which a CPU gets as one piece of machine code, loops and branches included.

    It must not need a library: no scatter, sort or linear algebra, and no reduction of more than
    `FEW_ENOUGH` elements. `weighted_sum` does without one.
    """
    if IS_DEBUGGING:
        return function(*arguments)
    # The compiler aborts if such a function has a parameter that it does not use. So the arguments are passed
    # back out, and a barrier hides which of them are constants, as those would be moved inside.
    call = jax.jit(lambda *arguments: (function(*arguments), arguments))

    def hidden(*arguments: Any) -> _Result:
        return call(*lax.optimization_barrier(arguments))[0]

    def marked(*arguments: Any) -> _Result:
        (first, *others), structure = jax.tree.flatten(hidden(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")  # lands on the call
        return jax.tree.unflatten(structure, [first, *others])

    if not NEEDS_CALL_MARK:
        return hidden(*arguments)
    # A GPU's compiler obeys `inlineable` too, and would fuse nothing across the call.
    return lax.platform_dependent(*arguments, cpu=marked, default=hidden)
