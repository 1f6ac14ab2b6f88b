"""The sine series, which converges like exp(-π²·n²/(8γ)).

A bridge that runs from the fraction w of the start width to the fraction u of the end width survives with
probability

    √(2π/γ)·exp(2γ(u - w)²)·Σ sin(nπw)·sin(nπu)·exp(-π²n²/(8γ)).

sin(πw), sin(πu) and the first exponential are taken out of the sum, which leaves Chebyshev polynomials
in the cosines and keeps relative accuracy near the lines.
"""

import math

import jax.numpy as jnp
from jax import Array

from wedgejax._formulas.wedge import Gaps, Wedge
from wedgejax._numerics.floats import once
from wedgejax._numerics.special import Scaled, clenshaw, exp, sinpi


def sine_and_cosine(below: Array, above: Array) -> tuple[Array, Array]:
    """sin(πu) and cos(πu), from `below` = u and `above` = 1 - u.

    From u alone the sine would lose its relative accuracy near u = 1.
    """
    return sinpi(jnp.where(below < above, below, above)), sinpi((above - below) / 2)


class Modes:
    """The parts of the series that do not depend on where the bridge ends, to be shared by many ends."""

    def __init__(self, start: Gaps, end_width: Array, terms: int) -> None:
        start_width = start[0] + start[1]
        self.gamma = once(start_width * end_width / 4)
        self.start = start[0] / start_width
        sine, cosine = sine_and_cosine(self.start, start[1] / start_width)
        cosine = once(cosine)

        decay = math.pi**2 / 8 / self.gamma
        self.exponent = -decay
        self.factor = sine * jnp.sqrt(16 / math.pi * decay)

        chebyshev = [jnp.ones_like(cosine), 2 * cosine]
        for _ in range(2, terms):
            chebyshev.append(2 * cosine * chebyshev[-1] - chebyshev[-2])
        ratio = once(exp(-decay))
        self.coefficients = [chebyshev[n] * ratio ** (n * (n + 2)) for n in range(terms)]

    def series(self, cosine: Array | float) -> Array:
        """Σ coefficient_n·sin(nθ)/sin(θ) at this cos(θ)."""
        return clenshaw(self.coefficients, cosine)[0]

    def shape(self, below: Array, above: Array, exponent: Array | float = 0.0) -> Array:
        """The factor of the series that depends on the end, times exp(`exponent`).

        `below` is the end's fraction u of the width, and `above` is 1 - u.
        """
        sine, cosine = sine_and_cosine(below, above)
        return exp(exponent + 2 * self.gamma * (below - self.start) ** 2) * sine * self.series(cosine)

    def times(self, shape: Array, exponent: Array | float = 0.0) -> Scaled:
        """The whole series from its `shape`, times exp(`exponent`)."""
        return Scaled(self.exponent + exponent, self.factor * shape)


def bridge(start: Gaps, end: Gaps, terms: int) -> Scaled:
    """The survival of a bridge."""
    end_width = end[0] + end[1]
    modes = Modes(start, end_width, terms)
    return modes.times(modes.shape(end[0] / end_width, end[1] / end_width))


def upper_flux(wedge: Wedge, terms: int) -> Scaled:
    """t·f/φ(q2), where f is the exit density through the upper line and q2 is that line's gap at the end.

    It is half the derivative of `bridge` in the end's distance from the upper line, taken on that line.
    """
    modes = Modes(wedge.mirrored().start, wedge.end_width, terms)
    return modes.times(math.pi / 2 * modes.series(1.0) / wedge.end_width, 2 * modes.gamma * modes.start**2)
