r"""Each formula of the paper by itself, with a fixed number of terms.

These are for study and for comparison: `wedgejax.survival` picks among them and is much faster. All
broadcast, and work under `jit`, `vmap` and `grad`. `terms` is a Python integer, and `wedgejax.bounds` says
how many are enough. A partial sum is returned as it is, even outside [0, 1].
"""

import math
from collections.abc import Callable
from math import inf

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import wofz

from wedgejax._arguments import Real
from wedgejax._choice import edges
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.regimes import Regime, by_regime
from wedgejax._engine.task import Program
from wedgejax._formulas import grouped_images, images, quadrature, sines
from wedgejax._formulas.wedge import Gaps, Lines, Wedge, bridge_gaps, free_position, scale
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import along_an_axis, column, magnitude, weighted_sum
from wedgejax._questions.checked import checked

__all__ = [
    "alternative",
    "alternative_erf",
    "anderson",
    "doob",
    "strip_density_images",
    "strip_density_sines",
    "wedge_density_images",
    "wedge_density_sines",
    "ycart_drouilhet",
]


def _survival(formula: Callable[[Wedge, int], Array], terms: int, *lines: Real) -> Array:
    return elementwise(Partial(_survival_kernel, formula, terms), edges.survival, *lines)


def _survival_kernel(
    formula: Callable[[Wedge, int], Array], terms: int, program: Program, *lines: Array
) -> Array:
    return by_regime(
        program, scale(Lines(*lines)), Regime(lambda wedge: formula(wedge, terms), has_axis=True)
    )


@checked
def anderson(a1: Real, b1: Real, a2: Real, b2: Real, t: Real, *, terms: int) -> Array:
    r"""Anderson's series for $P(\tau > t)$, with each of its four sums taken to $n$ = `terms`.

    Examples:
        >>> print(f"{wedgejax.series.anderson(0.25, 0.75, 0.5, 1.25, 2.0, terms=3):.6f}")
        0.347332
    """
    return _survival(images.anderson, terms, a1, b1, a2, b2, t)


@checked
def alternative(a1: Real, b1: Real, a2: Real, b2: Real, t: Real, *, terms: int) -> Array:
    r"""The paper's alternative series for $P(\tau > t)$ in its real form, for slopes of any sign.

    Terms as large as $e^{2\gamma}$ may cancel. The integrals are taken by Gauss–Legendre quadrature, over
    only the end points that paths can reach: about 9 standard deviations. This truncation does not change the
    sum of the whole series. But in a wedge wider than that, a partial sum that has not yet converged differs
    from the paper's.

    Examples:
        >>> print(f"{wedgejax.series.alternative(0.25, 0.75, 0.5, 1.25, 2.0, terms=5):.6f}")
        0.347332
    """
    return _survival(_by_quadrature, terms, a1, b1, a2, b2, t)


def _by_quadrature(wedge: Wedge, terms: int) -> Array:
    return quadrature.survival_by_sines(along_an_axis, wedge, terms, 2 * terms).value


def _by_faddeeva(wedge: Wedge, terms: int) -> Array:
    """Survival by the sine series, with each ∫ sin(nπu)·exp(-κu²/2 + L1·m1·u) du in closed form.

    Each product of an exponential and an erfc is evaluated as one Faddeeva function, so that neither
    overflows.
    """
    modes = sines.Modes(wedge.start, wedge.end_width, terms)
    n = column(np.arange(1, terms + 1), wedge.end_width)
    spread = wedge.lower_slope + wedge.upper_slope
    root = jnp.sqrt(spread / wedge.end_width)  # √κ/L1
    frequency = math.pi * n / (wedge.end_width * root)[None]

    def beyond(slope: Array, end: Array, start: Array) -> Array:
        """The integral from one line to infinity, in the direction in which the Gaussian falls."""
        z = lax.complex(frequency, jnp.broadcast_to(magnitude(slope) / root, frequency.shape))
        return (jnp.exp(2 * modes.gamma * start**2 - end**2 / 2) / 2)[None] * wofz(z / math.sqrt(2)).imag

    peak = wedge.lower_slope / spread
    height = spread * wedge.start_width / 2 * (peak - modes.start) ** 2
    between = (wedge.lower_slope >= 0) & (wedge.upper_slope >= 0)
    whole = jnp.exp(jnp.where(between, height, -inf)[None] - frequency**2 / 2) * jnp.sin(
        math.pi * n * peak[None]
    )
    lower = beyond(wedge.lower_slope, wedge.lower_end, modes.start)
    upper = beyond(wedge.upper_slope, wedge.upper_end, 1 - modes.start)
    integrals = (whole + lower - (-1) ** n * upper) / root[None]
    return modes.times(weighted_sum(np.ones(terms), jnp.stack(modes.coefficients) * integrals)).value


@checked
def alternative_erf(a1: Real, b1: Real, a2: Real, b2: Real, t: Real, *, terms: int) -> Array:
    r"""The alternative series in its form with the complex error function. It is NaN unless $a_1 + a_2 > 0$.

    It rests on `jax.scipy.special.wofz`, which is good to about 1e-13.

    Examples:
        >>> print(f"{wedgejax.series.alternative_erf(0.25, 0.75, 0.5, 1.25, 2.0, terms=5):.6f}")
        0.347332
    """
    spread = jnp.asarray(a1) + jnp.asarray(a2)
    return _survival(_by_faddeeva, terms, a1, b1, a2, b2, jnp.where(spread > 0, jnp.asarray(t), jnp.nan))


@checked
def doob(a1: Real, b1: Real, a2: Real, b2: Real, *, terms: int) -> Array:
    r"""Doob's formula for $P(\tau = \infty)$, the limit of `anderson`.

    $$1 - \sum_n \left(e^{-2A_n} + e^{-2B_n} - e^{-2C_n} - e^{-2D_n}\right)$$

    Examples:
        >>> print(f"{wedgejax.series.doob(1, 1, 1, 1, terms=3):.6f}")
        0.730000
    """
    return anderson(a1, b1, a2, b2, inf, terms=terms)


@checked
def ycart_drouilhet(a1: Real, b1: Real, a2: Real, b2: Real, *, terms: int) -> Array:
    r"""Ycart and Drouilhet's formula for $P(\tau = \infty)$, the limit of `alternative`.

    Examples:
        >>> print(f"{wedgejax.series.ycart_drouilhet(1, 1, 1, 1, terms=5):.6f}")
        0.730000
    """
    return _survival(_by_limit_of_sines, terms, a1, b1, a2, b2, jnp.full_like(jnp.asarray(a1), inf))


def _by_limit_of_sines(wedge: Wedge, terms: int) -> Array:
    return _sine_bridge(wedge.start, (wedge.lower_slope, wedge.upper_slope), terms)


def _sine_bridge(start: Gaps, end: Gaps, terms: int) -> Array:
    return sines.bridge(start, end, terms).value


def _density(bridge: Callable[[Gaps, Gaps, int], Array], terms: int, *arguments: Real) -> Array:
    """The density of the surviving paths, from a series for a bridge and (a1, b1, a2, b2, t, x, x0)."""
    one = jnp.ones_like(jnp.asarray(arguments[0]))
    return elementwise(
        Partial(_density_kernel, bridge, terms), edges.position_density, *arguments, one, 0 * one
    )


def _density_kernel(
    bridge: Callable[[Gaps, Gaps, int], Array], terms: int, _: Program, *arguments: Array
) -> Array:
    return free_position(*arguments[4:]).value * bridge(*bridge_gaps(*arguments[:-1]), terms)


@checked
def wedge_density_images(
    a1: Real, b1: Real, a2: Real, b2: Real, t: Real, x: Real, *, x0: Real = 0, terms: int
) -> Array:
    """The density at `x` of the paths from `x0` that are still in the wedge, from images.

    The wedge is first mirrored, if need be, so that the start is nearer to the lower line. The paper's sum
    over n then runs from -`terms` to `terms`, or ends one term sooner if `x` is nearer to the upper line.
    With these limits the partial sum vanishes as either point approaches its nearer line, and keeps its
    relative accuracy there.

    Examples:
        >>> density = wedgejax.series.wedge_density_images(0.25, 0.75, 0.5, 1.25, 2, 0.5, x0=0.25, terms=3)
        >>> print(f"{density:.6f}")
        0.181706
    """
    return _density(grouped_images.bridge, terms, a1, b1, a2, b2, t, x, x0)


@checked
def wedge_density_sines(
    a1: Real, b1: Real, a2: Real, b2: Real, t: Real, x: Real, *, x0: Real = 0, terms: int
) -> Array:
    """The same density as `wedge_density_images`, from `terms` sines.

    Examples:
        >>> density = wedgejax.series.wedge_density_sines(0.25, 0.75, 0.5, 1.25, 2, 0.5, x0=0.25, terms=5)
        >>> print(f"{density:.6f}")
        0.181706
    """
    return _density(_sine_bridge, terms, a1, b1, a2, b2, t, x, x0)


@checked
def strip_density_images(b1: Real, b2: Real, t: Real, x: Real, *, x0: Real = 0, terms: int) -> Array:
    """`wedge_density_images` between the level lines -b1 and b2, which the paper calls -a1 and a2."""
    return wedge_density_images(0, b1, 0, b2, t, x, x0=x0, terms=terms)


@checked
def strip_density_sines(b1: Real, b2: Real, t: Real, x: Real, *, x0: Real = 0, terms: int) -> Array:
    """`wedge_density_sines` between the level lines -b1 and b2, which the paper calls -a1 and a2."""
    return wedge_density_sines(0, b1, 0, b2, t, x, x0=x0, terms=terms)
