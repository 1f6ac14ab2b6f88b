"""Variability, guesses, go/no-go and corridors in NumPyro, against the functions that they are made of."""

import functools
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import wedgejax
from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.feller import strip_density, strip_survival
from wedgejax import decision
from wedgejax.numpyro import CorridorExit, WedgeExit

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
MODEL, KEY = (0.4, 2.1, 0.55), jax.random.key(0)
TRIALS = np.array([[0.1, 1], [1.4, 1], [1.4, -1], [inf, 0]])
DECIDED = np.array([0, *(strip_density(1.1, side, *MODEL) for side in (1, -1)), strip_survival(1.7, *MODEL)])
TIMING = {"non_decision_time": 0.3, "deadline": 2.0}


def test_variability_is_that_of_the_decision_module():
    spread = {"sv": 0.7, "sz": 0.2, "st": 0.1, "non_decision_time": 0.3}
    law = WedgeExit.decision_model(*MODEL, 0.2, **spread)
    time, side = TRIALS[1:3].T
    expected = decision.log_exit_density(*MODEL, 0.2, time, side=side, **spread)
    assert_allclose(law.log_prob(TRIALS[1:3]), expected, rtol=1e-12)


def test_guesses_are_even_over_their_time_and_both_sides():
    law = WedgeExit.decision_model(*MODEL, **TIMING, guesses=0.1, guess_time=2.5)
    assert_allclose(np.exp(law.log_prob(TRIALS)), 0.9 * DECIDED + 0.1 * 0.2, rtol=1e-12)

    def total(share):
        return WedgeExit.decision_model(*MODEL, **TIMING, guesses=share).log_prob(TRIALS[1:3]).sum()

    assert_allclose(jax.jvp(total, [0.0], [1.0])[1], (0.25 / DECIDED[1:3] - 1).sum(), rtol=1e-12)


def test_go_no_go_draws_follow_the_cdf_and_the_chance_of_no_response():
    law, count = WedgeExit.decision_model(*MODEL, **TIMING, guesses=0.1, unobserved="lower"), 50_000
    time, side = np.asarray(law.sample(KEY, (count,))).T
    assert_array_equal(side, time < inf)
    points = np.array([[0.2, 1], [1, 1], [inf, 1], [1, -1]])
    chances = np.asarray(law.cdf(points))
    assert_allclose(chances[[0, 3]], [0.1 * 0.1 / 2, 0], rtol=1e-12)
    for chance, t in zip(chances[:3], [0.2, 1, 2], strict=True):
        assert stats.binomtest(int((time <= t).sum()), count, chance).pvalue > 1e-3
    assert_allclose(np.exp(law.log_prob(TRIALS)[2:]), 1 - chances[2], rtol=1e-12)


@pytest.mark.parametrize("st", [0.25, 1e-7])
def test_a_corridor_of_lines_with_a_delay_that_varies_is_the_wedges(st):
    trials, knots = np.array([[0.1, 1], [0.4, 1], [0.95, -1], [1.05, 1], [inf, 0]]), np.array([0, 0.5, 1.7])

    def laws(delay, st):
        shared = {"drift": 0.4, "non_decision_time": delay, "st": st, "deadline": 2.0, "guesses": 0.02}
        corridor = CorridorExit(knots, 0.2 * knots - 1, 1.2 - 0.2 * knots, **shared)
        return corridor, WedgeExit(-0.2, 1, -0.2, 1.2, **shared)

    def answers(index, delay, st):
        law = laws(delay, st)[index]
        return jnp.append(law.log_prob(trials), law.cdf(trials[:-1]))

    assert_allclose(answers(0, 0.3, st), answers(1, 0.3, st), atol=1e-8)
    if st > 0.1:
        found, expected = (jax.jvp(functools.partial(answers, i), (0.3, st), (1.0, 0.7))[1] for i in (0, 1))
        assert_allclose(found, expected, atol=1e-6)
        corridor, wedge = laws(0.3, st)
        time, side = corridor.sample(KEY, (4000,)).T
        assert (
            stats.binomtest(int(((time < 0.7) & (side == 1)).sum()), 4000, wedge.cdf([0.7, 1])).pvalue > 1e-3
        )


def test_z_and_collapse_have_the_defaults_of_the_distribution():
    expected = WedgeExit.decision_model(0.4, 2.1).log_prob([1.1, 1])
    assert_allclose(decision.log_exit_density(0.4, 2.1, t=1.1, side=1), expected, rtol=1e-12)
    with pytest.raises(TypeError, match="t is missing"):
        decision.exit_density(0.4, 2.1, 0.5)


def test_a_guess_may_come_after_the_last_knot():
    law = CorridorExit(
        [0, 1, 2], [-1, -0.8, 0], [1, 0.8, 0], non_decision_time=0.3, guesses=0.05, guess_time=3.0
    )
    assert_allclose(law.log_prob([2.6, 1]), np.log(0.05 / 2 / 3), rtol=1e-12)


@pytest.mark.unoptimised
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_responses_in_milliseconds_beside_round_knots(dtype, tolerance):
    times = np.linspace(0, 2, 21, dtype=dtype)
    trials = np.column_stack([np.arange(400, 2001) / 1000, np.ones(1601)])

    def in_corridor(delay):
        law = CorridorExit(times, -(1.2 - 0.2 * times), 1.2 - 0.2 * times, drift=1, non_decision_time=delay)
        return law.log_prob(trials.astype(dtype)).sum()

    def in_wedge(delay):
        return wedgejax.log_exit_density(-0.2, 1.2, -0.2, 1.2, trials[:, 0] - delay, side=1, drift=1).sum()

    found = jax.jit(jax.value_and_grad(in_corridor))(dtype(0.3))
    assert_allclose(found, jax.value_and_grad(in_wedge)(0.3), rtol=tolerance)


def test_each_trial_has_its_own_corridor():
    v, a, z = MODEL
    times = np.array([[0, 1, 2], [0, 0.5, 1.1], [0, 1.1, 1.1], [0, 1, 1.7]])
    law = CorridorExit(times, 0, a, x0=z * a, drift=v, **TIMING)
    assert law.batch_shape == (4,)
    assert_allclose(np.exp(law.log_prob(TRIALS)), DECIDED, rtol=1e-10)
    draws = np.asarray(law.sample(KEY, (5000,)))
    assert law.support(draws).all()
    assert stats.binomtest(int((draws[:, 3, 1] == 0).sum()), 5000, DECIDED[3]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"guesses": 0.1}, "^guesses .* give guess_time, or a finite deadline"),
        ({"guesses": 1.5, "guess_time": 1}, "guesses"),
        ({"guesses": 0.1, "guess_time": inf}, "guess_time"),
        ({"unobserved": "left"}, "^unobserved must be"),
        ({"sv": -1}, "sv"),
        ({"sz": 1}, "^sz must be"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        WedgeExit.decision_model(*MODEL, **keywords).log_prob([1, 1])


def test_the_mean_says_what_to_call():
    with pytest.raises(NotImplementedError, match="mean_exit_time"):
        _ = WedgeExit(0, 1, 0, 1).mean
