"""The NumPyro distribution, against textbook series, published values and NumPyro's own machinery."""

import subprocess
import sys
from math import inf, nan

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import unconstrain_fn
from scipy import stats

import wedgejax.numpyro
from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.feller import strip_density, strip_survival
from wedgejax.numpyro import CorridorExit, WedgeExit

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
DRAWS = 20_000


@jax.jit
def _score(parameters, trial):
    def log_prob(parameters):
        v, a, z, collapse, delay, deadline = parameters
        times = {"non_decision_time": delay, "deadline": deadline}
        return WedgeExit.decision_model(v, a, z, collapse, **times, validate_args=False).log_prob(trial)

    return jax.value_and_grad(log_prob)(parameters)


def score(time, side, v=0.4, a=2.1, z=0.55, collapse=0.0, delay=0.3, deadline=2.0):
    """The log probability of a trial and its gradient, with everything traced and a single compilation."""
    return _score(np.array([v, a, z, collapse, delay, deadline], float), np.array([time, side], float))


@pytest.mark.parametrize(
    ("time", "a", "delay", "z", "v", "expected"),
    [  # From RWiener, in test/prob/wiener/wiener_test.hpp of stan-dev/math.
        (1.1, 2.1, 0.3, 0.55, 0.4, -0.892976431870503),
        (2.1, 4.1, 0.6, 0.05, 0.1, -5.28933922584833),
        (1.51, 1.1, 0.9, 0.2, 10.5, -26.4531852275477),
    ],
)
def test_matches_stan(time, a, delay, z, v, expected):
    assert_allclose(score(time, 1, v, a, z, delay=delay, deadline=inf)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("side", [1, 0, -1])
def test_a_response_has_fellers_density(side):
    assert_allclose(score(1.4, side)[0], np.log(strip_density(1.1, side, 0.4, 2.1, 0.55)), rtol=1e-13)


@pytest.mark.parametrize("time", [2.0, 7.0, inf])
@pytest.mark.parametrize("side", [1, 0, -1, 99, nan])
def test_a_censored_trial_counts_through_survival_whatever_its_side(time, side):
    def expected(v, delay):
        return np.log(strip_survival(2.0 - delay, v, 2.1, 0.55))

    value, gradient = score(time, side)
    assert_allclose(value, expected(0.4, 0.3), rtol=1e-13)
    step = 1e-30j
    assert_allclose(gradient[0], expected(0.4 + step, 0.3).imag / step.imag, rtol=1e-11)
    assert_allclose(gradient[4], expected(0.4, 0.3 + step).imag / step.imag, rtol=1e-11)
    assert np.isfinite(gradient).all()


def test_collapse_moves_each_bound_inwards():
    # The lower bound is too far away to matter, so the time is inverse Gaussian with speed v + collapse.
    value, _ = score(1.3, 1, v=0.4, a=100, z=0.99, collapse=0.6)
    assert_allclose(value, stats.invgauss(1.0).logpdf(1.0), rtol=1e-12)


def test_a_path_that_never_leaves_has_kolmogorovs_probability():
    value, gradient = score(inf, 0, v=0, a=2, z=0.5, collapse=-1, deadline=inf)
    assert_allclose(value, stats.kstwobign.logcdf(1), rtol=1e-13)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    ("time", "options"),
    [
        (0.2, {}),
        (0.3, {}),
        (1.9, {"collapse": 1.0}),
        (2.0, {"collapse": 1.0}),
        (inf, {"deadline": inf}),
    ],
)
def test_an_impossible_trial_has_no_probability_and_no_gradient(time, options):
    value, gradient = score(time, 1, **options)
    assert value == -inf
    assert_array_equal(gradient, 0)


def test_the_gradient_of_a_response_is_finite_where_no_path_can_reach_the_deadline():
    for options in ({"collapse": 1.0}, {"deadline": inf}):
        value, gradient = score(0.8, 1, **options)
        assert np.isfinite(value)
        assert np.isfinite(gradient).all()


def test_a_deadline_within_the_non_decision_time_censors_every_trial():
    assert score(0.2, 0, deadline=0.2)[0] == 0


@pytest.mark.parametrize(
    "mistake",
    [{"a": -1}, {"z": 1.2}, {"delay": -0.1}, {"deadline": -1}, {"deadline": nan}, {"side": 2}, {"time": nan}],
)
def test_a_traced_mistake_gives_nan(mistake):
    assert np.isnan(score(**{"time": 1.0, "side": 1} | mistake)[0])


def test_float32_keeps_a_deep_tail_and_a_rounded_deadline():
    deadline = 49.1
    assert float(np.float32(deadline)) < deadline
    law = WedgeExit(0, 1, 0, 1, deadline=deadline)
    trial = np.array([deadline, 0], np.float32)
    value = jax.jit(law.log_prob)(trial)
    assert value.dtype == np.float32
    assert_allclose(value, np.log(strip_survival(deadline, 0, 2, 0.5)), rtol=1e-6)
    assert WedgeExit(0, 1, 0, 1, deadline=np.float64(deadline)).support(np.float32([deadline, nan]))


def test_float32_as_jax_ships():
    with jax.enable_x64(False):
        law = WedgeExit.decision_model(np.array([0.5, 1.0]), 2, deadline=2)
        assert jax.eval_shape(law.sample, KEY).dtype == np.float32
        assert jax.eval_shape(lambda: law.log_prob(np.ones((3, 1, 2)))).dtype == np.float32


@pytest.fixture(scope="module")
def predicted():
    """A law and its draws, for flat bounds with a deadline and for parting ones without."""

    def law():
        options = {"non_decision_time": 0.3, "deadline": [1.5, inf]}
        return WedgeExit.decision_model([0.4, 0], [2.1, 2], [0.55, 0.5], [0, -1], **options)

    def model():
        with numpyro.plate("trials", DRAWS, dim=-2):
            numpyro.sample("trial", law())

    trials = Predictive(model, num_samples=1)(KEY)["trial"][0]
    return law(), np.asarray(trials)


def test_censored_and_endless_draws_are_in_the_support_with_their_probability(predicted):
    law, trials = predicted
    assert trials.shape == (DRAWS, 2, 2)
    assert law.support(trials).all()
    parameters = [(0.4, 2.1, 0.55, 0, 0.3, 1.5), (0, 2, 0.5, -1, 0.3, inf)]
    for column, chance in enumerate([strip_survival(1.2, 0.4, 2.1, 0.55), stats.kstwobign.cdf(1)]):
        time, side = trials[:, column].T
        assert_array_equal(time == inf, side == 0)
        assert stats.binomtest(int((side == 0).sum()), DRAWS, chance).pvalue > 1e-3
        log_prob = np.array([score(*trial, *parameters[column])[0] for trial in trials[:500, column]])
        assert np.isfinite(log_prob).all()
        assert_allclose(log_prob[side[:500] == 0], np.log(chance), rtol=1e-13)


@pytest.mark.parametrize("side", [1, -1])
def test_drawn_responses_follow_fellers_density(predicted, side):
    time, sides = predicted[1][:, 0].T
    edges = np.linspace(0.3, 1.5, 7)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    chances = [
        0.1 * weights @ [strip_density(t, side, 0.4, 2.1, 0.55) for t in start + 0.1 * (nodes + 1)]
        for start in edges[:-1] - 0.3
    ]
    counts = np.histogram(time[sides == side], edges)[0]
    assert counts.sum() == (sides == side).sum()
    expected = DRAWS * np.array([*chances, 1 - sum(chances)])
    assert stats.chisquare([*counts, DRAWS - counts.sum()], expected).pvalue > 1e-3


def test_shapes():
    law = WedgeExit(0, np.ones((3, 1)), 0, 1, deadline=[1, 2])
    assert (law.batch_shape, law.event_shape) == ((3, 2), (2,))
    assert WedgeExit.infer_shapes((), (3, 1), (), (), deadline=(2,)) == ((3, 2), (2,))
    assert WedgeExit.infer_shapes(a1=(4,), guess_time=None, unobserved=None) == ((4,), (2,))
    corridor = {"times": (3, 1, 6), "lower": (), "upper": (6,), "drift": (2, 5), "x0": (4, 1, 1)}
    assert CorridorExit.infer_shapes(**corridor, segment_sigma=None) == ((4, 3, 2), (2,))
    wider = law.expand((4, 3, 2))
    draws = jax.eval_shape(lambda: wider.sample(jax.random.PRNGKey(0), (5,)))
    assert draws.shape == (5, 4, 3, 2, 2)
    assert jax.eval_shape(lambda: wider.log_prob(np.ones(2))).shape == (4, 3, 2)
    assert jax.eval_shape(lambda: law.to_event(1).log_prob([[1, 1], [1, 0]])).shape == (3,)


def test_it_is_a_pytree_that_vmap_can_build_and_take():
    drifts = jnp.array([-1.0, 0.5, 2.0])
    laws = jax.vmap(lambda v: WedgeExit.decision_model(v, [1.5, 2.0], deadline=2))(drifts)
    assert len(jax.tree.leaves(laws)) == len(WedgeExit.arg_constraints)
    assert promote_batch_shape(laws).batch_shape == (3, 2)
    trials = np.array([[0.7, -1], [2, nan]])
    expected = [[strip_density(0.7, -1, v, 1.5, 0.5), strip_survival(2, v, 2, 0.5)] for v in drifts.tolist()]
    assert_allclose(jax.jit(jax.vmap(lambda law: law.log_prob(trials)))(laws), np.log(expected), rtol=1e-13)


def test_support():
    support = WedgeExit(0, 1, 0, 1, deadline=2).support
    assert support(np.array([[1, 1], [1, 0], [1, -1], [2, nan], [3, 7], [inf, 0]])).all()
    assert not support(np.array([[-1, 1], [1, 2], [1, nan], [nan, 1]])).any()
    assert support(support.feasible_like(np.zeros((3, 2)))).all()
    assert jax.tree.map(lambda x: x, support) == support != WedgeExit(0, 1, 0, 1, deadline=3).support


def test_values_outside_the_support_warn_and_masked_ones_do_not_count():
    law = WedgeExit(0, 1, 0, 1, validate_args=True)
    trials = np.array([[1, 1], [nan, nan]])
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert law.log_prob(trials)[1] == -inf
    expected = [np.log(strip_density(1, 1, 0, 2, 0.5)), 0]
    assert_allclose(law.mask(np.array([True, False])).log_prob(trials), expected, rtol=1e-13)


def test_survival_is_left_out_when_constant_data_has_no_censored_trial(monkeypatch):
    horizons = []
    monkeypatch.setattr(wedgejax.numpyro._wedge, "log_survival", lambda t, **_: horizons.append(t) or t)
    for time, calls in ((1.0, 0), (inf, 1)):
        trials = jnp.array([[time, 1.0]])
        jax.eval_shape(lambda v, trials=trials: WedgeExit.decision_model(v, 2).log_prob(trials), 0.5)
        assert len(horizons) == calls


@pytest.mark.parametrize(
    ("name", "value"),
    [("sigma", 0), ("non_decision_time", -1), ("deadline", 0), ("drift", nan), ("b1", -1), ("b2", 0)],
)
def test_validation_names_the_parameter_and_can_be_switched_off(name, value):
    arguments = {"a1": 0, "b1": 1, "a2": 0, "b2": inf} | {name: value}
    with pytest.raises(ValueError, match=name):
        WedgeExit(**arguments, validate_args=True)
    assert WedgeExit(**arguments, validate_args=False).batch_shape == ()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: WedgeExit.decision_model(0, -1), "^a must be positive"),
        (lambda: WedgeExit.decision_model(0, 1, 1), "^z must be"),
        (lambda: WedgeExit.decision_model([1, 2], [1, 2, 3]), "^a has shape"),
        (lambda: WedgeExit(0, [1, 2], 0, 1, deadline=[1, 2, 3]), "^deadline has shape"),
        (lambda: WedgeExit(0, 1, 0, 1).log_prob([1, 1, 1]), "^value must hold"),
        (lambda: WedgeExit(0, [1, 2], 0, 1).log_prob(np.ones((3, 2))), "^value"),
        (lambda: jax.jit(lambda v: WedgeExit.decision_model(v, 1).log_prob([1, 2]))(0.0), "^side must be"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_numpyro_is_optional():
    script = "import sys, wedgejax; assert 'numpyro' not in sys.modules; "
    script += "sys.modules['numpyro'] = None; import wedgejax.numpyro"
    last_line = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stderr.splitlines()[-1]
    assert last_line.startswith("ImportError")
    assert 'pip install ".[numpyro]"' in last_line


def test_nuts_recovers_the_parameters_of_censored_trials():
    truth = {"v": 0.7, "a": 2.4, "z": 0.45, "collapse": 0.25, "non_decision_time": 0.3}
    deadline = 1.7
    trials = WedgeExit.decision_model(**truth, deadline=deadline).sample(KEY, (1000,))
    assert 0.12 < np.mean(np.asarray(trials)[:, 0] >= deadline) < 0.18
    priors = {
        "v": dist.Normal(0, 2),
        "a": dist.LogNormal(0.5, 0.5),
        "z": dist.Beta(2.0, 2.0),
        "collapse": dist.Normal(0, 1),
        "non_decision_time": dist.Uniform(0.0, trials[:, 0].min()),
    }

    def model():
        parameters = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        with numpyro.plate("trials", len(trials)):
            numpyro.sample("trial", WedgeExit.decision_model(**parameters, deadline=deadline), obs=trials)

    start = {"v": 0.0, "a": 2.0, "z": 0.5, "collapse": 0.0, "non_decision_time": 0.2}

    @jax.jit
    def infer(key):
        mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=200, num_samples=300, progress_bar=False)
        mcmc.run(key, init_params=unconstrain_fn(model, (), {}, start))  # no search for a start to compile
        return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]

    with jax.numpy_dtype_promotion("standard"):  # NumPyro's samplers mix integers and floats
        posterior, diverging = infer(jax.random.key(1))
    assert not diverging.any()
    for name, value in truth.items():
        draws = np.asarray(posterior[name])
        assert abs(draws.mean() - value) < 3 * draws.std(), name
        assert draws.std() < np.sqrt(priors[name].variance) / 5, name


def test_a_batch_may_be_the_components_of_a_mixture():
    components, weights = WedgeExit(0, np.array([1.0, 2.0]), 0, 1, deadline=3.0), np.array([0.3, 0.7])
    mixture, trials = (
        dist.Mixture(dist.Categorical(weights), components),
        np.array([[0.5, 1], [2, 0], [5, 1]]),
    )
    assert_allclose(np.exp(mixture.log_prob(trials)), np.exp(components.log_prob(trials[:, None])) @ weights)
