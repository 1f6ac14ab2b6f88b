r"""Remainder bounds for the two series, and the term counts that follow from them.

The paper's bounds depend on $\alpha = a_+ b_+$ and $\beta = b_+^2/t$, where $a_+$ and $b_+$ are the
means of the slopes and of the intercepts, and are proved for positive slopes. Ours depend on
$\gamma = \alpha + \beta$ alone, and hold for slopes of any sign.

Every bound broadcasts. It computes with JAX if an argument is a JAX array, and otherwise with NumPy in
double precision. Outside its domain it is NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from wedgejax._arguments import check_count
from wedgejax._jax.settings import shielded

__all__ = [
    "Plan",
    "alpha_beta",
    "image_remainder",
    "least_terms",
    "paper_prefers_alternative",
    "paper_r1",
    "paper_r2",
    "plan",
    "sine_remainder",
]

_Numbers = np.ndarray | jax.Array


def _arrays(*values: ArrayLike) -> tuple[Any, ...]:
    """The array library that suits the values, and the values as its floats."""
    if any(isinstance(value, jax.Array) for value in values):
        return jnp, *(jnp.asarray(value, float) for value in values)
    return np, *(np.asarray(value, float) for value in values)


@shielded
@np.errstate(all="ignore")
def alpha_beta(
    a1: ArrayLike, b1: ArrayLike, a2: ArrayLike, b2: ArrayLike, t: ArrayLike = math.inf
) -> tuple[_Numbers, _Numbers]:
    r"""The paper's $\alpha$ and $\beta$ for a wedge. Their sum is $\gamma$.

    Examples:
        >>> alpha, beta = wedgejax.bounds.alpha_beta(0.25, 0.75, 0.5, 1.25, 2.0)
        >>> print(alpha, beta)
        0.375 0.5
    """
    _, a1, b1, a2, b2, t = _arrays(a1, b1, a2, b2, t)
    return (a1 + a2) * (b1 + b2) / 4, (b1 + b2) ** 2 / (4 * t)


@shielded
@np.errstate(all="ignore")
def paper_r1(alpha: ArrayLike, beta: ArrayLike, terms: ArrayLike) -> _Numbers:
    r"""The paper's bound $R_1$ on the error of `series.anderson` after $N$ = `terms` rounds.

    It is the lesser of

    $$\frac{e^{-8\alpha(N-1)^2}}{4\alpha(N-1)} \quad\text{and, if } N \ge \alpha/\beta,\quad
    \sqrt{\frac{2}{\pi\beta}}\,\frac{\alpha+\beta}{4\alpha+\beta}\,
    \frac{e^{-(8\alpha+2\beta)(N-1)^2}}{N-1},$$

    and infinite for $N \le 1$. It needs $\alpha \ge 0$.
    """
    xp, alpha, beta, terms = _arrays(alpha, beta, terms)
    past = xp.maximum(terms - 1, 0)
    always = xp.exp(-8 * alpha * past**2) / (4 * alpha * past)
    factor = xp.sqrt(2 / (math.pi * beta)) * (alpha + beta) / (4 * alpha + beta)
    early = xp.where(terms * beta >= alpha, factor * xp.exp(-(8 * alpha + 2 * beta) * past**2) / past, xp.inf)
    return xp.where((alpha >= 0) & (beta >= 0) & (terms >= 0), xp.minimum(always, early), xp.nan)


@shielded
@np.errstate(all="ignore")
def paper_r2(alpha: ArrayLike, beta: ArrayLike, terms: ArrayLike) -> _Numbers:
    r"""The paper's bound $R_2$ on the error of `series.alternative` after $N$ = `terms` terms.

    $$2\left(\frac{2}{\pi}\right)^{3/2} \frac{\alpha+\beta}{N\sqrt{\alpha}}\,
    e^{2\alpha - \pi^2N^2/(8(\alpha+\beta))}$$

    It needs $\alpha > 0$, and grows without limit as the lines become parallel.
    """
    xp, alpha, beta, terms = _arrays(alpha, beta, terms)
    factor = 2 * (2 / math.pi) ** 1.5 * (alpha + beta) / (terms * xp.sqrt(alpha))
    exponent = 2 * alpha - (math.pi * terms) ** 2 / (8 * (alpha + beta))
    return xp.where((beta >= 0) & (terms >= 0), factor * xp.exp(exponent), xp.nan)


@shielded
def paper_prefers_alternative(alpha: ArrayLike, beta: ArrayLike) -> _Numbers:
    r"""The paper's rule: take the alternative series if and only if $\alpha < 1$ and $\beta < 1$."""
    _, alpha, beta = _arrays(alpha, beta)
    return (alpha < 1) & (beta < 1)


@shielded
@np.errstate(all="ignore")
def image_remainder(gamma: ArrayLike, terms: ArrayLike) -> _Numbers:
    r"""Our bound on the error of `series.anderson` or `series.doob` after $N$ = `terms` rounds.

    $$2\,e^{-8N^2\gamma}$$

    A round is two reflections in each line, so $N$ rounds take $4N + 1$ images.
    """
    xp, gamma, terms = _arrays(gamma, terms)
    return xp.where((gamma >= 0) & (terms >= 0), 2 * xp.exp(-8 * terms**2 * gamma), xp.nan)


@shielded
@np.errstate(all="ignore")
def sine_remainder(gamma: ArrayLike, terms: ArrayLike) -> _Numbers:
    r"""Our bound on the error of `series.alternative` or `series.ycart_drouilhet` after $N$ terms.

    $$\sqrt{2\pi/\gamma}\;e^{2\gamma} \sum_{n>N} e^{-\pi^2n^2/(8\gamma)},$$

    with the sum bounded by the geometric series through its first two terms. For $N = 0$ it bounds
    survival itself.
    """
    xp, gamma, terms = _arrays(gamma, terms)
    decay = math.pi**2 / (8 * gamma)
    first = xp.sqrt(2 * math.pi / gamma) * xp.exp(2 * gamma - decay * (terms + 1) ** 2)
    return xp.where(terms >= 0, first / -xp.expm1(-decay * (2 * terms + 3)), xp.nan)


@shielded
def least_terms(
    bound: Callable[..., _Numbers], *parameters: ArrayLike, tolerance: float, limit: int = 1000
) -> _Numbers:
    """The least term count that brings a bound down to `tolerance`.

    Args:
        bound: One of the four bounds in this module.
        *parameters: Its arguments before `terms`.
        tolerance: The absolute error to allow.
        limit: The largest count to try.

    Returns:
        Counts from 1 up, as floats: inf where `limit` terms are too few, and NaN where the bound is NaN.

    Examples:
        >>> from wedgejax.bounds import image_remainder, least_terms, sine_remainder
        >>> print(least_terms(image_remainder, [1.2, 4.7], tolerance=1e-16))
        [2. 1.]
        >>> print(least_terms(sine_remainder, 1.2, tolerance=1e-16))
        6.0
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}")
    limit = check_count("limit", limit)
    last = bound(*parameters, limit)
    xp, _ = _arrays(last)
    too_few = xp.zeros_like(last)
    enough = xp.full_like(last, limit)
    for _ in range(limit.bit_length()):
        middle = xp.ceil((too_few + enough) / 2)
        suffices = bound(*parameters, middle) <= tolerance
        too_few = xp.where(suffices, too_few, middle)
        enough = xp.where(suffices, middle, enough)
    return xp.where(xp.isnan(last), xp.nan, xp.where(last <= tolerance, enough, xp.inf))[()]


class Plan(NamedTuple):
    r"""How `survival` divides the range of $\gamma$ between the series."""

    tolerance: float
    """The truncation error that is allowed: half the machine epsilon."""
    one_round_from: float
    r"""The least $\gamma$ for which one round of images suffices."""
    two_rounds_from: float
    r"""The least $\gamma$ for two rounds. The sine series takes over below it."""
    sine_terms: int
    """The number of sine terms that suffices there."""


def plan(dtype: DTypeLike) -> Plan:
    """The crossovers and the term count that `survival` uses for float64 or float32.

    Examples:
        >>> print("{1:.2f} {2:.2f} {3}".format(*wedgejax.bounds.plan("float64")))
        4.68 1.17 6
    """
    tolerance = float(jnp.finfo(dtype).eps) / 2
    one_round, two_rounds = (_crossing(image_remainder, rounds, tolerance) for rounds in (1, 2))
    return Plan(
        tolerance, one_round, two_rounds, int(least_terms(sine_remainder, two_rounds, tolerance=tolerance))
    )


def _crossing(bound: Callable[..., _Numbers], terms: int, tolerance: float) -> float:
    """The γ at which one of our bounds equals `tolerance`, erring to the side where the bound is smaller."""
    within, beyond = (100.0, 1e-3) if bound is image_remainder else (1e-3, 100.0)
    for _ in range(60):  # bisection, because importing scipy.optimize would take longer than a compilation
        middle = (within + beyond) / 2
        within, beyond = (middle, beyond) if bound(middle, terms) <= tolerance else (within, middle)
    return within
