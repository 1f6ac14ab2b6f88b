"""Derivatives that need panels which the law itself does not, against differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wedgejax
from tests.support.comparisons import assert_allclose
from wedgejax import piecewise
from wedgejax.curved import solve

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_a_bump_or_a_wave_of_height_0_has_its_derivative(dtype, tolerance):
    def exits(heights, width):
        def drift(t):
            bump = jnp.exp(-(((t - 0.5031) / width) ** 2)) / width
            return heights[0] * bump + heights[1] * jnp.sin(t / width / 10)

        return solve(-1, 1, 2.0, drift=drift).exit_probability(side="upper")

    slopes = jax.jit(jax.grad(exits))
    for width in (0.03, 0.002):
        expected = [(exits(h, width) - exits(-h, width)) / 2e-3 for h in 1e-3 * np.eye(2)]
        assert_allclose(slopes(np.zeros(2, dtype), dtype(width)), expected, atol=tolerance)
    assert_allclose(jax.grad(exits)(np.zeros(2, dtype), dtype(width)), expected, atol=tolerance)


def test_a_steep_sigmoid_has_the_derivative_of_a_step():
    def exits(onset, width):
        law = solve(-1, 1, 2.0, drift=lambda t: 1.5 * jax.nn.sigmoid((t - onset) / width))
        return law.exit_probability(side="upper")

    def by_corridor(onset):
        times = jnp.stack([0.0, onset, 2.0])
        return piecewise.exit_probability(times, -1, 1, drift=np.array([0, 1.5]), side="upper")

    slope = jax.jit(jax.grad(exits))
    # With the first width the drift is 1e-174 at time 0.
    assert_allclose([slope(0.4, width) for width in (1e-3, 1e-5)], jax.grad(by_corridor)(0.4), atol=1e-5)


def test_a_start_of_weight_0_has_its_derivative():
    def exits(weight):
        law = solve(-1, 1, 2.0, x0=[0, 0.999], weights=jnp.stack([1.0, weight]))
        return law.exit_probability(0.02)

    each = wedgejax.exit_probability(0, 1, 0, 1, 0.02, x0=np.array([0, 0.999]))
    assert_allclose(jax.jit(jax.grad(exits))(0.0), each[1] - each[0], atol=1e-7)
