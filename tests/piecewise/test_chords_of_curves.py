"""Curved boundaries, against the forward equation and closed forms."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from tests.support import curves
from tests.support.comparisons import assert_allclose
from wedgejax import piecewise

pytestmark = pytest.mark.slow


def mirrored(upper):
    return lambda t: -upper(t), upper


@pytest.mark.parametrize("seed", range(12))
def test_the_error_is_small_and_covers_the_miss(seed):
    *shapes, start, t, is_late = curves.random_curves(np.random.default_rng(seed))
    expected = curves.survival(*(lambda s, shape=shape: shape(s, np) for shape in shapes), start, t)
    opening = start if is_late else 0
    lower, upper = (
        lambda s, shape=shape, absent=absent: jnp.where(s >= opening, shape(s, jnp), absent)
        for shape, absent in zip(shapes, (-inf, inf), strict=True)
    )
    value, error = piecewise.smooth(lower, upper, t, breaks=[start] if is_late or seed % 2 else [])
    assert abs(value - expected) < error + 1e-9  # the forward equation's own tolerance
    assert error < 1e-6


def test_a_confidence_sequence_at_several_horizons():
    def mixture(t, xp=np):
        return xp.sqrt((t + 1) * xp.log((t + 1) / 0.05**2))

    value, error = piecewise.smooth(*mirrored(lambda t: mixture(t, jnp)), [1e4, 1e6])
    assert_allclose(value, [curves.survival(*mirrored(mixture), 1 / 60, t) for t in (1e4, 1e6)], atol=1e-7)
    assert (error < 1e-6).all()
    root = mirrored(lambda t: 3 * (t + 1e-5) ** 0.5)
    assert_allclose(piecewise.smooth(*root, 1).value, curves.survival(*root, 1e-5 / 60, 1), atol=1e-7)


def test_a_jump_is_covered_and_warned_of_or_resolved_at_a_break():
    late = mirrored(lambda t: jnp.where(t >= 1 / 9, 2.8826 * jnp.sqrt(t), inf))
    expected = curves.survival(*mirrored(lambda t: 2.8826 * t**0.5), 1 / 9, 1.5)
    with pytest.warns(UserWarning, match="hundredth of its value"):
        value, error = piecewise.smooth(*late, 1.5, quantity=piecewise.exit_probability)
    assert 1e-5 < abs(1 - value - expected) < error < 0.02
    value, error = piecewise.smooth(*late, 1.5, breaks=[1 / 9], chords=48)
    assert abs(value - expected) < 1e-6
    assert error < 1e-6


def test_daniels_boundary():
    def daniels(t):
        return 0.5 - t * jnp.log((1 + jnp.sqrt(1 + 8 * jnp.exp(-1 / t))) / 4)

    value, error = piecewise.smooth(-inf, daniels, 1.0)
    assert abs(1 - value - 0.4797493549688766) < error < 1e-8


def leaky_survival(lower, upper, t, leak, x0):
    """The manual's recipe."""

    def on_clock(bound):
        return lambda s: bound * jnp.sqrt(1 + 2 * leak * s)

    return piecewise.smooth(
        on_clock(lower), on_clock(upper), jnp.expm1(2 * leak * t) / (2 * leak), x0=x0
    ).value


def test_a_leak_is_a_curve_on_another_clock():
    """With bounds at ±1 and a leak of 1/2, 1 - x² is the slowest mode, and it falls like exp(-t)."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    mode = weights * norm.pdf(nodes) * (1 - nodes**2)
    expected = mode.sum() / (mode @ (1 - nodes**2)) * (1 - 0.3**2) * np.exp(-4)
    assert_allclose(leaky_survival(-1, 1, 4.0, 0.5, 0.3), expected, rtol=1e-7)


@pytest.mark.unoptimised
def test_a_derivative_under_jit():
    """Scaling the curves by c and time by c² changes nothing."""

    def survival(c, t):
        return piecewise.smooth(-inf, lambda s: 2 * jnp.sqrt(s + 0.01 * c**2), t).value

    in_scale, in_time = jax.jit(jax.grad(survival, (0, 1)))(1.0, 3.0)
    assert in_time < 0
    assert_allclose(in_scale, -2 * 3 * in_time, rtol=1e-6)


@pytest.mark.slow
def test_a_failed_extrapolation_stays_a_probability_and_no_times_give_no_values():
    def upper(t):
        return 1.5 - 1.2 * jnp.exp(-(((t - 0.43) / 0.01) ** 2))

    with pytest.warns(UserWarning, match="error passes a hundredth"):
        assert 0 <= piecewise.smooth(lambda t: -upper(t), upper, 1.0).value <= 1
    assert [x.shape for x in piecewise.smooth(-1, upper, np.zeros((0, 2)))] == [(0, 2)] * 2
