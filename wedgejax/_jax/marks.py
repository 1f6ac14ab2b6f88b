"""Have XLA compile a piece of a program for the CPU as one function.

By default XLA compiles a separate function for every few operations, at about 20 ms each, and a kernel has
hundreds. It also runs each iteration of a loop through its scheduler, at about a microsecond. For small loops
XLA avoids both costs by wrapping the loop in a call with a private attribute. This module puts the same
attribute, the mark, on our own calls.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from wedgejax._jax.versions import NEEDS_CALL_MARK

# A marked function cannot call any outside code, not even to print, so debugging turns the mark off. The
# variable is read only once, because compiled programs are cached.
IS_DEBUGGING = os.environ.get("WEDGEJAX_DEBUG", "0") not in ("", "0")
FEW_ENOUGH = 4000  # the most elements in a `sum` or a `max` that XLA does not hand to a library

_Result = TypeVar("_Result")


def as_one_function(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """function(*arguments), which a CPU gets as one piece of machine code, loops and branches included.

    It must not need a library: no scatter, sort or linear algebra, and no reduction of more than
    `FEW_ENOUGH` elements. `weighted_sum` does without one.
    """
    if IS_DEBUGGING:
        return function(*arguments)
    # The compiler aborts if a marked function has an unused parameter. So the function also returns its
    # arguments. A barrier hides which of them are constants, or XLA would move those inside the function and
    # leave their parameters unused.
    call = jax.jit(lambda *arguments: (function(*arguments), arguments))

    def hidden(*arguments: Any) -> _Result:
        return call(*lax.optimization_barrier(arguments))[0]

    def marked(*arguments: Any) -> _Result:
        (first, *others), structure = jax.tree.flatten(hidden(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")  # marks the call
        return jax.tree.unflatten(structure, [first, *others])

    if not NEEDS_CALL_MARK:
        return hidden(*arguments)
    # A GPU's compiler obeys `inlineable` too, and would fuse nothing across the call.
    return lax.platform_dependent(*arguments, cpu=marked, default=hidden)


def has_a_long_sum(jaxpr: Any) -> bool:
    """Whether a trace reduces more than `FEW_ENOUGH` floats at once, which bars it from `as_one_function`."""

    def is_long(equation: Any) -> bool:
        is_sum = equation.primitive.name.startswith(("reduce_", "dot_general"))
        sizes = [x.aval.size for x in equation.invars if is_sum and x.aval.dtype.kind == "f"]
        is_own = any(not isinstance(size, int) or size > FEW_ENOUGH for size in sizes)
        return is_own or any(map(has_a_long_sum, jaxprs_in_params(equation.params)))

    return any(map(is_long, jaxpr.eqns))
