"""`Boundaries`, the result of `invert`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real, broadcast_shape, promote
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._jax.switches import with_breaks
from wedgejax._numerics.floats import spoilt
from wedgejax.curved._inputs import require_within
from wedgejax.curved._inverse.pieces import Pieces, position
from wedgejax.curved._loops import ANY_LAW, in_blocks
from wedgejax.curved._panels import Panel, is_late


@functools.partial(hurried_jit, level=1, small=ANY_LAW, static_argnums=0)
def _positions(side: int, boundaries: "Boundaries", t: Array) -> Array:
    error = boundaries.error
    arrays = {name: x.reshape(error.size, *x.shape[error.ndim :]) for name, x in boundaries._arrays.items()}
    is_refused, used = arrays.pop("is_refused"), arrays.pop("used")
    panels = Panel(*map(arrays.pop, Panel._fields))
    pieces, horizons = Pieces(panels, **arrays), boundaries.horizon.ravel()

    def at(row: Array, t: Array) -> Array:
        is_bad = is_refused[row] | jnp.isnan(t) | is_late(t, horizons[row])
        return spoilt(is_bad, position(pieces, used, side, row, t))

    def of_one(row: Array, t: Array) -> Array:
        return with_breaks(at, t, panels.breaks[row])(row, t)

    rows = np.arange(error.size, dtype=np.int32).reshape(error.shape)
    return in_blocks(of_one, jnp.asarray(rows), t.astype(error.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Boundaries:
    """What `invert` has found. Its methods `lower` and `upper` can be given straight to `solve`.

    It is a pytree. If it comes from `jax.vmap`, its batch axes broadcast with the times.

    Attributes:
        horizon: The `t` of `invert`.
        error: An estimate of the largest miss of a wanted probability; NaN for bad input that was traced.
    """

    horizon: Array
    error: Array
    # By name, so that a pickle does not depend on the private classes.
    _arrays: dict[str, Array] = dataclasses.field(repr=False)

    @shielded
    def _at(self, side: int, t: Real) -> Array:
        time: Any = promote({"t": t})[0]["t"]
        broadcast_shape({"the boundaries": self.error.shape, "t": time.shape})
        require_within(time, self.horizon, "t", "the boundaries", "invert")
        return _positions(side, self, time)

    def lower(self, t: Real) -> Array:
        """The position of the lower boundary at each time up to the horizon; -inf if there is none."""
        return self._at(0, t)

    def upper(self, t: Real) -> Array:
        """The position of the upper boundary at each time up to the horizon; inf if there is none."""
        return self._at(1, t)


def boundaries_of(pieces: Pieces, used: Array, horizon: Array, error: Array, is_refused: Array) -> Boundaries:
    arrays = pieces._asdict()
    return Boundaries(
        horizon, error, arrays.pop("panels")._asdict() | arrays | {"used": used, "is_refused": is_refused}
    )
