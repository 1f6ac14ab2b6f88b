"""Compile a small program of our own with less optimisation, without changing the user's XLA flags."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from wedgejax._jax.marks import IS_DEBUGGING
from wedgejax._jax.types import any_traced, home_of, is_outside_any_trace
from wedgejax._jax.versions import HAS_OLD_EMITTERS

SMALL = 10_000  # The total size of the arguments up to which unoptimised code runs in about a millisecond.

_OPTIONS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if HAS_OLD_EMITTERS:
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def _is_hurried(arguments: Any, small: int) -> bool:
    """Whether this is a plain call on a CPU, with no more than `small` elements."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array | np.ndarray)]
    if not is_outside_any_trace() or any_traced(arrays) or sum(x.size for x in arrays) > small:
        return False
    home = home_of(arrays)
    return home is not None and home.platform == "cpu"


def hurried_jit(
    function: Callable[_Parameters, _Result], level: int = 0, small: int = SMALL, **options: Any
) -> Callable[_Parameters, _Result]:
    """`jax.jit` with these options, but with less optimisation for a plain call on a few numbers on a CPU.

    `level` is XLA's backend optimisation level. Level 0 compiles in two fifths of the usual time, but its
    loops take five times as long to run. Level 1 compiles in three quarters of the time, and runs about as
    fast as usual. Only an outermost `jit` may set the level, so a traced call uses the usual one. So does
    a call whose arguments have more than `small` elements in all.
    """
    usual = jax.jit(function, **options)
    compiler_options = _OPTIONS | {"xla_backend_optimization_level": level}
    hurried = jax.jit(function, compiler_options=compiler_options, **options)

    @functools.wraps(function)
    def call(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        program = hurried if _is_hurried((arguments, keywords), small) else usual
        # Under `disable_jit` each of thousands of operations would be compiled by itself, for minutes in all.
        with jax.disable_jit(IS_DEBUGGING and jax.config.jax_disable_jit):  # type: ignore[attr-defined]
            return program(*arguments, **keywords)

    return call
