"""Special functions, as short polynomials that XLA can vectorise.

They stand in for JAX's own, which in jax 0.10 are either slow on a CPU (`exp` costs twice ours, and `erf`,
`ndtr`, `sin` and `log` many times that) or lose digits (`erfcx` is 0 near 26.6, `log_ndtr` is off by 4e-9
near -20, and `log1p` by 120 ulp near -0.41).
"""

import decimal
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.primitives import may_be_for_a_cpu
from wedgejax._jax.rules import with_slope
from wedgejax._numerics.coefficients import (
    EXPONENTIAL,
    FINER_DENOMINATOR,
    FINER_NUMERATOR,
    HAZARD_DENOMINATOR,
    HAZARD_NUMERATOR,
    SINE,
)
from wedgejax._numerics.floats import add_up, at_least, at_most, magnitude, weighted_sum

ROOT_TWO_PI = math.sqrt(2 * math.pi)
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LOG_TWO_HEAD = float(np.float32(math.log(2)))  # so short that its multiples k·log(2) are exact
_LOG_TWO_TAIL = float(decimal.Context(prec=40).ln(2) - decimal.Decimal(_LOG_TWO_HEAD))


class Scaled(NamedTuple):
    """factor·exp(exponent): a number that may be too small for a float. The two fields broadcast."""

    exponent: Array
    factor: Array

    @property
    def value(self) -> Array:
        return jnp.exp(self.exponent) * self.factor

    @property
    def log(self) -> Array:
        return self.exponent + log(self.factor)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Σ coefficients[n]·xⁿ."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def clenshaw(coefficients: Sequence[Array], x: Array | float) -> tuple[Array, Array]:
    """The last two values b0 and b1 of Clenshaw's recurrence.

    In Chebyshev's polynomials, Σ coefficients[n]·U_n(x) is b0, and Σ coefficients[n]·T_n(x) is b0 - x·b1.
    """
    last = coefficients[-1]
    before = jnp.zeros_like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        last, before = 2 * x * last + (coefficient - before), last
    return last, before


def _hazard_ratio(z: Array) -> tuple[Array, Array, Array]:
    """z, capped to avoid overflow, and the numerator and denominator of R(z) = φ(z)/Φ(-z) - z."""
    numerator = HAZARD_NUMERATOR[z.dtype.name]
    denominator = HAZARD_DENOMINATOR[z.dtype.name]
    # Past this z the polynomials would overflow. The cap does no harm there: log M(z) is added to -z²/2, and
    # is smaller than its rounding error.
    z = at_most(z, float(jnp.finfo(z.dtype).max) ** (1 / len(denominator)))
    return z, _polynomial(numerator, z), _polynomial(denominator, z)


def _mills_slope(z: Array, _: Array) -> Array:
    return _mills_derivative(z)


@with_slope(_mills_slope)
def mills(z: Array) -> Array:
    """The Mills ratio M(z) = Φ(-z)/φ(z) = 1/(z + R(z)), for z ≥ 0."""
    z, top, bottom = _hazard_ratio(z)
    return bottom / (z * bottom + top)


@with_slope(lambda z, value: mills(z) + _hazard_ratio(z)[0] * value)
def _mills_derivative(z: Array) -> Array:
    """M'(z) = z·M(z) - 1, computed as -R(z)·M(z) to avoid cancellation.

    R's denominator is taken as z times its numerator plus a small rest, so that their rounding errors cancel.
    Otherwise the error reaches 5 ulp where multiplications and additions are not fused.
    """
    z, top, _ = _hazard_ratio(z)
    rest = np.subtract(HAZARD_DENOMINATOR[z.dtype.name], [0, *HAZARD_NUMERATOR[z.dtype.name]]).tolist()
    return -top / (z * (z * top + _polynomial(rest, z)) + top)


@jax.jit
def mills_drop(low: Array, high: Array) -> Array:
    """The divided difference (M(low) - M(high))/(high - low), for -1/2 ≤ low ≤ high, however close.

    It equals M(low)·M(high) times the divided difference of z + R(z). R is rational, and Horner's rule gives
    the divided difference of a polynomial without subtracting its two values.
    """
    far = float(jnp.finfo(low.dtype).eps) ** -0.5  # beyond this, R(z) is below the rounding error of z
    x, y = at_most(low, far), at_most(high, far)

    def ends_and_slope(coefficients: Sequence[float]) -> tuple[Array, Array, Array]:
        """A polynomial at x and at y, and the slope of its chord between them."""
        value = jnp.full_like(y, coefficients[-1])
        slope = jnp.zeros_like(y)
        for coefficient in coefficients[-2::-1]:
            value, slope = value * y + coefficient, slope * x + value
        return _polynomial(coefficients, x), value, slope

    low_top, high_top, top_slope = ends_and_slope(FINER_NUMERATOR[x.dtype.name])
    low_bottom, high_bottom, bottom_slope = ends_and_slope(FINER_DENOMINATOR[x.dtype.name])
    # Multiply by reciprocals: JAX's derivative of a quotient would multiply the two polynomials, which
    # overflows in float32.
    low_factor, high_factor = 1 / low_bottom, 1 / high_bottom
    first, second = low_top * low_factor, high_top * high_factor
    slope = (top_slope - first * bottom_slope) * high_factor  # with the ends swapped, this would cancel
    return (1 + slope) / (low + first) / (high + second)


def _sinpi_slope(x: Array, _: Array) -> Array:
    return math.pi * sinpi(0.5 - magnitude(x))


@with_slope(_sinpi_slope)
def sinpi(x: Array) -> Array:
    """sin(πx), for |x| ≤ 1/2."""
    return x * sinpi_over_x(x)


def sinpi_over_x(x: Array) -> Array:
    """sin(πx)/x, for |x| ≤ 1/2."""
    return _polynomial(SINE[x.dtype.name], x * x)


def _is_for_vectors(x: Array) -> bool:
    """Whether to use our exponential.

    JAX's is as fast in float32, is faster on a GPU, and compiles sooner for small arrays.
    """
    return may_be_for_a_cpu.value and x.dtype == np.float64 and isinstance(x.size, int) and x.size >= 16


def _exp_parts(x: Array) -> tuple[Array, Array]:
    """exp(r) - 1 and 2^-k, where x = k·log(2) + r is at most 708."""
    x = at_least(x, -1024 * math.log(2))  # where 2^-k is inf
    k = lax.round(x / math.log(2), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * _LOG_TWO_HEAD) - k * _LOG_TWO_TAIL
    table = EXPONENTIAL["float64"]
    square = r * r
    # The even and odd powers are separate Horner chains, which the processor can run in parallel.
    beyond = _polynomial(table[::2], square) + r * _polynomial(table[1::2], square)
    # Build 2^-k from its exponent bits. The low bits of the float 2^52 + n are the integer n, which avoids a
    # conversion from float64 to int64, for which AVX2 has no instruction.
    biased = lax.bitcast_convert_type((2.0**52 + 1023) - at_most(k, 1023), np.int64)
    return r + square * beyond, lax.bitcast_convert_type(biased << 52, np.float64)


@with_slope(lambda _, value: value)
def _exp(x: Array) -> Array:
    excess, divisor = _exp_parts(x)
    return (1 + excess) / divisor  # XLA does not repeat a division for each use


def exp(x: Array) -> Array:
    """The exponential, up to x = 708."""
    return _exp(x) if _is_for_vectors(x) else jnp.exp(x)


def _log(x: Array, excess: Array) -> Array:
    """log(x), from x and its excess x - 1, which may have more digits than x.

    The mantissa is written as (1 + s)/(1 - s), and its log is Taylor's series in s.
    """
    exponent, mantissa, is_positive = _binary_parts(x)
    excess = jnp.where(exponent == 0, excess, mantissa - 1)
    s = excess / (excess + 2)
    largest_s = (math.sqrt(2) - 1) / (math.sqrt(2) + 1)
    terms = math.ceil(math.log(jnp.finfo(x.dtype).eps) / math.log(largest_s**2))
    value = exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    value += s * _polynomial([2 / (2 * k + 1) for k in range(terms)], s * s)
    return jnp.where(is_positive, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _binary_parts(x: Array) -> tuple[Array, Array, Array]:
    """The k and the m between 1/√2 and √2 for which x = m·2^k; and whether x is positive.

    A subnormal x is handled through its bits alone, because a CPU's arithmetic would take it for 0.
    """
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, integer)
    one, root_half = np.array([1, math.sqrt(0.5)], x.dtype).view(integer)

    is_subnormal = bits < 1 << info.nmant
    over_tiny = lax.bitcast_convert_type(bits | one, x.dtype) - 1  # x over the least normal number
    normal = lax.bitcast_convert_type(jnp.where(is_subnormal, over_tiny, x), integer)
    exponent = (normal - root_half) >> info.nmant
    mantissa = lax.bitcast_convert_type(normal - (exponent << info.nmant), x.dtype)
    exponent += jnp.where(is_subnormal, np.array(info.minexp, integer), 0)
    return exponent, mantissa, bits > 0


@with_slope(lambda x, _: 1 / x)
def log(x: Array) -> Array:
    """The natural logarithm."""
    return _log(x, x - 1)


@with_slope(lambda x, _: 1 / (x - 1))
def log1m(x: Array) -> Array:
    """log(1 - x)."""
    return _log(1 - x, -x)


@with_slope(lambda x, _: exp(-x))
def rise(x: Array) -> Array:
    """1 - exp(-x), with an accurate derivative.

    JAX computes the derivative of `expm1` as its value plus 1, which loses all digits where that is small.
    """
    if not _is_for_vectors(x):
        return -jnp.expm1(-x)
    excess, divisor = _exp_parts(-at_most(x, 40))
    return ((divisor - 1) - excess) / divisor


def log_normal_density(z: Array) -> Array:
    return -(z**2) / 2 - LOG_ROOT_TWO_PI


@jax.jit
def log_add(x: Array, y: Array) -> Array:
    """log(exp(x) + exp(y)), with finite derivatives also where both are -inf."""
    larger, smaller = jnp.where(x > y, x, y), jnp.where(x > y, y, x)
    ratio = exp(smaller - jnp.where(jnp.isinf(larger), 0, larger))
    return larger - log1m(ratio / (1 + ratio))


def exponentials(logs: Array) -> tuple[Array, Array]:
    """The maximum of `logs` along the first axis (0 if all are -inf), and exp(logs - maximum)."""
    largest = lax.stop_gradient(logs).max(0)
    largest = jnp.where(largest == -jnp.inf, 0, largest)
    return largest, jnp.exp(logs - largest[None])


def log_of(largest: Array, total: Array) -> Array:
    """largest + log(total); -inf for a total of 0, with a finite derivative."""
    return jnp.where(total == 0, -jnp.inf, largest + log(jnp.where(total == 0, 1, total)))


def log_sum(logs: Array) -> Array:
    """log Σ exp(logs) along the first axis. The gradient of JAX's `logsumexp` is NaN if all are -inf."""
    largest, terms = exponentials(logs)
    return log_of(largest, weighted_sum([1] * len(logs), terms))


def finite_exp(x: Array) -> Array:
    """exp(x), but at most the root of the largest float."""
    return jnp.exp(at_most(x, math.log(jnp.finfo(x.dtype).max) / 2))


def log_weighted(*terms: tuple[Array | float, Array]) -> Array:
    """log Σ weight·exp(x) over the pairs (weight, x). It is differentiable in a weight even at 0."""
    counted = (jnp.where(weight > 0, x, -jnp.inf) for weight, x in terms)
    largest = functools.reduce(jnp.maximum, counted)
    largest = lax.stop_gradient(jnp.where(largest == -jnp.inf, 0, largest))
    # A term of weight 0 may be far larger than the others. Its exponential is capped, or 0·inf would give
    # NaN.
    return log_of(largest, add_up(weight * finite_exp(x - largest) for weight, x in terms))


def log_normal_tail(z: Array) -> Array:
    """log Φ(-z), for finite z."""
    size = magnitude(z)
    log_density = log_normal_density(size)
    ratio = mills(size)
    return jnp.where(z < 0, 0, log_density) + log(jnp.where(z < 0, 1 - exp(log_density) * ratio, ratio))


def legendre_budget(count: int) -> float:
    """The largest curvature·w²/2 + rate·w for which `count` nodes integrate over a width w to 1e-12.

    Here `curvature` and `rate` are the second and first derivative of the integrand's log. The integrand's
    Legendre coefficients then fall like exp(-n²/budget), and a Gauss rule is exact for twice as many of them
    as it has nodes.
    """
    return (2 * count - 9) ** 2 / 30


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). NumPy's outer weights are off by 1e-13, so they are refined here."""
    rule = []
    with decimal.localcontext(prec=40):
        for x in map(decimal.Decimal, np.polynomial.legendre.leggauss(count)[0]):
            for _ in range(2):
                previous = decimal.Decimal(1)
                legendre = x
                for n in range(2, count + 1):
                    previous, legendre = legendre, ((2 * n - 1) * x * legendre - (n - 1) * previous) / n
                derivative = count * (x * legendre - previous) / (x * x - 1)
                x, weight = x - legendre / derivative, 1 / ((1 - x * x) * derivative**2)
            rule.append(((1 + x) / 2, weight))
    nodes, weights = np.array(rule, float).T
    return nodes, weights
