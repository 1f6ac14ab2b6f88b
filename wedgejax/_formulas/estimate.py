"""A rough exit probability at a fraction of the cost, for a search to start from."""

import jax.numpy as jnp
from jax import Array

from wedgejax._arguments import is_forever
from wedgejax._formulas import doob
from wedgejax._formulas.wedge import Lines
from wedgejax._numerics.floats import at_least, at_most, once
from wedgejax._numerics.special import ROOT_TWO_PI, exp, log, mills

ROUNDS = 5  # of Doob's formula
LEAST_SURVIVAL = 1e-3  # the survival down to which these rounds give nine digits


def exit_probability(lines: Lines) -> Array:
    """An estimate of the exit probability, from Doob's formula for t = inf.

    Each line is replaced by one that, taken alone, is as likely to be met at any time as the original is by
    t. The estimate is exact for one line, and for a t that is `forever`. Otherwise, for
    probabilities below a half, it is mostly within a few percent.
    """
    a1, b1, a2, b2, t = endless = lines.finite
    if not is_forever(lines.t):
        root, is_endless = jnp.sqrt(t), lines.t == jnp.inf
        both = (a1, b1), (a2, b2)
        lower, upper = (jnp.sqrt(_depth(once(a * root), once(b / root), is_endless) / 2) for a, b in both)
        endless = Lines(lower, lower, upper, upper, t)
    return at_most(doob.exit_probability(endless, ROUNDS), 1)


def _depth(slope: Array, gap: Array, is_endless: Array) -> Array:
    """Minus the log probability of meeting a single line. Unlike `images`, it ignores cancellation."""
    behind = gap - abs(slope)
    ever = 2 * at_least(slope, 0) * gap
    outer = mills(gap + abs(slope))
    inner = mills(abs(behind))
    factor = jnp.where(behind < 0, ROOT_TWO_PI + exp(-(behind**2) / 2) * (outer - inner), outer + inner)
    depth = jnp.where(behind < 0, ever, (slope + gap) ** 2 / 2) - log(factor / ROOT_TWO_PI)
    return jnp.where(is_endless, ever, jnp.where(depth < 1000, at_least(depth, 0), 1000))
