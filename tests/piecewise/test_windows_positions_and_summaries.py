"""Windows, positions, means and quantiles for corridors, against integrals of the law by brute force."""

import itertools
from math import inf, nan

import jax
import numpy as np
import pytest
from scipy.stats import norm

from tests.support import corridors
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import piecewise

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
*CORRIDOR, DRIFT = corridors.corridor(np.random.default_rng(3), "even")
TIMES, LOWER, UPPER = CORRIDOR
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def truth(t, x=0):
    return corridors.brute_force(*CORRIDOR, DRIFT, t, x)


def integral(function, low, high):
    return (high - low) / 2 * WEIGHTS @ [function(x) for x in low + (high - low) * (NODES + 1) / 2]


def test_a_window_and_its_derivative_also_at_a_knot():
    def window(after):
        return piecewise.exit_probability(*CORRIDOR, 1.3, side="upper", after=after, drift=DRIFT)

    after = np.array([0.1, TIMES[2], 1.3 - 1e-6])
    values, slopes = jax.jvp(window, [after], [np.ones(3)])
    assert_allclose(values[:2], [truth(1.3).upper_exit - truth(s).upper_exit for s in after[:2]], 1e-10)
    assert_allclose(values[2], (1.3 - after[2]) * truth(1.3 - 5e-7).upper_density, 1e-9)
    assert_allclose(slopes, [-truth(s).upper_density for s in after], 1e-8)


def test_positions():
    low, high = [-0.2, -inf, 9], [0.3, inf, inf]
    inside = integral(lambda x: truth(1.3, x).position_density, -0.2, 0.3)
    values = piecewise.position_probability(*CORRIDOR, 1.3, low, high, drift=DRIFT)
    assert_allclose(values, [inside, truth(1.3).survival, 0], 1e-10)


def test_a_mean_is_the_area_under_survival():
    edges = [0, TIMES[1] / 4, *TIMES[(TIMES > 0) & (TIMES < 1.3)], 1.3]

    def survival(t):
        return np.exp(piecewise.log_survival(*CORRIDOR, t, drift=DRIFT))

    shares, area = (NODES + 1) / 2, 0
    for start, end in itertools.pairwise(edges):  # survival has a square root after each kink
        area += (end - start) * (shares * WEIGHTS) @ survival(start + (end - start) * shares**2)
    assert_allclose(piecewise.mean_exit_time(*CORRIDOR, 1.3, drift=DRIFT), area, 1e-9)


def test_a_quantile_and_its_derivative():
    def quantile(p):
        return piecewise.exit_quantile(*CORRIDOR, p, side="upper", drift=DRIFT)

    laws = [truth(t) for t in (0.02, 0.6, 1.3)]
    times, slopes = jax.jvp(quantile, [np.array([x.upper_exit for x in laws] + [0, 1])], [np.ones(5)])
    assert_allclose(times, [0.02, 0.6, 1.3, 0, inf], 1e-9)
    assert_allclose(slopes, [1 / x.upper_density for x in laws] + [0, 0], 1e-8)


def test_a_jump_holds_a_range_of_quantiles():
    before, after = 2 * norm.sf(2), norm.sf(1) + norm.sf(3)
    p = [2 * norm.sf(4), before + 1e-6, after - 1e-6]
    assert_allclose(piecewise.exit_quantile([0, 1, 1, 2], -inf, [2, 2, 1, 1], p), [0.25, 1, 1], 1e-9)


def test_discrete_looks():
    keywords = {"drift": DRIFT, "monitoring": "discrete", "side": "upper"}
    exits = np.exp(corridors.at_looks(*CORRIDOR, DRIFT)[1])
    windows = piecewise.exit_probability(*CORRIDOR, after=TIMES[1:4], **keywords)
    assert_allclose(windows, [exits[k:].sum() for k in (1, 2, 3)], 1e-10)
    assert_allclose(piecewise.mean_exit_time(*CORRIDOR, **keywords), exits @ TIMES[1:] / exits.sum(), 1e-10)
    p = [exits[0] / 2, exits[:2].sum(), 1.001 * exits[:2].sum(), 1, nan]
    assert_array_equal(
        piecewise.exit_quantile(*CORRIDOR, p, **keywords), [*TIMES[1:4], inf, nan], equal_nan=True
    )


def test_a_position_between_looks_is_normal():
    value = piecewise.position_probability([0, 1, 2], -1, 1, 0.25, 0.5, 5, monitoring="discrete")
    assert_allclose(value, norm.sf(1), 1e-10)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: piecewise.exit_probability([0, 1], -1, 1, 0.5, after=0.6), "^after must be at most t"),
        (lambda: piecewise.exit_probability([0, 1], -1, 1, after=2), "^after must be at most the last"),
        (lambda: piecewise.position_probability([0, 1], -1, 1, 1, 1, 0), "^low must be at most high"),
        (lambda: piecewise.exit_quantile([0, 1], -1, 1, 1.5), "^p must be"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize("function", [piecewise.position_density, piecewise.log_position_density])
@pytest.mark.parametrize("t", [(), (0.5,)], ids=["without t", "with t"])
def test_a_missing_position_is_named(function, t):
    with pytest.raises(TypeError, match=r"^x is missing"):
        function([0, 1], -1, 1, *t)
