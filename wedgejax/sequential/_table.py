"""A function of the score at one look, on as many quadrature nodes as the next step needs.

The methods in `piecewise` are not used here. They need all their bounds in advance, whereas a design must
solve for each bound before it can take the next step. They also take far longer to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import Numbers, is_hidden
from wedgejax._engine.summation import sum_over
from wedgejax._numerics.floats import row_of, spoilt
from wedgejax._numerics.special import gauss_legendre, legendre_budget

NODES = 32  # Gauss–Legendre nodes in each piece
# The greatest width of a piece, in standard deviations of the narrowest Gaussian in the integrand.
WIDTH = int((2 * legendre_budget(NODES)) ** 0.5)
ROOM = 192  # the most pieces in a table, unless `room_for` asks for more
_MOST_ROOM = 16 * ROOM


def room_for(fractions: Numbers, is_predicted: bool = False) -> int:
    """The number of pieces to allocate for each table.

    Unused pieces cost time too, so only designs with very early or very close looks get more than `ROOM`. The
    estimate assumes that a z bound at the fraction t is within 6/√t, as it nearly always is, and that the
    paths reach 9 standard deviations further. `is_predicted` is for predictive power, whose change of time
    brings the later looks closer together.
    """
    if is_hidden(fractions) or fractions.shape[-1] == 1:
        return ROOM
    t = np.asarray(jax.device_get(fractions), float)
    lengths = np.diff(t, prepend=0) * (t[..., :1] if is_predicted else 1)
    lengths = np.where(lengths > 0, lengths, np.inf)  # the last look may be repeated
    spans = 18 * np.sqrt(t[..., :-1]) + 12
    needed = np.nan_to_num(spans * np.sqrt(1 / lengths[..., :-1] + 1 / lengths[..., 1:]) / WIDTH).max(
        initial=0
    )
    return next((room for room in (ROOM, 4 * ROOM) if needed <= room), _MOST_ROOM)


class Table(NamedTuple):
    """A function at Gauss-Legendre nodes on equal pieces, times the nodes' weights."""

    low: Array  # (): the lower end of the first piece
    width: Array  # (): the width of each piece
    pieces: Array  # (): the number of pieces in use
    values: Array  # (rows, NODES): one row for each piece, and usually unused rows too
    first: Array  # (): the row of `values` that holds the first piece

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], low: Array, high: Array, curvature: Array, room: int = ROOM
    ) -> "Table":
        """The table of `function` from `low` to `high`; NaN if it would need more than `room` pieces.

        The pieces are narrow enough for integrands whose logs have at most this `curvature`.
        """
        needed = jnp.ceil(lax.stop_gradient((high - low) * jnp.sqrt(curvature) / WIDTH))
        fits = needed <= room
        pieces = jnp.where(needed <= 0, 0, jnp.where(fits, needed, 1))
        width = spoilt(~fits, (high - low) / jnp.maximum(pieces, 1))
        empty = cls(low, width, pieces.astype(np.int32), jnp.zeros((room, NODES), low.dtype), jnp.int32(0))

        def one_piece(piece: Array) -> Array:
            values = function(empty.nodes(piece)) * width * gauss_legendre(NODES)[1].astype(low.dtype)
            return lax.dynamic_update_index_in_dim(jnp.zeros_like(empty.values), values, piece, 0)

        return empty._replace(values=sum_over(one_piece, empty.pieces))

    @classmethod
    def point(cls, mass: Array, room: int = ROOM) -> "Table":
        """The table of a point mass at 0."""
        values = jnp.broadcast_to(mass * gauss_legendre(NODES)[1].astype(mass.dtype), (room, NODES))
        return cls(jnp.zeros_like(mass), jnp.zeros_like(mass), jnp.int32(1), values, jnp.int32(0))

    def within(self, low: Array, high: Array) -> "Table":
        """The table with only the pieces that overlap [low, high]. A point mass is kept whole."""
        count = self.pieces.astype(low.dtype)
        first = jnp.where(self.width > 0, jnp.clip(jnp.floor((low - self.low) / self.width), 0, count), 0)
        end = jnp.where(self.width > 0, jnp.clip(jnp.ceil((high - self.low) / self.width), 0, count), count)
        pieces, row = (end - first).astype(np.int32), self.first + first.astype(np.int32)
        return Table(self.low + first * self.width, self.width, pieces, self.values, row)

    def nodes(self, piece: Array) -> Array:
        """The places of the nodes in the piece with this index."""
        dtype = self.low.dtype
        return self.low + self.width * (piece.astype(dtype) + gauss_legendre(NODES)[0].astype(dtype))

    def integrate(self, kernel: Callable[[Array], Array]) -> Array:
        """∫ function(x)·kernel(x) dx. The kernel may add a last axis."""

        def one_piece(piece: Array) -> Array:
            return jnp.matmul(
                row_of(self.values, self.first + piece), kernel(self.nodes(piece)), precision="highest"
            )

        return sum_over(one_piece, self.pieces)
