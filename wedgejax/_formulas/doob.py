"""Doob's formula for an endless horizon. Its first two terms serve most wide wedges at any late horizon.

Each image is a product of powers of four exponentials, and needs no normal tail.
"""

import math

import jax.numpy as jnp
from jax import Array

from wedgejax._formulas.wedge import Lines, Wedge
from wedgejax._numerics.floats import at_most
from wedgejax._numerics.special import exp

ROUNDS = 4  # each costs a few products. They reach down to a survival of 0.07


def _each_alone(lines: Lines) -> tuple[Array, Array]:
    """The chance of ever meeting each line, if its slope is positive and the other were absent."""
    a1, b1, a2, b2, _ = lines.finite
    return exp(-2 * (a1 * b1)), exp(-2 * (a2 * b2))


def exit_probability(lines: Lines, rounds: int = ROUNDS) -> Array:
    """The chance of ever leaving, for t = inf and positive slopes."""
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


def log_nearest_remainder(wedge: Wedge) -> Array:
    """The log of a bound on the error of `nearest_exit_probability`.

    That counts wrongly the paths which meet both lines, or one too late.
    A path meets the line m·s + p after time 1 with probability at most exp(-(m·s + p)²/(2s)), at the worst s.
    """
    m1, p1, m2, p2 = wedge[:4]

    def late(slope: Array, gap: Array) -> Array:
        return jnp.where(slope > gap, (slope + gap) ** 2 / 2, 2 * slope * gap)

    both = 2 * (m1 * p1 + m2 * p2) + 4 * at_most(m1 * p2, m2 * p1)
    return math.log(4) - at_most(both, at_most(late(m1, p1), late(m2, p2)))
