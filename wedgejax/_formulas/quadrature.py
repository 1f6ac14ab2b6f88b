"""Survival as ∫ φ(x)·B(x) dx over the end point x, where B is the survival of the bridge to x.

The integrand is positive, so the result is relatively accurate however small it is.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._formulas import grouped_images
from wedgejax._formulas.outline import Outline
from wedgejax._formulas.sines import Modes
from wedgejax._formulas.wedge import Wedge, far_away
from wedgejax._numerics.floats import Adder, add_up, at_least, at_most, column, magnitude, once, weighted_sum
from wedgejax._numerics.special import Scaled, exp, gauss_legendre, log_normal_density

# The numbers of Gauss-Legendre nodes that integrate to rounding error: NODES over a whole Gaussian, and
# NARROW_NODES over a wedge that `is_narrow`. tests/formulas/test_kernels.py checks both counts. In float32,
# XLA would not vectorise a loop over 22 nodes.
NODES = {"float64": 44, "float32": 24}
NARROW_NODES = {"float64": 24, "float32": 14}


def cutoff(like: Array) -> float:
    """How far log φ must fall below its peak for end points to be left out, with a margin for B's growth."""
    return 4 - math.log(jnp.finfo(like.dtype).eps)


class Ends(NamedTuple):
    """The interval of end points over which the integrand is not negligible.

    Positions are measured from the peak, the admissible end point at which φ is largest. Every array has the
    shape of the batch.
    """

    wedge: Wedge  # mirrored if need be, so that the lower line is the nearer one at the end
    peak: Array  # x at the peak
    clearance: Array  # the distance from the lower line up to the peak
    low: Array  # the position of the interval's lower end
    length: Array  # of the interval

    def exponent(self, position: Array) -> Array:
        """log φ at this position, less that at the peak."""
        return -position * (self.peak + position / 2)

    @property
    def log_height(self) -> Array:
        return log_normal_density(self.peak)


def _all_ends(wedge: Wedge) -> Ends:
    """The end points that matter to survival."""
    wedge = wedge.mirrored(wedge.upper_end < wedge.lower_end)
    beyond = wedge.lower_end < 0
    peak = jnp.where(beyond, -wedge.lower_end, 0)
    clearance = jnp.where(beyond, 0, wedge.lower_end)
    reach = math.sqrt(2 * cutoff(peak))
    low = at_least(-clearance, -reach)
    high = at_most(wedge.end_width - clearance, reach**2 / (peak + jnp.sqrt(peak**2 + reach**2)))
    return Ends(wedge, *map(once, (peak, clearance, low, high - low)))


def ends_between(wedge: Wedge, low: Array, high: Array) -> Ends:
    """The end points that matter between two limits. Their length is not positive if there are none."""
    turns = wedge.upper_end < wedge.lower_end
    wedge = wedge.mirrored(turns)
    low, high = jnp.where(turns, -high, low), jnp.where(turns, -low, high)
    floor = at_least(low, -wedge.lower_end)
    reach = math.sqrt(2 * cutoff(low))
    peak = at_most(at_least(floor, 0), at_least(high, floor))
    peak = jnp.where(jnp.isinf(peak), 0, peak)
    clearance = peak + wedge.lower_end
    stretch = reach**2 / (magnitude(peak) + jnp.sqrt(peak**2 + reach**2))
    first = at_least(floor - peak, -stretch)
    last = at_most(at_most(high - peak, wedge.end_width - clearance), stretch)
    return Ends(wedge, *map(once, (peak, clearance, first, last - first)))


def survival_by_sines(add: Adder, wedge: Wedge, terms: int, extra_nodes: int = 0) -> Scaled:
    """Survival by the paper's alternative series, in its real form."""
    return mass_by_sines(add, _all_ends(wedge), terms, extra_nodes)


def mass_by_sines(add: Adder, ends: Ends, terms: int, extra_nodes: int = 0) -> Scaled:
    """The probability that a path survives and ends within `ends`, from `terms` terms of the sine series."""
    wedge = ends.wedge
    points, weights = gauss_legendre(NODES[ends.low.dtype.name] + extra_nodes)
    modes = Modes(wedge.start, wedge.end_width, terms)

    def integrand(point: Array) -> Array:
        position = ends.low + ends.length * point
        fraction = (ends.clearance + position) * (1 / wedge.end_width)
        return modes.shape(fraction, 1 - fraction, ends.exponent(position))

    return modes.times(ends.length * add(integrand, ends.low, weights, points), ends.log_height)


def _tilt_and_bend(end_width: Array, lower_slope: Array, upper_slope: Array) -> tuple[Array, Array]:
    """The tilt and bend for which φ·B is a sum of sines times exp(tilt·s - bend·s²).

    Here s runs from -1 at the lower line to 1 at the upper. Neither number depends on the unit of time.
    """
    return end_width * (lower_slope - upper_slope) / 4, end_width * (lower_slope + upper_slope) / 8


def is_narrow(outline: Outline) -> Array:
    """Whether NARROW_NODES resolve the integrand over the whole width at the end."""
    tilt, bend = _tilt_and_bend(outline.end_width, outline.lower.slope, outline.upper.slope)
    return (abs(tilt) < 12) & (bend < 7)


def _narrow_moments(tilt: Array, bend: Array, terms: int, highest: int) -> list[Array]:
    """∫ s^k·sin(nπu)·exp(tilt·s - bend·s²) du with s = 2u - 1, for k ≤ `highest` and n ≤ `terms`."""
    points, weights = gauss_legendre(NARROW_NODES[tilt.dtype.name])
    sines = weights * np.sin(np.pi * np.outer(np.arange(1, terms + 1), points))
    table = np.concatenate([sines * (2 * points - 1) ** k for k in range(highest + 1)])
    # Each row of the table is even or odd in s, so only half of the nodes are needed.
    half = len(points) // 2
    is_even = [(k + n) % 2 == 0 for k in range(highest + 1) for n in range(terms)]
    s = column(2 * points[:half] - 1, tilt)
    own, mirrored = (exp(x * (tilt[None] - bend[None] * x)) for x in (s, -s))
    even = iter(weighted_sum(table[is_even, :half].T, own + mirrored))
    odd = iter(weighted_sum(table[np.invert(is_even), :half].T, own - mirrored))
    return [next(even if flag else odd) for flag in is_even]


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    return add_up(map(operator.mul, left, right))


@jax.custom_jvp
def _narrow_integral(coefficients: list[Array], tilt: Array, bend: Array) -> Array:
    """∫ Σ coefficients[n - 1]·sin(nπu)·exp(tilt·s - bend·s²) du. Its derivatives are higher moments in s."""
    return _dot(coefficients, _narrow_moments(tilt, bend, len(coefficients), 0))


@_narrow_integral.defjvp
def _narrow_rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    coefficients, tilt, bend = primals
    terms = len(coefficients)
    moments = _narrow_moments(tilt, bend, terms, 2)
    value, first, second = (once(_dot(coefficients, moments[k * terms :])) for k in range(3))
    return value, _dot(tangents[0], moments) + first * tangents[1] - second * tangents[2]


def narrow_survival(wedge: Wedge, terms: int) -> Scaled:
    """Survival by sines in a wedge that `is_narrow`. The nodes are fixed, so the sines are tabulated."""
    modes = Modes(wedge.start, wedge.end_width, terms)
    tilt, bend = _tilt_and_bend(wedge.end_width, wedge.lower_slope, wedge.upper_slope)
    integral = _narrow_integral(modes.coefficients, once(tilt), once(bend))
    middle = log_normal_density((wedge.upper_end - wedge.lower_end) / 2)
    return modes.times(wedge.end_width * integral, middle + 2 * modes.gamma * (modes.start - 0.5) ** 2)


def survival_by_images(add: Adder, wedge: Wedge, rounds: int) -> Scaled:
    """Survival as an integral of images. Anderson's series would lose a small survival to cancellation."""
    return mass_by_images(add, _all_ends(wedge), rounds)


def mass_by_images(add: Adder, ends: Ends, rounds: int) -> Scaled:
    """The probability that a path survives and ends within `ends`, from the image series for B.

    B rises from 0 at each line over a distance 1/(2p), where p is the start's gap to that line. This boundary
    layer may be thin, so each end of the interval gets a Gauss-Legendre piece of its own.
    """
    wedge, length = ends.wedge, ends.length
    lower_layer, upper_layer = (
        cutoff(gap) / at_least(2 * gap, 4 * cutoff(gap) / length) for gap in wedge.start
    )
    count = NODES[length.dtype.name]
    rules = [gauss_legendre(n) for n in (count // 2, count, count // 2)]
    piece = np.repeat(range(3), [len(points) for points, _ in rules])
    points, weights = (np.concatenate(x) for x in zip(*rules, strict=True))
    body = length - lower_layer - upper_layer
    # B depends on the products of the gaps at the start and at the end. The latter are cut only so far that
    # those products do not overflow, because a huge one still matters beside a tiny gap at the start.
    far = far_away(length)
    widest = far * (far / at_least(lax.stop_gradient(wedge.start_width), 1))

    def integrand(piece: Array, point: Array) -> Array:
        size = jnp.where(piece == 0, lower_layer, jnp.where(piece == 1, body, upper_layer))
        before = jnp.where(piece == 0, 0, jnp.where(piece == 1, lower_layer, lower_layer + body))
        position = ends.low + before + size * point
        below = ends.clearance + position
        end = at_most(below, widest), at_most(wedge.end_width - below, widest)
        return size * exp(ends.exponent(position)) * grouped_images.bridge(wedge.start, end, rounds)

    return Scaled(ends.log_height, add(integrand, length, weights, piece, points))
