"""One corridor as a row of wedges, for standard Brownian motion from 0.

The start, the drifts and the volatilities are folded into the boundaries. Time is the variance that has built
up, in which the boundaries are still straight from knot to knot.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._formulas.wedge import in_units_of
from wedgejax._numerics.floats import all_once, at_least, at_most
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._ties import last_where

INWARD = 1, -1  # the direction from the lower side, and from the upper
REACH = 9.5  # deviations of a Gaussian, past which it is lost in rounding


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
    """How a segment appears in the user's own units."""

    time: Array  # of its knot
    rate: Array  # of the variance
    shift: Array  # the drift before it, which has been taken off all positions
    drift: Array


class Segment(NamedTuple):
    """A knot and the wedge that follows it. Stacked, these make a corridor, whose last wedge has no length.

    Knots that share a time are a jump. The last of them speaks for all, and the others have no part to play.
    """

    time: Array
    length: Array
    lead: Array  # 0, but with the derivative of the time by which it starts before its knot: see `_Ties`
    has_line: Span
    start: Span  # the lines' positions. For an absent line it holds the end of `kept`
    end: Span
    slope: Span
    arriving: Span  # where the paths are before the knot cuts any off
    kept: Span  # and after
    landing: Span  # `arriving` at the next knot. Between looks that is only what the look keeps
    is_bounded: Span  # whether the ends of `kept` are real, and not stand-ins beyond the reach of any path
    lands_bounded: Span  # the same for `landing`
    previous: Array  # the index of the segment that brought the paths, or -1
    is_reached: Array  # whether any path arrives
    is_open: Array  # whether any is kept
    source: Source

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
        """The lines' positions after this time. At the end that is `end` itself, lest rounding part them."""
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

    In here the two boundaries lie along a first axis, and the lower one is turned over so that both face up.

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
    # From the user's own numbers, as the rounding of `knots` would swamp the rise in a very short segment.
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
    """The `Span` for a pair whose lower side has been turned over."""
    return Span(-pair[0], pair[1])


def _following(x: Array) -> Array:
    """For each knot, the value at the next; for the last, its own."""
    return jnp.concatenate([x[..., 1:], x[..., -1:]], -1)


def _repeat_last(x: Array) -> Array:
    return jnp.append(x, x[-1])


def _running_sums(*terms: Array) -> Array:
    """The sum of the terms before each. `cumsum` adds in a tree, so a term of 0 could change its rounding."""
    stacked = jnp.stack(terms, -1)
    _, sums = lax.scan(lambda total, term: (total + term, total), jnp.zeros_like(stacked[0]), stacked)
    return sums.T


class _Ties(NamedTuple):
    """How the segments that have a length adjoin, across those that have none.

    If the two times of a jump part, paths go on moving between them, and a derivative must not lose that
    time. Boundaries that fly outward are gone at once, so it belongs to the segment after. Otherwise they act
    only at its end, and it belongs to the segment before.
    """

    moves: Array | None  # which segments have a length; None if all do
    previous: Array  # the index of the last such segment before each knot, or -1
    lead: Array  # 0, with the derivative of the time that a segment gains at its start
    overrun: Array  # and at its end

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

    They close in by the reach of each step, so no step misses the paths that were left out before it.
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
    """The part of the arriving span that the bounds keep. Crossed ones part the paths in the middle."""
    uncrossed = at_least(bounds, (bounds - bounds[::-1]) / 2)
    return at_most(at_least(uncrossed, -arriving[::-1]), arriving)


def _cut_in_turn(bounds: Array, reachable: Array, moves: Array) -> Array:
    """The span that each knot keeps. One that shares its time with the last cuts down what that one kept."""

    def cut(arriving: Array, knot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        bounds, reachable, moves = knot
        kept = _cut(arriving, bounds)
        return jnp.where(moves, reachable, kept), kept

    return lax.scan(cut, jnp.full(2, jnp.inf, bounds.dtype), (bounds.T, reachable.T, moves))[1].T
