"""JAX's strict settings, and symbolic shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wedgejax
from wedgejax import curved, decision, piecewise
from wedgejax.numpyro import WedgeExit

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
COLUMN, KEY = np.array([[1.0], [2.0]]), jax.random.key(0)
CALLS = {
    "survival": lambda x: wedgejax.survival(x, 1, COLUMN, 1, 1),
    "exit_quantile": lambda x: wedgejax.exit_quantile(x, 1, COLUMN, 1, 0.1),
    "sample_exit": lambda x: wedgejax.sample_exit(KEY, x, 1, COLUMN, 1).time,
    "calibrate": jax.vmap(
        lambda x: wedgejax.calibrate(lambda c: jnp.exp(-c.sum() * x), np.ones(2), 0.1).params
    ),
    "fit": jax.vmap(lambda x: wedgejax.fit(lambda c: jnp.exp(-c * x * COLUMN), 1.0, COLUMN / 3).params),
    "corridors": lambda x: piecewise.survival(
        [0, 1, 2], -1, 1, sigma=COLUMN, x0=x / 9, monitoring="discrete"
    ),
    "corridor draws": lambda x: (
        piecewise.sample_exit(KEY, [0, 1], -1, 1, x0=x / 9, monitoring="discrete").time
    ),
    "curved": lambda x: curved.solve(-1, lambda t: x.sum() + t, 2, leak=1).exit_density(x * COLUMN),
    "decision": lambda x: decision.log_exit_density(x, COLUMN, 0.5, 0, 1, side=1, sv=x, sz=0.1, st=0.1),
    "WedgeExit": lambda x: WedgeExit(x, 1, COLUMN, 1).log_prob([0.5, 1]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_gradient_needs_no_rank_promotion(name):
    with jax.numpy_rank_promotion("raise"):
        gradient = jax.eval_shape(jax.grad(jax.jit(lambda x: CALLS[name](x).sum())), np.ones(3))
    assert gradient.shape == (3,)


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_may_be_symbolic(name):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(CALLS[name]))(batch)
    assert batch.shape[0] in exported.out_avals[0].shape
    if name == "survival":
        assert_allclose(exported.call(np.zeros(2))[0], wedgejax.survival(0, 1, 1, 1, 1), rtol=1e-14)


def test_debug_nans_looks_only_at_results():
    with jax.debug_nans():
        assert wedgejax.exit_quantile(1, 1, 1, 1, [0, 0.9]).tolist() == [0, np.inf]
        assert wedgejax.calibrate(lambda b: jnp.exp(-2 * b), 1.0, 0.3).converged
        with pytest.raises(FloatingPointError):
            wedgejax.exit_quantile(np.nan, 1, 1, 1, 0.1)
