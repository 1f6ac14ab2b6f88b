"""Identities that hold for every wedge."""

from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import programs
from tests.support.comparisons import assert_allclose
from tests.support.programs import run, value
from wedgejax import bounds

pytestmark = [pytest.mark.slow, programs.shared]
slopes = st.floats(-3, 3).map(lambda a: round(a, 12))
sizes = st.floats(-3, 2).map(np.exp)
wedges = st.tuples(slopes, sizes, slopes, sizes, sizes)
open_wedges = wedges.filter(lambda w: (w[0] + w[2]) * w[4] + w[1] + w[3] > 0.01)
SIDES = np.array([1, -1])


@given(wedges, st.booleans())
def test_survival_and_the_two_sides_sum_to_one(wedge, forever):
    wedge = (*wedge[:4], inf) if forever else wedge
    sides = np.exp(value("log_exit_probability", *wedge, side=SIDES)).sum()
    assert_allclose(value("survival", *wedge) + sides, 1, rtol=1e-14)
    assert_allclose(value("exit_probability", *wedge), sides, rtol=1e-11, atol=1e-300)


@given(wedges)
def test_each_density_is_the_derivative_of_its_probability(wedge):
    logs, log_densities = (
        run("log_exit_probability", *wedge, side=SIDES),
        value("log_exit_density", *wedge, side=SIDES),
    )
    assert_allclose(logs.gradient["t"], np.exp(log_densities - logs.value), rtol=1e-9, atol=1e-12 / wedge[4])
    assert_allclose(
        -run("survival", *wedge).gradient["t"], np.exp(log_densities).sum(), atol=1e-13 / wedge[4]
    )
    assert_allclose(
        run("exit_probability", *wedge).gradient["t"], np.exp(log_densities).sum(), rtol=1e-11, atol=1e-300
    )


@given(open_wedges)
def test_the_position_density_integrates_to_survival(wedge):
    a1, b1, a2, b2, t = wedge
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = ((a1 + a2) * t + b1 + b2) / 128
    x = -a1 * t - b1 + half * (np.arange(1, 128, 2)[:, None] + nodes)
    ratios = np.exp(value("log_position_density", *wedge, x) - value("log_survival", *wedge))
    assert_allclose(half * (ratios @ weights).sum(), 1, rtol=1e-9)


@given(open_wedges, sizes, slopes, slopes)
def test_mirroring_scaling_and_shifting_change_nothing(wedge, factor, x0, drift):
    a1, b1, a2, b2, t = wedge
    expected = value("log_survival", *wedge)
    others = [
        value("log_survival", a2, b2, a1, b1, t),
        value("log_survival", a1 / factor, b1 * factor, a2 / factor, b2 * factor, t * factor**2),
        value("log_survival", *(x * factor for x in wedge[:4]), t, sigma=factor),
        value("log_survival", a1 - drift, b1 - x0, a2 + drift, b2 + x0, t, x0=x0, drift=drift),
    ]
    assert_allclose(others, expected, rtol=1e-10, atol=1e-300)


@given(wedges, st.integers(0, 4))
def test_survival_grows_with_each_line_and_falls_with_time(wedge, moving):
    arguments = [*wedge[:moving], wedge[moving] + np.linspace(0, 3, 200), *wedge[moving + 1 :]]
    steps = np.diff(value("survival", *arguments)) * (-1 if moving == 4 else 1)
    assert steps.min() > -2e-15


@pytest.mark.parametrize("program_name", ["small", "large"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("crossover", ["one_round_from", "two_rounds_from"])
@given(st.floats(0.05, 0.95), st.floats(-0.2, 0.5), st.floats(-2, 2))
def test_there_is_no_step_at_a_crossover(program_name, dtype, crossover, share, alpha, tilt):
    eps, gamma = np.finfo(dtype).eps, getattr(bounds.plan(dtype), crossover)
    t = (1 + 4 * eps * np.arange(-16, 17)) / (gamma - alpha)
    for name, side in (("survival", None), ("log_exit_probability", 1), ("log_exit_density", 1)):
        with programs.using(program_name):
            values = value(
                name, alpha + tilt, 2 * share, alpha - tilt, 2 - 2 * share, t, side=side, dtype=dtype
            )
        steps = np.diff(values.astype(float))
        assert abs(steps - steps.mean()).max() < 16 * eps * (1 + abs(values).max())
