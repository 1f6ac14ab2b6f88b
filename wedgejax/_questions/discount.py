"""What is a payment at the exit worth today?"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._arguments import Real, Side
from wedgejax._choice import one_side, window
from wedgejax._choice.edges import any_nan
from wedgejax._formulas.wedge import Lines, standardise
from wedgejax._numerics.floats import add_up, as_zero, slack, spoilt
from wedgejax._questions.checked import checked


@checked
def discounted_exit(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    rate: Real,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    r"""$E[e^{-\text{rate}\cdot\tau};\ \tau \le t]$: the value of 1, paid at an exit by `t`.

    The other arguments are those of `exit_probability`.

    Args:
        rate: The discount rate, of either sign. For t = inf a negative rate can make the result infinite.
            At the least rate with a finite result, the derivative may be infinite, and is then given as a
            huge number.

    Examples:
        The Laplace transform of the exit time from ±1, which is 1/cosh(√(2·rate)):

        >>> print(wedgejax.discounted_exit(0, 1, 0, 1, jnp.inf, [2.0, -0.5, -2.0]).round(4))
        [0.2658 1.8508    inf]
    """
    lines = standardise(a1, b1, a2, b2, t, x0, drift, sigma).facing(side)
    *parts, rate = jnp.broadcast_arrays(*lines, jnp.asarray(rate))
    if side is None:
        return add_up(_through_upper(Lines(*parts).both_ways, jnp.stack([rate, rate])))
    return _through_upper(Lines(*parts), rate)


@jax.jit
def _through_upper(lines: Lines, rate: Array) -> Array:
    """The discounted exit through the upper line.

    By a change of measure, this is a multiple of the undiscounted probability of an exit through a line that
    approaches at the speed √(a2² + 2·rate). Where that speed is small or imaginary, the discounted density is
    integrated over time instead.
    """
    a1, b1, a2, b2, t = lines
    square = a2**2 + 2 * rate
    eps = float(jnp.finfo(rate.dtype).eps)
    # At the critical rate the square is 0. Snap it to 0 there, or a rounding error would decide between a
    # finite result and inf.
    square = jnp.where(abs(square) <= 2 * slack(a2**2), as_zero(square), square)
    reach = lax.stop_gradient(jnp.maximum(b2, jnp.minimum(b1 + b2, jnp.sqrt(abs(t)))))
    is_inside = ~lines.starts_outside & (b2 < jnp.inf) & (t > 0)
    # If paths can stay for ever, the result depends on the speed itself, and is not a smooth function of its
    # square. So the change of measure is used there however small the speed is.
    stays_open = (t == jnp.inf) & ((a1 + a2 > 0) | (b1 == jnp.inf))
    is_fast = (square * jnp.minimum(reach, 1 / eps) ** 2 > eps**0.25) | stays_open & (square >= 0)
    is_slow = is_inside & ~is_fast

    # The lower line is tilted along with the upper one, which keeps the width between them as it was. Only
    # that width enters the series.
    speed = _speed(a2, jnp.where(is_slow | ~is_inside, 1, square))
    turn = jnp.where(a2 < 0, 2 * rate / jnp.where(a2 < 0, speed - a2, 1), speed + a2)
    turned = Lines(a1 + turn, b1, -speed, b2, jnp.where(is_slow, 0, t))
    by_turning = one_side.log_upper_exit(turned) - turn * jnp.where(is_inside, b2, 0)

    squeeze = jnp.where((a1 + a2 == 0) & ~stays_open, (math.pi / (b1 + b2)) ** 2, 0)
    is_infinite = (t == jnp.inf) & (lines.meeting_time == jnp.inf) & (square + squeeze <= 0)
    # For the integral, both lines are tilted until the upper one is level. Otherwise its slope would bring
    # large terms into the exponent at late times, which cancel against the rate.
    level = Lines(a1 + a2, b1, jnp.zeros_like(a2), b2, jnp.zeros_like(t))
    by_march = window.log_discounted_exit(level, jnp.where(is_slow & ~is_infinite, t, 0), square / 2)
    by_march -= a2 * jnp.where(is_inside, b2, 0)
    value = jnp.where(is_slow & is_infinite, jnp.inf, jnp.exp(jnp.where(is_slow, by_march, by_turning)))
    return spoilt(any_nan(*lines, rate), value)


def _speed(slope: Array, square: Array) -> Array:
    """√square, where square = slope² + 2·rate.

    At 0 its derivative is made huge but finite, because inf times a tangent of 0 would be NaN. For a rate of
    0 the result is |slope|, which at the slope 0 gets its derivative from the right.
    """
    least = float(jnp.finfo(square.dtype).tiny) ** 0.5
    root = jnp.sqrt(jnp.where(square == 0, square + least, square))
    at_zero = as_zero(root) + jnp.where(slope == 0, slope, 0)
    return jnp.where(square == 0, at_zero, root)
