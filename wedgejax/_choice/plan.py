"""The crossovers between the series, and their term counts. All come from `bounds`."""

import functools

import jax.numpy as jnp
from jax import Array

from wedgejax import bounds
from wedgejax._formulas.wedge import Wedge, rewind

ROUNDS = 2  # the rounds of images that suffice for γ down to `Plan.two_rounds_from`

_plan = functools.cache(bounds.plan)


def plan_for(like: Array) -> bounds.Plan:
    return _plan(like.dtype.name)


def least_gamma(rounds: int, like: Array) -> float:
    """The least γ for which this many rounds of images suffice."""
    return plan_for(like).one_round_from / rounds**2


def least_unscaled(like: Array) -> float:
    """The smallest sum that needs no scaling: none of its terms that matter can underflow."""
    return float(jnp.finfo(like.dtype).tiny / jnp.finfo(like.dtype).eps ** 2)


def rewound(wedge: Wedge, power: int) -> tuple[Wedge, Array, int]:
    """The wedge cut short once almost no path survives, the share of its time kept, and the rounds needed.

    The cut is at the time when the bound on survival falls to tolerance**power, if it does. This lets images
    serve at any γ for the exits through one side, whose sine series has no closed-form integral. By the time
    that γ has fallen to 0.03, less than a rounding error is left to exit, and 13 rounds of images reach that
    far.
    """
    gamma, rounds = _last_gamma_and_rounds(plan_for(wedge.gamma).tolerance, power)
    return *rewind(wedge, gamma), rounds


@functools.cache
def _last_gamma_and_rounds(tolerance: float, power: int) -> tuple[float, int]:
    """The γ below which survival is under tolerance**power, and the rounds of images that reach it."""
    gamma = bounds._crossing(bounds.sine_remainder, 0, tolerance**power)
    return gamma, int(bounds.least_terms(bounds.image_remainder, gamma, tolerance=tolerance))
