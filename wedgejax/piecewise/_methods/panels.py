"""The general method: each step finds as many panels for log g as it needs, and where it needs them.

A step covers the span at the next knot with panels, from the bottom up. It tries a panel by computing one
integral for each Chebyshev point, and tries a narrower one if the series does not converge. The cost of a
segment grows roughly like the log of 1/length. The search is not differentiated: derivatives come from the
same integrals on the panels that it found.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._jax.rules import Partial, differentiated_as
from wedgejax._numerics.chebyshev import from_values, lobatto_shares, to_values
from wedgejax._numerics.floats import row_of, times_table
from wedgejax.piecewise import _kernels
from wedgejax.piecewise._corridor import Segment, Span
from wedgejax.piecewise._integral import Integral
from wedgejax.piecewise._methods import placement
from wedgejax.piecewise._methods.base import for_each, knot_by_knot
from wedgejax.piecewise._methods.profile import Profile, log_integral, relative_integral
from wedgejax.piecewise._result import Result

POINTS = {"float64": 32, "float32": 16}  # on a panel, ends included
TRIES = 3  # a step may try this many panels for each one that it has room for


@dataclasses.dataclass(frozen=True)
class Panels:
    capacity: int

    follows_jumps = True
    interpolates = True

    @property
    def size(self) -> int:
        return self.capacity * POINTS["float64"]

    def follow(self, corridor: Segment, last: Array, is_continuous: bool, is_scalar: bool) -> Profile:
        dtype = corridor.time.dtype
        no = jnp.zeros((), bool)
        edges = jnp.asarray([-1] + [1] * self.capacity, dtype)
        coefficients = jnp.zeros((self.capacity, POINTS[dtype.name]), dtype)
        heights = jnp.full(self.capacity, -jnp.inf, dtype)
        vanishes = Span(no, no) if is_continuous else None
        start = Profile(edges, coefficients, jnp.int32(1), heights, vanishes, jnp.zeros((), dtype))
        step = functools.partial(_step, _Options(is_continuous, is_scalar))
        return knot_by_knot(step, start, corridor, last)

    def integrate(self, paths: Profile, integral: Integral) -> Result:
        return Result(log_integral(paths, integral), paths.error)


class _Tiling(NamedTuple):
    """The panels that a step has found so far."""

    edges: Array  # (capacity + 1,): their edges, padded with the upper end of the span
    coefficients: Array  # (capacity, terms): the series of log g on each
    panels: Array  # (): how many have been accepted
    widest: Array  # (): the greatest width for the next panel, judged by the last try
    tries: Array  # (): how many have been tried


class _Options(NamedTuple):
    is_continuous: bool
    is_scalar: bool


def _step(options: _Options, source: Profile, segment: Segment, _: Array, is_used: Array) -> Profile:
    """The paths at the end of a segment, from those at its start."""
    found = _tile(options, *lax.stop_gradient((source, segment, is_used)))

    # The panels move with the ends of the span.
    span = segment.landing
    ends = lax.stop_gradient(segment.landing)
    shares = (found.edges - ends.low) / jnp.where(is_used, ends.width, 1)
    edges = found.edges + (span.low - ends.low) * (1 - shares) + (span.high - ends.high) * shares
    twin = Partial(_relative_panels, options)
    coefficients = differentiated_as(found.coefficients, twin, source, segment, edges, found.panels)
    error = jnp.where(found.edges[found.panels] == ends.high, source.error, jnp.inf)
    count = jnp.maximum(found.panels, 1)
    vanishes = segment.has_line if options.is_continuous else None
    return Profile(edges, coefficients, count, _heights(found, segment), vanishes, error)


def _heights(found: _Tiling, segment: Segment) -> Array:
    """log g at each edge that has a panel on both sides, from the series of the one above; else -inf."""
    capacity, points = found.coefficients.shape
    index = np.arange(capacity, dtype=np.int32)
    signs = (-1) ** np.arange(points)
    is_per_gap = segment.has_line.high & (index == found.panels - 1)
    gaps = jnp.where(is_per_gap, jnp.diff(found.edges), 1)
    heights = times_table(found.coefficients, signs) + jnp.log(gaps)
    return jnp.where((index > 0) & (index < found.panels), heights, -jnp.inf)


def _at_points(
    options: _Options,
    function: Callable[..., Array],
    segment: Segment,
    edges: Span,
    is_outer: Span,
    *arrays: Array,
) -> Array:
    """The results of `function` at each Chebyshev point of a panel.

    It is given the integral for g at that point, and then the point's element of each of the `arrays`.
    """
    span, dtype = segment.landing, edges.low.dtype
    shares = lobatto_shares(POINTS[dtype.name]).astype(dtype)
    is_per_gap = Span(*map(jnp.logical_and, segment.has_line, is_outer))

    def at_point(share: Array, rest: Array, *elements: Array) -> Array:
        up, down = edges.width * share, edges.width * rest
        position = jnp.where(share < 0.5, edges.low + up, edges.high - down)
        gaps = Span((edges.low - span.low) + up, (span.high - edges.high) + down)
        point = _kernels.Point(position, gaps, is_per_gap)
        integral = _kernels.bridge_to(segment, segment.length, point, options.is_continuous, jnp.array(True))
        return function(integral, *elements)

    return for_each(options.is_scalar, at_point, jnp.asarray(shares), jnp.asarray(shares[::-1]), *arrays)


def _log_units(segment: Segment, is_outer: Span) -> Array:
    """The log of the factor that converts g/gap from gaps in deviations of the step to unscaled gaps."""
    pairs = zip(segment.has_line, is_outer, strict=True)
    gaps = sum((has_line & outer).astype(segment.length.dtype) for has_line, outer in pairs)
    return -gaps * jnp.log(segment.length) / 2


def _tile(options: _Options, source: Profile, segment: Segment, is_used: Array) -> _Tiling:
    """The panels at the end of a segment. They stop short of the span's end if there are too few."""
    span = segment.landing
    capacity = len(source.coefficients)
    places, widths = placement.layers(segment)

    def goes_on(tiling: _Tiling) -> Array:
        has_room = (tiling.panels < capacity) & (tiling.tries < TRIES * capacity)
        return is_used & (source.error == 0) & has_room & (tiling.edges[tiling.panels] < span.high)

    def attempt(tiling: _Tiling) -> _Tiling:
        low = tiling.edges[tiling.panels]
        edges = Span(low, placement.next_edge(low, tiling.widest, places, widths, segment))
        is_outer = Span(tiling.panels == 0, edges.high == span.high)
        values = _at_points(options, functools.partial(log_integral, source), segment, edges, is_outer)
        values += _log_units(segment, is_outer)
        series = from_values(values)
        is_good = placement.converges(values, series, edges) | placement.is_lost_at_line(values, edges, span)

        high, series = jnp.where(is_good, edges.high, span.high), jnp.where(is_good, series, 0)
        widest = jnp.where(edges.width > 0.9 * tiling.widest, 3 * edges.width, jnp.inf)
        return _Tiling(
            edges=lax.dynamic_update_index_in_dim(tiling.edges, high, tiling.panels + 1, 0),
            coefficients=lax.dynamic_update_index_in_dim(tiling.coefficients, series, tiling.panels, 0),
            panels=tiling.panels + is_good.astype(np.int32),
            widest=jnp.where(is_good, widest, edges.width / 2),
            tries=tiling.tries + 1,
        )

    edges = jnp.where(np.arange(capacity + 1) == 0, span.low, span.high)
    none = jnp.int32(0)
    start = _Tiling(edges, jnp.zeros_like(source.coefficients), none, jnp.full_like(span.low, jnp.inf), none)
    return lax.while_loop(goes_on, attempt, start)


def _relative_panels(
    options: _Options, coefficients: Array, source: Profile, segment: Segment, edges: Array, count: Array
) -> Array:
    """An array whose derivatives are those of a step's `coefficients`, once its panels have been found."""

    def panel(index: Array) -> Array:
        own = Span(*lax.dynamic_slice_in_dim(edges, index, 2))
        is_outer = Span(index == 0, index == count - 1)
        units = _log_units(segment, is_outer)
        logs = to_values(row_of(coefficients, index)) - lax.stop_gradient(units)

        def ratio(integral: Integral, log: Array) -> Array:
            return relative_integral(log, source, integral)

        ratios = _at_points(options, ratio, segment, own, is_outer, logs)
        series = from_values(ratios + units)
        return lax.dynamic_update_index_in_dim(jnp.zeros_like(coefficients), series, index, 0)

    return sum_over(panel, count)
