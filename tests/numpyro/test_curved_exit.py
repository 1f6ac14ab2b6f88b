"""`CurvedExit`, against `WedgeExit`, its own draws, and NUTS."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value

from tests.support.comparisons import assert_allclose
from wedgejax.curved import solve
from wedgejax.numpyro import CurvedExit, WedgeExit

pytestmark = pytest.mark.slow
TRIALS = np.array([[0.1, 1], [0.45, 1], [0.7, -1], [1.3, 0], [2.2, 1], [inf, 0]])


def collapsing(drift, leak=1.0):
    return solve(lambda t: -jnp.exp(-t / 2), lambda t: jnp.exp(-t / 2), 2.0, drift=drift, leak=leak)


@pytest.mark.unoptimised
@pytest.mark.parametrize("unobserved", [None, "lower"])
def test_between_lines_it_is_the_wedges_distribution(unobserved):
    def total(p, is_curved):
        timing = {"non_decision_time": p[1], "guesses": p[2], "deadline": 2.25, "unobserved": unobserved}
        timing |= {"st": p[3]} if unobserved else {}
        law = WedgeExit(0, 1, 0, 1.2, drift=p[0], **timing)
        if is_curved:
            law = CurvedExit(solve(-1, 1.2, 2.0, drift=p[0]), **timing)
        return jnp.append(law.log_prob(TRIALS), law.cdf(TRIALS[:-1]))

    both = jax.jit(
        lambda p, is_curved: (total(p, is_curved), jax.jacfwd(total)(p, is_curved)), static_argnums=1
    )
    for st in (0.2, 1e-4, 1e-8, 0):
        point = np.array([0.5, 0.3, 0.02, st])
        assert_allclose(np.column_stack(both(point, True)), np.column_stack(both(point, False)), atol=2e-5)


@pytest.mark.unoptimised
@pytest.mark.parametrize("timing", [{}, {"st": 0.3, "deadline": 1.2, "guesses": 0.1, "unobserved": "lower"}])
def test_draws_follow_log_prob(timing):
    law = CurvedExit(collapsing(0.7), non_decision_time=0.2, **timing)
    time, side = np.asarray(law.sample(jax.random.key(1), (40_000,))).T
    edges, (nodes, weights) = np.linspace(0, 2.2, 12), np.polynomial.legendre.leggauss(16)
    points = edges[:-1, None] + 0.1 * (nodes + 1)
    for code in (1,) if timing else (1, -1):
        density = np.exp(law.log_prob(np.stack([points, np.full_like(points, code)], -1)))
        expected = 0.1 * np.where(points < timing.get("deadline", inf), density, 0) @ weights
        assert_allclose(np.histogram(time[side == code], edges)[0] / 40_000, expected, atol=0.008)
    assert_allclose((time == inf).mean(), np.exp(law.log_prob([inf, 0])), atol=0.008)


@pytest.mark.unoptimised
def test_a_response_after_the_horizon_must_be_a_guess():
    law = collapsing(0.7)
    with pytest.raises(ValueError, match=r"a response, less its delay, must be at most 2\.0"):
        CurvedExit(law, st=0.3).log_prob([2.5, 1])
    assert np.isnan(jax.jit(CurvedExit(law).log_prob)(np.array([2.5, 1])))
    assert np.isfinite(CurvedExit(law, st=0.3).log_prob([2.2, 1]))
    assert_allclose(CurvedExit(law, guesses=0.1, guess_time=5).log_prob([2.5, 1]), np.log(0.01))
    with pytest.raises(TypeError, match="law must be"):
        CurvedExit(1.0)


def test_nuts_recovers_a_leak():
    condition = np.arange(1000) % 2

    def model(trials=None):
        drift, leak = numpyro.sample("drift", dist.Normal(0, 3)), numpyro.sample("leak", dist.Normal(0, 3))
        laws = jax.vmap(lambda strength: collapsing(drift * strength, leak))(np.array([0.5, 1]))
        with numpyro.plate("trials", len(condition)):
            law = CurvedExit(laws[condition], non_decision_time=0.2, guesses=0.02, guess_time=2.2)
            return numpyro.sample("trial", law, obs=trials)

    truth = {"drift": 1.5, "leak": 2.0}
    with jax.numpy_dtype_promotion("standard"):
        trials = jax.jit(numpyro.handlers.seed(numpyro.handlers.condition(model, truth), 0))()
        kernel = NUTS(model, init_strategy=init_to_value(values={"drift": 0.0, "leak": 0.0}))
        mcmc = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
        mcmc.run(jax.random.key(0), trials)
    for name, draws in mcmc.get_samples().items():
        assert abs(draws.mean() - truth[name]) < 4 * draws.std() < truth[name]


@pytest.mark.unoptimised
def test_a_law_with_a_drift_for_each_trial_and_sv_is_the_wedges_too():
    shared = {"drift": np.linspace(-1, 2, len(TRIALS)), "sv": 0.8}
    timing = {"non_decision_time": 0.2, "st": 0.1, "guesses": 0.02, "deadline": 2.0}
    law = CurvedExit(solve(-1, 1.2, 2.0, **shared), **timing)
    assert law.batch_shape == (len(TRIALS),)
    assert_allclose(
        law.log_prob(TRIALS), WedgeExit(0, 1, 0, 1.2, **shared, **timing).log_prob(TRIALS), atol=1e-6
    )
