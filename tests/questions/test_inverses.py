"""Quantiles and critical scales: they invert the exit probability, and differentiate implicitly."""

import functools
from math import inf, nan

import numpy as np
import pytest
from scipy import stats

import wedgejax
from tests.support import families, oracle, programs
from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.programs import run, value

pytestmark = [pytest.mark.slow, programs.shared, programs.on_both, pytest.mark.usefixtures("program")]
ROWS = families.wedges(10)[1][:, :5]
FOUR = "a1", "b1", "a2", "b2"


@pytest.mark.parametrize("side", [None, 1])
def test_a_quantile_inverts_the_exit_probability(side):
    lines, random = ROWS.T[:4], np.random.default_rng(0)
    total = np.exp(value("log_exit_probability", *lines, side=side))
    lines, total = lines[:, total > 1e-90], total[total > 1e-90]
    for p in (
        np.full_like(total, 1e-100),
        1e-6 * total,
        random.random(total.shape) * total,
        (1 - 1e-6) * total,
    ):
        time = run("exit_quantile", *lines, p, side=side)
        reached = run("log_exit_probability", *lines, time.value, side=side)
        rounding = 2e-15 * time.value * reached.gradient["t"]  # what the last bits of the time are worth
        assert (abs(reached.value - np.log(p)) <= 1e-11 + rounding).all()
        assert np.isfinite(time.slopes).all()


def test_the_quantile_of_one_line_and_its_derivatives():
    p = np.array([1e-100, 1e-8, 0.3, 0.999])
    z = stats.norm.isf(p / 2)
    result = run("exit_quantile", 0, inf, 0, 2, p)
    assert_allclose(result.value, (2 / z) ** 2, rtol=1e-11)
    assert_allclose(result.gradient["b2"], 4 / z**2, rtol=1e-11)
    assert_allclose(result.gradient["p"], 4 / z**3 / stats.norm.pdf(z), rtol=1e-10)


def test_a_quantile_within_rounding_of_the_meeting():
    lines = 3.1e-4, 151.7, -2.3e11, 4.67e6
    time = value("exit_quantile", *lines, [0.5, 0.999], side=1)
    assert_allclose(
        time, (4.67e6 - stats.norm.isf([0.5, 0.999]) * (4.67e6 / 2.3e11) ** 0.5) / 2.3e11, rtol=1e-14
    )


def test_the_edges_of_a_quantile():
    wedges = [
        (0, 1, 0, 1, 0),
        (0, 1, 0, 1, 1),
        (1, 1, 1, 1, 0.5),
        (-1, 1, -1, 1, 1),
        (1, 0, 1, 1, 0.5),
        (0, inf, 0, inf, 0.1),
    ]
    result = run("exit_quantile", *np.transpose(wedges))
    assert_array_equal(result.value, [0, inf, inf, 1, 0, inf])
    assert np.isfinite(result.slopes).all()
    assert_array_equal(value("exit_quantile", 0, [1, 0], 0, 1, 0.6, side=1), inf)
    assert_array_equal(value("exit_quantile", 0, [1, 1, nan], 0, 1, [-0.1, 1.1, 0.5]), nan, equal_nan=True)


@pytest.mark.parametrize("level", [1e-100, 1e-8, 0.05, 0.999])
def test_a_critical_scale_gives_its_level(level):
    a1, b1, a2, b2, t = ROWS.T
    *lines, t = ROWS[(a1 * t + b1 > 0) & (a2 * t + b2 > 0)].T
    factor = run("critical_scale", *lines, t, level)
    reached = run("log_exit_probability", *(factor.value * x for x in lines), t)
    rounding = 1e-15 * sum(
        abs(reached.gradient[key] * factor.value * x) for key, x in zip(FOUR, lines, strict=True)
    )
    assert (abs(reached.value - np.log(level)) <= 1e-11 + rounding).all()
    assert np.isfinite(factor.slopes).all()


def test_kolmogorovs_critical_values_and_their_derivatives():
    level = np.array([1e-30, 0.01, 0.5, 0.99])
    c = stats.kstwobign.isf(level)
    result = run("critical_scale", 1, 1, 1, 1, inf, level)
    assert_allclose([result.value, result.gradient["sigma"]], [c, c], rtol=1e-12)
    assert_allclose(result.gradient["level"], -1 / oracle.kolmogorov_density(c), rtol=1e-10)


def test_a_critical_scale_leaves_the_start_and_the_drift_alone():
    keywords = {"x0": [3, 0, -0.5], "drift": [0, 5, -2], "sigma": 0.7}
    factor = value("critical_scale", 1, 1, 1, 1, [1, inf, 4], 0.05, **keywords)
    assert_allclose(value("exit_probability", *[factor] * 4, [1, inf, 4], **keywords), 0.05, rtol=1e-11)


def test_the_edges_of_a_critical_scale():
    assert_array_equal(
        value("critical_scale", [1, 1, -2, 1], 1, [1, 1, -2, 1], 1, 1, [0, 1, 0.1, 2]),
        [inf, 0, nan, nan],
        equal_nan=True,
    )


def test_a_subnormal_probability_has_its_quantile():
    p = np.array([1e-313, 5e-324])
    for function in (wedgejax.exit_quantile, functools.partial(programs.value, "exit_quantile")):
        times = np.asarray(function(0, 1, 0, 1, p))
        assert_allclose(np.log(4) + stats.norm.logsf(1 / np.sqrt(times)), np.log(p), rtol=1e-13)
