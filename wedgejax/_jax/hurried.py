"""Compile a small program of our own with less optimisation, without changing the user's XLA flags."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from wedgejax._jax.marks import IS_DEBUGGING
from wedgejax._jax.types import is_on_host, is_outside_any_trace
from wedgejax._jax.versions import HAS_OLD_EMITTERS

SMALL = 10_000  # The total size of the arguments up to which unoptimised code runs in about a millisecond.

_OPTIONS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
if HAS_OLD_EMITTERS:
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def _runs_on_a_cpu(arrays: list[Any]) -> bool:
    """Whether a program on these arrays runs on a CPU. If all are NumPy's, the default device decides."""
    if any(isinstance(x, jax.Array) for x in arrays):
        return all(map(is_on_host, arrays))
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (jax.default_backend() if device is None else getattr(device, "platform", device)) == "cpu"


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
        leaves = [x for x in jax.tree.leaves((arguments, keywords)) if isinstance(x, jax.Array | np.ndarray)]
        is_small = _runs_on_a_cpu(leaves) and sum(x.size for x in leaves) <= small
        # Under `disable_jit` each of thousands of operations would be compiled by itself, for minutes in all.
        with jax.disable_jit(IS_DEBUGGING and jax.config.jax_disable_jit):  # type: ignore[attr-defined]
            return (hurried if is_small and is_outside_any_trace() else usual)(*arguments, **keywords)

    return call
