"""The crossovers between the series, and their term counts. All come from `bounds`."""

import functools

import jax.numpy as jnp
from jax import Array

from wedgejax import bounds
from wedgejax._formulas.wedge import Wedge, rewind

ROUNDS = 2  # of images, down to `Plan.two_rounds_from`

_plan = functools.cache(bounds.plan)


def plan_for(like: Array) -> bounds.Plan:
    return _plan(like.dtype.name)


def least_gamma(rounds: int, like: Array) -> float:
    """The least γ for which this many rounds of images suffice."""
    return plan_for(like).one_round_from / rounds**2


def least_unscaled(like: Array) -> float:
    """The least sum whose lesser terms do not underflow."""
    return float(jnp.finfo(like.dtype).tiny / jnp.finfo(like.dtype).eps ** 2)


def rewound(wedge: Wedge, power: int) -> tuple[Wedge, Array, int]:
    """The wedge up to when its survival is tolerance**power; that share of its time; and its rounds.

    One side's sine series has no closed integral, and is not needed: by the time that γ has fallen to 0.03,
    less than a rounding error is left to exit, and 13 rounds of images reach that far.
    """
    gamma, rounds = _last_gamma_and_rounds(plan_for(wedge.gamma).tolerance, power)
    return *rewind(wedge, gamma), rounds


@functools.cache
def _last_gamma_and_rounds(tolerance: float, power: int) -> tuple[float, int]:
    """The γ below which survival is under tolerance**power, and the rounds of images that reach it."""
    gamma = bounds._crossing(bounds.sine_remainder, 0, tolerance**power)
    return gamma, int(bounds.least_terms(bounds.image_remainder, gamma, tolerance=tolerance))
