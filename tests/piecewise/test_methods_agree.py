"""The three methods carry the paths in different ways, so on wild corridors each checks the others.

They are not independent. All start from the same segments and the same `Integral` for a question, and all
integrate with `Nodes`; the grid and the panels also share `_kernels`. A fault in those parts can pass here,
so `test_exits_and_draws.py` checks them against brute force.
"""

from unittest import mock

import jax
import numpy as np
import pytest

import wedgejax
from tests.support import corridors
from tests.support.comparisons import assert_allclose
from wedgejax import piecewise
from wedgejax.piecewise import _methods
from wedgejax.piecewise._methods import Grid, Modes, Panels

pytestmark = pytest.mark.slow
KNOTS, COUNT = 7, 400


def wild_corridor(random, kind):
    """(times, lower, upper, drift), with four times to ask about and a position for each."""
    lengths = 10 ** random.uniform(-1.3, 0, KNOTS - 1)
    half = random.uniform(0.6, 1.5, KNOTS) * 10 ** random.choice([0, 0, 0, -0.8, 0.7, 1.2])
    middle = np.append(0, np.cumsum(random.normal(0, 0.3, KNOTS - 1))) * half.mean()
    if kind == 1:
        lengths[random.integers(KNOTS - 1, size=2)] = 10 ** random.uniform(-7, -2, 2)
    if kind in (2, 6):
        lengths[random.integers(1, KNOTS - 1, size=2)] = 0
    if kind == 3:
        half *= 10 ** random.uniform(-0.7, 0.7, KNOTS)
    if kind == 4:
        middle[0] = half[0] * (1 - 10 ** random.uniform(-6, -1))
    lower, upper, times = middle - half, middle + half, np.append(0, np.cumsum(lengths))
    if kind == 5:
        lower[random.integers(KNOTS) :] = -np.inf
    if kind == 6:
        lower[random.random(KNOTS) < 0.4], upper[random.random(KNOTS) < 0.3] = -np.inf, np.inf
    at_knots = random.choice(times[1:], 2) + np.array([0, 10 ** random.uniform(-9, -2)])
    t = np.minimum([*random.uniform(0, times[-1], 2), *at_knots], times[-1])
    x = np.interp(t, times, middle) + np.interp(t, times, half) * random.uniform(-1, 1, 4)
    drift = random.normal(0, 1, KNOTS - 1) * random.choice([0, 1, 1, 8, 30])
    return times[None], lower[None], upper[None], drift[None], t, x


QUESTIONS = {
    "survival": lambda *where, x, **keywords: piecewise.log_survival(*where, **keywords),
    "exit": lambda *where, x, **keywords: piecewise.log_exit_probability(*where, side=x > 0, **keywords),
    "density": lambda *where, x, **keywords: piecewise.log_exit_density(*where, side=x > 0, **keywords),
    "position": lambda *where, x, **keywords: piecewise.log_position_density(*where, x, **keywords),
}


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("name", "monitoring"),
    [("survival", "continuous"), ("density", "continuous"), ("exit", "continuous"), ("position", "discrete")],
)
def test_a_fast_method_agrees_with_the_panels_or_declines(name, monitoring):
    random = np.random.default_rng(5)
    arrays = [*map(np.array, zip(*(wild_corridor(random, i % 8) for i in range(COUNT)), strict=True))]

    def by(method):
        def ask(times, lower, upper, drift, t, x):
            return QUESTIONS[name](times, lower, upper, t, x=x, drift=drift, monitoring=monitoring)

        with corridors.only(method):
            return np.asarray(jax.jit(ask)(*arrays))

    expected = by(Panels(64))
    assert not np.isnan(expected).any()
    for method in [Grid(), Modes()] if monitoring == "continuous" else [Grid(lines=0)]:
        found = by(method)
        is_answered = ~np.isnan(found)
        assert is_answered.mean() > 0.4
        assert_allclose(found[is_answered], expected[is_answered], rtol=1e-13, atol=2e-10)


def test_a_traced_book_gives_its_single_barriers_to_the_grid():
    lower, upper = np.array([[-1], [-0.7]]), np.array([[1.2], [np.inf]])
    with mock.patch.object(_methods, "_with_ever_more", return_value=[]):  # so no panels can answer
        found = jax.jit(piecewise.survival)(np.linspace(0, 1, 4), lower, upper)
    assert_allclose(found, wedgejax.survival(0, -lower[:, 0], 0, upper[:, 0], 1), rtol=1e-10)
