"""Armitage's recursion: Gauss-Legendre nodes on equal pieces at each knot, and a sum from each to the next.

The nodes at one knot give g at any position at the next, so nothing is interpolated. The terms are positive,
but paths far from 0 and steps of many standard deviations are left out. The error in g is therefore absolute,
and questions about far tails pass to the next method. So do corridors with a very short step, which would
need too many equal pieces.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.branching import anywhere
from wedgejax._engine.summation import sum_over
from wedgejax._numerics.floats import all_once, at_least, at_most, once, row_of
from wedgejax._numerics.special import ROOT_TWO_PI, exp, gauss_legendre
from wedgejax.piecewise import _kernels
from wedgejax.piecewise._corridor import Segment, Span, by_side
from wedgejax.piecewise._integral import DEPTH, Integral, Parabola
from wedgejax.piecewise._methods.base import knot_by_knot
from wedgejax.piecewise._nodes import Nodes, widest
from wedgejax.piecewise._result import Result

NODES = 24  # in a piece
PIECES = 48  # the most at a knot, and the most in an integral
# The most knots with continuous monitoring. A step's cost grows like the square root of the number of knots,
# and beyond this the panels are cheaper.
MOST_KNOTS = 64
REACH = {"float64": 9.5, "float32": 7.0}  # deviations, beyond which paths and steps are left out
# The least share of the whole time that a step may take. The rounding error of a derivative grows like this
# share to the power -3/2.
SHORTEST = {"float64": 1e-4, "float32": 2e-3}


class Sources(NamedTuple):
    """The paths at one knot, represented by the nodes at the previous knot and the segment between them."""

    masses: Array  # (PIECES, NODES): g times the node's weight, divided by √(2π)·deviation
    pieces: Array  # (): how many pieces are in use; 0 if this method has failed
    span: Span  # (): the interval that the nodes cover
    gaps: Span  # (): the distances from its ends to the lines
    has_line: Span  # (): whether the segment has each line
    lines: Span  # (): the lines' positions at the end of the segment
    time: Array  # (): the corridor's time at the end of the segment
    length: Array  # (): the segment's duration
    past: Array  # (): the share of `time` that came before the segment
    deviation: Array  # (): the standard deviation of a free path at the segment's start, given its end
    rate: Array  # (): the exponential rate of a boundary layer at a line
    steps: Array  # (): the number of steps so far


@dataclasses.dataclass(frozen=True)
class Grid:
    lines: int = 2  # the most lines in a segment: 0 for discrete monitoring. 2 compiles slowest

    follows_jumps = True
    interpolates = False
    size = PIECES * NODES

    def may_serve(self, known: Mapping[str, np.ndarray | None], knots: int) -> bool:
        """Whether the grid may serve, by the arguments that are not traced. If not, it is not compiled."""
        times = known["times"]
        segment_sigma = known.get("segment_sigma", np.ones(()))
        if self.lines and knots > MOST_KNOTS:
            return False
        if times is None or segment_sigma is None:
            return True
        return not _has_short_step(np.diff(times) * segment_sigma**2, times.dtype).all()

    def follow(self, corridor: Segment, last: Array, is_continuous: bool, is_scalar: bool) -> Sources:
        one = jnp.ones((), corridor.time.dtype)
        no = jnp.zeros((), bool)
        # Only `pieces` and `steps` count at the start. The first step needs the rest to be finite.
        start = Sources(
            masses=jnp.zeros((PIECES, NODES), one.dtype),
            pieces=(~_has_short_step(corridor.length, one.dtype)).astype(np.int32),
            span=Span(-one, one),
            gaps=Span(-one, one),
            has_line=Span(no, no),
            lines=Span(-one, one),
            time=one,
            length=one,
            past=one,
            deviation=one,
            rate=one,
            steps=0 * one,
        )
        return knot_by_knot(functools.partial(_step, self.lines), start, corridor, last)

    def integrate(self, paths: Sources, integral: Integral) -> Result:
        return _integrate(self.lines, paths, integral)


def _has_short_step(lengths: Any, dtype: np.dtype) -> Any:
    """For each corridor, whether any segment takes less than the share `SHORTEST` of its time."""
    shortest = SHORTEST[dtype.name] * lengths.sum(-1, keepdims=True)
    return ((lengths > 0) & (lengths < shortest)).any(-1)


def _places(span: Span, pieces: Array, piece: Array) -> Span:
    """How far the nodes of one piece lie from each end of the span."""
    shares = gauss_legendre(NODES)[0].astype(span.low.dtype)
    below, above = (x.astype(shares.dtype) for x in (piece, pieces - 1 - piece))
    width = span.width / jnp.maximum(pieces, 1).astype(shares.dtype)
    return Span(width * (below + shares), width * (above + shares[::-1]))


def _bridge_survival_at(lines: int, sources: Sources, y: Array, gaps: Span, is_wanted: Array) -> Array:
    """g at the rising positions y, which have these gaps to the lines."""
    span = sources.span
    root = jnp.sqrt(sources.length)
    centres = y * sources.past
    reach = REACH[y.dtype.name] * sources.deviation
    ends = (centres[np.array([0, -1])] + jnp.stack([-reach, reach]) - span.low) / span.width
    pieces = jnp.where(is_wanted, sources.pieces, 0).astype(y.dtype)
    first, last = jnp.floor(jnp.clip(lax.stop_gradient(ends), 0, 1) * pieces).astype(np.int32)
    count = jnp.minimum(last + 1, pieces.astype(np.int32)) - first

    def in_steps(gaps: Span) -> Span:
        pairs = zip(sources.has_line, gaps, strict=True)
        return all_once(Span(*(jnp.where(has_line, gap / root, _kernels.ABSENT) for has_line, gap in pairs)))

    targets = once((centres - span.low) / sources.deviation)
    landing = in_steps(gaps)

    def from_piece(index: Array) -> Array:
        """What one piece of the sources adds to g. Only the pieces within reach are counted."""
        places = _places(span, sources.pieces, first + index)
        kernel = exp(-((targets - (places.low / sources.deviation)[:, None]) ** 2) / 2)
        if lines:
            leaving = in_steps(Span(*(gap + x for gap, x in zip(sources.gaps, places, strict=True))))
            kernel *= _survival_between(lines, sources.has_line, leaving, landing)
        return jnp.matmul(row_of(sources.masses, first + index), kernel, precision="highest")

    return sum_over(from_piece, count)


def _survival_between(lines: int, has_line: Span, leaving: Span, landing: Span) -> Array:
    """The survival of a bridge for each pair of nodes, from their gaps in deviations of the step."""
    gaps = jnp.broadcast_arrays(*(x[:, None] for x in leaving), *landing)
    if lines == 1:
        return _kernels.beside_one_line(*gaps).factor
    nearest = jnp.maximum(leaving.low[0] * landing.low[0], leaving.high[-1] * landing.high[-1])
    feels_both = has_line.low & has_line.high & (nearest < DEPTH[nearest.dtype.name] / 2)
    return _kernels.bridge_survival(anywhere(feels_both), *gaps).value


def _step(lines: int, sources: Sources, segment: Segment, _: Array, is_used: Array) -> Sources:
    """The paths at the end of a segment, from those at its start."""
    dtype = segment.time.dtype
    is_start = segment.time == 0
    one = jnp.ones((), dtype)
    weights = gauss_legendre(NODES)[1].astype(dtype)
    length = jnp.where(is_used, segment.length, 1)
    time = segment.time + length
    far = lax.stop_gradient(REACH[dtype.name] * jnp.sqrt(segment.time))
    span = Span(at_least(segment.kept.low, -far), at_most(segment.kept.high, far))

    # The nodes must resolve both the step that brought the paths and this one.
    rate = 2 * jnp.maximum(*map(abs, segment.slope))
    needed = span.width / widest(NODES, 1 / sources.length + 1 / length, rate + sources.rate)
    is_valid = is_used & (sources.pieces > 0) & (needed > 0) & (needed <= PIECES)
    pieces = jnp.where(is_valid, jnp.ceil(needed), 0).astype(np.int32)

    # At time 0 one piece of no width holds all the paths.
    span = span.where(is_valid, Span(0 * one, 0 * one))
    deviation = jnp.sqrt(jnp.where(is_start, 1, length * segment.time / time))
    scale = span.width / (jnp.maximum(pieces, 1).astype(dtype) * ROOT_TWO_PI * deviation)

    def to_piece(piece: Array) -> Array:
        """The masses of one piece, with 0 for all the others."""
        places = _places(span, pieces, piece)
        gaps = Span(span.low - sources.lines.low + places.low, sources.lines.high - span.high + places.high)
        g = _bridge_survival_at(lines, sources, span.low + places.low, gaps, is_valid)
        return lax.dynamic_update_index_in_dim(jnp.zeros_like(sources.masses), g * weights * scale, piece, 0)

    return Sources(
        masses=jnp.where(is_start, weights, sum_over(to_piece, pieces)),
        pieces=jnp.where(is_start, sources.pieces, pieces),
        span=span,
        gaps=Span(span.low - segment.start.low, segment.start.high - span.high),
        has_line=segment.has_line,
        lines=segment.landing,
        time=time,
        length=length,
        past=segment.time / time,
        deviation=deviation,
        rate=lax.stop_gradient(rate),
        steps=sources.steps + 1,
    )


def _error_at(sources: Sources, y: Array) -> Array:
    """A bound on the absolute error in g: machine epsilon, plus all that the steps so far have truncated."""
    reach = REACH[y.dtype.name]
    spread = jnp.sqrt(sources.time / sources.length)
    left_out = sources.steps * spread * jnp.exp(jnp.minimum(y**2 / sources.time - reach**2, 0) / 2)
    return jnp.minimum(left_out + float(jnp.finfo(y.dtype).eps), 1)


def _pieces(sources: Sources, integral: Integral) -> tuple[Span, Array]:
    """The interval in Z that matters, and how many equal pieces it needs: 0 if this method cannot serve."""
    sources, fixed = lax.stop_gradient((sources, integral))
    frame = fixed.frame
    level = Parabola(jnp.zeros_like(sources.time), 0)
    peak = frame.limits.clip(fixed.peak(level))
    hull = fixed.hull(peak)

    curvature = fixed.sharpness + frame.deviation**2 / sources.length
    rate = sources.rate * frame.deviation + fixed.steepness(peak, level)
    needed = hull.width / widest(NODES, curvature, rate)
    is_valid = (sources.pieces > 0) & (needed > 0) & (needed <= PIECES)
    is_valid &= frame.deviation**2 >= SHORTEST[peak.dtype.name] * sources.time * fixed.sharpness
    count = jnp.where(frame.is_start, fixed.is_wanted.astype(peak.dtype), jnp.where(is_valid, needed, 0))
    is_short = Span(hull.low > frame.limits.low, hull.high < frame.limits.high)
    return by_side(is_short, hull, integral.frame.limits), jnp.ceil(count).astype(np.int32)


def _integrate(lines: int, sources: Sources, integral: Integral) -> Result:
    """An integral over the paths at a knot, on equal pieces, with a bound on its error."""
    is_start = integral.frame.is_start
    whole, count = _pieces(sources, integral)
    width = whole.width / jnp.maximum(count, 1).astype(whole.low.dtype)

    def sum_in(piece: Array) -> Array:
        """The sum over one piece, and a bound on its error."""
        anchor = whole.low + width * piece.astype(width.dtype)
        nodes = Nodes.place(integral, anchor, Span(0 * width, width), NODES)
        gaps = (nodes.gap_to(side, sources.lines[side]) for side in (0, 1))
        offsets, y, below, above = nodes.along(nodes.offset, nodes.above(0), *gaps)
        g = _bridge_survival_at(lines, sources, y, Span(below, above), ~is_start)
        exponent, terms = nodes.terms(offsets, jnp.zeros_like(y), nodes.step_factor)
        error = jnp.where(is_start, 0, _error_at(*lax.stop_gradient((sources, y))))
        sums = nodes.sum(terms * jnp.where(is_start, 1, g)), nodes.sum(lax.stop_gradient(terms) * error)
        return jnp.stack(sums) * jnp.exp(exponent)

    value, missed = sum_over(sum_in, count)
    missed = lax.stop_gradient(missed) + math.sqrt(jnp.finfo(value.dtype).tiny)
    # A value that is smaller than twice its error is replaced by that bound. Its relative error then stays
    # below 1, so that a sum in which it is negligible can still be accepted.
    value = at_least(value, 2 * missed)
    error = jnp.where(count > 0, missed / lax.stop_gradient(value), jnp.inf)
    return Result(jnp.log(value), error)
