"""The nodes of one piece of an integral, and the positions and gaps that its integrand needs at them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import either, once, times_table
from wedgejax._numerics.special import Scaled, exp, gauss_legendre, legendre_budget, log_normal_density
from wedgejax.piecewise._corridor import INWARD, Span
from wedgejax.piecewise._integral import Frame, Integral, Step

_NEAR = 100  # standard deviations, within which a gap to a line is computed in Z and not in x


def widest(size: int, curvature: Array, rate: Array) -> Array:
    """The widest interval on which `size` Gauss-Legendre nodes integrate to about 1e-12.

    The integrand is a Gaussian whose log has this curvature, times an exponential with this rate.
    """
    budget = legendre_budget(size)
    return 2 * budget / (rate + jnp.sqrt(rate**2 + 2 * budget * curvature))


class Ramp(NamedTuple):
    """A linear function of Z, given by its value at the anchor of some nodes and by its slope."""

    value: Array
    slope: Array

    @classmethod
    def level(cls, value: Array) -> "Ramp":
        return cls(value, jnp.zeros_like(value))

    def at(self, offset: Array) -> Array:
        return self.value + self.slope * offset

    def times(self, factor: Array) -> "Ramp":
        return Ramp(self.value * factor, self.slope * factor)


class Nodes(NamedTuple):
    """The Gauss-Legendre nodes of one piece, as offsets in Z from an anchor.

    Absolute positions would be too coarsely rounded to resolve a thin boundary layer.
    """

    integral: Integral
    anchor: Array  # (): in Z
    extent: Span  # (): the ends of the piece, as offsets from the anchor
    size: int  # the number of nodes

    @classmethod
    def place(cls, integral: Integral, anchor: Array, extent: Span, size: int) -> "Nodes":
        """`size` nodes over the extent. If the frame `is_start`, they all lie at its centre."""
        anchor, low, high = once(jnp.where(integral.frame.is_start, 0, jnp.stack([anchor, *extent])))
        return cls(integral, anchor, Span(low, high), size)

    @property
    def frame(self) -> Frame:
        return self.integral.frame

    def along(self, *ramps: Ramp) -> list[Array]:
        """The value of each ramp at each node.

        This is a product with a constant table. If it were written as value + slope·offset, XLA would compute
        the ramps again for each node, and without vector instructions.
        """
        points = gauss_legendre(self.size)[0]
        extent = self.extent
        table = np.stack([np.ones_like(points), points])
        return [times_table(jnp.stack([x.at(extent.low), x.slope * extent.width]), table) for x in ramps]

    @property
    def offset(self) -> Ramp:
        """The nodes' distance from the anchor, in Z."""
        return Ramp(jnp.zeros_like(self.anchor), jnp.ones_like(self.anchor))

    def sum(self, values: Array) -> Array:
        """The integral over Z of what has these values at the nodes."""
        weights = gauss_legendre(self.size)[1]
        return times_table(values, weights) * jnp.where(self.frame.is_start, 1, self.extent.width)

    def above(self, x: Array | float, scale: Array | float = 1) -> Ramp:
        """The height of the nodes above x, times a scale."""
        frame = self.frame
        return Ramp(((frame.centre - x) + frame.deviation * self.anchor) * scale, frame.deviation * scale)

    def gap(self, side: int, step: Step | None = None) -> Ramp:
        """The nodes' distance to the lower line (0) or the upper (1), if need be in deviations of a step."""
        frame, sign = self.frame, INWARD[side]
        in_z = sign * (self.anchor - frame.z_lines[side])
        direct = frame.gaps[side] + sign * frame.deviation * self.anchor
        scale, direct = (frame.deviation, direct) if step is None else (step.scale, direct / step.deviation)
        # Near the line, only the form in Z keeps its relative accuracy. Far from it, that form's derivative
        # is a difference of large terms, so the direct form is used.
        return Ramp(jnp.where(abs(in_z) < _NEAR, scale * in_z, direct), sign * scale)

    def gap_to(self, side: int, line: Array, step: Step | None = None) -> Ramp:
        """The nodes' distance to a line of the previous wedge, which is the frame's line except at a jump."""
        gap = self.gap(side, step)
        jump = self.frame.lines[side] - line
        sign = INWARD[side]
        unit = 1 if step is None else step.deviation
        value = jnp.where(jump == 0, gap.value + sign * jump / unit, sign * self.above(line).value / unit)
        return Ramp(value, gap.slope)

    def gap_factor(self, side: int, line: Array, vanishes: Array) -> Ramp:
        """The nodes' distance to a line if g `vanishes` there, and otherwise 1.

        For an exit density, the factor on the side of the exit is divided here by the standard deviation of
        the step. Dividing the finished integral would give its derivative in a short step e a rounding error
        that grows like 1/e.
        """
        one = Ramp.level(jnp.ones_like(self.anchor))
        integral = self.integral
        unscaled = either(vanishes, self.gap_to(side, line), one)
        if integral.per_step is None:
            return unscaled
        step, is_on_line = integral.per_step
        per_step = either(vanishes, self.gap_to(side, line, step), one.times(1 / step.deviation))
        return either(is_on_line[side], per_step, unscaled)

    @property
    def step_factor(self) -> Array | int:
        """The equivalent of the two `gap_factor`s, for a method that does not factor the gaps out of g."""
        return 1 if self.integral.per_step is None else 1 / self.integral.per_step[0].deviation

    def terms(self, offsets: Array, log_g: Array, factors: Array | int) -> Scaled:
        """The integrand at each node, where g is factors·exp(log_g). The exponent is one number for all."""
        kernel = self.integral.kernel(self, self.integral.parameters)
        logs = once(log_g + kernel.exponent - offsets * (self.anchor + offsets / 2))
        largest = lax.stop_gradient(logs).max()
        largest = jnp.where(largest == -jnp.inf, 0, largest)
        level = jnp.where(self.frame.is_start, 0, log_normal_density(self.anchor))
        return Scaled(level + largest, exp(logs - largest) * (factors * kernel.factor))
