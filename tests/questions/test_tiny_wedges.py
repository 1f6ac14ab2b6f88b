"""Wedges so small that the square of their width underflows. Their lines act as if level and endless."""

import numpy as np
import pytest

from tests.support import programs
from tests.support.comparisons import assert_allclose

pytestmark = [pytest.mark.slow, programs.shared, pytest.mark.parametrize("dtype", [np.float32, np.float64])]


def gaps(dtype, margin=1e4):
    return np.geomspace(margin * np.finfo(dtype).tiny, 1e-12, 16)


@pytest.mark.parametrize("slope", [1, 0, -0.5])
def test_one_sides_exits_are_the_gamblers_ruin(dtype, slope):
    b = gaps(dtype)
    result = programs.run("log_exit_probability", slope, b, slope, 3 * b, 1, side=1, dtype=dtype)
    assert_allclose(result.value, np.log(1 / 4), rtol=1e-6)
    assert_allclose(result.gradient["b1"] * b, 3 / 4, rtol=1e-4)
    assert_allclose(result.gradient["b2"] * b, -1 / 4, rtol=1e-4)
    assert np.isfinite(result.slopes).all()


@pytest.mark.parametrize("slope", [1, 0, -0.5])
def test_a_payment_at_the_exit_is_not_discounted(dtype, slope):
    b = gaps(dtype)
    result = programs.run("discounted_exit", slope, b, slope, 3 * b, 1, 0.1, side=1, dtype=dtype)
    assert_allclose(result.value, 1 / 4, rtol=2e-5)
    assert_allclose(result.gradient["b1"] * b, 3 / 16, rtol=1e-3)
    assert np.isfinite(result.slopes).all()


def test_nothing_is_left_for_a_later_window(dtype):
    b = gaps(dtype)
    result = programs.run("exit_probability", 0, b, 0, b, 1, after=0.5, dtype=dtype)
    assert not result.value.any()
    assert not result.slopes.any()


def test_the_mean_time_to_the_far_line_from_beside_the_near_one(dtype):
    """It is (L² - b1²)/3 in a strip of width L. The terms are proportional to b1, and must not underflow."""
    result = programs.run("mean_exit_time", 0, gaps(dtype, 1e9), 0, 2, 200, side=1, dtype=dtype)
    assert_allclose(result.value, 4 / 3, rtol=2e-5)
    assert_allclose(result.gradient["b2"], 4 / 3, rtol=1e-3)
    assert not np.isnan(result.slopes).any()


def test_a_steep_line_beside_the_start_and_a_flat_one_far_away(dtype):
    """Their scales are so far apart that the first is met at once or never. So the two act independently."""
    scale = np.geomspace(np.finfo(dtype).max ** 0.15, np.finfo(dtype).max ** 0.4, 16)
    result = programs.run("survival", 0.5 * scale, 1 / scale, 0.01 / scale, scale, dtype=dtype)
    assert_allclose(result.value, np.expm1(-1) * np.expm1(-0.02), rtol=2e-5)
    assert_allclose(result.gradient["b2"] * scale, -np.expm1(-1) * 0.02 * np.exp(-0.02), rtol=1e-3)
