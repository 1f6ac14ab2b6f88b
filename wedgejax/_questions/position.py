"""Where is the path at time t?"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._arguments import Real, forever, is_forever
from wedgejax._choice import density, either_side, position
from wedgejax._choice.edges import any_nan
from wedgejax._formulas.wedge import in_units_of, standardise
from wedgejax._numerics.floats import spoilt
from wedgejax._questions.checked import checked
from wedgejax._questions.intervals import opening


@checked
def position_density(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    x: Real,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    r"""The density of $X(t)$ at `x` on the paths with $\tau > t$. It integrates to `survival`.

    The other arguments are those of `survival`.

    Examples:
        >>> print(f"{wedgejax.position_density(0.25, 0.75, 0.5, 1.25, 2.0, 0.5, x0=0.25):.6f}")
        0.181706
    """
    return jnp.exp(density.log_position_density(a1, b1, a2, b2, t, x, x0, sigma, drift))


@checked
def log_position_density(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    x: Real,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The log of `position_density`, accurate far below the smallest float.

    Examples:
        >>> print(wedgejax.log_position_density(0, 1, 0, 1, 1000.0, [0.0, 2.0]).round(1))
        [-1233.7    -inf]
    """
    return density.log_position_density(a1, b1, a2, b2, t, x, x0, sigma, drift)


@checked
def position_probability(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    low: Real,
    high: Real,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    r"""$P(\tau > t$ and $\text{low} < X(t) \le \text{high})$, with the other arguments of `survival`.

    The limits may be infinite, or lie outside the lines.

    Examples:
        >>> print(wedgejax.position_probability(0, 1, 0, 1, 1.0, [-jnp.inf, 0.0], jnp.inf).round(4))
        [0.3708 0.1854]
    """
    probability = jnp.exp(_log_probability(is_forever(t), a1, b1, a2, b2, t, low, high, x0, drift, sigma))
    arguments = map(jnp.asarray, (low, high, a1, b1, a2, b2, t, x0, sigma, drift))
    return opening(_density_at, probability, *arguments)


def _density_at(x: Array, *others: Array) -> Array:
    """The density of the paths at x. The others are the lines, t, x0, sigma and the drift."""
    return jnp.exp(density.log_position_density(*others[:5], x, *others[5:]))


@checked
def log_position_probability(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    low: Real,
    high: Real,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The log of `position_probability`, accurate far below the smallest float."""
    return _log_probability(is_forever(t), a1, b1, a2, b2, t, low, high, x0, drift, sigma)


@functools.partial(jax.jit, static_argnums=0)
def _log_probability(is_endless: bool, *arguments: Real) -> Array:
    """The log mass between two limits, from (a1, b1, a2, b2, t, low, high, x0, drift, sigma)."""
    *four, t, low, high, x0, drift, sigma = map(jnp.asarray, arguments)
    lines = standardise(*four, t, x0, drift, sigma)
    is_late = t == jnp.inf
    centre = x0 + drift * jnp.where(is_late | (t < 0), 0, t)

    def share_below(x: Array) -> Array:
        """The share of the paths that lie below x as t tends to inf.

        They run off to infinity in the direction of the drift. Without a drift, half go each way.
        """
        return jnp.where(jnp.isinf(x), (x > 0).astype(x.dtype), (1 - jnp.sign(drift)) / 2)

    def standard(x: Array, for_ever: float) -> Array:
        return in_units_of(sigma, jnp.where(is_late & ~jnp.isnan(x), for_ever, x - centre))

    log_share = jnp.where(is_late, jnp.log(share_below(high) - share_below(low)), 0)
    if is_endless:
        value = spoilt(any_nan(low, high), either_side.log_survival(lines.until(forever(t.dtype))))
    else:
        value = position.log_probability(lines, standard(low, -jnp.inf), standard(high, jnp.inf))
    is_empty = (log_share == -jnp.inf) & ~jnp.isnan(value)
    return jnp.where(is_empty, -jnp.inf, value + lax.stop_gradient(log_share))


@checked
def bridge_survival(
    a1: Real, b1: Real, a2: Real, b2: Real, t: Real, x: Real, *, x0: Real = 0, sigma: Real = 1
) -> Array:
    r"""$P(\tau > t \mid X(t) = x)$, which does not depend on the drift.

    The other arguments are those of `survival`.

    Examples:
        Kolmogorov's distribution, at its 95% point:

        >>> print(f"{wedgejax.bridge_survival(0, 1.3581, 0, 1.3581, 1.0, 0.0):.4f}")
        0.9500
    """
    return density.bridge_survival(a1, b1, a2, b2, t, x, x0, sigma)
