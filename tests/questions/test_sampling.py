"""Exact samples, against the exact law and against simulated paths."""

from math import inf, nan

import jax
import numpy as np
import pytest
from scipy import stats

import wedgejax
from tests.support import programs
from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.programs import value

pytestmark = [pytest.mark.slow, programs.shared]
KEY, DRAWS = jax.random.key(0), 100_000


@jax.jit
def _sample(wedge):
    return wedgejax.sample_exit(KEY, *wedge, shape=DRAWS)


def sample(a1, b1, a2, b2, t=inf):
    return map(np.asarray, _sample(np.array([a1, b1, a2, b2, t], float)))


@pytest.mark.parametrize(
    "wedge",
    [
        (0, 3, 0, 1, inf),
        (0.25, 0.75, 0.5, 1.25, inf),  # some never leave
        (0.25, 0.75, 0.5, 1.25, 1),
        (-2, 1, -1, 0.5, inf),
        (40, 0.02, -40, 2, inf),
        (0, 1e-3, 1, 1, inf),
        (0.02, 0.3, 0.01, 0.2, inf),
        (-1, inf, 0.3, 1, inf),
        (0, 1, 0, inf, inf),
    ],
)
def test_draws_follow_the_exact_law(wedge):
    time, side = sample(*wedge)
    assert_array_equal(time == inf, side == 0)
    assert stats.binomtest(int((side == 0).sum()), DRAWS, float(value("survival", *wedge))).pvalue > 1e-3
    for code in (1, -1):
        total = np.exp(value("log_exit_probability", *wedge, side=code))
        assert stats.binomtest(int((side == code).sum()), DRAWS, float(total)).pvalue > 1e-3
        if (times := time[side == code][:20_000]).size:
            ranks = np.exp(value("log_exit_probability", *wedge[:4], times, side=code)) / total
            assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.newest
def test_draws_match_simulated_paths():
    """Between two steps, a path touches a line with the probability that a bridge does."""
    (a1, b1, a2, b2), step, random = (-0.6, 0.8, -0.2, 0.6), 2e-3, np.random.default_rng(0)
    position, time, side = np.zeros((3, 4000))
    for now in np.arange(0, 1.76, step):
        before, position = position, position + random.normal(0, np.sqrt(step), position.shape)
        for code, a, b in ((1, a2, b2), (-1, a1, b1)):
            gaps = (a * now + b - code * before) * (a * (now + step) + b - code * position)
            touched = (side == 0) & (2 * gaps / step < random.exponential(size=gaps.shape))
            time[touched], side[touched] = now + step / 2, code
    exact_time, exact_side = sample(a1, b1, a2, b2)
    assert stats.ks_2samp(time * side, exact_time * exact_side).pvalue > 0.01


def test_edges():
    for wedge, expected in [
        ((1, 0, 1, 1), (0, -1)),
        ((1, 1, 1, -1), (0, 1)),
        ((1, 1, 1, 1, 0), (inf, 0)),
        ((1, 0, 1, 1, -1), (inf, 0)),
        ((0, inf, 0, inf), (inf, 0)),
        ((nan, 1, 1, 1), (nan, 0)),
    ]:
        for draws, wanted in zip(sample(*wedge), expected, strict=True):
            assert_array_equal(draws, wanted, equal_nan=True)


@pytest.mark.unoptimised
def test_the_gradient_of_a_sample_mean_is_unbiased():
    def time(slope):
        return wedgejax.sample_exit(KEY, slope, 1, -slope, 1, shape=DRAWS).time

    _, changes = jax.jvp(time, (0.5,), (1.0,))
    expected = (0.5 / np.cosh(0.5) ** 2 - np.tanh(0.5)) / 0.25  # the derivative of tanh(a)/a
    assert_allclose(changes.mean(), expected, atol=4 * float(changes.std()) / np.sqrt(DRAWS))
