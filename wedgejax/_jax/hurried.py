"""Compile a small program of our own in a hurry, without touching the user's flags."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from wedgejax._jax.types import is_on_host
from wedgejax._jax.versions import HAS_OLD_EMITTERS

SMALL = 10_000  # numbers in all the arguments, up to which unoptimised code runs in about a millisecond

_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}
if HAS_OLD_EMITTERS:
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def hurried_jit(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """`jax.jit`, with less optimisation for a plain call on a few numbers on a CPU.

    Only an outermost `jit` may have options. So inside another, some argument must be traced.
    """
    usual, hurried = jax.jit(function), jax.jit(function, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        leaves = jax.tree.leaves((arguments, keywords))
        is_small = all(map(is_on_host, leaves)) and sum(map(np.size, leaves)) <= SMALL
        return (hurried if is_small else usual)(*arguments, **keywords)

    return call
