"""The first part of a segment as a wedge, so that the library's formulas for a wedge apply to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._formulas.wedge import Lines
from wedgejax.piecewise._corridor import Segment, Span
from wedgejax.piecewise._kernels import ABSENT
from wedgejax.piecewise._nodes import Nodes


class FirstPart(NamedTuple):
    """A segment from its start, for a given length."""

    has_line: Span  # (): whether each line is present
    slope: Span  # (): the lines' slopes
    length: Array  # (): the duration, in the corridor's time

    @classmethod
    def of(cls, segment: Segment, elapsed: Array) -> "FirstPart":
        return cls(segment.has_line, segment.slope, elapsed)

    def seen_from(self, nodes: Nodes) -> Lines:
        """The wedge for a path that starts at each node."""
        gaps = nodes.along(nodes.gap(0), nodes.gap(1))
        # An absent line gets a large finite gap. An infinite one, divided by the standard deviation of a
        # short time, would overflow in a derivative.
        far = lax.stop_gradient(ABSENT * jnp.sqrt(self.length) + abs(self.slope.width) * self.length)
        below, above = (
            jnp.where(has, gap, jnp.where(far > 0, far, 1))
            for has, gap in zip(self.has_line, gaps, strict=True)
        )
        return Lines(-self.slope.low, below, self.slope.high, above, self.length)


def receding_speeds(segment: Segment) -> Span:
    """How fast each line moves away from the paths, or 0 if it does not."""
    return Span(jnp.maximum(-segment.slope.low, 0), jnp.maximum(segment.slope.high, 0))
