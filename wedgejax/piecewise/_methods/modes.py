"""The fastest method: the density at each knot as a short sine series, times the exponential of a parabola.

Take a segment of length h, whose width goes from L0 to L1. The transition density of surviving paths, from
the fraction w of the way across at its start to the fraction u at its end, is

    exp(A(w) + C(u))/√(hγ) · Σ sin(nπw)·sin(nπu)·exp(-π²n²/(8γ)),    γ = L0·L1/(4h),

where A and C are quadratics. On nodes at fixed fractions of the width, the sines form one constant matrix for
every segment of every corridor. The terms have both signs, so the error is absolute and not relative. A bound
on the error is propagated through the same steps as the density. An error therefore counts only as far as the
place where it arose contributes to the answer.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.branching import anywhere
from wedgejax._numerics.chebyshev import chebyshev
from wedgejax._numerics.floats import all_once, at_least, either, row_of, times_table
from wedgejax._numerics.special import (
    LOG_ROOT_TWO_PI,
    exp,
    exponentials,
    gauss_legendre,
    sinpi,
    sinpi_over_x,
)
from wedgejax.piecewise._corridor import Segment, Span, by_side
from wedgejax.piecewise._integral import Integral, Parabola
from wedgejax.piecewise._methods.base import for_each, knot_by_knot
from wedgejax.piecewise._nodes import Nodes, Ramp, widest
from wedgejax.piecewise._result import Result, log_scaled

NODES, MODES = 48, 32
STEEPEST = 40  # the largest change across the corridor in the log of a factor that the nodes can resolve
# The greatest width of a corridor, in standard deviations of a step. Beyond about 14, the error bound soon
# exceeds the tolerance.
WIDEST = 20


class Series(NamedTuple):
    """The paths at one knot."""

    time: Array  # (): the corridor's time at the knot
    span: Span  # (): the positions of the two lines there
    scale: Array  # (): the log of a factor common to all terms
    tilt: Span  # (): the two coefficients of C(u) = (tilt[0] + tilt[1]·u)·u
    coefficients: Array  # (MODES,): the sine coefficients
    inherited: Array  # (MODES,): the sine coefficients of the bound on the error from earlier steps
    noise: Array  # (): the error that the last step added. Near the lines it is smaller
    waves: Array  # (): roughly how many modes matter
    curvature: Array  # (): a bound on the curvature of the density's log
    rate: Array  # (): the steepest slope of that log, in a boundary layer at a line
    is_valid: Array  # (): whether the modes could serve every step so far


@dataclasses.dataclass(frozen=True)
class Modes:
    follows_jumps = False
    interpolates = False
    size = 8 * NODES

    def may_serve(self, known: Mapping[str, np.ndarray | None], knots: int) -> bool:
        """Whether the modes may serve, by the arguments that are not traced. If not, none is compiled."""
        names = "times", "lower", "upper", "sigma", "segment_sigma"
        times, lower, upper, sigma, segment_sigma = (known.get(name, np.ones(())) for name in names)
        if times is None or lower is None or upper is None or sigma is None or segment_sigma is None:
            return True
        with np.errstate(invalid="ignore"):
            lengths = np.diff(times) * (sigma[..., None] * segment_sigma) ** 2
            widths = upper - lower + 0 * times
            fails = (lengths > 0) & ~(widths[..., 1:] * widths[..., :-1] < WIDEST**2 * lengths)
        fails[..., 1:] |= (lengths[..., :-1] == 0) & (lengths[..., 1:] > 0)  # a jump
        return not fails.any(-1).all()

    def follow(self, corridor: Segment, last: Array, is_continuous: bool, is_scalar: bool) -> Series:
        return _follow(corridor, last)

    def integrate(self, paths: Series, integral: Integral) -> Result:
        return _integrate(paths, integral)


def _tiny(like: Array) -> float:
    """The least number whose square does not underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def _rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre nodes and weights, in this type."""
    points, weights = gauss_legendre(NODES)
    return points.astype(dtype), weights.astype(dtype)


@functools.cache
def sines(dtype: np.dtype) -> np.ndarray:
    """sin(nπu) as (mode, node), to within a rounding. The argument is reduced in exact arithmetic."""
    table = np.empty((MODES, NODES), dtype)
    for mode, node in np.ndindex(table.shape):
        turns = (mode + 1) * Fraction(float(_rule(dtype)[0][node]))
        table[mode, node] = (-1) ** round(turns) * math.sin(math.pi * (turns - round(turns)))
    return table


class _Step(NamedTuple):
    """A segment, in the terms of the formula at the top of this file. Every array is a scalar."""

    time: Array  # at its end
    span: Span  # at its end
    width: Array  # at its start
    entering: Span  # A, like `Series.tilt`
    leaving: Span  # C
    level: Array  # the log of the factor that all modes and places share
    gamma: Array
    curvature: Array
    rate: Array
    is_valid: Array


class _Sums(NamedTuple):
    """The paths at the start of a step, summed against each of its sines."""

    scale: Array  # (): the log of a common factor
    values: Array  # (MODES,): the sum against each sine
    errors: Array  # (MODES,): the same sums for the error bound
    mass: Array  # (): the size of the terms, to which their rounding error is proportional
    is_valid: Array


def _as_step(segment: Segment, index: Array) -> _Step:
    """The segment with this index as a `_Step`, which is finite even if the modes cannot serve it."""
    is_valid = segment.carries_paths & segment.has_line.low & segment.has_line.high
    is_valid &= segment.start.width * segment.end.width < WIDEST**2 * segment.length
    # Nodes at fixed fractions of the width cannot follow a jump. Even a jump of height 0 is refused, as the
    # derivative in its height would be wrong.
    is_valid &= (segment.time == 0) | (segment.previous == index - 1)
    one = jnp.ones_like(segment.time)
    start, end = (span.where(is_valid, Span(-one, one)) for span in (segment.start, segment.end))
    length = jnp.where(is_valid, segment.length, 1)
    slope = segment.slope.where(is_valid, Span(0 * one, 0 * one))
    gamma = start.width * end.width / (4 * length)
    slopes = slope.low, slope.width / 2
    return _Step(
        time=segment.time + length,
        span=end,
        width=start.width,
        entering=Span(*(x * start.width for x in slopes)),
        leaving=Span(*(-x * end.width for x in slopes)),
        level=-(slope.low**2) * length / 2 - jnp.log(length * gamma) / 2 - math.pi**2 / 8 / gamma,
        gamma=gamma,
        curvature=lax.stop_gradient(1 / length),
        rate=lax.stop_gradient(2 * jnp.maximum(*map(abs, slope))),
        is_valid=is_valid,
    )


def _parabola_at(tilt: Span, share: Array | np.ndarray) -> Array:
    return (tilt[0] + tilt[1] * share) * share


def _sums_at_start(segment: Segment) -> _Sums:
    """The sums for paths that are all at 0. The sines keep their relative accuracy near either line."""
    is_valid = segment.is_open & segment.has_line.low & segment.has_line.high
    one = jnp.ones_like(segment.time)
    span = segment.start.where(is_valid, Span(-one, one))
    slope = segment.slope
    below, above = -span.low / span.width, span.high / span.width
    n = np.arange(1, MODES + 1, dtype=below.dtype)
    is_low = below < above
    values = jnp.sin(np.pi * n * jnp.where(is_low, below, above)) * jnp.where(is_low, 1, -((-1) ** n))
    mass = jnp.minimum(1, MODES * lax.stop_gradient(values[0]))
    scale = _parabola_at(Span(slope.low, slope.width / 2), below) * span.width
    return _Sums(scale, values, jnp.zeros_like(values), mass, is_valid)


def _project(series: Series, step: _Step) -> _Sums:
    """The sums of a series against the sines of the next step."""
    points, weights = _rule(series.scale.dtype)
    table = sines(series.scale.dtype)
    tilt = Span(*(x + y for x, y in zip(series.tilt, step.entering, strict=True)))
    is_valid = series.is_valid & (abs(tilt[0] + tilt[1]) + abs(tilt[1]) < STEEPEST)
    weights = weights * exp(_parabola_at(Span(*(jnp.where(is_valid, x, 0) for x in tilt)), points))
    values = times_table(series.coefficients, table) * weights
    fixed = lax.stop_gradient(series)

    nearness = np.minimum(points, 1 - points)
    own_error = fixed.noise * jnp.minimum(1, math.pi * fixed.waves * nearness)
    bound = abs(times_table(fixed.inherited, table)) + own_error

    # The mass goes into the log of the scale, or the sums of a long corridor would underflow.
    mass = at_least(abs(lax.stop_gradient(values)).sum(), _tiny(values))
    sums = times_table(values * (1 / mass), table.T)
    inherited = times_table(bound * lax.stop_gradient(weights) * (1 / mass), table.T)
    return _Sums(series.scale + jnp.log(mass * step.width), sums, inherited, jnp.ones_like(mass), is_valid)


def _arrive(step: _Step, sums: _Sums) -> Series:
    """The series at the end of a step."""
    n = np.arange(1, MODES + 1, dtype=step.gamma.dtype)
    decay = exp((1 - n**2) * (math.pi**2 / 8 / step.gamma))
    coefficients = sums.values * decay
    gamma, decay = lax.stop_gradient((step.gamma, decay))
    # The modes that are left out fall at least as fast as this geometric series.
    dropped = abs(lax.stop_gradient(coefficients[-2:])).sum() * (1 + gamma / (2 * MODES))
    is_valid = sums.is_valid & step.is_valid & (abs(step.leaving[0]) + abs(step.leaving[1]) < 10 * STEEPEST)
    return Series(
        time=step.time,
        span=step.span,
        scale=sums.scale + step.level,
        tilt=Span(*(jnp.where(is_valid, x, 0) for x in step.leaving)),
        coefficients=coefficients,
        inherited=sums.errors * decay,
        noise=2 * float(jnp.finfo(gamma.dtype).eps) * sums.mass * decay.sum() + dropped,
        waves=1 + jnp.sqrt(gamma),
        curvature=step.curvature,
        rate=step.rate,
        is_valid=is_valid,
    )


def _follow(corridor: Segment, last: Array) -> Series:
    """The series at each knot up to `last`, along a first axis."""
    first = jnp.argmax(corridor.length > 0).astype(np.int32)
    one = jnp.ones((), corridor.time.dtype)
    opening = all_once(jax.tree.map(lambda x: row_of(x, first), corridor))
    at_start = _sums_at_start(opening)
    zeros = jnp.zeros(MODES, one.dtype)

    @jax.checkpoint  # recomputing the intermediate values for a derivative is faster than storing them
    def advance(series: Series, segment: Segment, index: Array, is_used: Array) -> Series:
        def take_step() -> Series:
            step = _as_step(segment, index)
            return _arrive(step, either(segment.time == 0, at_start, _project(series, step)))

        return lax.cond(anywhere(is_used), take_step, lambda: series)

    # The first step reads `at_start`, and needs this only to be finite.
    start = Series(
        time=one,
        span=Span(-one, one),
        scale=one,
        tilt=Span(0 * one, 0 * one),
        coefficients=zeros,
        inherited=zeros,
        noise=one,
        waves=one,
        curvature=one,
        rate=one,
        is_valid=one < 0,
    )
    return knot_by_knot(advance, start, corridor, last)


def _pieces(series: Series, integral: Integral) -> tuple[list[Array], Span, Array]:
    """The pieces' ends in Z, whether they stop short of each limit, and whether the nodes resolve them."""
    series, fixed = lax.stop_gradient((series, integral))
    frame, outline, width = fixed.frame, fixed.outline, series.span.width
    share = (frame.centre - series.span.low) / width
    slope = frame.centre / series.time + (series.tilt[0] + 2 * series.tilt[1] * share) / width
    g = Parabola(slope * frame.deviation, 0)
    peak = frame.limits.clip(fixed.peak(g))
    hull = fixed.hull(peak)
    is_short = Span(hull.low > frame.limits.low, hull.high < frame.limits.high)
    cuts, sharpness = [*by_side(is_short, hull, integral.frame.limits)], [fixed.sharpness]
    if outline is not None and integral.is_two_sided:  # between its ends a plateau is smooth
        plateau = outline.plateau
        inner = Span(hull.clip(plateau.low + fixed.reach), hull.clip(plateau.high - fixed.reach))
        middle = hull.low / 2 + hull.high / 2
        cuts[1:1] = inner.where(inner.width > 0, Span(middle, middle))
        sharpness = [*sharpness, 1.0, *sharpness]

    rate = series.rate * frame.deviation + fixed.steepness(peak, g)
    curvature = jnp.asarray(sharpness, rate.dtype) + series.curvature * frame.deviation**2
    widths = jnp.diff(lax.stop_gradient(jnp.stack(cuts)))
    return cuts, is_short, (widths <= widest(NODES, curvature, rate)).all()


def _in_first_kind(coefficients: Array) -> Array:
    """Σ coefficients[n]·sin((n + 1)θ)/sin(θ), as a Chebyshev series in cos(θ)."""
    mode, degree = np.ogrid[:MODES, :MODES]
    return times_table(coefficients, ((mode >= degree) & ((mode - degree) % 2 == 0)) * np.where(degree, 2, 1))


def _integrate(series: Series, integral: Integral) -> Result:
    """An integral over the paths at a knot, on one piece or three, with a bound on its error."""
    is_start, width = integral.frame.is_start, series.span.width
    cuts, is_short, is_resolved = _pieces(series, integral)
    is_usable = series.is_valid & ~is_start & is_resolved
    values = _in_first_kind(series.coefficients)
    errors = _in_first_kind(lax.stop_gradient(series.inherited))

    def sum_in(piece: Span, ends_early: Span) -> tuple[Array, Array, Array]:
        """The sum over one piece and its error bound, as a shared exponent and a factor for each."""
        nodes = Nodes.place(integral, piece.low, Span(0 * piece.low, piece.width), NODES)
        middle = Ramp.level(jnp.full_like(width, 0.5))
        shares = (either(is_usable, nodes.gap_to(i, series.span[i]).times(1 / width), middle) for i in (0, 1))
        gaps = (nodes.gap_factor(side, series.span[side], is_usable) for side in (0, 1))
        spread = nodes.above(0, 1 / jnp.sqrt(2 * series.time))
        offsets, below, above, low_gap, high_gap, free = nodes.along(nodes.offset, *shares, *gaps, spread)

        nearer = jnp.where(below < above, below, above)
        cosine = sinpi((above - below) / 2)
        # sin(πu) is written as the product of the two gaps and a smooth factor. The gaps then keep their
        # relative accuracy, and `gap_factor` can scale them for an exit density.
        sine = jnp.where(is_usable, sinpi_over_x(nearer) / (1 - nearer), 1) * (low_gap * high_gap)
        log_g = jnp.where(is_usable, free**2 + _parabola_at(series.tilt, below), 0)
        exponent, terms = nodes.terms(offsets, log_g, sine)
        integrand = terms * jnp.where(is_usable, chebyshev(values, cosine), 1)

        fixed, terms, cosine, nearer = lax.stop_gradient((series, terms, cosine, nearer))
        ends = lax.stop_gradient(abs(integrand))
        own_error = fixed.noise * jnp.minimum(1 / nearer, math.pi * fixed.waves) / 2
        bound = abs(chebyshev(errors, cosine)) + own_error
        # Where the interval stops short of a limit, the omitted tail is estimated as the integrand at the
        # last node times one standard deviation.
        leak = jnp.where(ends_early.low, ends[0], 0) + jnp.where(ends_early.high, ends[-1], 0)
        missed = nodes.sum(terms * bound) + leak / integral.sharpness**0.5
        return exponent, nodes.sum(integrand), lax.stop_gradient(missed)

    index = np.arange(len(cuts) - 1)
    pieces = Span(jnp.stack(cuts[:-1]), jnp.stack(cuts[1:]))
    ends_early = Span(is_short.low & (index == 0), is_short.high & (index == index[-1]))
    exponents, sums, missed = for_each(True, sum_in, pieces, ends_early)
    largest, weights = exponentials(exponents)
    whole = at_least((weights * sums).sum(), 0)
    missed = (lax.stop_gradient(weights) * missed).sum()
    error = jnp.where(missed > 0, missed / lax.stop_gradient(whole), 0)

    scale = series.scale + jnp.log(series.time) / 2 - 2 * jnp.log(width) + LOG_ROOT_TWO_PI
    value = log_scaled(largest + jnp.where(is_start, -math.log(len(index)), scale), whole)
    return Result(value, jnp.where(is_start, 0, jnp.where(is_usable, error, jnp.inf)))
