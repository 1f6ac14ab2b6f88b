"""One corridor as a row of wedges, for standard Brownian motion from 0.

The start, the drifts and the volatilities are folded into the boundaries. The corridor's own time is the
variance that has accumulated, and its positions are in units of `sigma`. In these coordinates the boundaries
are still straight from knot to knot.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._formulas.wedge import in_units_of
from wedgejax._numerics.floats import all_once, at_least, at_most
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._ties import last_where

INWARD = 1, -1  # the sign of the inward direction, at the lower side and at the upper
REACH = 9.5  # standard deviations, beyond which a Gaussian's tail is below rounding error


class Span(NamedTuple):
    """A pair of values, for the lower side and the upper."""

    low: Array
    high: Array

    @property
    def width(self) -> Array:
        return self.high - self.low

    def where(self, condition: Array, other: "Span") -> "Span":
        return Span(jnp.where(condition, self.low, other.low), jnp.where(condition, self.high, other.high))

    def on_side(self, is_upper: Array) -> Array:
        return jnp.where(is_upper, self.high, self.low)

    def clip(self, x: Array) -> Array:
        return at_most(at_least(x, self.low), self.high)


def by_side(conditions: Span, first: Span, second: Span) -> Span:
    """On each side, the first span's value if that side's condition holds, and else the second's."""
    return Span(*map(jnp.where, conditions, first, second))


class Source(NamedTuple):
    """What converts a segment back to the user's own time and positions."""

    time: Array  # (knots,): the user's time at the knot
    rate: Array  # (knots,): the corridor's time per unit of the user's, which is segment_sigma²
    shift: Array  # (knots,): the displacement by drift up to the knot, subtracted from all positions
    drift: Array  # (knots,): the drift in the segment, divided by sigma


class Segment(NamedTuple):
    """A knot and the wedge that follows it. Stacked, these make a corridor, whose last wedge has no length.

    The shapes below are those of a corridor. In a single segment every array is a scalar. A `Span` holds two
    arrays of the shape given, for the lower side and the upper.

    Knots that share a time make a jump. The last of them holds the combined effect of all. The others have
    length 0, and `is_reached` is false for them.
    """

    time: Array  # (knots,): the corridor's time at the start of the segment
    length: Array  # (knots,): its duration, in the corridor's time
    lead: Array  # (knots,): how long before its knot it starts. This is 0, but has a derivative: see `_Ties`
    has_line: Span  # (knots,): whether a boundary acts throughout the segment
    start: Span  # (knots,): the lines' positions at its start. An absent line has the end of `kept`
    end: Span  # (knots,): the same at its end
    slope: Span  # (knots,): the lines' slopes, or 0 for an absent line
    arriving: Span  # (knots,): the interval that holds the paths before the knot cuts any off
    kept: Span  # (knots,): the interval that holds them afterwards
    # (knots,): `arriving` at the next knot. With discrete monitoring, only what that look keeps.
    landing: Span
    is_bounded: Span  # (knots,): whether each end of `kept` is a real boundary, and not a distant stand-in
    lands_bounded: Span  # (knots,): the same for `landing`
    previous: Array  # (knots,): the index of the segment that brought the paths to the knot, or -1
    is_reached: Array  # (knots,): whether any path arrives at the knot
    is_open: Array  # (knots,): whether the knot keeps any path
    source: Source  # the conversion to the user's units

    @property
    def cuts(self) -> Span:
        """Whether the knot cuts into the arriving span, from below and from above."""
        is_inside = self.kept.low > self.arriving.low, self.kept.high < self.arriving.high
        return Span(*(x & is_real for x, is_real in zip(is_inside, self.is_bounded, strict=True)))

    @property
    def carries_paths(self) -> Array:
        """Whether any path gets through the segment to the next knot."""
        return self.is_open & (self.length > 0) & (self.landing.width > 0)

    def lines_after(self, elapsed: Array) -> Span:
        """The lines' positions at the time `elapsed` after the start.

        At the full length the result is exactly `end`. Computed from `start`, it could differ by rounding.
        """
        early = (x + slope * elapsed for x, slope in zip(self.start, self.slope, strict=True))
        late = (x + slope * (elapsed - self.length) for x, slope in zip(self.end, self.slope, strict=True))
        return Span(*late).where(elapsed == self.length, Span(*early))

    @property
    def user_start(self) -> Array:
        """The user's time at the segment's start."""
        return self.source.time - self.lead / self.source.rate

    def elapsed_at(self, t: Array) -> Array:
        """The variance from the segment's start to the user's time t."""
        return (t - self.source.time) * self.source.rate + self.lead


def build(given: Named, positions: Array, is_continuous: bool, has_ties: bool) -> Segment:
    """The corridor of one row of arguments.

    Within this function the two boundaries are stacked along a first axis, and the lower one is negated, so
    that larger means farther out for both.

    Args:
        given: The arguments, after `join_knots`.
        positions: Those that questions are about. The stand-ins for absent boundaries keep clear of them.
        is_continuous: Whether the boundaries act between the knots too.
        has_ties: False if it is known that no two knots share a time, which makes the program shorter.
    """
    times, sigma = given["times"], given["sigma"]
    signs = np.array([[-1], [1]], times.dtype)
    durations = _following(times) - times
    drift = _repeat_last(given["drift"])
    rate = _repeat_last(given["segment_sigma"]) ** 2 if "segment_sigma" in given else jnp.ones_like(times)
    length, moves = rate * durations, durations > 0
    deviation = jnp.sqrt(lax.stop_gradient(length))
    time, shift, steps = _running_sums(length, drift * durations / sigma, deviation)

    bounds = signs * jnp.stack([given["lower"], given["upper"]])
    knots = in_units_of(sigma, bounds - signs * given["x0"]) - signs * shift
    has_line = jnp.isfinite(bounds) & jnp.isfinite(_following(bounds)) & moves & is_continuous
    # The rise comes from the user's own numbers. In a very short segment, a difference of `knots` would be
    # mostly rounding error.
    rise = jnp.where(has_line, _following(bounds) - bounds - signs * drift * durations, 0)
    slope = rise / (sigma * jnp.where(moves, length, 1))

    # Each knot keeps a part of the span that the segment before it brings.
    knots, slope = all_once((knots, slope))
    index = np.arange(len(times), dtype=np.int32)
    last = len(times) - 1
    ties = _Ties.find(bounds, length, moves) if has_ties else _Ties.none(length)
    start, end = all_once((knots - slope * ties.lead, _following(knots) + slope * ties.overrun))
    reachable = jnp.where(has_line, end, jnp.inf)
    is_first = ties.previous < 0
    brought = jnp.where(is_first, jnp.inf, ties.before(reachable))
    kept = _cut_in_turn(start, reachable, moves) if has_ties else _cut(brought, start)
    is_bounded = kept < jnp.inf

    # The integrals need finite spans, so each absent boundary gets a stand-in.
    asked = in_units_of(sigma, positions - given["x0"])
    outer = _stand_ins(knots, asked, shift, horizon=time[-1], steps_left=steps[-1] - steps)
    brought, kept = at_most(brought, outer), at_least(at_most(kept, outer), -outer[::-1])
    reachable = at_most(reachable, _following(outer))
    landing, lands_bounded = (reachable, has_line) if is_continuous else map(ties.after, (kept, is_bounded))

    # No path gets past a knot that keeps nothing, nor past lines that meet.
    is_shut = (kept[0] + kept[1] <= 0) | is_first & ((kept[0] <= 0) | (kept[1] <= 0))
    lines_meet = moves & (reachable[0] + reachable[1] <= 0)
    closed_after = jnp.where(is_shut | lines_meet, index, last + 1).min()
    corridor = Segment(
        time=jnp.where(is_first, 0, time - ties.lead),
        length=jnp.where(moves, length + ties.lead + ties.overrun, 0),
        lead=ties.lead,
        has_line=Span(*has_line),
        start=_upright(jnp.where(has_line, start, kept)),
        end=_upright(jnp.where(has_line, end, kept)),
        slope=_upright(slope),
        arriving=_upright(brought if is_continuous else kept),
        kept=_upright(kept),
        landing=_upright(landing),
        is_bounded=Span(*is_bounded),
        lands_bounded=Span(*lands_bounded),
        previous=ties.previous,
        is_reached=(moves | (index == last)) & (ties.previous < closed_after),
        is_open=(closed_after >= index) & ~is_shut,
        source=Source(times, rate, shift, drift / sigma),
    )
    return all_once(corridor)


def _upright(pair: Array) -> Span:
    """The `Span` for a stacked pair whose lower side has been negated."""
    return Span(-pair[0], pair[1])


def _following(x: Array) -> Array:
    """For each knot, the value at the next; for the last, its own."""
    return jnp.concatenate([x[..., 1:], x[..., -1:]], -1)


def _repeat_last(x: Array) -> Array:
    return jnp.append(x, x[-1])


def _running_sums(*terms: Array) -> Array:
    """For each array of terms, the sum of those before each index.

    The sum is sequential. `cumsum` adds in a tree, so inserting a term of 0 could change its rounding.
    """
    stacked = jnp.stack(terms, -1)
    _, sums = lax.scan(lambda total, term: (total + term, total), jnp.zeros_like(stacked[0]), stacked)
    return sums.T


class _Ties(NamedTuple):
    """How the segments of positive length join up across the segments of length 0 that make jumps.

    A perturbation of the times can give a jump a positive duration. The paths diffuse during it, so a
    derivative must assign that duration to a neighbouring segment. A boundary that jumps outward is out of
    reach at once, so the duration goes to the segment after. Otherwise the boundaries act only at the end of
    the jump, and the duration goes to the segment before.
    """

    moves: Array | None  # (knots,): which segments have a positive length; None if there are no ties
    previous: Array  # (knots,): the index of the last such segment before each knot, or -1
    lead: Array  # (knots,): the time that a segment gains at its start. This is 0, but has a derivative
    overrun: Array  # (knots,): the same at its end

    @classmethod
    def none(cls, length: Array) -> "_Ties":
        """The ties of a corridor in which no two knots share a time."""
        previous = jnp.arange(-1, len(length) - 1, dtype=np.int32)
        return cls(None, previous, lead=jnp.zeros_like(length), overrun=jnp.zeros_like(length))

    @classmethod
    def find(cls, bounds: Array, length: Array, moves: Array) -> "_Ties":
        previous = last_where(moves, jnp.arange(len(length), dtype=np.int32), -1)
        is_early = (_following(bounds) > bounds).any(0) | (previous < 0)
        idle = jnp.where(moves, 0, length)
        early, late = _running_sums(jnp.where(is_early, idle, 0), jnp.where(is_early, 0, idle))
        ties = cls(moves, previous, early, late)
        return ties._replace(lead=early - ties.before(early), overrun=ties.after(late) - late)

    def before(self, x: Array) -> Array:
        """For each knot, the value of the last segment before it that has a length; else 0."""
        if self.moves is None:
            return jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], -1)
        return last_where(self.moves, x.T, 0).T

    def after(self, x: Array) -> Array:
        """For each knot, the value of the first segment after it that has a length; else the last knot's."""
        if self.moves is None:
            return _following(x)
        return last_where(self.moves, x.T, x[..., -1], reverse=True).T


def _stand_ins(knots: Array, positions: Array, shift: Array, horizon: Array, steps_left: Array) -> Array:
    """Bounds for each knot that are so far out that no path beyond them matters to any question.

    They move inward at each step by `REACH` standard deviations of that step. So the paths that were left out
    at one knot could not have come back inside the bounds of the next.
    """
    knots, positions, shift, horizon = lax.stop_gradient((knots, positions, shift, horizon))
    knots, positions = (jnp.where(jnp.isfinite(x), x, 0) for x in (knots, positions))
    farthest = jnp.maximum(knots, -knots[::-1]).max(1, initial=0)
    if positions.size:
        asked = jnp.stack([shift.max() - positions.min(), positions.max() - shift.min()])
        farthest = jnp.maximum(farthest, asked)
    margin = jnp.where(horizon > 0, REACH * (jnp.sqrt(horizon) + lax.stop_gradient(steps_left)), 1)
    return farthest[:, None] + margin


def _cut(arriving: Array, bounds: Array) -> Array:
    """The part of the arriving span that lies within the bounds.

    Bounds that have crossed are both moved to their midpoint, which divides the exits between the sides.
    """
    uncrossed = at_least(bounds, (bounds - bounds[::-1]) / 2)
    return at_most(at_least(uncrossed, -arriving[::-1]), arriving)


def _cut_in_turn(bounds: Array, reachable: Array, moves: Array) -> Array:
    """The span that each knot keeps. Within a jump, each knot cuts the span that the knot before it kept."""

    def cut(arriving: Array, knot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        bounds, reachable, moves = knot
        kept = _cut(arriving, bounds)
        return jnp.where(moves, reachable, kept), kept

    return lax.scan(cut, jnp.full(2, jnp.inf, bounds.dtype), (bounds.T, reachable.T, moves))[1].T
