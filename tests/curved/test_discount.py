"""Discounted exits under a curve of rates, against the wedge's and against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import wedgejax
from tests.support.comparisons import assert_allclose
from wedgejax.curved import solve

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
LINES = 0, 1, 0, 0.8


def stepped(p, t):
    return jnp.where(t > p[2], p[1], p[0])


def by_wedges(p, t, drift=0.3):
    """Each rate discounts the exits while it holds."""

    def value(t, rate):
        return wedgejax.discounted_exit(*LINES, t, rate, drift=drift, side="upper")

    return value(p[2], p[0]) + jnp.exp((p[1] - p[0]) * p[2]) * (value(t, p[1]) - value(p[2], p[1]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_a_rate_that_jumps_gives_the_wedges_values_and_gradients(dtype, tolerance):
    def value(p):
        law = solve(-1, 0.8, dtype(2), drift=0.3, breaks=np.array([0.75], dtype))
        return law.discounted_exit(p[3], lambda t: stepped(p, t), side="upper")

    ours, theirs = (jax.jit(jax.value_and_grad(f)) for f in (value, lambda p: by_wedges(p, p[3])))
    for p in np.array([[0.3, -0.5, 0.4, 1.7], [2, 0.1, 0.75, 2]]):  # the second jumps at the law's own break
        assert_allclose(np.append(*ours(p.astype(dtype))), np.append(*theirs(p)), atol=10 * tolerance)


def test_a_smooth_rate_gives_the_integral_for_each_drift_and_time():
    drifts, times = np.array([-1, 0.5]), np.array([[0], [0.3], [2]])

    def expected(t, drift):
        def integrand(u):
            return np.exp(np.cos(9 * u) / 9 - 1 / 9 - u**1.5 / 1.5) * wedgejax.exit_density(
                *LINES, u, drift=drift
            )

        return integrate.quad(integrand, 0, t, epsabs=1e-11)[0]

    found = solve(-1, 0.8, 2.0, drift=drifts).discounted_exit(times, lambda t: jnp.sin(9 * t) + jnp.sqrt(t))
    assert_allclose(found, np.vectorize(expected, otypes=[float])(times, drifts), atol=1e-9)


@pytest.mark.parametrize("rate", [0.05, lambda t: 0.05 + t], ids=["number", "curve"])
def test_a_trade_that_is_already_knocked_out_is_paid_in_full(rate):
    laws = jax.vmap(lambda x0: solve(-1, 0.8, 2.0, x0=x0))(np.array([0.8, 1.5, -1.2]))
    assert_allclose(laws.discounted_exit(np.array([[0], [2]]), rate, side="upper"), [[1, 1, 0]] * 2)


def test_a_bad_rate_is_named():
    with pytest.raises(ValueError, match=r"rate must be finite, not nan \(its value at t = 1"):
        solve(-1, 0.8, 2.0).discounted_exit(2.0, lambda t: jnp.where(t > 1, jnp.nan, 0.1))
    with pytest.raises(ValueError, match="rate must be a number if the law's horizon is inf"):
        solve(-1, 0.8, np.inf).discounted_exit(2.0, lambda t: t)
