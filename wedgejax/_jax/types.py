"""What JAX knows of an array besides its shape: whether it is traced, and where it lies."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AbstractMesh, PartitionSpec

NO_MESH = AbstractMesh((), ())

# A context in which operations run eagerly. `jax.ensure_compile_time_eval` will not do: it also folds the
# constants inside any jitted function that is called, and fetches them from the device, which a transfer
# guard forbids.
outside_any_trace = jax.core.eval_context

with outside_any_trace():
    _NO_TRACE = get_opaque_trace_state()


def is_outside_any_trace() -> bool:
    return get_opaque_trace_state() == _NO_TRACE


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_known(tree: Any) -> bool:
    """Whether Python can branch on the tree's values, as it can under `grad` but not `jit` or `vmap`."""
    return all(not is_traced(x) or x.to_concrete_value() is not None for x in jax.tree.leaves(tree))


def any_traced(tree: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree)))


def held(tree: Any) -> Any:
    """The tree without derivatives. Unlike `stop_gradient` it leaves NumPy's arrays as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def is_on_mesh(value: Any) -> bool:
    return isinstance(value, Array) and not jax.typeof(value).sharding.mesh.empty


def is_on_explicit_mesh(x: Array) -> bool:
    return bool(jax.typeof(x).sharding.mesh.explicit_axes)


def is_on_host(value: Any) -> bool:
    """Whether NumPy can read the value without a transfer: it is no JAX array, or lies on one CPU."""
    if not isinstance(value, Array):
        return True
    if is_traced(value) or len(value.sharding.device_set) > 1 or not value.is_fully_addressable:
        return False
    device: Any = next(iter(value.sharding.device_set))
    return device.platform == "cpu"


def home_of(arrays: Sequence[Any]) -> Any:
    """The one device on which JAX would compute with these concrete arrays, or None if a mesh is involved."""
    placements = {x.sharding for x in arrays if isinstance(x, Array) and x.committed}
    if not jax.sharding.get_abstract_mesh().empty or len(placements) > 1:
        return None
    if placements:
        (placement,) = placements
        is_single = len(placement.device_set) == 1 and not isinstance(placement, jax.NamedSharding)
        return next(iter(placement.device_set)) if is_single else None
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def varies_over(x: Array) -> frozenset[Any]:
    """The axes of a `shard_map` along which JAX takes the array to differ."""
    return jax.typeof(x).manual_axis_type.varying


def varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, each typed as varying along every axis of a `shard_map` along which any does."""
    axes = frozenset().union(*map(varies_over, arrays))
    return [jax.lax.pcast(x, tuple(axes - varies_over(x)), to="varying") if axes else x for x in arrays]


def as_loop_state(tree: Any) -> Any:
    """The tree, with the sharding types that it will have after a loop iteration that mixes its leaves.

    JAX requires a loop's state to keep its type. It rejects a state that starts as a constant and then comes
    to vary across devices, or to lie on an explicit mesh.
    """
    leaves, structure = jax.tree.flatten(tree)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        leaves = jax.reshard(leaves, PartitionSpec())
    return jax.tree.unflatten(structure, varying_alike(leaves))


def split_over(x: Array) -> set[Any]:
    """The explicit mesh axes along which the array is split."""
    return set(jax.tree.leaves([*jax.typeof(x).sharding.spec])) if isinstance(x, Array) else set()


def unsplit(x: Any) -> Any:
    """The array, replicated on every device of its explicit mesh."""
    return jax.reshard(x, jax.typeof(x).sharding.update(spec=PartitionSpec())) if split_over(x) else x


def has_typed_layout(x: Array) -> bool:
    """Whether JAX checks where the array lies, as it does on explicit axes and inside `shard_map`."""
    return is_on_explicit_mesh(x) or bool(varies_over(x))


def is_traced_float(x: Any) -> bool:
    """Whether x may be differentiated, now or by a transformation further out."""
    return is_traced(x) and bool(jnp.issubdtype(x.dtype, jnp.floating))
