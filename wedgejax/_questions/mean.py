"""How long does the path stay, on average?"""

from math import inf

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._arguments import Real, Side
from wedgejax._choice import either_side, one_side
from wedgejax._formulas.wedge import Lines, standardise
from wedgejax._numerics.floats import add_up, capped
from wedgejax._questions.checked import checked


@checked
def mean_exit_time(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real = inf,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    r"""$E[\min(\tau, t)]$, with the arguments of `survival`; inf where the mean is infinite.

    With a `side` it is the mean of $\tau$ given an exit through that line by `t`, and NaN if there is none.

    Examples:
        >>> print(f"{wedgejax.mean_exit_time(0.5, 1, -0.5, 1):.5f}")  # 2·tanh(0.5)
        0.92423
    """
    lines = standardise(a1, b1, a2, b2, t, x0, drift, sigma).facing(side)
    if side is None:
        return _mean(lines, either_side.survival(lines), one_side.log_upper_moment(lines.both_ways))
    log_mean = one_side.log_upper_mean(lines)
    is_infinite = log_mean == inf
    mean = jnp.exp(jnp.where(is_infinite, 0, log_mean))  # the derivative of exp(inf) would be NaN
    return jnp.where(is_infinite, inf, capped(mean, lines.t))


@jax.jit
def _mean(lines: Lines, survival: Array, log_moments: Array) -> Array:
    """E[min(τ, t)], from the survival at t and the log moments of the exits through each line."""
    forever = lines.t == inf
    mean = capped(jnp.where(forever, 0, lines.t) * survival + add_up(jnp.exp(log_moments)), lines.t)
    # A level line is reached for certain, but after an infinite mean time unless the other is level too.
    strip = (lines.a1 == 0) & (lines.a2 == 0) & (lines.b1 + lines.b2 < inf)
    endless = forever & (lines.least_slope >= 0) & ~strip & ~lines.starts_outside & ~jnp.isnan(mean)
    return jnp.where(endless, inf, mean)
