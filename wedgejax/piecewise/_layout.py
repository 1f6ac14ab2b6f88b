"""Rearrange broadcast arguments into one row for each corridor, with all the questions about it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax.piecewise._inputs import ALONG, PER_SEGMENT, Named

_OF_CORRIDOR = *ALONG, "x0", "sigma", "new_knot"


class Layout(NamedTuple):
    """A result's axes, divided into those along which the corridor varies and those along which it does not.

    Along the latter only the question varies, such as the time `t`.
    """

    shape: tuple[int, ...]
    batch: tuple[int, ...]  # the shape, with 1 on the axes that have only questions
    parts: int = 1  # the rows over which each corridor's questions are spread

    @classmethod
    def of(cls, shape: tuple[int, ...], arrays: Named) -> "Layout":
        shapes = [_batch_shape(name, x) for name, x in arrays.items() if name in _OF_CORRIDOR]
        return cls(shape, jnp.broadcast_shapes((1,) * len(shape), *shapes))

    @property
    def corridors(self) -> int:
        return math.prod(self.batch)

    @property
    def questions(self) -> int:
        """How many questions there are about each corridor."""
        return math.prod(length for length, own in zip(self.shape, self.batch, strict=True) if own == 1)

    @property
    def in_a_row(self) -> int:
        """How many questions a row holds."""
        return (self.questions + self.parts - 1) // self.parts

    @property
    def _order(self) -> list[int]:
        """The result's axes, with those of the corridors before those that have only questions."""
        return sorted(range(len(self.shape)), key=lambda axis: self.batch[axis] == 1)

    def rows(self, arrays: Named) -> Named:
        """Each array with `parts` rows for each corridor, or with a single row if it is the same for all."""
        knots = arrays["times"].shape[-1]
        rows = {}
        for name, x in arrays.items():
            is_shared = math.prod(_batch_shape(name, x)) == 1
            if name not in _OF_CORRIDOR:
                rows[name] = x.reshape(1, 1) if is_shared else self._to_rows(x)
                continue
            own = (knots - (name in PER_SEGMENT),) if name in ALONG else ()
            batch = (1,) * len(self.batch) if is_shared else self.batch
            rows[name] = jnp.broadcast_to(x, batch + own).reshape(math.prod(batch), *own)
        return rows if self.parts == 1 else {name: self._in_parts(name, x) for name, x in rows.items()}

    def _in_parts(self, name: str, rows: Array) -> Array:
        """One argument's rows, with each corridor's spread over `parts` of them."""
        if name in _OF_CORRIDOR or rows.shape == (1, 1):
            return rows if rows.shape[0] == 1 else jnp.repeat(rows, self.parts, 0)
        spare = self.parts * self.in_a_row - self.questions
        return jnp.pad(rows, ((0, 0), (0, spare)), "edge").reshape(-1, self.in_a_row)

    def _to_rows(self, x: Array) -> Array:
        """An argument of the questions, as (corridor, question)."""
        return jnp.broadcast_to(x, self.shape).transpose(self._order).reshape(self.corridors, self.questions)

    def from_rows(self, rows: Array) -> Array:
        """The result, from the answers in each row."""
        rows = rows.reshape(self.corridors, self.parts * self.in_a_row)[:, : self.questions]
        return rows.reshape([self.shape[axis] for axis in self._order]).transpose(np.argsort(self._order))


def separate(row: Named) -> tuple[Named, Named]:
    """The arguments that make the corridor, and those that are asked about it."""
    given = {name: x for name, x in row.items() if name in _OF_CORRIDOR}
    return given, {name: x for name, x in row.items() if name not in given}


def _batch_shape(name: str, x: Array) -> tuple[int, ...]:
    return x.shape[:-1] if name in ALONG else x.shape
