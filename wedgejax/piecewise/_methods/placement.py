"""Which panel to try next in a step, and whether it will do.

Where g may have a thin boundary layer, panels start small and grow geometrically. Testing the convergence of
the values would not be enough: a derivative can have a layer where g has none, as it does after a knot at
which the boundary does not bend.
"""

import jax.numpy as jnp
from jax import Array

from wedgejax.piecewise._corridor import INWARD, REACH, Segment, Span

TOLERANCE = {"float64": 2e-11, "float32": 3e-6}  # for the last two coefficients of log g
# The most that the coefficients after the first three may add up to. The quadrature nodes are placed by those
# three alone, so log g must be close to a parabola.
BEYOND_PARABOLA = 2
FINEST = 6  # the width of the panel at a layer, in thicknesses of the layer
GROWTH = 5  # the most that a panel's width may be, over its distance from a layer


def layers(segment: Segment) -> tuple[Array, Array]:
    """The places where g may have a thin layer after this segment, and the width of a panel for each.

    On each side, one layer lies at the line. Another comes from the edge of the paths at the segment's start.
    It lies where the ray from the origin through that edge is at the segment's end.
    """
    end_time = segment.time + segment.length
    stretch = end_time / jnp.where(segment.time > 0, segment.time, end_time)
    spread = jnp.sqrt(segment.length * stretch)
    places, thicknesses = [], []
    for side, sign in enumerate(INWARD):
        # g rises like 1 - exp(-rate·gap) from a line that has always been straight.
        rate = -2 * sign * (segment.start[side] - segment.slope[side] * segment.time) / end_time
        at_line = jnp.minimum(spread, 2 / jnp.maximum(rate, 0))
        places += [segment.landing[side], segment.kept[side] * stretch]
        thicknesses += [
            jnp.where(segment.has_line[side], at_line, jnp.inf),
            jnp.where(segment.is_bounded[side] & (segment.time > 0), spread, jnp.inf),
        ]
    return jnp.stack(places), FINEST * jnp.stack(thicknesses)


def _narrowest(place: Array) -> Array:
    """The panel width below which the rounding error of its points would be a large part of the width."""
    return 64 * float(jnp.finfo(place.dtype).eps) * abs(place)


def next_edge(low: Array, widest: Array, places: Array, widths: Array, segment: Segment) -> Array:
    """The upper edge of the panel to try above `low`."""
    span = segment.landing
    ahead = places - low
    widths = jnp.maximum(widths, 4 * _narrowest(places))
    # Even a derivative has no trace of a layer that is farther off than any path gets.
    clear = REACH * jnp.sqrt(segment.time + segment.length)
    leaving = jnp.where(-ahead > clear, jnp.inf, widths - GROWTH * ahead)
    nearing = jnp.maximum(ahead * (GROWTH / (1 + GROWTH)), ahead - clear)
    limits = jnp.where(ahead < 0, leaving, jnp.where(ahead <= widths, widths, nearing))
    width = jnp.maximum(jnp.minimum(limits.min(), widest), _narrowest(low))
    rest = span.high - low
    # A very thin last panel would leave the one before it too close to the singularity of log g at the line.
    margin = jnp.where(segment.has_line.high, jnp.minimum(rest / (1 + GROWTH), clear), 0)
    return jnp.where(width >= rest, span.high, jnp.minimum(low + width, span.high - margin))


def converges(values: Array, coefficients: Array, edges: Span) -> Array:
    """Whether a panel's series is as good as the rounding of its values and of its points allows."""
    eps = float(jnp.finfo(values.dtype).eps)
    size = jnp.maximum(*map(abs, edges))
    slope = abs(values[-1] - values[0]) / edges.width
    noise = 30 * eps * abs(values).min() + 4 * eps * size * slope
    is_resolved = abs(coefficients[-2:]).sum() <= TOLERANCE[values.dtype.name] + noise
    is_like_parabola = abs(coefficients[3:]).sum() <= BEYOND_PARABOLA + len(values) * noise
    return is_resolved & is_like_parabola


def is_lost_at_line(values: Array, edges: Span, span: Span) -> Array:
    """Whether a panel is in a boundary layer too thin for floats to resolve. It holds almost no paths."""
    narrowest = _narrowest(jnp.maximum(*map(abs, edges)))
    gap = jnp.minimum(edges.high - span.low, span.high - edges.low)
    return (gap <= 8 * narrowest) & jnp.isfinite(values).all()
