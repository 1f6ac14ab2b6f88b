"""JAX's strict settings, and symbolic shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wedgejax
from tests.support.comparisons import assert_allclose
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
    "curved": lambda x: curved.solve(-1, lambda t: x.sum() + t, 2, leak=1).exit_density(x[None] * COLUMN),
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
    x = np.array([0.3, 0.6, 0.9])
    found = exported.call(x)
    assert_allclose(found, jax.jit(CALLS[name])(x), rtol=1e-12, strict=True)
    if name == "survival":  # another size, against a plain call
        assert_allclose(exported.call(np.zeros(2))[0], wedgejax.survival(0, 1, 1, 1, 1), rtol=1e-14)


def test_debug_nans_looks_only_at_results():
    with jax.debug_nans():
        assert wedgejax.exit_quantile(1, 1, 1, 1, [0, 0.9]).tolist() == [0, np.inf]
        assert wedgejax.calibrate(lambda b: jnp.exp(-2 * b), 1.0, 0.3).converged
        with pytest.raises(FloatingPointError):
            wedgejax.exit_quantile(np.nan, 1, 1, 1, 0.1)


MIXED = {
    "WedgeExit": lambda v, x, y: WedgeExit.decision_model(v, 2.0, sv=x).log_prob(jnp.stack([y, y / y], -1)),
    "wedge": lambda v, x, y: wedgejax.exit_probability(v, x, 1, 1, y, after=x / 2),
    "decision": lambda v, x, y: decision.mean_exit_time(v, 2, 0.5, 0, y, sv=x, st=x),
    "piecewise": lambda v, x, y: piecewise.survival([0, 1, 2], -1, x, y, drift=v),
    "curved": lambda v, x, y: curved.solve(-1, x, y.max(), drift=v).survival(y),
    "sequential": lambda v, x, y: wedgejax.sequential.monitor(3, y / 4, x / 10).upper * v,
    "fit": lambda v, x, y: wedgejax.fit(lambda p: v * p, y[0], y, noise=x).params,
}


@pytest.mark.parametrize("name", MIXED)
def test_python_numbers_take_the_precision_of_float32_arrays_and_float64_wins(name):
    x, y = np.float32(0.3), np.array([0.5, 1.5], np.float32)
    single = jax.jit(lambda v: MIXED[name](v, x, y))(1.0)
    mixed = jax.jit(MIXED[name])(1.0, x, y.astype(np.float64))
    assert (single.dtype, mixed.dtype) == (np.float32, np.float64)
    assert_allclose(single, mixed, rtol=1e-4)
