"""The outline of a problem: the few numbers that decide which series serves it.

They are computed for every element of a batch, so they must be cheap, and they can come straight from `Lines`
without scaling time to 1. That works because the exponent of each error bound is a sum of products of two
scaled slopes m = a·√t or gaps p = b/√t, and in such a product √t cancels or is squared.

The depth of an event is minus the log of an upper bound on its probability, so a deep event is a rare one.
The docstrings below use the scaled m and p, and q = m + p for the gap at the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._formulas.wedge import Lines, Wedge
from wedgejax._numerics.floats import at_least, at_most, gap_at, once


class Line(NamedTuple):
    """The line slope·s + gap up to time t, as if the other line were absent.

    The fields broadcast to the shape of the batch.
    """

    slope: Array
    gap: Array
    t: Array

    @property
    def ever_depth(self) -> Array:
        """The depth of ever meeting the line: 2·m·p."""
        return 2 * self.slope * self.gap

    @property
    def end_depth(self) -> Array:
        """The depth of ending beyond the line: q²/2, or 0 if q < 0.

        The term gap/t is shrunk by a few rounding errors. Otherwise, where it cancels against the slope,
        rounding could overstate the depth.
        """
        short = 1 - 4 * float(jnp.finfo(self.t.dtype).eps)
        speed = at_least(self.slope + self.gap * (1 / self.t) * short, 0)
        return speed * (speed * self.t) / 2

    @property
    def early_depth(self) -> Array:
        """The depth of meeting the line by t: the minimum of (m·s + p)²/(2s) over scaled times s ≤ 1."""
        return jnp.where(self._is_met_early, self.ever_depth, self.end_depth)

    @property
    def late_depth(self) -> Array:
        """The depth of meeting the line after t: the minimum of (m·s + p)²/(2s) over scaled times s ≥ 1."""
        return jnp.where(self._is_met_early, self.end_depth, self.ever_depth)

    @property
    def _is_met_early(self) -> Array:
        """Whether the likeliest time to meet the line, gap/slope, lies before t."""
        return self.slope > self.gap * (1 / self.t)


class Outline(NamedTuple):
    """Two lines with a common horizon, which may be inf, and their γ.

    All the arrays broadcast to the shape of the batch. An absent line has a finite stand-in.
    """

    lower: Line
    upper: Line
    gamma: Array  # as from `gamma_of`

    @property
    def is_open(self) -> Array:
        """Whether any path can survive. If not, the wedge is an edge case, and need not pay for a series."""
        return self.gamma > 0

    @property
    def both_depth(self) -> Array:
        """The depth of ever meeting both lines, in either order."""
        lower, upper, _ = self
        crossed = at_most(lower.slope * upper.gap, upper.slope * lower.gap)
        return lower.ever_depth + upper.ever_depth + 4 * crossed

    @property
    def end_width(self) -> Array:
        """The distance between the lines at t, recovered from γ, in the units of the gaps."""
        return 4 * self.gamma * (self.lower.t / (self.lower.gap + self.upper.gap))


# Under `jit`, a kernel and its edge cases share one trace of this function.
@jax.jit
def gamma_of(lines: Lines) -> Array:
    """γ, with relative accuracy even where the lines are about to meet. Its gradient is stopped.

    It is inf if a line is absent. It is 0 if the start is outside, the lines have met, or t is not positive.
    """
    a1, b1, a2, b2, t = lax.stop_gradient(lines)
    spread = jnp.where(t == jnp.inf, a1 + a2, gap_at(t, (a1, a2), (b1, b2)) / t)
    gamma = jnp.where(b1 + b2 == jnp.inf, jnp.inf, (b1 + b2) * spread / 4)
    return once(jnp.where((b1 > 0) & (b2 > 0) & (t > 0) & (gamma > 0), gamma, 0))


def outline_of(problem: Lines | Wedge) -> Outline:
    if isinstance(problem, Lines):
        a1, b1, a2, b2, _ = problem.finite
        return Outline(Line(a1, b1, problem.t), Line(a2, b2, problem.t), gamma_of(problem))
    one = jnp.ones_like(problem.end_width)
    gamma = jnp.where(problem.starts_inside, problem.gamma, 0)
    return Outline(Line(*problem[:2], one), Line(*problem[2:4], one), gamma)
