"""Match what a user gives for each leaf of a pytree, such as targets or bounds, to that pytree."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Numbers, as_real
from wedgejax._jax.types import unsplit


def leaves_like(name: str, given: Any, like: Any, whose: str) -> list[Numbers]:
    """One array from `given` for each leaf of the pytree `like`.

    A single number in `given` is repeated for every leaf of the matching subtree. Any sequence or array may
    stand for a list or a tuple. An error message calls the two trees `name` and `whose`.
    """
    count = len(jax.tree.leaves(like))
    if not count:
        return []
    is_number = isinstance(given, int | float) or getattr(given, "shape", None) == ()
    is_keyed = isinstance(given, Mapping | Set)
    if is_number or (jax.tree_util.all_leaves([like]) and not is_keyed):
        return [as_real(name, given)] * count

    structure: Any
    children, structure = jax.tree.flatten(like, is_leaf=lambda node: node is not like)
    if type(like) in (list, tuple) and isinstance(given, Iterable) and not is_keyed:
        given = type(like)(given)
    try:
        parts = structure.flatten_up_to(given)
    except (TypeError, ValueError):
        parts = None
    if parts is None or jax.tree_util.all_leaves([like]):
        raise ValueError(f"{name} must have the structure of {whose}, {jax.tree.structure(like)}")
    pairs = zip(parts, children, strict=True)
    return [x for part, child in pairs for x in leaves_like(name, part, child, whose)]


def flatten(name: str, parts: list[Numbers], shapes: list[tuple[int, ...]], whose: str, dtype: Any) -> Array:
    """One vector of the parts, each broadcast to its shape. It is a NumPy array if all the parts are."""
    library: Any = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    flat = []
    for part, shape in zip(parts, shapes, strict=True):
        try:
            whole = np.broadcast_shapes(part.shape, shape)
            flat.append(library.broadcast_to(unsplit(part), whole).reshape(math.prod(shape)).astype(dtype))
        except (TypeError, ValueError):
            raise ValueError(f"{name} has shape {part.shape}, but {whose} has shape {shape}") from None
    return library.concatenate(flat)
