"""Results that earlier releases pickled, and the names that new pickles hold."""

import importlib
import pickle
import pickletools

import jax
import numpy as np
import pytest

import wedgejax
from tests.support import DATA
from tests.support.comparisons import assert_allclose
from tests.support.feller import strip_survival

TRIALS = np.array([[1.1, 1], [2, 0]])
LOG_PROBS = [-0.892976431870503, np.log(strip_survival(1.7, 0.4, 2.1, 0.55))]


def stored_by(commit):
    return pickle.loads((DATA / f"results_{commit}.pickle").read_bytes())


@pytest.mark.newest
@pytest.mark.unoptimised
@pytest.mark.parametrize("commit", ["32b487a", "17ee1ab"])
def test_they_load_and_work(commit):
    stored = stored_by(commit)
    assert type(stored["exit"]) is wedgejax.Exit
    assert stored["estimate"] == wedgejax.piecewise.Estimate(0.5, 1e-9)
    assert stored["calibration"].converged
    assert_allclose(stored["calibration"].params, np.log(10) / 2)
    assert_allclose(jax.tree.map(lambda x: x, stored["law"]).log_prob(TRIALS), LOG_PROBS, rtol=1e-9)
    assert stored["support"](TRIALS).all()


@pytest.mark.unoptimised
def test_a_corridors_law_and_every_function_load():
    stored = stored_by("17ee1ab")
    assert_allclose(stored["corridor"].log_prob(TRIALS), LOG_PROBS, rtol=1e-9)
    assert len(stored["functions"]) > 40
    for path, function in stored["functions"].items():
        module, name = path.split(":")
        assert function is getattr(importlib.import_module(module), name)


@pytest.mark.unoptimised
def test_a_design_and_its_results_load():
    stored = stored_by("7f4167b")
    assert [stored["design"].sides, stored["own"].sides, stored["own"].binding] == [2, 1, False]
    assert_allclose(wedgejax.sequential.stopping(stored["design"], 0), stored["stopping"], rtol=1e-12)
    assert_allclose(
        jax.tree.map(lambda x: x, stored["design"]).upper, [3.710303, 2.511427, 1.993047], atol=1e-6
    )
    assert_allclose(stored["rule"](0.5, 0.1), 0.025)
    assert type(stored["analysis"]) is wedgejax.sequential.Analysis


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.unoptimised
def test_curved_laws_load_and_give_their_answers():
    stored, lines, t = stored_by("ac39123"), (0.25, 0.75, 0.5, 1.25), np.array([0.01, 0.5, 2])
    for name, more in ("survival", ()), ("log_exit_density", ()), ("position_density", (0.1,)):
        expected = getattr(wedgejax, name)(*lines, t, *more, drift=0.4)
        assert_allclose(getattr(stored["law"], name)(t, *more), expected, atol=1e-7)
    means = wedgejax.mean_exit_time(0, 1, 0, 1, x0=[[0], [0.2]], drift=[1, 0, 1]).mean(0)
    assert_allclose(jax.jit(lambda laws: laws.mean_exit_time())(stored["laws"]), means, atol=1e-8)
    expected = wedgejax.log_exit_density(*lines, 0.8, drift=0.4, side=1)
    assert_allclose(stored["trials"].log_prob([1.1, 1]), expected, atol=1e-7)


def test_a_fit_loads_and_gets_a_status():
    done, unfinished = (jax.tree.map(lambda x: x, stored_by("7f4167b")[x]) for x in ("fit", "unfinished fit"))
    assert_allclose(done.params, [1.03, 1.98])
    assert (done.status, unfinished.status) == (0, 7)
    assert "did not converge" in unfinished.message


def test_new_pickles_name_only_public_modules():
    again = pickle.dumps(stored_by("17ee1ab"))
    modules = {x for _, x, _ in pickletools.genops(again) if str(x).startswith("wedgejax") and ":" not in x}
    assert "wedgejax.numpyro" in modules
    assert [name for name in modules if "._" in name] == []
