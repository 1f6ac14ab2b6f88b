"""Each block of Python in the README and in the manual runs, and does what the text says."""

import doctest
import re
import subprocess
import sys

import jax
import numpy as np
import pandas
import pytest

import wedgejax
from tests.manual import ROOT, python_block, python_blocks


def test_no_block_is_left_out():
    """tests/test_pymc.py runs the one for decision models."""
    pages = {page.name for page in ROOT.glob("docs/*.md") if python_blocks(page)}
    assert pages == {"decision.md", "numpyro.md", "performance.md"}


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


@pytest.mark.slow
def test_nuts_fits_a_table_like_that_of_the_monkeys(tmp_path, monkeypatch):
    names = {"jax": jax, "jnp": jax.numpy, "wedgejax": wedgejax, "pandas": pandas}
    for example in doctest.DocTestParser().get_examples((ROOT / "docs/numpyro.md").read_text("utf-8")):
        if not example.want:
            exec(example.source, names)
    strength = np.resize([0, 0.128, 0.512], 300)
    time, side = wedgejax.decision.sample_exit(
        jax.random.key(0), 8 * strength, 3, 0.5, 1, non_decision_time=0.2
    )
    monkeypatch.chdir(tmp_path)
    pandas.DataFrame({"rt": time, "correct": np.where(side == 1, 1.0, 0), "coh": strength}).to_csv(
        "roitman_rts.csv"
    )
    with jax.numpy_dtype_promotion("standard"):
        exec(python_block("docs/numpyro.md"), names)
    draws = names["mcmc"].get_samples()
    for name, truth in {"v": 8, "a": 3, "collapse": 1, "delay": 0.2}.items():
        assert abs(draws[name].mean() - truth) < 4 * draws[name].std() < 2 * truth
