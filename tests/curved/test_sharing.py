"""A drift for each trial and `sv`, against `decision` for straight bounds and separate solves otherwise."""

import pickle
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import wedgejax
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import decision
from wedgejax.curved import solve

pytestmark = pytest.mark.unoptimised
DRIFTS, TIMES = np.array([-3, -0.5, 0, 1, 4]), np.array([[0.003], [0.05], [0.3], [1], [2.5]])
QUESTIONS = {
    "survival": lambda ask, t: ask(t),
    "exit_probability": lambda ask, t: ask(t, side="lower", after=t / 3),
    "exit_density": lambda ask, t: ask(t, side="upper"),
    "log_exit_density": lambda ask, t: ask(t[:4], side="lower") / 1e3,
    "mean_exit_time": lambda ask, t: ask(t[2:], side="upper"),
    "exit_quantile": lambda ask, t: ask(t[1:3], side="upper", conditional=True),
    "discounted_exit": lambda ask, t: ask(t, 0.7),
    "position_density": lambda ask, t: ask(t[1:], 0.3),
    "position_probability": lambda ask, t: ask(t, -0.2, 0.4),
}


def straight(drift, sv, collapse=0.2, t=2.5, **others):
    return solve(
        lambda s: collapse * s - 1, lambda s: 1 - collapse * s, t, x0=0.2, drift=drift, sv=sv, **others
    )


def leaky(drift, **others):
    def bound(t):
        return 1.5 * jnp.exp(-0.5 * t)

    process = {"leak": 2, "x0": [0.1, -0.3], "sigma": lambda t: jnp.where(t > 0.7, 1.3, 1)} | others
    return solve(lambda t: -bound(t), bound, 2.5, drift=drift, **process)


@settings(max_examples=12)
@given(st.floats(0.01, 3), st.floats(-0.3, 0.35), st.floats(0, 5))
def test_between_lines_the_answers_are_those_of_decision(sv, collapse, scale):
    law = straight(scale * DRIFTS, sv, collapse)
    model = scale * DRIFTS, 2, 0.6, collapse
    assert law.shape == law.error.shape == law.horizon.shape == (5,)
    assert_allclose(
        law.survival(TIMES), decision.survival(*model, TIMES, sv=sv), atol=law.error.max() + 1e-10
    )
    assert_allclose(
        law.exit_density(TIMES, side=1), decision.exit_density(*model, TIMES, sv=sv, side=1), atol=1e-7
    )
    early = TIMES[:3] / 10
    assert_allclose(
        law.log_exit_density(early, side=0),
        decision.log_exit_density(*model, early, sv=sv, side=0),
        atol=1e-4,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_with_a_leak_each_answer_is_that_of_its_own_solve(name):
    expected = [QUESTIONS[name](getattr(leaky(v, tolerance=1e-11), name), TIMES[:, 0]) for v in DRIFTS]
    assert_allclose(QUESTIONS[name](getattr(leaky(DRIFTS), name), TIMES).T, expected, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["survival", "exit_density", "discounted_exit", "position_density"])
def test_sv_is_a_mean_over_solves_even_for_a_drift_that_changes(name):
    def law(added, **others):
        return leaky(lambda t: added + jnp.sin(3 * t), **others)

    normals, weights = np.polynomial.hermite_e.hermegauss(30)
    each = np.array([QUESTIONS[name](getattr(law(0.6 * z), name), TIMES[:, 0]) for z in normals])
    assert_allclose(
        QUESTIONS[name](getattr(law(0, sv=0.6), name), TIMES[:, 0]), weights @ each / weights.sum(), atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_gradients_are_those_of_decision_even_for_equal_drifts_and_no_variability(dtype, tolerance):
    """The leak of 0 is traced, so the solves are shared as for any other."""
    times = TIMES[:, 0].astype(dtype)

    def ours(drifts, sv, collapse, leak):
        law = straight(drifts, sv, collapse, leak=leak)
        return (law.exit_density(times, side=1) + law.survival(times)).sum()

    def theirs(drifts, sv, collapse):
        model = drifts, 2, 0.6, collapse, TIMES[:, 0]
        return (decision.exit_density(*model, side=1, sv=sv) + decision.survival(*model, sv=sv)).sum()

    slopes, true = jax.jit(jax.value_and_grad(ours, range(4))), jax.jit(jax.value_and_grad(theirs, range(3)))
    for drifts, sv in (DRIFTS, 1.5), (np.full(5, 2.0), 0.0):
        value, found = slopes(drifts.astype(dtype), dtype(sv), dtype(0.2), dtype(0))
        expected = true(drifts, sv, 0.2)
        assert value.dtype == dtype
        assert_allclose(
            np.hstack([value, *found[:3]]), np.hstack(jax.tree.leaves(expected)), tolerance, tolerance
        )
        by_leak = (ours(drifts, sv, 0.2, 1e-4) - ours(drifts, sv, 0.2, -1e-4)) / 2e-4
        assert_allclose(found[3], by_leak, 10 * tolerance)


@pytest.mark.slow
def test_the_second_derivative_in_sv_at_0_is_that_in_the_drift():
    curvatures = jax.jit(jax.hessian(lambda p: straight(p[0], p[1]).exit_density(0.8, side=1)))(
        np.array([0.7, 0])
    )
    expected = jax.hessian(lambda v: decision.exit_density(v, 2, 0.6, 0.2, 0.8, side=1))(0.7)
    assert_allclose(curvatures, expected * np.eye(2), atol=1e-6)


@pytest.mark.slow
def test_a_start_of_weight_0_has_its_derivative():
    def exits(weight):
        law = solve(-1, 1, 2.0, drift=DRIFTS, x0=[0, 0.9, 2], weights=jnp.stack([1.0, weight, 1.0]))
        return law.exit_probability(0.05)

    first, second = wedgejax.exit_probability(0, 1, 0, 1, 0.05, drift=DRIFTS, x0=np.array([[0], [0.9]]))
    assert_allclose(jax.jit(jax.jacfwd(exits))(0.0), second / 2 - (first + 1) / 4, atol=1e-6)


def test_no_trials_give_no_answers():
    assert straight(np.zeros(0), 0).survival(1.0).shape == (0,)


def test_a_wide_range_of_drifts_needs_one_solve_without_a_leak():
    drifts, times = np.linspace(-100, 300, 81), np.geomspace(1e-3, 1, 30)[:, None]
    law = straight(drifts, 0)
    assert_allclose(law.survival(times), decision.survival(drifts, 2, 0.6, 0.2, times), atol=law.error.max())


@pytest.mark.slow
def test_the_error_covers_the_sharing():
    drifts = np.linspace(-4, 12, 9)
    law = leaky(drifts, leak=5, tolerance=1e-3)
    miss = abs(
        law.survival(TIMES).T - np.array([leaky(v, leak=5).survival(TIMES[:, 0]) for v in drifts])
    ).max()
    assert 1e-9 < miss <= law.error.max() <= 1e-3
    with pytest.raises(ValueError, match="solve groups of similar drifts apart"):
        solve(-1, 1, 2.0, drift=[-1e4, 1e4], leak=20, panels=16)


@pytest.mark.slow
def test_there_may_be_no_horizon():
    law = solve(-1, 1, inf, drift=DRIFTS, sv=0.8)
    assert_allclose(
        law.exit_probability(side=1), decision.exit_probability(DRIFTS, 2, 0.5, 0, side=1, sv=0.8), atol=1e-9
    )
    assert_allclose(law.mean_exit_time(), decision.mean_exit_time(DRIFTS, 2, 0.5, 0, sv=0.8), atol=1e-7)
    drifts = np.array([-1, 0.5, 3])
    means = [solve(-inf, 1, inf, drift=v, leak=1).mean_exit_time() for v in drifts]
    assert_allclose(solve(-inf, 1, inf, drift=drifts, leak=1).mean_exit_time(), means, rtol=1e-6)


@pytest.mark.slow
def test_draws_follow_each_trials_law():
    drifts = np.linspace(-3, 3, 6000)
    time, side = straight(drifts, 1.0, t=5.0).sample_exit(jax.random.key(0))
    model = drifts, 2, 0.6, 0.2
    below = np.where(side == 1, decision.exit_probability(*model, side=0, sv=1.0), 0)
    assert (
        stats.kstest(below + decision.exit_probability(*model, time, side=side, sv=1.0), "uniform").pvalue
        > 0.01
    )


@pytest.mark.slow
def test_a_batch_of_such_laws_is_indexed_passed_and_stored_whole():
    collapses, drifts = np.array([0, 0.3]), np.array([[-1, 0.5, np.nan], [2, 0, 1]])
    laws = jax.jit(jax.vmap(lambda drift, collapse: straight(drift, 0.5, collapse)))(drifts, collapses)
    expected = decision.survival(drifts, 2, 0.6, collapses[:, None], 0.6, sv=0.5)
    assert laws.shape == (2, 3)
    assert_array_equal(np.isnan(laws.error), np.isnan(drifts))
    for copy in laws, pickle.loads(pickle.dumps(laws)):
        assert_allclose(copy.survival(0.6), expected, atol=1e-7, equal_nan=True)
    index = np.array([1, 0, 1]), np.array([2, 1, 0])
    assert_allclose(jax.jit(lambda law: law.survival(0.6))(laws[index]), expected[index], atol=1e-7)
    assert_allclose(jax.vmap(lambda law: law[1:2])(laws).survival(0.6), expected[:, 1:2], atol=1e-7)


def test_bad_drifts_and_a_bad_sv_are_named():
    with pytest.raises(ValueError, match=r"drift must be finite, not nan.*1"):
        solve(-1, 1, 2.0, drift=[0, np.nan])
    with pytest.raises(ValueError, match="sv must be finite and at least 0, not -1"):
        solve(-1, 1, 2.0, sv=-1)
    with pytest.raises(ValueError, match="sv must be one number"):
        solve(-1, 1, 2.0, sv=[1, 2])
    with pytest.raises(ValueError, match="drift must be one number or a function of time"):
        wedgejax.curved.invert(None, lambda t: 0.1 * t, 1.0, drift=[0, 1])
