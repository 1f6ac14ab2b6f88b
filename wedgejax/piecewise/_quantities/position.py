"""The chance that a path is still inside, and between two positions."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._formulas.wedge import in_units_of
from wedgejax._numerics.floats import at_least, at_most
from wedgejax.piecewise import _kernels
from wedgejax.piecewise._corridor import Span
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._quantities.base import Course, Question
from wedgejax.piecewise._quantities.knots import cut_short
from wedgejax.piecewise._result import Result


def _answer(course: Course, asked: Named, is_wanted: Array) -> Result:
    """The mass between the limits at the last knot, as the corridor has been cut short at the time asked."""
    given = course.given
    last = jnp.full(is_wanted.shape, len(course.corridor.time) - 1, np.int32)
    integrate = course.follow(last, is_wanted)

    def one(knot: Array, low: Array, high: Array, is_wanted: Array) -> Result:
        segment = course.segment(knot)
        low, high = (in_units_of(given["sigma"], x - given["x0"]) - segment.source.shift for x in (low, high))
        span = Span(at_least(low, segment.kept.low), at_most(high, segment.kept.high))
        holds_any = jnp.where(segment.time == 0, (span.low < 0) & (span.high >= 0), span.width > 0)
        return integrate(knot, _kernels.mass(segment, span, is_wanted & segment.is_open & holds_any))

    low, high = (jnp.broadcast_to(asked[name], is_wanted.shape) for name in ("low", "high"))
    return course.for_each(one, last, low, high, is_wanted)


POSITION_PROBABILITY = Question(_answer, new_knot="t", with_knot=cut_short)
