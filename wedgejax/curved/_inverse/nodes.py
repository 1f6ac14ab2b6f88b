"""The nodes at which the inverse problem is solved on a panel, and series through them.

They are Radau's, which include the panel's end. The equation is of the first kind, and with these nodes an
error on one panel dies out on the next.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import times_table
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import TERMS, basis

NODES = np.append((np.sort(legendre.legroots([0] * (TERMS - 1) + [-1, 1]).real)[:-1] + 1) / 2, 1)
FROM_NODES = np.linalg.inv(basis(NODES))


@hurried_jit
def times(panels: Panel) -> Array:
    """The times of the nodes, as (panel, node)."""
    inside = panels.as_columns().time(NODES.astype(panels.end.dtype))
    return jnp.where(inside < panels.end[:, None], inside, panels.end[:, None])


def at_starts(values: Array, first: Array | float) -> Array:
    """From values of the shape (..., panel, node), those at each panel's start."""
    is_first = np.arange(values.shape[-2]) == 0
    return jnp.where(is_first, jnp.asarray(first, values.dtype)[..., None], jnp.roll(values[..., -1], 1, -1))


def joined(starts: Array, values: Array, first: int = 0) -> Array:
    """The series that has these values at s = 0, and at the nodes from the index `first` on."""
    points = np.append(0, NODES[first:])
    level = lax.stop_gradient(values[..., -1:])  # see `_polynomials.through`
    known = jnp.concatenate([starts[..., None], values[..., first:]], -1) - level
    series = times_table(known, np.linalg.inv(basis(points, len(points))))
    return series + level * np.eye(1, len(points), dtype=values.dtype)[0]
