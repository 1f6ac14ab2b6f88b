"""Run a function on each device's shard of a batch, where the arrays' types tell how the batch is split.

The devices then exchange no data, and each CPU device gets the same fast program as a single CPU would. If
the types do not give the layout, XLA's partitioner splits the program from `rows` instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from wedgejax._jax.types import is_on_mesh
from wedgejax._numerics.floats import add_up


def alike(arrays: Sequence[Array]) -> Sequence[Array]:
    """The arrays, broadcast to one shape and one layout if any lies on a mesh."""
    if not any(map(is_on_mesh, arrays)):
        return arrays
    shapes_and_layouts = {jax.typeof(x).update(dtype=bool) for x in arrays}
    return arrays if len(shapes_and_layouts) == 1 else _broadcast(arrays)


@jax.jit
def _broadcast(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, each with the shape and the layout that JAX gives their sum."""
    whole = add_up(jnp.asarray(x, bool) for x in arrays)
    return [x * jnp.ones_like(whole, x.dtype) for x in arrays]


def known_layout(arrays: Sequence[Array], batch_ranks: Sequence[int]) -> NamedSharding | None:
    """How the batch is split over devices, or None if only the compiler will know.

    `batch_ranks` gives, for each array, the number of its leading axes that broadcast to the batch.
    """
    if not any(map(is_on_mesh, arrays)):
        return None
    # Only the type of this sum matters: JAX works out its layout.
    pairs = zip(arrays, batch_ranks, strict=True)
    batch = add_up(jnp.asarray(x, bool).any(range(rank, x.ndim)) for x, rank in pairs)
    layout = jax.typeof(batch).sharding
    mesh = layout.mesh
    if mesh.explicit_axes:
        return layout
    if mesh.are_all_axes_auto and len(mesh.shape) == batch.ndim == 1 and batch.size % mesh.size == 0:
        return layout.update(spec=PartitionSpec(mesh.axis_names))  # the only way to split such a batch
    return None


def on_each_shard(
    function: Callable[..., Any],
    layout: NamedSharding,
    arrays: Sequence[Array],
    batch_ranks: Sequence[int],
    repeat_over: Sequence[Any] = (),
) -> Any:
    """function(*arrays), for a batch of independent results that has this `known_layout`.

    It runs under `shard_map`, over the mesh axes that split the batch and those in `repeat_over`.
    """
    batch_rank = max(batch_ranks)
    axes = [*layout.spec, *[None] * batch_rank][:batch_rank]  # the mesh axis for each batch axis

    def spec_of(x: Array, rank: int) -> PartitionSpec:
        own = zip(x.shape[:rank], axes[len(axes) - rank :], strict=True)
        return PartitionSpec(*(None if size == 1 else axis for size, axis in own))

    specs = tuple(map(spec_of, arrays, batch_ranks))
    if layout.mesh.explicit_axes:
        arrays = jax.reshard([*arrays], [layout.update(spec=spec) for spec in specs])
    names = {*jax.tree.leaves(axes), *repeat_over}
    each = jax.shard_map(
        function, mesh=layout.mesh, in_specs=specs, out_specs=PartitionSpec(*axes), axis_names=names
    )
    return each(*arrays)
