"""Doob's formula for an endless horizon. It also serves a horizon after which hardly any path leaves.

Each image is a product of powers of four exponentials, and needs no normal tail.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._formulas import grouped_images, sines
from wedgejax._formulas.outline import Outline
from wedgejax._formulas.wedge import Lines, bridge_gaps
from wedgejax._numerics.floats import at_least, at_most
from wedgejax._numerics.special import Scaled, exp


def _each_alone(lines: Lines) -> tuple[Array, Array]:
    """The chance of ever meeting each line, if its slope is positive and the other were absent."""
    a1, b1, a2, b2, _ = lines.finite
    return exp(-2 * (a1 * b1)), exp(-2 * (a2 * b2))


def exit_probability(lines: Lines, rounds: int) -> Array:
    """The chance of ever leaving, for positive slopes."""
    a1, b1, a2, b2, _ = lines.finite
    lower, upper = _each_alone(lines)
    first = exp(-4 * (a1 * b2))
    second = exp(-4 * (a2 * b1))
    both = lower * upper

    def from_round(n: int) -> Array:
        """The sum of the rounds from the nth on, over the factor that they share."""
        odd = 2 * n - 1
        own = lower**odd + upper**odd - both**odd * (first**n + second**n)
        return own if n == rounds else own + both**odd * (first * second) ** n * from_round(n + 1)

    return from_round(1)


def nearest_exit_probability(lines: Lines) -> Array:
    """The chance of leaving by the two nearest images alone, as if there were no horizon."""
    lower, upper = _each_alone(lines)
    return lower + upper


def survival_by_sines(lines: Lines, terms: int) -> Scaled:
    """The chance of never leaving: that of a bridge with the gaps b at its start and a at its end."""
    a1, b1, a2, b2, _ = lines
    unit = lax.stop_gradient(b1 + b2)  # in a much smaller one, the derivatives of fractions would overflow
    return sines.bridge((b1 * (1 / unit), b2 * (1 / unit)), (a1 * unit, a2 * unit), terms)


def survival_by_images(lines: Lines, rounds: int) -> Scaled:
    """The same by images, grouped so that a small survival keeps its digits. A line may be absent."""
    a1, b1, a2, b2, t = lines
    unit = lax.stop_gradient(jnp.sqrt(lines.least_intercept) * jnp.sqrt(1 / lines.least_slope))
    zero = jnp.zeros_like(unit)
    rate = 1 / unit
    gaps = bridge_gaps(a1 * unit, b1 * rate, a2 * unit, b2 * rate, t, x=zero, x0=zero, sigma=zero + 1)
    return Scaled(zero, grouped_images.bridge(*gaps, rounds))


def log_late_remainder(outline: Outline) -> Array:
    """The log of a bound on the error of `exit_probability`, which counts the exits after t too."""
    return math.log(4) - at_most(outline.lower.late_depth, outline.upper.late_depth)


def log_nearest_remainder(outline: Outline) -> Array:
    """The log of a bound on the error of `nearest_exit_probability`.

    That counts wrongly the paths which meet a line after t, and those which meet both lines.
    """
    return at_least(log_late_remainder(outline), math.log(4) - outline.both_depth)
