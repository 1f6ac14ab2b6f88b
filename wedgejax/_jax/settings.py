"""The settings of JAX under which the library's own code runs."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax

from wedgejax._jax.types import is_traced

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def on_their_mesh(values: Iterable[Any], function: Callable[[], _Result]) -> _Result:
    """function(), with the explicit mesh of any traced value as the current one.

    `vmap` over an explicitly sharded axis would otherwise fail on constants. A traced value knows its mesh
    but not the devices, and such a mesh can only be entered under `jit`.
    """
    for mesh in (jax.typeof(x).sharding.mesh for x in values if is_traced(x)):
        if mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
            return jax.jit(functools.partial(_on_mesh, mesh, function))()
    return function()


def _on_mesh(mesh: jax.sharding.AbstractMesh, function: Callable[[], _Result]) -> _Result:
    with jax.sharding.use_abstract_mesh(mesh):
        return function()


def shielded(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """The function, run under the JAX settings that the library needs, whatever the user has set.

    Inside it, rank promotion is allowed, `jax_debug_nans` is off (NaN serves as a marker), and constants may
    be transferred to any device. The result is still checked for NaN if the user asked for that, and
    transfers to the host are still guarded.

    Every entry point needs this decorator: the public functions, and the rules that JAX calls after those
    have returned.
    """

    @functools.wraps(function)
    def inside(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        values = *arguments, *keywords.values()
        call = functools.partial(function, *arguments, **keywords)
        with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_device("allow"):
            if jax.numpy_rank_promotion.value == "allow" and not jax.debug_nans.value:
                return on_their_mesh(values, call)
            with jax.numpy_rank_promotion("allow"), jax.debug_nans(False):
                result = on_their_mesh(values, call)
        for leaf in jax.tree.leaves(result) if jax.debug_nans.value else ():
            if isinstance(leaf, jax.Array) and leaf.dtype.kind == "f":
                jax.lax.neg(leaf)  # `jax_debug_nans` checks only the result of an operation
        return result

    return inside
