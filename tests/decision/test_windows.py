"""Windows, means and conditional quantiles of decision models, against integrals of the density."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wedgejax
from tests.support.comparisons import assert_allclose
from wedgejax import decision, piecewise

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
USUAL = {
    "v": 0.8,
    "a": 1.8,
    "z": 0.45,
    "collapse": 0.0,
    "non_decision_time": 0.2,
    "sv": 0.7,
    "sz": 0.3,
    "st": 0.15,
}
CASES = [
    {},
    {"collapse": 0.9},
    {"v": -6.0, "st": 0.6},
    {"sv": 0.0, "sz": 0.0, "st": 0.0},
    {"collapse": -0.2, "sv": 0.0},
]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
density = jax.jit(lambda model, t: decision.exit_density(**model, t=t, side=1))
window = jax.jit(lambda model, t, after: decision.exit_probability(**model, t=t, after=after, side=1))
mean = jax.jit(lambda model, t: decision.mean_exit_time(**model, t=t, side=1))


def integrals(model, after, t):
    """Of the upper density, and of that times the time. The pieces shrink towards the two times of onset."""
    onsets = model["non_decision_time"] + np.array([[0], [model["st"]]])
    edges = np.sort(np.clip((onsets + np.append(0, np.geomspace(1e-3, 400, 200))).ravel(), after, t))
    halves = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + halves * (NODES + 1)
    masses = np.asarray(density(model, times)) * halves * WEIGHTS
    return masses.sum(), (masses * times).sum()


@pytest.mark.parametrize("changes", CASES)
def test_a_window(changes):
    model = USUAL | changes
    for after, t in (-inf, 0.5), (0.22, 0.3), (0.3, 0.9), (0.8, 0.8001), (0.4, inf), (0.95, 1.3), (9.0, 12.0):
        assert_allclose(window(model, t, after), integrals(model, after, t)[0], rtol=2e-7, atol=1e-300)


@pytest.mark.parametrize("changes", CASES)
def test_a_mean_by_side(changes):
    model = USUAL | changes
    for t in (0.3, 0.9, inf):
        total, moment = integrals(model, 0, t)
        assert_allclose(mean(model, t), moment / total, rtol=1e-7)
    assert np.isnan(mean(model, 0.1))


def test_without_variability_they_are_the_wedges():
    collapse, t = np.array([[0.3], [0], [-0.2], [-2]]), np.array([-1, 0.7, inf])
    lines = -collapse, 0.8, -collapse, 1.2
    found = decision.mean_exit_time(0.8, 2, 0.4, collapse, t + 0.2, non_decision_time=0.2)
    assert_allclose(found, wedgejax.mean_exit_time(*lines, t, drift=0.8) + 0.2, rtol=1e-10)
    found = decision.log_exit_probability(0.8, 2, 0.4, collapse, t[1:], after=0.5)
    assert_allclose(found, wedgejax.log_exit_probability(*lines, t[1:], after=0.5, drift=0.8), rtol=1e-10)
    assert decision.mean_exit_time(0.8, 2, 0.4, -0.2, sv=0.5, side=1) == inf
    with pytest.raises(ValueError, match="after must be at most t"):
        decision.exit_probability(0.8, 2, 0.4, 0, 1, after=2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_gradients(dtype, tolerance):
    def total(x):
        model = dict(zip(("v", "a", "z", "collapse", "t", "sv", "st"), x, strict=True))
        return decision.mean_exit_time(**model) + decision.exit_probability(**model, after=x[4] / 2, side=0)

    both, point = jax.jit(jax.value_and_grad(total)), np.array([0.8, 1.8, 0.45, 0.2, 0.9, 0.7, 0.15])
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(7)]
    assert_allclose(both(point.astype(dtype))[1], differences, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize("module", [wedgejax, decision, piecewise], ids=lambda x: x.__name__)
def test_a_conditional_quantile_is_a_share_of_one_side(module):
    def given(b):
        path = {
            wedgejax: (-0.1, b, -0.1, 1),
            decision: (0.5, 2 * b, 0.5, 0.1),
            piecewise: ([0, 1, 3], -b, [1, 0.8, 1]),
        }
        return path[module]

    def quantile(b, p):
        return module.exit_quantile(*given(b), p, side="lower", conditional=True)

    p = np.array([0, 0.1, 0.9, 1])
    shares = module.exit_probability(*given(1.2), quantile(1.2, p), side="lower")
    assert_allclose(shares, p * module.exit_probability(*given(1.2), side="lower"), rtol=1e-8)
    slope = jax.jvp(lambda b: quantile(b, p)[1:3], [1.2], [1.0])[1]
    assert_allclose(slope, (quantile(1.2001, p) - quantile(1.1999, p))[1:3] / 2e-4, rtol=1e-5)
    if module is not decision:
        assert jnp.isnan(quantile(inf, p)).all()
