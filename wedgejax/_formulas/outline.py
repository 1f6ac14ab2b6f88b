"""The few numbers by which a series is chosen, taken from the lines as they are.

Every element of a batch pays for this choice, so it does without scaling. Each bound on a series is a sum of
products of two scaled slopes or gaps, and in such a product the root of the time cancels or is squared.

The depth of an event is minus the log of a bound on its probability.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._formulas.wedge import Lines, Wedge
from wedgejax._numerics.floats import at_least, at_most, gap_at, once


class Line(NamedTuple):
    """The line slope·s + gap up to time t, as if the other line were absent."""

    slope: Array
    gap: Array
    t: Array

    @property
    def ever_depth(self) -> Array:
        """The depth of ever meeting the line: 2·m·p."""
        return 2 * self.slope * self.gap

    @property
    def end_depth(self) -> Array:
        """The depth of ending beyond the line: q²/2, or 0 if q < 0. Rounding can only make it smaller."""
        short = 1 - 4 * float(jnp.finfo(self.t.dtype).eps)
        speed = at_least(self.slope + self.gap * (1 / self.t) * short, 0)
        return speed * (speed * self.t) / 2

    @property
    def early_depth(self) -> Array:
        """The depth of meeting the line by t: (m·s + p)²/(2s), at the s ≤ 1 where that is least."""
        return jnp.where(self._is_met_early, self.ever_depth, self.end_depth)

    @property
    def late_depth(self) -> Array:
        """The depth of meeting the line after t: the same, at the s ≥ 1 where it is least."""
        return jnp.where(self._is_met_early, self.end_depth, self.ever_depth)

    @property
    def _is_met_early(self) -> Array:
        """Whether the likeliest time to meet the line, gap/slope, lies before t."""
        return self.slope > self.gap * (1 / self.t)


class Outline(NamedTuple):
    """Two lines with a common time, which may be inf. An absent line has a stand-in."""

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
        return 4 * self.gamma * (self.lower.t / (self.lower.gap + self.upper.gap))


@jax.jit  # traced once, for a kernel and its edge cases
def gamma_of(lines: Lines) -> Array:
    """γ, with its digits intact where the lines are about to meet. It has no derivative.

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
