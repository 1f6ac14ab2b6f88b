"""Build the `Integral`s that steps and questions need: the Gaussian, the kernel and its rough shape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._choice import density
from wedgejax._engine.branching import anywhere
from wedgejax._numerics.floats import add_up, at_least, either
from wedgejax._numerics.special import Scaled, rise
from wedgejax.piecewise._corridor import Segment, Span
from wedgejax.piecewise._integral import DEPTH, Frame, Integral, Outline, Step
from wedgejax.piecewise._nodes import Nodes, Ramp

ABSENT = 1000.0  # the gap that stands in for an absent line, in standard deviations of a step


def _one(nodes: Nodes, _: Any) -> Scaled:
    """The kernel that is 1 at every node."""
    return Scaled(jnp.zeros_like(nodes.anchor), jnp.ones_like(nodes.anchor))


def mass(segment: Segment, span: Span, is_wanted: Array) -> Integral:
    """The integral for the chance that a path arrives at the knot within the span."""
    return Integral(_frame_of_knot(segment, span, span, is_wanted), is_wanted, _one)


def event(
    segment: Segment,
    is_wanted: Array,
    kernel: Callable[[Nodes, Any], Scaled],
    parameters: Any,
    outline: Outline,
    rates: Span | None = None,
    is_two_sided: bool = False,
) -> Integral:
    """The integral for the chance of an event after the knot, where the kernel gives it for each start.

    The arguments are those of `Integral`, but the outline and the rates are in the corridor's own units.
    """
    frame = _frame_of_knot(segment, segment.start, segment.kept, is_wanted)
    scale, outline, rates = lax.stop_gradient((frame.deviation, outline, rates))
    plateau = Span(outline.plateau.low / scale, outline.plateau.high / scale)
    outline = Outline(plateau, outline.curvature * scale**2, outline.tilt * scale)
    rates = rates and Span(rates.low * scale, rates.high * scale)
    return Integral(frame, is_wanted, kernel, parameters, outline, rates, is_two_sided=is_two_sided)


def _frame_of_knot(segment: Segment, lines: Span, span: Span, is_wanted: Array) -> Frame:
    """The frame whose Gaussian is the free paths' own density at the knot."""
    is_start = (segment.time == 0) | ~is_wanted
    one = jnp.ones_like(span.low)
    lines, span = (x.where(is_wanted, Span(-one, one)) for x in (lines, span))
    deviation = jnp.sqrt(jnp.where(is_start, 1, segment.time))
    return Frame(0 * one, deviation, lines, Span(-lines.low, lines.high), span, is_start)


class Point(NamedTuple):
    """A place where paths arrive."""

    position: Array  # (): in the corridor's units
    gaps: Span  # (): the distances to the lines, to full relative accuracy. Ignored for an absent line
    # (): whether to divide the result by each gap, measured in standard deviations of the step. g vanishes at
    # a line, but this quotient has a positive limit there.
    is_per_gap: Span


class _Bridge(NamedTuple):
    """The bridges from the nodes to one point, in deviations of the step."""

    step: Step
    has_line: Span  # (): whether each line is present
    gaps: Span  # (): from the point to the lines
    weight: Array  # (): 1 over the product of the gaps that `Point.is_per_gap` selects


def bridge_to(
    segment: Segment,
    elapsed: Array,
    point: Point,
    is_continuous: bool,
    is_wanted: Array,
    is_exit: bool = False,
) -> Integral:
    """The integral for g at a point, `elapsed` after the knot.

    Given that a free path is at y at time t', its position at the knot's time t is Gaussian, with mean y·t/t'
    and variance t·(t' - t)/t'. The kernel is the probability that a Brownian bridge from that position to y
    survives. With `is_exit` the point lies on a line, and the result is the inward slope of g there.
    """
    y = point.position
    is_start = segment.time == 0
    root = jnp.sqrt(elapsed)
    past, rest = (x / (segment.time + elapsed) for x in (segment.time, elapsed))
    scale = jnp.sqrt(jnp.where(is_start, 1, past))
    hair = float(jnp.finfo(y.dtype).eps) ** 1.5  # the least gap. Without it, g/gap on a line would be 0/0

    to_centre = []
    to_point = []
    weight = jnp.ones_like(y)
    for side, sign in enumerate((1, -1)):
        has_line = segment.has_line[side]
        start = sign * segment.start[side]
        by_gap = point.gaps[side] + sign * segment.slope[side] * elapsed
        from_start = jnp.where(has_line, by_gap, sign * y - start)
        to_centre.append(from_start * past - start * rest)
        to_point.append(jnp.where(has_line, at_least(point.gaps[side] / root, hair), ABSENT))
        weight /= jnp.where(point.is_per_gap[side], to_point[side], 1)

    gaps = Span(*(jnp.where(is_wanted, gap, root) for gap in to_centre))
    frame = Frame(y * past, root * scale, segment.start, gaps, segment.kept, is_start | ~is_wanted)
    if not is_continuous:
        return Integral(frame, is_wanted, _one)
    pairs = zip(segment.has_line, to_point, strict=True)
    rates = lax.stop_gradient(Span(*(jnp.where(has_line, 2 * gap * scale, 0) for has_line, gap in pairs)))
    bridge = _Bridge(Step(root, scale), segment.has_line, Span(*to_point), weight)
    per_step = (bridge.step, point.is_per_gap) if is_exit else None
    return Integral(frame, is_wanted, _bridge, bridge, rates=rates, per_step=per_step)


def _bridge(nodes: Nodes, bridge: _Bridge) -> Scaled:
    """The kernel of `bridge_to`: the survival of the bridge from each node to the point, times its weight."""
    absent = Ramp.level(jnp.full_like(nodes.anchor, ABSENT))
    low, high = (either(has, nodes.gap(i, bridge.step), absent) for i, has in enumerate(bridge.has_line))
    ends, extent = bridge.gaps, nodes.extent
    # A bridge touches a line with probability exp(-2·p), where p is the product of its two gaps to that line.
    # The line with the greater p is usually negligible, and then the one-line formula is enough. Over the
    # nodes, the greater p is least where the two products are equal, or else at the nearer end of the extent.
    equal = (low.value + high.value) * (ends.low * ends.high / (ends.low + ends.high))
    least = jnp.maximum(jnp.maximum(low.at(extent.low) * ends.low, high.at(extent.high) * ends.high), equal)
    feels_both = bridge.has_line.low & bridge.has_line.high & (least < DEPTH[least.dtype.name] / 2)
    gaps = jnp.broadcast_arrays(*nodes.along(low, high), *ends)
    exponent, factor = bridge_survival(anywhere(feels_both), *gaps)
    return Scaled(exponent, factor * bridge.weight)


@jax.custom_jvp
def bridge_survival(feels_both: Array, *gaps: Array) -> Scaled:
    """The survival of bridges, from their gaps to the two lines at the start and then at the end.

    The gaps are in deviations of the step. Only the result's factor has a derivative.
    """
    return lax.cond(feels_both, _between_two_lines, beside_one_line, *gaps)


@bridge_survival.defjvp
def _survival_rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Scaled, Scaled]:
    """The survival and its tangent, from partials that each branch finds for itself.

    If JAX differentiated the `cond` itself, it would pass about a hundred intermediate arrays from one `cond`
    to another.
    """

    def with_partials(function: Callable[..., Scaled], *gaps: Array) -> tuple[Scaled, tuple[Array, ...]]:
        value, pull_back = jax.vjp(function, *gaps)
        return value, pull_back(Scaled(jnp.zeros_like(value.factor), jnp.ones_like(value.factor)))

    branches = (functools.partial(with_partials, f) for f in (_between_two_lines, beside_one_line))
    value, partials = lax.cond(primals[0], *branches, *primals[1:])
    change = add_up(partial * x for partial, x in zip(partials, tangents[1:], strict=True))
    return value, Scaled(jnp.zeros_like(change), change)


@jax.jit
def _between_two_lines(*gaps: Array) -> Scaled:
    """The survival of bridges from their four gaps, with all of its derivative in the factor."""
    exponent, factor = density.bridge((at_least(gaps[0], 0), at_least(gaps[1], 0)), (gaps[2], gaps[3]))
    fixed = lax.stop_gradient(exponent)
    return Scaled(fixed, factor * jnp.exp(exponent - fixed))


def beside_one_line(*gaps: Array) -> Scaled:
    """The survival of bridges from their four gaps, where only the likelier line matters."""
    low, high = gaps[0] * gaps[2], gaps[1] * gaps[3]
    factor = rise(2 * at_least(jnp.where(low < high, low, high), 0))
    return Scaled(jnp.zeros_like(factor), factor)
