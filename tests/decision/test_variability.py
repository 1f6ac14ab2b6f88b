"""Decision models with variability, against quadrature over every parameter that varies."""

import functools
from math import inf, nan

import jax
import numpy as np
import pytest

from tests.support import corridors
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import decision

pytestmark = pytest.mark.slow
NAMES = "v", "a", "z", "collapse", "t", "sigma", "non_decision_time", "sv", "sz", "st"
USUAL = dict(zip(NAMES, (0.8, 1.8, 0.45, 0.3, 0.9, 1.1, 0.2, 0.7, 0.3, 0.15), strict=True))
CASES = {
    "usual": {},
    "a fast response": {"t": 0.215},
    "starts that reach a bound": {"z": 0.7, "sz": 0.6, "t": 0.4},
    "bounds that met within the delays": {"collapse": 1.4},
    "parting bounds and a slow response": {"collapse": -0.5, "t": 4, "v": -1},
}


def uniform(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def brute_force(v, a, z, collapse, t, sigma, non_decision_time, sv, sz, st):
    """The probability and the density of an upper response."""
    drifts, chances = np.polynomial.hermite_e.hermegauss(24)
    (starts, shares), (times, spans), end = uniform(40), uniform(32), t - non_decision_time
    # Once the bounds are within a quarter of a deviation, under 1e-15 of the paths are left.
    met = max(a / collapse / 2 - sigma**2 / collapse**2 / 140, 0) if collapse > 0 else inf
    first, last = max(end - st, 0), min(end, met)
    gaps = a * (z + sz * (starts - 0.5)) / sigma
    slopes = (np.repeat(v + sv * drifts, len(gaps)) / sigma, np.tile(gaps, len(drifts)))
    weights = np.outer(chances / chances.sum(), shares).ravel()

    def law(s):
        drift, gap = slopes
        wedge = drift - collapse / sigma, gap, -drift - collapse / sigma, a / sigma - gap, s
        return np.array(corridors.upper_exit_and_density(wedge)) @ weights

    total = (last - first) * spans @ [law(s) for s in first + (last - first) * times]
    return (total + (end - last) * law(last) * [1, 0]) / st


@functools.cache
def _program(name, with_gradient):
    def function(arguments, side):
        return getattr(decision, name)(**arguments, **({} if "survival" in name else {"side": side}))

    return jax.jit(jax.vmap(jax.value_and_grad(function) if with_gradient else function))


def run(name, side=1, with_gradient=False, dtype=float, **changes):
    """Eight values, with every argument traced."""
    arrays = {key: np.resize(np.asarray(x, dtype), 8) for key, x in (USUAL | changes).items()}
    if "quantile" in name:
        del arrays["t"]
    return jax.tree.map(np.asarray, _program(name, with_gradient)(arrays, np.resize(np.int32(side), 8)))


def log_density(**changes):
    return run("log_exit_density", with_gradient=True, **changes)


@pytest.mark.parametrize("case", CASES)
def test_the_law_matches_brute_force(case):
    model = USUAL | CASES[case]
    upper, lower = brute_force(**model), brute_force(**model | {"v": -model["v"], "z": 1 - model["z"]})
    assert_allclose(np.exp(run("log_exit_probability", [1, -1], **model)[:2]), [upper[0], lower[0]], 1e-8)
    assert_allclose(np.exp(log_density(side=[1, -1], **model)[0][:2]), [upper[1], lower[1]], 1e-8)
    assert_allclose(np.exp(run("log_survival", **model)), 1 - upper[0] - lower[0], 1e-8, 1e-13)


def test_it_matches_stan():
    """From WienR, in test/unit/math/prim/prob/wiener_full_lpdf_test.cpp of stan-dev/math."""
    *columns, expected = np.transpose(
        [
            (2, 2, 0.5, 3, 0.2, 0, 0, -7.52379235146909),
            (4, 10, 0.8, 4, 0, 0.1, 0, -26.1551056209248),
            (3, 4, 0.7, 5, 0, 0, 0.007, -22.1939134892089),
            (4.5, 11, 0.12, 9, 0.7, 0.1, 0.009, -12.5788594249676),
        ]
    )
    model = dict(zip(("v", "a", "z", "t", "sv", "sz", "st"), columns, strict=True))
    values, _ = log_density(**model, collapse=0, sigma=1, non_decision_time=0.01)
    assert_allclose(values[:4], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("start", [{}, {"t": 0.3}, {"sv": 0, "sz": 0, "st": 0}])
@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_differences_on_one_side(name, start):
    step, model = 1e-4, USUAL | start
    values, gradient = log_density(**model | {name: model[name] + step * np.arange(8)})
    slope = np.dot([-25, 48, -36, 16, -3], values[:5]) / (12 * step)
    assert_allclose(gradient[name][0], slope, rtol=1e-7, atol=1e-8)


def test_float32():
    times = [0.215, 0.3, 0.9, 2.5]
    values = run("log_exit_density", dtype=np.float32, t=times)
    assert values.dtype == np.float32
    assert_allclose(values, log_density(t=times)[0], rtol=1e-5, atol=1e-5)


def test_edges():
    times = [-1, 0.2, 3.4, inf]  # the bounds meet at 3, before the delay
    values, gradient = log_density(t=times)
    assert_array_equal(values, -inf)
    assert_array_equal(list(gradient.values()), 0)
    assert_array_equal(run("log_survival", t=times[:2]), 0)
    assert_array_equal(run("log_survival", t=times[2:]), -inf)
    totals = np.exp(run("log_exit_probability", [1, 1, -1, -1], t=times[2:]))
    assert_allclose(totals[:2] + totals[2:4], 1, rtol=1e-9)


@pytest.mark.parametrize(
    "mistake", [{"sv": -1}, {"sz": -0.1}, {"st": -1}, {"sz": 0.91}, {"z": 1}, {"a": 0}, {"sigma": 0}]
)
def test_a_mistake_is_named_or_nan(mistake):
    ((name, value),) = mistake.items()
    with pytest.raises(ValueError, match=f"^{name} must be"):
        decision.survival(**USUAL | mistake)
    changes = {name: [value, nan, USUAL[name]]}
    for values in (log_density(**changes)[0], run("log_survival", **changes)):
        assert_array_equal(np.isnan(values[:3]), [True, True, False])


@pytest.mark.unoptimised
def test_a_quantile_inverts_the_probability():
    p = np.array([1e-30, 1e-4, 0.1, 0.5, 0.6, 0, 0.9, nan])
    times = run("exit_quantile", p=p)
    assert_allclose(run("log_exit_probability", t=times)[:5], np.log(p[:5]), rtol=1e-9)
    assert_array_equal(times[5:], [0.2, inf, nan], equal_nan=True)


def test_half_of_a_symmetric_model_responds_at_each_bound_only_in_the_end():
    """The quantile is inf between level bounds, and else their meeting at 3, plus the longest delay."""
    times = run("exit_quantile", v=0, z=0.5, p=0.5, collapse=[0, 0.3], sv=[0, 0, 0.7, 0.7])
    assert_allclose(times[:4], [inf, 3.35] * 2, rtol=1e-14)


@pytest.mark.unoptimised
def test_draws_follow_the_law():
    count, times = 200_000, np.array([0.35, 0.5, 0.7, 0.9])
    time, side = map(np.asarray, decision.sample_exit(jax.random.key(0), **USUAL, shape=count))
    assert_array_equal(side == 0, time > 0.9)
    shares = [((time <= t) & (side == code)).mean() for code in (1, -1) for t in times]
    expected = np.exp(run("log_exit_probability", np.repeat([1, -1], 4), t=times))
    assert (abs(shares - expected) < 4 * np.sqrt(expected / count)).all()


@pytest.mark.unoptimised
def test_a_large_batch_packs_its_panels_and_takes_shortcuts():
    times = np.array([0.201, 0.215, 0.3, 0.36, 0.9, 1.7, 2.5, -1])

    def total(t):
        values = decision.log_exit_density(**USUAL | {"t": t}, side="upper")
        return np.ones(len(t)) @ values, values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(np.tile(times, 40))
    expected, gradient = log_density(t=times)
    assert_allclose(values, np.tile(expected, 40), rtol=1e-12, atol=1e-12)
    assert_allclose(slopes, np.tile(gradient["t"], 40), rtol=1e-10)
