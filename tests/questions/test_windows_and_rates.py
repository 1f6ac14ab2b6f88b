"""Windows of time and of position, discounted exits and means by side, against ball arithmetic."""

import functools
from math import inf, nan

import numpy as np
import pytest

import wedgejax
from tests.support import limits, oracle, programs
from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.law import TRUTHS, call, cases

pytestmark = [pytest.mark.slow, programs.shared]
ROWS = {
    "log_exit_probability": "log_exit_probability, after",
    "log_position_probability": "log_position_probability",
    "discounted_exit": "discounted_exit, one side",
    "mean_exit_time": "mean_exit_time, one side",
}


def limits_of(name, dtype):
    """Some rows of the table owe their size to rare wedges, so these few cases have a cap too."""
    return np.minimum(limits.of(ROWS[name], dtype), [32, 1e-10])


def units(name, values, dtype):
    """The errors, in what rounding the inputs would cause."""
    rows, logs, slopes = cases(name, 1)
    errors = abs((values if name.startswith("log") else np.log(values)) - logs)
    return errors / (np.finfo(dtype).eps * (1 + abs(logs) + abs(rows * slopes).sum(1)))


@pytest.mark.parametrize("name", TRUTHS)
def test_values_and_gradients_of_the_small_program(name):
    rows, _, slopes = cases(name, 1)
    most_units, most_gradient = limits_of(name, "float64")
    result = call(functools.partial(programs.run, name), name, rows.T)
    assert units(name, result.value, np.float64).max() < most_units
    found = result.slopes[:, : rows.shape[1]] / (1 if name.startswith("log") else result.value[:, None])
    assert (abs(rows * (found - slopes)).sum(1) < most_gradient * (1 + abs(rows * slopes).sum(1))).all()


@pytest.mark.parametrize("name", TRUTHS)
def test_the_large_program_in_float32(name):
    rows = cases(name, 1)[0]
    values = call(getattr(wedgejax, name), name, np.resize(np.float32(rows), (2000, rows.shape[1])).T)
    assert (
        units(name, np.asarray(values, float)[: len(rows)], np.float32).max() < limits_of(name, "float32")[0]
    )


def test_a_late_window_keeps_its_digits():
    value = programs.value("log_exit_probability", 0, 0.5, 0, 0.5, 6, side=1, after=5.8, drift=2)
    assert_allclose(
        np.exp(value), oracle.solve(oracle.exit_upper_after, (2, 0.5, -2, 0.5, 6, 5.8))[0], rtol=1e-11
    )


def test_a_window_may_be_empty_endless_or_hold_the_start():
    b2, t, after = [1, 1, 1, 1, -1, -1, 1], [2, inf, inf, 2, 2, 2, 1], [2, inf, 30, -1, -1, 0, 2]
    result = programs.run("log_exit_probability", 0, 1, 0, b2, t, side=1, after=after)
    tail, by_two = np.log(2 / np.pi) - 30 * np.pi**2 / 8, oracle.solve(oracle.exit_upper, (0, 1, 0, 1, 2))[1]
    assert_allclose(result.value, [-inf, -inf, tail, by_two, 0, -inf, nan], rtol=1e-13, equal_nan=True)
    assert np.isfinite(result.slopes[:-1]).all()


def test_limits_may_lie_anywhere():
    t, low, high = [1, 1, 1, inf, inf, 0, 0, 1], [-inf, 0, 3, 0, -9, -1, 0, 1], [inf, 9, inf, inf, 9, 0, 1, 0]
    result = programs.run("log_position_probability", 1, 1, 1, 1, t, low, high)
    by_one, ever = (oracle.solve(oracle.survival, (1, 1, 1, 1, s))[0] for s in (1, inf))
    assert_allclose(
        np.exp(result.value), [by_one, by_one / 2, 0, ever / 2, 0, 1, 0, nan], rtol=1e-14, equal_nan=True
    )
    assert np.isfinite(result.slopes[:-1]).all()


def test_a_rate_may_be_negative_or_zero():
    rates = np.array([3, 0, -1, -1.3])
    result = programs.run("discounted_exit", 0, 1, 0, 1, inf, rates, side=1)
    assert_allclose(result.value[:3], (0.5 / np.cosh(np.sqrt(2 * rates[:3] + 0j))).real, rtol=1e-13)
    assert_allclose(result.gradient["rate"][1], -0.5, rtol=1e-13)
    assert_array_equal([result.value[3], *result.slopes[3]], [inf] + [0] * 9)
    lines = 0, np.log(1.08 / 1.04), 0, np.log(1.12 / 1.08)
    sides = programs.value("discounted_exit", *lines, 1, -0.0075, side=[1, -1], drift=-0.0043, sigma=0.06)
    a1, b1, a2, b2 = np.array([-0.0043, lines[1], 0.0043, lines[3]]) / 0.06
    each = [
        oracle.solve(oracle.discounted_upper_exit, (*x, 1, -0.0075))[0]
        for x in [(a1, b1, a2, b2), (a2, b2, a1, b1)]
    ]
    assert_allclose(sides.sum(), sum(each), rtol=1e-12)


def test_a_mean_by_side_at_its_edges():
    result = programs.run("mean_exit_time", [0, 1, 0, 0], 3, 0, [1, 1, -1, inf], side=1)
    assert_allclose(result.value, [(4**2 - 3**2) / 3, inf, 0, nan], rtol=1e-12, equal_nan=True)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: wedgejax.exit_probability(0, 1, 0, 1, 1, after=2), "^after must be at most t"),
        (lambda: wedgejax.position_probability(0, 1, 0, 1, 1, 0.5, 0), "^low must be at most high"),
        (lambda: wedgejax.discounted_exit(0, 1, 0, 1, 1, inf), "^rate must be finite"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
