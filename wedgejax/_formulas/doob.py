"""Doob's formula, for t = inf. It also serves a finite t after which hardly any path leaves.

Each term of its image series is a product of powers of the four exponentials exp(-2·a1·b1), exp(-2·a2·b2),
exp(-4·a1·b2) and exp(-4·a2·b1). So it needs no normal distribution function, unlike the series for a finite
t.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._formulas import grouped_images, sines
from wedgejax._formulas.outline import Outline
from wedgejax._formulas.wedge import Lines, bridge_gaps
from wedgejax._numerics.floats import at_least, at_most
from wedgejax._numerics.special import Scaled, exp, log_add


def _each_alone(lines: Lines) -> tuple[Array, Array]:
    """For each line, the probability of ever meeting it if the other were absent. Slopes must be positive."""
    a1, b1, a2, b2, _ = lines.finite
    return exp(-2 * (a1 * b1)), exp(-2 * (a2 * b2))


def exit_probability(lines: Lines, rounds: int) -> Array:
    """The probability of ever leaving, for positive slopes, from `rounds` rounds of four images each."""
    a1, b1, a2, b2, _ = lines.finite
    lower, upper = _each_alone(lines)
    first = exp(-4 * (a1 * b2))
    second = exp(-4 * (a2 * b1))
    both = lower * upper

    def from_round(n: int) -> Array:
        """The sum of the rounds from the nth on, divided by their common factor, as in Horner's rule."""
        odd = 2 * n - 1
        own = lower**odd + upper**odd - both**odd * (first**n + second**n)
        return own if n == rounds else own + both**odd * (first * second) ** n * from_round(n + 1)

    return from_round(1)


def nearest_exit_probability(lines: Lines) -> Array:
    """The exit probability from the two nearest images alone, one for each line, as if t were inf."""
    lower, upper = _each_alone(lines)
    return lower + upper


def log_nearest_exit_probability(lines: Lines) -> Array:
    """The log of `nearest_exit_probability`, which stays accurate where that underflows."""
    a1, b1, a2, b2, _ = lines.finite
    return log_add(-2 * (a1 * b1), -2 * (a2 * b2))


def survival_by_sines(lines: Lines, terms: int) -> Scaled:
    """The probability of never leaving, by the sine series.

    By time inversion, it is the survival of a bridge whose gaps are the intercepts b at its start and the
    slopes a at its end.
    """
    a1, b1, a2, b2, _ = lines
    # Only the products of slopes and intercepts matter, so the start width is scaled to 1. If it were tiny,
    # the derivatives of the ratios gap/width would overflow.
    unit = lax.stop_gradient(b1 + b2)
    return sines.bridge((b1 * (1 / unit), b2 * (1 / unit)), (a1 * unit, a2 * unit), terms)


def survival_by_images(lines: Lines, rounds: int) -> Scaled:
    """The probability of never leaving, by the image series of the same bridge. A line may be absent.

    The images are grouped so that a small survival keeps its relative accuracy.
    """
    a1, b1, a2, b2, t = lines
    unit = lax.stop_gradient(jnp.sqrt(lines.least_intercept) * jnp.sqrt(1 / lines.least_slope))
    zero = jnp.zeros_like(unit)
    rate = 1 / unit
    gaps = bridge_gaps(a1 * unit, b1 * rate, a2 * unit, b2 * rate, t, x=zero, x0=zero, sigma=zero + 1)
    return Scaled(zero, grouped_images.bridge(*gaps, rounds))


def log_late_remainder(outline: Outline) -> Array:
    """The log of a bound on the error of using `exit_probability` for a finite t.

    That formula has no horizon, so it wrongly counts the paths that leave after t.
    """
    return math.log(4) - at_most(outline.lower.late_depth, outline.upper.late_depth)


def log_nearest_remainder(outline: Outline) -> Array:
    """The log of a bound on the error of `nearest_exit_probability`.

    That formula wrongly counts the paths which meet a line only after t, and counts twice those which meet
    both lines.
    """
    return at_least(log_late_remainder(outline), math.log(4) - outline.both_depth)
