"""The chance that a path is still inside."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._choice import either_side
from wedgejax._numerics.floats import at_least
from wedgejax._numerics.special import Scaled
from wedgejax.piecewise import _kernels
from wedgejax.piecewise._corridor import Segment, Span
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._integral import Integral, Outline
from wedgejax.piecewise._nodes import Nodes
from wedgejax.piecewise._quantities.base import Course, Question
from wedgejax.piecewise._quantities.wedges import FirstPart, receding_speeds
from wedgejax.piecewise._result import Result


def _answer(course: Course, asked: Named, is_wanted: Array) -> Result:
    last = jnp.full(is_wanted.shape, len(course.corridor.time) - 1, np.int32)
    t = course.times(asked, is_wanted)
    knot = course.locate(t, after_cuts=True) if "t" in asked else last
    integrate = course.follow(knot, is_wanted)

    def one(knot: Array, t: Array, is_wanted: Array) -> Result:
        segment = course.segment(knot)
        is_wanted &= segment.is_open
        if course.is_continuous and "t" in asked:
            return integrate(knot, _staying(segment, segment.elapsed_at(t), is_wanted))
        return integrate(knot, _kernels.mass(segment, segment.kept, is_wanted))

    result = course.for_each(one, knot, at_least(t, 0), is_wanted)
    is_certain = (t < 0) | (t == 0) & course.corridor.is_open[knot]
    return Result(jnp.where(is_certain, 0, result.log), result.error)


def _staying(segment: Segment, elapsed: Array, is_wanted: Array) -> Integral:
    """The integral for the chance to stay inside for so long after the knot."""
    ends = segment.lines_after(elapsed)
    has_line = segment.has_line
    is_later = elapsed > 0
    is_wanted &= ~(has_line.low & has_line.high & (ends.width <= 0))
    plateau = Span(jnp.where(has_line.low, ends.low, -jnp.inf), jnp.where(has_line.high, ends.high, jnp.inf))
    curvature = jnp.where(is_later, 1 / elapsed, 0)
    outline = Outline(plateau, curvature, jnp.zeros_like(elapsed))
    rates = Span(*(2 * x for x in receding_speeds(segment)))
    wedge = FirstPart.of(segment, elapsed)
    return _kernels.event(segment, is_wanted, _survival, wedge, outline, rates, is_two_sided=True)


def _survival(nodes: Nodes, wedge: FirstPart) -> Scaled:
    """The kernel of `_staying`: the survival in the wedge from each node."""
    return Scaled(either_side.log_survival(wedge.seen_from(nodes)), jnp.ones_like(nodes.anchor))


SURVIVAL = Question(_answer)
