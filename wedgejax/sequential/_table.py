"""A function of the score at one look, on as many quadrature nodes as the next step needs.

A design solves for each bound before it can take the next step. The corridors' methods need all their bounds
in advance, and take far longer to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._numerics.floats import row_of, spoilt
from wedgejax._numerics.special import gauss_legendre, legendre_budget

NODES = 32  # in a piece
WIDTH = int((2 * legendre_budget(NODES)) ** 0.5)  # of a piece, in deviations of the narrowest Gaussian
PIECES = 192  # the most in a table


class Table(NamedTuple):
    """A function at Gauss-Legendre nodes on equal pieces, times the nodes' weights."""

    low: Array
    width: Array  # of a piece
    pieces: Array  # how many are in use
    values: Array  # (piece, node)

    @classmethod
    def of(cls, function: Callable[[Array], Array], low: Array, high: Array, curvature: Array) -> "Table":
        """The table for integrands whose logs have at most this curvature; NaN if it has too few pieces."""
        needed = jnp.ceil(lax.stop_gradient((high - low) * jnp.sqrt(curvature) / WIDTH))
        fits = needed <= PIECES
        pieces = jnp.where(needed <= 0, 0, jnp.where(fits, needed, 1))
        width = spoilt(~fits, (high - low) / jnp.maximum(pieces, 1))
        empty = cls(low, width, pieces.astype(np.int32), jnp.zeros((PIECES, NODES), low.dtype))

        def one_piece(piece: Array) -> Array:
            values = function(empty.nodes(piece)) * width * gauss_legendre(NODES)[1].astype(low.dtype)
            return lax.dynamic_update_index_in_dim(jnp.zeros_like(empty.values), values, piece, 0)

        return empty._replace(values=sum_over(one_piece, empty.pieces))

    @classmethod
    def point(cls, mass: Array) -> "Table":
        """All of this mass at 0."""
        values = jnp.broadcast_to(mass * gauss_legendre(NODES)[1].astype(mass.dtype), (PIECES, NODES))
        return cls(jnp.zeros_like(mass), jnp.zeros_like(mass), jnp.int32(1), values)

    def nodes(self, piece: Array) -> Array:
        """The places of the nodes in the piece with this index."""
        dtype = self.low.dtype
        return self.low + self.width * (piece.astype(dtype) + gauss_legendre(NODES)[0].astype(dtype))

    def integrate(self, kernel: Callable[[Array], Array]) -> Array:
        """∫ function(x)·kernel(x) dx. The kernel may add a last axis."""

        def one_piece(piece: Array) -> Array:
            return jnp.matmul(row_of(self.values, piece), kernel(self.nodes(piece)), precision="highest")

        return sum_over(one_piece, self.pieces)
