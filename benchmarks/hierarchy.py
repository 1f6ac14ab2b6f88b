"""Time NUTS on a hierarchical model with a drift for each trial and collapsing bounds, on one core."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
from timing import start

from wedgejax import curved
from wedgejax.numpyro import CurvedExit

SUBJECTS, TRIALS = 8, 200
SUBJECT = np.arange(SUBJECTS).repeat(TRIALS)
COVARIATE = np.random.default_rng(0).normal(size=len(SUBJECT))
TRUTH = {"mean": 1.0, "spread": 0.4, "slope": 0.7, "bound": 1.3, "collapse": 0.6, "delay": 0.3}


def model(trials: Array | None = None) -> None:
    mean, slope = (numpyro.sample(name, dist.Normal(0, 2)) for name in ("mean", "slope"))
    spread, bound, collapse = (
        numpyro.sample(x, dist.LogNormal(-0.3, 0.7)) for x in ("spread", "bound", "collapse")
    )
    delay = numpyro.sample("delay", dist.LogNormal(-1.5, 0.5))
    own = numpyro.sample("own", dist.Normal(mean, spread).expand([SUBJECTS]).to_event(1))

    def upper(t: Array) -> Array:
        return bound * jnp.exp(-collapse * t)

    law = curved.solve(lambda t: -upper(t), upper, 4.0, drift=own[SUBJECT] + slope * COVARIATE)
    with numpyro.plate("trials", len(SUBJECT)):
        numpyro.sample(
            "trial", CurvedExit(law, non_decision_time=delay, guesses=0.02, guess_time=4.0), obs=trials
        )


if __name__ == "__main__":
    start()
    made = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)(jax.random.key(0))
    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_median), num_warmup=200, num_samples=200, progress_bar=False
    )
    began = time.perf_counter()
    mcmc.run(jax.random.key(1), made["trial"][0], extra_fields=["num_steps"])
    draws, extra = jax.device_get((mcmc.get_samples(), mcmc.get_extra_fields()))
    print(f"{time.perf_counter() - began:.0f} s, with {extra['diverging'].sum()} divergences")
    print(f"{extra['num_steps'].mean():.0f} gradients for each draw")
    for name, truth in (TRUTH | {"own": made["own"][0]}).items():
        distance = np.max(abs(draws[name].mean(0) - truth) / draws[name].std(0))
        print(f"{name}: the posterior mean is within {distance:.1f} standard deviations of the truth")
