"""Each block of Python in the README and in the manual runs, and does what the text says."""

import doctest
import inspect
import re
import subprocess
import sys

import jax
import numpy as np
import pandas
import pytest
from numpyro.handlers import condition
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import wedgejax
from tests.support import ROOT
from tests.support.manual import python_block, python_blocks


def test_no_block_is_left_out():
    """tests/test_pymc.py runs the one for decision models."""
    pages = {page.name for page in ROOT.glob("docs/*.md") if python_blocks(page)}
    assert pages == {"decision.md", "numpyro.md", "performance.md"}


def test_the_table_of_questions_by_module_is_true():
    rows = re.findall(
        r"^\| (`.*`) \| ((?:(?:yes|no) \| ?){4})$", (ROOT / "docs/interface.md").read_text("utf-8"), re.M
    )
    table = {name: re.findall(r"\w+", cells) for names, cells in rows for name in re.findall(r"\w+", names)}
    owners = wedgejax, wedgejax.decision, wedgejax.piecewise, wedgejax.curved.Law
    questions = {x for x in wedgejax.__all__ if inspect.isfunction(getattr(wedgejax, x))} - {
        "calibrate",
        "fit",
    }
    assert table == {name: ["yes" if hasattr(x, name) else "no" for x in owners] for name in questions}


def test_the_readme_prints_what_its_comments_say(capsys):
    exec(code := python_block("README.md"), {})
    comments, lines = (
        re.findall(r"^print.*  # (.*)", code, re.MULTILINE),
        capsys.readouterr().out.splitlines(),
    )
    assert comments
    for comment, line in zip(comments, lines, strict=True):
        promised, printed = (re.findall(r"-?\d+\.\d+", x) for x in (comment.split(":")[0], line))
        for shown, value in zip(promised, printed, strict=True):
            assert float(value) == pytest.approx(float(shown), rel=0, abs=10.0 ** -len(shown.split(".")[1]))


@pytest.mark.slow
def test_a_second_run_finds_its_programs_in_the_cache(tmp_path):
    def cached_after_a_run():
        code = python_block("docs/performance.md") + "import wedgejax; wedgejax.survival(0, 1, 0, 1, 1)"
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*-cache")}

    first = cached_after_a_run()
    assert first
    assert cached_after_a_run() == first


def defined_for_numpyro():
    names = {"jax": jax, "jnp": jax.numpy, "wedgejax": wedgejax, "pandas": pandas}
    for example in doctest.DocTestParser().get_examples((ROOT / "docs/numpyro.md").read_text("utf-8")):
        if not example.want:
            exec(example.source, names)
    return names


@pytest.mark.slow
def test_the_hierarchical_model_finds_its_subjects_and_passes_its_check():
    subject, drifts = np.arange(400) % 4, np.array([0.4, 0.9, 1.2, 1.8])
    draws = wedgejax.decision.sample_exit(
        jax.random.key(2), drifts[subject], 1.6, 0.5, 0, non_decision_time=0.3
    )
    names = defined_for_numpyro() | {"subject": subject, "count": 4, "trials": np.column_stack(draws)}
    with jax.numpy_dtype_promotion("standard"):
        exec(python_blocks(ROOT / "docs/numpyro.md")[1], names)
    found = np.asarray(names["hierarchy"].get_samples()["own"][..., 0])
    assert (abs(found.mean(0) - drifts) < 4 * found.std(0)).all()
    assert found.std(0).max() < 0.2
    assert 0.02 < names["slower"] < 0.98


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_model_with_curved_bounds_is_likelier_at_its_truth():
    names, covariate = defined_for_numpyro(), np.linspace(-1, 1, 400)
    model, data = names["collapsing"], (np.arange(400) % 2, 2, covariate)
    truth = {"drift": np.array([1, 0.7]), "sizes": np.array([0.4, 1.3, 0.6]), "own": np.array([0.6, 1.4])}
    trials = Predictive(condition(model, truth), num_samples=1)(jax.random.key(0), *data)["trial"][0]
    density = jax.jit(lambda point: log_density(model, (*data, trials), {}, point)[0])
    assert all(density(truth) > density(truth | {name: 1.5 * x}) for name, x in truth.items())


@pytest.mark.slow
def test_nuts_fits_a_table_like_that_of_the_monkeys(tmp_path, monkeypatch):
    names = defined_for_numpyro()
    strength = np.resize([0, 0.128, 0.512], 300)
    time, side = wedgejax.decision.sample_exit(
        jax.random.key(0), 8 * strength, 3, 0.5, 1, non_decision_time=0.2
    )
    monkeypatch.chdir(tmp_path)
    pandas.DataFrame({"rt": time, "correct": np.where(side == 1, 1.0, 0), "coh": strength}).to_csv(
        "roitman_rts.csv"
    )
    with jax.numpy_dtype_promotion("standard"):
        exec(python_blocks(ROOT / "docs/numpyro.md")[0], names)
    draws = names["mcmc"].get_samples()
    for name, truth in {"v": 8, "a": 3, "collapse": 1, "delay": 0.2}.items():
        assert abs(draws[name].mean() - truth) < 4 * draws[name].std() < 2 * truth
