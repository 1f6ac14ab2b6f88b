"""A `t` that is the number inf has a program of its own, which must agree with that for a traced one."""

import itertools
from math import inf

import jax
import numpy as np
import pytest
from scipy import special

import wedgejax
from tests.support import limits, oracle, programs
from tests.support.comparisons import assert_allclose

FORMS = "survival", "log_survival", "exit_probability", "log_exit_probability"
EDGES = np.array([*itertools.product(*[[-1, 0, 2, np.nan], [-1, 0, 0.7, inf]] * 2)])


def hard_wedges(count):
    """Rows of (a1, b1, a2, b2) whose products span ten decades, in any unit. Each is exact in float32."""
    random = np.random.default_rng(0)
    unit = 10 ** random.uniform(-6, 6, (count, 1))
    rows = 10 ** random.uniform([-3.5, -3.5, -1, -1], 1.7, (count, 4)) * unit ** np.array([-1, 1, -1, 1])
    rows = rows[(rows[:, 0] + rows[:, 2]) * (rows[:, 1] + rows[:, 3]) > 0.02]
    return rows.astype(np.float32).astype(float)


def with_gradient(name, rows, dtype, size):
    function = jax.jit(jax.vmap(jax.value_and_grad(getattr(wedgejax, name), range(4))))
    value, slopes = function(*np.resize(rows, (size, 4)).astype(dtype).T)
    return np.array(value)[: len(rows)], np.stack(slopes, 1)[: len(rows)]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", FORMS)
def test_against_ball_arithmetic(name, dtype):
    rows = hard_wedges(100)
    truth = oracle.survival if "survival" in name else oracle.exit_either
    values, logs, slopes = map(np.array, zip(*(oracle.solve(truth, [*x, inf]) for x in rows), strict=True))
    true, slopes = (
        (logs, slopes[:, :4]) if name.startswith("log") else (values, slopes[:, :4] * values[:, None])
    )
    condition = abs(rows * slopes).sum(1)
    for size in (len(rows), 2000):
        value, found = with_gradient(name, rows, dtype, size)
        units = abs(value - true) / (np.finfo(dtype).eps * (1 + abs(true) + condition))
        limits.assert_within(name, dtype, units, abs(rows * (found - slopes)).sum(1) / (1 + condition))


@pytest.mark.slow
@programs.shared
@pytest.mark.parametrize("name", FORMS)
def test_a_literal_inf_agrees_with_a_traced_one(name):
    absent = hard_wedges(40) * [1, 1, 1, inf]
    rows = np.r_[hard_wedges(200), absent, absent[:, [2, 3, 0, 1]], EDGES]
    value, slopes = with_gradient(name, rows, float, 2000)
    traced = programs.run(name, *rows.T, inf)
    sizes = np.where(np.isfinite(rows), abs(rows), 1)
    assert_allclose(value, traced.value, rtol=1e-12, atol=1e-300, equal_nan=True)
    assert_allclose(sizes * slopes, sizes * traced.slopes[:, :4], rtol=1e-9, atol=1e-13, equal_nan=True)
    assert (np.isnan(value) == np.isnan(rows).any(1)).all()


@pytest.mark.unoptimised
def test_it_compiles_no_series_of_a_finite_horizon():
    def has_normal_tails(function, *arguments):
        return "@mills" in jax.jit(function).lower(np.ones(3), *arguments).as_text()

    def survival(x, t=inf):
        return wedgejax.survival(x, x, x, x, t)

    assert has_normal_tails(survival, inf)
    assert not has_normal_tails(survival)


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.unoptimised
@pytest.mark.parametrize("count", [5, 2000])
def test_kolmogorovs_inverse_and_its_derivative(count):
    def inverse(p):
        return wedgejax.critical_scale(1, 1, 1, 1, inf, p)

    p = np.append(np.geomspace(1e-200, 0.9, count - 1), 0.999)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(inverse)))(p)
    k = np.arange(1, 200)[:, None]
    density = 8 * x * ((-1.0) ** (k - 1) * k**2 * np.exp(-2 * k**2 * np.array(x) ** 2)).sum(0)
    assert_allclose([x, inverse(p)], [special.kolmogi(p)] * 2, rtol=1e-13)
    assert_allclose(slope * density, -1, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_paths_that_stay_for_ever_follow_the_drift():
    drift, low = np.array([-0.1, 0, 0.1]), np.array([[-inf], [0.3], [np.nan]])
    found = wedgejax.position_probability(1, 0.5, 2, inf, inf, low, inf, drift=drift)
    expected = -np.expm1(-(1 + drift)) * np.array([[1, 1, 1], [0, 0.5, 1], [np.nan] * 3])
    assert_allclose(found, expected, rtol=1e-14, equal_nan=True)
