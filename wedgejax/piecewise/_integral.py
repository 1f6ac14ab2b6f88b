"""The one operation that every step and every question needs: an integral over the paths at a knot.

The paths that survive to a knot at time t have the density φ_t(x)·g(x), where g is the survival of a bridge
that ends at x. An integral of that against a kernel is written as

    E[g(X)·kernel(X)],    X = centre + deviation·Z,    Z standard normal.

The sharpest factor of the integrand is absorbed into the Gaussian. That may be φ_t after a very short first
segment, or the transition density of a very short step. The nodes then stay fixed in Z when a time is
perturbed. With nodes fixed in x, a derivative in a length h would be a small difference of terms of size 1/h.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.floats import at_least, at_most
from wedgejax._numerics.special import Scaled
from wedgejax.piecewise._corridor import Span

# An integrand is truncated where its log has fallen this far below its peak. Derivatives with respect to
# short times need this much.
DEPTH = {"float64": 41, "float32": 22}


class Frame(NamedTuple):
    """The Gaussian of an integral, and the interval of integration."""

    centre: Array  # (): the mean of X
    deviation: Array  # (): its standard deviation
    lines: Span  # (): the positions at which the lines of the next wedge start
    gaps: Span  # (): the distances from the centre to those lines, to full relative accuracy
    span: Span  # (): the interval of integration, in x
    is_start: Array  # (): whether all nodes lie at the centre, as at time 0 or in an unwanted integral

    def z_of(self, x: Array) -> Array:
        """The position x, in deviations from the centre."""
        return (x - self.centre) / self.deviation

    @property
    def z_lines(self) -> Span:
        """The lines, in Z. They come from the gaps, as `z_of` would lose the digits of a near one."""
        return Span(-self.gaps.low / self.deviation, self.gaps.high / self.deviation)

    @property
    def limits(self) -> Span:
        """The span, in Z."""
        ends = zip(self.span, self.lines, self.z_lines, strict=True)
        return Span(*(jnp.where(end == line, z_line, self.z_of(end)) for end, line, z_line in ends))


class Step(NamedTuple):
    """The free path from the knot to a later time."""

    deviation: Array  # (): the standard deviation of its increment
    scale: Array  # (): the frame's deviation over the step's, in a form whose derivative does not cancel


class Outline(NamedTuple):
    """Roughly the log of a kernel, in Z: tilt·z - curvature·d²/2, where d is the distance to the plateau."""

    plateau: Span  # (): the interval on which the kernel has no Gaussian decay
    curvature: Array  # (): of that decay, outside the plateau
    tilt: Array  # (): the rate of an exponential factor


class Parabola(NamedTuple):
    """Roughly log g, in Z: slope·z - curvature·z²/2. The true log g is concave."""

    slope: Array
    curvature: Array | float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Integral:
    """E[g(X)·kernel(X)], with what is known in advance of where the integrand lies."""

    frame: Frame
    is_wanted: Array  # (): if false, the result is taken to be 0
    # The kernel's values, as a function of the `Nodes` and the `parameters`.
    kernel: Callable[[Any, Any], Scaled] = dataclasses.field(metadata={"static": True})
    parameters: Any = ()  # of the kernel
    outline: Outline | None = None  # None if the kernel is constant, except for layers at the lines
    rates: Span | None = None  # the kernel rises from each line no faster than 1 - exp(-rate·gap), in Z
    per_step: tuple[Step, Span] | None = None  # for an exit density: its step and its side
    # Whether the kernel falls off at both ends of its plateau.
    is_two_sided: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def depth(self) -> int:
        return DEPTH[self.frame.centre.dtype.name]

    @property
    def sharpness(self) -> Array | float:
        """The curvature of the integrand's log off the plateau, without that of g."""
        return 1.0 if self.outline is None else 1 + self.outline.curvature

    @property
    def reach(self) -> Array | float:
        """How far from the plateau the integrand can matter."""
        return (2 * self.depth / self.sharpness) ** 0.5

    def rough_log(self, z: Array) -> Array:
        """Roughly the log of the integrand, without g and up to a constant."""
        outline = self.outline
        if outline is None:
            return -(z**2) / 2
        return (outline.tilt - z / 2) * z - outline.curvature * (z - jnp.clip(z, *outline.plateau)) ** 2 / 2

    def slope_at(self, z: Array, g: Parabola) -> Array:
        """Roughly the slope of the integrand's log."""
        slope = g.slope - (1 + g.curvature) * z
        outline = self.outline
        if outline is None:
            return slope
        return slope + outline.tilt - outline.curvature * (z - jnp.clip(z, *outline.plateau))

    def peak(self, g: Parabola) -> Array:
        """The place where `slope_at` is 0."""
        outline = self.outline
        curvature = 1 + g.curvature
        if outline is None:
            return g.slope / curvature
        inner = (g.slope + outline.tilt) / curvature
        pull = outline.curvature / (curvature + outline.curvature)
        return inner + pull * (jnp.clip(inner, *outline.plateau) - inner)

    def _top(self, peak: Array) -> Span:
        """The interval that holds the integrand's peak and all of the kernel's top."""
        plateau = (0, 0) if self.outline is None else self.outline.plateau
        return Span(jnp.minimum(peak, plateau[0]), jnp.maximum(peak, plateau[1]))

    def hull(self, peak: Array) -> Span:
        """The interval that holds all of an integrand with this peak. It falls at least like a Gaussian."""
        low = peak - (2 * self.depth) ** 0.5
        high = peak + (2 * self.depth) ** 0.5
        if self.outline is not None:
            top = self._top(peak)
            low = jnp.maximum(low, top.low - self.reach)
            high = jnp.minimum(high, top.high + self.reach)
        return Span(jnp.maximum(low, self.frame.limits.low), jnp.minimum(high, self.frame.limits.high))

    def visible_rates(self, peak: Array) -> list[Array]:
        """The rate of the kernel's boundary layer at each line, reduced by the integrand's decay towards it.

        A layer that lies far out in the tail does not need to be resolved.
        """
        if self.rates is None:
            return []
        lines = self.frame.z_lines
        top = self._top(peak)
        gaps = jnp.maximum(top.low - lines.low, 0), jnp.maximum(lines.high - top.high, 0)
        return [rate - 2 * self.sharpness * gap for rate, gap in zip(self.rates, gaps, strict=True)]

    def steepness(self, peak: Array, g: Parabola) -> Array:
        """The steepest slope of the integrand's log that matters: in a layer, or at a peak on a limit."""
        return functools.reduce(jnp.maximum, self.visible_rates(peak), abs(self.slope_at(peak, g)))

    def extent(self, piece: Span, within: Array, g: Parabola) -> tuple[Array, Span]:
        """The integrand's highest point in a piece, and the offsets from there that hold all that matters.

        The part of the piece that matters must lie wholly on the plateau or wholly off it. The point `within`
        tells which.
        """
        slope = g.slope
        curvature = 1 + g.curvature
        outline = self.outline
        if outline is not None:
            nearest = jnp.clip(within, *outline.plateau)
            bend = jnp.where(nearest == within, 0, outline.curvature)
            slope = slope + outline.tilt + bend * nearest
            curvature = curvature + bend
        peak = slope / curvature
        square = 2 * self.depth / curvature
        anchor = piece.clip(peak)
        outside = abs(peak - lax.stop_gradient(anchor))
        reach = square / (outside + jnp.sqrt(outside**2 + square))
        return anchor, Span(at_least(piece.low - anchor, -reach), at_most(piece.high - anchor, reach))
