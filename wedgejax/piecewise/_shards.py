"""Run the corridors' code on each device's shard of a batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._engine import shards
from wedgejax._engine.problems import one_problem
from wedgejax._engine.terms import types_of
from wedgejax._jax.rules import Partial
from wedgejax._jax.types import NO_MESH, has_typed_layout, varying_alike
from wedgejax.piecewise._inputs import Named

_Result = TypeVar("_Result")


def in_shards(
    function: Callable[[Named], _Result], arrays: dict[str, Any], own_axes: dict[str, int]
) -> _Result:
    """function(arrays), where `own_axes` counts the last axes of each that are no part of the batch."""
    local = functools.partial(_without_layouts, Partial(_by_name, function, tuple(arrays)))
    ranks = [max(x.ndim - own_axes[name], 0) for name, x in arrays.items()]
    layout = shards.known_layout([*arrays.values()], ranks)
    if layout is None or not any(layout.spec):
        return local(*arrays.values())
    return shards.on_each_shard(local, layout, [*arrays.values()], ranks)


def _by_name(function: Callable[[Named], _Result], names: tuple[str, ...], *arrays: Array) -> _Result:
    return function(dict(zip(names, arrays, strict=True)))


def _without_layouts(function: Callable[..., _Result], *arrays: Array) -> _Result:
    """function(*arrays). If the arrays' types carry a sharding, it is kept opaque until JAX lowers it.

    JAX would otherwise require a sharding for every loop, gather and constant in the function.
    """
    if not any(map(has_typed_layout, arrays)):
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(NO_MESH):
        shapes = jax.eval_shape(function, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays))
    types, structure = jax.tree.flatten(shapes)
    arguments = varying_alike([*map(jnp.asarray, arrays)])
    results = one_problem(Partial(_leaves_of, function), types_of(types), *arguments)
    return jax.tree.unflatten(structure, results)


def _leaves_of(function: Callable[..., Any], *arrays: Array) -> list[Array]:
    return jax.tree.leaves(function(*arrays))
