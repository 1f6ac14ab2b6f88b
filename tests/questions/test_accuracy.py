"""Values and gradients against closed forms, published numbers, and ball arithmetic in special cases."""

import json
from math import inf

import numpy as np
import pytest
from scipy import special, stats

from tests.support import DATA, families, oracle, programs, scoring
from tests.support.comparisons import assert_allclose
from tests.support.programs import run, value

pytestmark = [pytest.mark.slow, programs.shared, programs.on_both, pytest.mark.usefixtures("program")]
EACH = 2  # wedges from each pair of traits
PUBLISHED = [json.loads(line) for line in (DATA / "published.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("kind", sorted({row["set"] for row in PUBLISHED}))
def test_published_values_and_reported_failures(kind):
    """Each row of published.jsonl names its source."""
    functions = {
        "survival": ("log_survival", None),
        "exit_either": ("log_exit_probability", None),
        "exit_upper": ("log_exit_probability", 1),
        "upper_density": ("log_exit_density", 1),
    }
    for row in (row for row in PUBLISHED if row["set"] == kind):
        name, side = functions[row["quantity"]]
        result = run(name, *map(float, row["args"]), side=side)
        assert (
            abs((result.value if row["log"] else np.exp(result.value)) - row["value"]) <= row["tolerance"]
        ), row
        assert np.isfinite(result.slopes).all()


def test_a_small_exit_probability_is_relatively_accurate():
    _, rows, values, logs, _ = scoring.truth(oracle.exit_either, EACH)
    assert (values[logs > -700] < 1e-30).any()
    assert_allclose(value("exit_probability", *rows.T), np.where(logs > -708, values, 0), rtol=1e-11)


@pytest.mark.parametrize("wedge", [(-6.4, 2.2, -9.2, 2.4), (-0.5, 1e-6, 0.1, 1), (30, 1, -31, 0.5)])
def test_after_the_lines_meet_each_side_has_its_total(wedge):
    a1, b1, a2, b2 = wedge
    meeting = -(b1 + b2) / (a1 + a2)
    late = meeting / (1 + 0.02 / ((b1 + b2) * -(a1 + a2)))  # γ = 0.005: survival is below 1e-100
    expected = oracle.solve(oracle.exit_upper, (*wedge, late), gradient=False)[1]
    result = value("log_exit_probability", *wedge, [meeting, 2 * meeting, inf], side=1)
    assert_allclose(result, expected, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-11), ("float32", 1e-5)])
def test_a_line_that_sweeps_in_from_afar_takes_all_that_the_other_left(dtype, rtol):
    """It arrives at time 0.7, upright to 12 digits."""
    b1 = np.array([1e-9, 1e-3, 1])
    result = run("log_exit_probability", 0, b1, -1e12, 0.7e12, [[2], [inf]], side=1, dtype=dtype)
    assert_allclose(np.exp(result.value), [special.erf(b1 / 1.4**0.5)] * 2, rtol=rtol)
    assert np.isfinite(result.slopes).all()


def test_one_line_gives_the_inverse_gaussian_law():
    t, law = np.array([0.01, 0.3, 2, 50]), stats.invgauss(1 / (0.7 * 1.3), scale=1.3**2)
    assert_allclose(value("log_survival", 5, inf, -0.7, 1.3, t), law.logsf(t), rtol=1e-12)
    assert_allclose(value("log_exit_density", -0.7, 1.3, -5, inf, t, side=0), law.logpdf(t), rtol=1e-14)
    assert_allclose(value("mean_exit_time", 0, inf, -0.7, 1.3), law.mean(), rtol=1e-14)
    assert_allclose(value("survival", 0, inf, 0.7, 1.3), -np.expm1(-2 * 0.7 * 1.3), rtol=1e-15)


def test_a_bridge_has_kolmogorovs_law():
    c = np.geomspace(0.1, 5, 50)
    result = run("bridge_survival", 0, c, 0, c, 1, 0)
    assert_allclose(result.value, stats.kstwobign.cdf(c), rtol=1e-13)
    assert_allclose(result.gradient["b1"] + result.gradient["b2"], oracle.kolmogorov_density(c), rtol=1e-12)


def test_the_mean_exit_time():
    rows = families.wedges(EACH)[1][:, :5]
    rows = rows[np.isfinite(rows[:, 4]) & (rows[:, 0] != 0) & (rows[:, 2] != 0)]
    expected = [oracle.solve(oracle.mean_exit_time, row, gradient=False)[0] for row in rows]
    result = run("mean_exit_time", *rows.T)
    assert_allclose(result.value, expected, rtol=1e-9)
    assert_allclose(result.gradient["t"], value("survival", *rows.T), atol=1e-9)


def test_the_mean_exit_time_without_a_horizon():
    slopes = np.array([0.5, 1e-3, 1e-9, 30])
    assert_allclose(value("mean_exit_time", slopes, 1, -slopes, 1), np.tanh(slopes) / slopes, rtol=1e-9)
    strip = run("mean_exit_time", 0, 3, 0, [2, 1e-9])
    assert_allclose([strip.value, strip.gradient["b1"]], [[6, 3e-9], [2, 1e-9]], rtol=1e-12)
    endless = value("mean_exit_time", [1, 0, 0, 0], [1, 1, inf, inf], [1, 1, 0, 0], [1, 1, 1, inf])
    assert (endless == inf).all()
