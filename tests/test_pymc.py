"""The manual's recipe for PyMC and HSSM. It needs the `pymc` extra."""

import numpy as np
import pandas as pd
import pytest

from tests.support.comparisons import assert_allclose
from tests.support.feller import strip_density
from tests.support.manual import python_block

pytestmark = [pytest.mark.slow, pytest.mark.pymc]
pm = pytest.importorskip("pymc")
hssm = pytest.importorskip("hssm")
DATA = np.array([[0.6, 1], [1.4, -1], [0.9, 1], [0.7, 1], [1.1, 1]])
FIXED = {"a": 1.05, "z": 0.55, "t": 0.3, "theta": 0.0}
SAMPLING = {"draws": 300, "tune": 100, "chains": 2, "cores": 2, "mp_ctx": "spawn", "random_seed": 0}


@pytest.fixture(scope="module")
def logp():
    exec(python_block("docs/decision.md"), names := {})
    return names["logp"]


def expected(v):
    return sum(np.log(strip_density(time - 0.3, side, v, 2.1, 0.55)) for time, side in DATA)


def assert_follows_the_likelihood(draws):
    """As a function of the drift, that is a Gaussian whose precision is the sum of the decision times."""
    precision = (DATA[:, 0] - 0.3).sum()
    assert draws.shape == (2, SAMPLING["draws"])
    assert_allclose(draws.mean(), (expected(1) - expected(-1)) / 2 / precision, atol=0.25 / precision**0.5)
    assert_allclose(draws.std(), precision**-0.5, rtol=0.2)


def test_pymc_samples_in_two_processes(logp):
    with pm.Model() as model:
        pm.Potential("trials", logp(DATA, pm.Flat("v"), **FIXED).sum())
        trace = pm.sample(**SAMPLING, progressbar=False)
    assert_allclose(model.compile_dlogp()({"v": 0.4}), (expected(0.5) - expected(0.3)) / 0.2, rtol=1e-10)
    draws = trace.posterior["v"].to_numpy()
    assert_follows_the_likelihood(draws)
    # A process that had not switched to float64 would have only seven digits.
    assert_allclose(trace.sample_stats["lp"][:, -1], [expected(v) for v in draws[:, -1]], rtol=1e-12)


def test_hssm_samples_in_two_processes(logp):
    data = pd.DataFrame(DATA, columns=["rt", "response"])
    recipe = {"loglik": logp, "loglik_kind": "analytical", "model_config": {"bounds": {"v": (-3.0, 3.0)}}}
    whole = hssm.HSSM(data, model="angle", p_outlier=None, **recipe, **FIXED)
    model = whole.pymc_model
    likelihood = model.compile_fn(
        model.replace_rvs_by_values([model.observedlogp, model["v"]]), inputs=model.value_vars
    )
    value, v = likelihood({name: x + 0.3 for name, x in model.initial_point().items()})
    assert_allclose(value, expected(v), rtol=1e-12)
    assert_follows_the_likelihood(whole.sample(**SAMPLING, progressbar=False).posterior["v"].to_numpy())
