"""log g as a Chebyshev series on each of a row of panels, and integrals over it.

An integral gets nodes of its own in each panel where its integrand matters. So its cost does not depend on
how narrow the kernel is. All its terms are positive, so it keeps its digits in any tail.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._jax.rules import differentiated_as
from wedgejax._numerics.chebyshev import chebyshev
from wedgejax._numerics.floats import at_least, once, row_of
from wedgejax._numerics.special import Scaled, finite_exp
from wedgejax.piecewise._corridor import INWARD, Span
from wedgejax.piecewise._integral import Integral, Parabola
from wedgejax.piecewise._nodes import Nodes
from wedgejax.piecewise._result import log_scaled

NODES = {"float64": 44, "float32": 28}  # Gauss-Legendre nodes on each piece of an integral
THIN = 4  # a layer at a line gets a piece of its own if it is this many times thinner than the kernel
LAYER = 70  # the width of that piece, in thicknesses of the layer


class Profile(NamedTuple):
    """The paths at one knot."""

    edges: Array  # (capacity + 1,): the panels' edges, padded with the last
    coefficients: Array  # (capacity, terms): the Chebyshev series of log g on each panel
    panels: Array  # (): how many panels are in use
    heights: Array  # (capacity,): log g at each panel's lower edge; -inf unless that lies between two panels
    # (): whether g vanishes at each end of the span; None with discrete monitoring. Where it does, the
    # outermost panel holds log(g/gap), as log g is singular there.
    vanishes: Span | None
    error: Array  # (): 0, or inf if this step or an earlier one had too few panels

    def span_of(self, panel: Array) -> Span:
        """The edges of the panel with this index."""
        return Span(*lax.dynamic_slice_in_dim(self.edges, panel, 2, allow_negative_indices=False))

    def panel_at(self, x: Array) -> Array:
        """The index of the panel that holds x, or of the nearest."""
        return jnp.minimum((self.edges[1:] < x).sum(dtype=np.int32), self.panels - 1)


def log_integral(profile: Profile, integral: Integral) -> Array:
    """The log of an integral over the paths, with derivatives of every order."""
    count, piece = _in_pieces(*lax.stop_gradient((profile, integral)))

    def add(index: Array, total: Scaled) -> Scaled:
        part = piece(index)
        is_larger = (part.factor > 0) & (part.exponent > total.exponent)
        exponent = jnp.where(is_larger, part.exponent, total.exponent)
        old, new = (x.factor * jnp.exp(jnp.minimum(x.exponent - exponent, 0)) for x in (total, part))
        return Scaled(exponent, old + new)

    zero = jnp.zeros((), profile.edges.dtype)
    total = lax.fori_loop(np.int32(0), count, add, Scaled(zero + jnp.finfo(zero.dtype).min, zero))
    return differentiated_as(log_scaled(*total), relative_integral, profile, integral)


def relative_integral(log: Array, profile: Profile, integral: Integral) -> Array:
    """The integral divided by exp(log).

    If `log` is the log of the integral, held constant, the result is 1 and its derivative is that of the log.
    """
    count, piece = _in_pieces(profile, integral)

    def share(index: Array) -> Array:
        part = piece(index)
        # Where a boundary moves far in a very short segment, the logs are huge. The rounding error in their
        # difference could then make a plain exp overflow.
        return part.factor * finite_exp(part.exponent - log)

    return sum_over(share, jnp.where(log > -jnp.inf, count, 0))


def _in_pieces(profile: Profile, integral: Integral) -> tuple[Array, Callable[[Array], Scaled]]:
    """The number of pieces that an integral needs, and a function from an index to the sum over that piece.

    Pieces end at the edges of the panels, and at the breaks where the kernel changes its scale.
    """
    fixed_profile, fixed = lax.stop_gradient((profile, integral))
    peak = _peak(fixed_profile, fixed)
    hull = fixed.hull(peak)
    first, last = (fixed_profile.panel_at(fixed.frame.centre + fixed.frame.deviation * z) for z in hull)
    breaks = _breaks(fixed, peak, hull)
    count = last - first + 1 + sum((x < jnp.inf).astype(np.int32) for x in breaks)

    def piece(index: Array) -> Scaled:
        cuts, panel = _cuts(fixed_profile, fixed, breaks, first, index)
        # Only the limits of integration are differentiated. The cuts between pieces are held fixed in Z, as
        # the integral does not depend on where they lie.
        span = Span(*map(integral.frame.limits.clip, cuts))
        within = jnp.clip(cuts.low, *hull) / 2 + jnp.clip(cuts.high, *hull) / 2
        return _sum_in_panel(profile, panel, integral, span, within)

    return jnp.where(fixed.frame.is_start, fixed.is_wanted.astype(np.int32), count), piece


def _parabola(coefficients: Array, edges: Span, integral: Integral) -> Parabola:
    """The first three terms of a panel's series, in Z."""
    frame = integral.frame
    half = edges.width / 2
    steepness = frame.deviation / half
    bend = jnp.maximum(-4 * coefficients[2], 0)
    slope = coefficients[1] - bend * ((frame.centre - edges.low) / half - 1)
    return Parabola(slope * steepness, bend * steepness * steepness)


def _peak(profile: Profile, integral: Integral) -> Array:
    """Roughly where in Z the integrand is highest.

    Its log is concave, so the peak lies in one of the two panels beside the inner edge with the highest
    value.
    """
    frame = integral.frame
    heights = profile.heights + integral.rough_log(frame.z_of(profile.edges[:-1]))
    above = jnp.argmax(heights).astype(np.int32)

    def peak_in(panel: Array) -> Array:
        edges = profile.span_of(panel)
        peak = integral.peak(_parabola(row_of(profile.coefficients, panel), edges, integral))
        return jnp.clip(peak, *map(frame.z_of, edges))

    lower = peak_in(jnp.maximum(above - 1, 0))
    upper = peak_in(above)
    return once(frame.limits.clip(jnp.where(upper > frame.z_of(row_of(profile.edges, above)), upper, lower)))


def _breaks(integral: Integral, peak: Array, hull: Span) -> list[Array]:
    """The places in Z where the kernel changes scale, so that a piece must end. Unneeded ones are inf."""
    breaks = []
    outline = integral.outline
    if integral.rates is not None:
        for side, rate in enumerate(integral.visible_rates(peak)):
            place = integral.frame.z_lines[side] + INWARD[side] * LAYER / integral.rates[side]
            breaks.append(jnp.where(rate > THIN * integral.sharpness**0.5, place, jnp.inf))
    if outline is not None:
        breaks += [
            *outline.plateau,
            outline.plateau.low + integral.reach,
            outline.plateau.high - integral.reach,
        ]
    return [once(jnp.where((hull.low < x) & (x < hull.high), x, jnp.inf)) for x in breaks]


def _cuts(
    profile: Profile, integral: Integral, breaks: list[Array], first: Array, index: Array
) -> tuple[Span, Array]:
    """The ends in Z of the piece with this index, and the panel that holds it."""
    places = first + jnp.maximum(index + np.arange(-len(breaks), 2, dtype=np.int32), 0)
    cuts = integral.frame.z_of(profile.edges.at[places].get(mode="clip", wrap_negative_indices=False))
    # The outermost edges are replaced by ±inf, since rounding could put them just inside the limits.
    cuts = jnp.where(places == 0, -jnp.inf, jnp.where(places >= profile.panels, jnp.inf, cuts))
    for place in breaks:  # each pass inserts a break among the sorted cuts, and drops the first and last
        cuts = jnp.clip(place, cuts[:-1], cuts[1:])
    low, high = once(cuts)
    passed = sum((x <= low).astype(np.int32) for x in breaks)
    return Span(low, high), jnp.clip(first + index - passed, 0, profile.panels - 1)


def _sum_in_panel(profile: Profile, panel: Array, integral: Integral, piece: Span, within: Array) -> Scaled:
    """The integral over one piece, which lies in this panel."""
    coefficients = row_of(profile.coefficients, panel)
    edges = profile.span_of(panel)
    parabola = _parabola(*lax.stop_gradient((coefficients, edges, integral)))
    anchor, extent = integral.extent(piece, within, parabola)
    nodes = Nodes.place(integral, anchor, extent, NODES[coefficients.dtype.name])

    ramps = [nodes.offset, nodes.above(edges.low, 2 / edges.width)]
    if profile.vanishes is not None:
        is_outer = panel == 0, panel == profile.panels - 1
        ramps += [nodes.gap_factor(i, edges[i], profile.vanishes[i] & is_outer[i]) for i in (0, 1)]
    offsets, share, *gaps = nodes.along(*ramps)
    # Rounding may put a node outside a very thin panel, where the Chebyshev series grows rapidly.
    place = share - 1 - lax.stop_gradient(share - jnp.clip(share, 0, 2))
    # The constant term stays out of the nodes' logs, whose rounding would otherwise grow with it.
    series = chebyshev(jnp.where(np.arange(len(coefficients)) > 0, coefficients, 0), place)
    exponent, terms = nodes.terms(offsets, series, math.prod(at_least(gap, 0) for gap in gaps))
    return Scaled(exponent + coefficients[0], nodes.sum(terms))
