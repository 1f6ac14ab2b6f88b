"""When does the path leave, and through which line?"""

import functools
from math import inf

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._arguments import Real, Side
from wedgejax._choice import density, either_side, one_side, window
from wedgejax._formulas.wedge import Lines, standardise
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import at_most, capped
from wedgejax._numerics.special import log_add
from wedgejax._questions.checked import checked
from wedgejax._questions.intervals import opening


def log_probability(lines: Lines, by_side: bool) -> Array:
    """The log chance of an exit by lines.t, through the upper line if `by_side`, or else through either."""
    return one_side.log_upper_exit(lines) if by_side else either_side.log_exit_probability(lines)


def log_density(lines: Lines, by_side: bool) -> Array:
    """The log density of exits at lines.t, through the upper line if `by_side`, or else through either."""
    return density.log_upper_density(lines) if by_side else density.log_exit_density(lines)


def _density_at(by_side: bool, t: Array, *four: Array) -> Array:
    return jnp.exp(log_density(Lines._make([*four, t]), by_side))


@functools.partial(jax.jit, static_argnums=2)
def _log_window(lines: Lines, after: Array, by_side: bool) -> Array:
    """The log chance of an exit later than `after` and by lines.t."""
    after, *parts = jnp.broadcast_arrays(after, *lines)
    lines = Lines(*parts)
    # All negative values of `after` mean the same, so they are replaced by one just below 0. With a very
    # negative one, the length t - after would lose the digits of t.
    just_before = -lax.stop_gradient(at_most(lines.t, 1)) - jnp.finfo(after.dtype).tiny
    start = jnp.where((after < 0) & (lines.t >= 0), just_before, after)
    length = jnp.where(start == lines.t, 0, lines.t - start)  # both may be inf
    if by_side:
        return window.log_exit(lines.until(start), length)
    return capped(log_add(*window.log_exit(lines.until(start).both_ways, length)), 0)


@checked
def exit_probability(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real = inf,
    *,
    side: Side | None = None,
    after: Real | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    r"""$P(\tau \le t)$, through one line or either. It is relatively accurate until it underflows.

    The other arguments are those of `survival`.

    Args:
        side: `"upper"`, `"lower"`, or an array in which 1 or True is upper and 0, -1 or False is lower.
            None counts both.
        after: Count only the exits later than this time. The result keeps its relative accuracy where
            subtracting two exit probabilities would cancel.

    Examples:
        The gambler's ruin, with the lower line three times as far away as the upper:

        >>> print(f"{wedgejax.exit_probability(0, 3, 0, 1, side='upper'):.4f}")
        0.7500
    """
    lines = standardise(a1, b1, a2, b2, t, x0, drift, sigma).facing(side)
    if after is not None:
        after = jnp.asarray(after)
        by_side = side is not None
        probability = jnp.exp(_log_window(lines, after, by_side))
        return opening(Partial(_density_at, by_side), probability, after, lines.t, *lines[:4])
    return either_side.exit_probability(lines) if side is None else one_side.upper_exit(lines)


@checked
def log_exit_probability(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real = inf,
    *,
    side: Side | None = None,
    after: Real | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The log of `exit_probability`, accurate far below the smallest float.

    Examples:
        >>> print(f"{wedgejax.log_exit_probability(0, 50, 0, 50, 1.0):.2f}")
        -1253.45
    """
    lines = standardise(a1, b1, a2, b2, t, x0, drift, sigma).facing(side)
    by_side = side is not None
    if after is None:
        return log_probability(lines, by_side)
    return _log_window(lines, jnp.asarray(after), by_side)


@checked
def exit_density(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The derivative of `exit_probability` in `t`, with the same arguments.

    Examples:
        >>> print(f"{wedgejax.exit_density(0, 1, 0, 1, 1.0, side='upper'):.5f}")
        0.22868
    """
    lines = standardise(a1, b1, a2, b2, t, x0, drift, sigma).facing(side)
    return jnp.exp(log_density(lines, by_side=side is not None))


@checked
def log_exit_density(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The log of `exit_density`: the log-likelihood of a response time and its side.

    An impossible trial gives -inf, and adds nothing to a gradient.

    Examples:
        >>> times, sides = [0.4, 1.1, 2.5], [1, -1, 1]
        >>> print(wedgejax.log_exit_density(-0.5, 1, -0.5, 1, times, side=sides, drift=0.7).round(2))
        [ 0.12 -2.53  -inf]
    """
    lines = standardise(a1, b1, a2, b2, t, x0, drift, sigma).facing(side)
    return log_density(lines, by_side=side is not None)
