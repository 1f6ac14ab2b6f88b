"""`calibrate(minimize=…)`, against closed forms and SciPy. The example's test has Anderson's problem."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from tests.support.comparisons import assert_allclose
from wedgejax import calibrate

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]


def crossing(line):
    """The chance of ever meeting a line. It is 1, with no gradient, unless both parameters are positive."""
    return jnp.where((line["a"] > 0) & (line["b"] > 0), jnp.exp(-2 * line["a"] * line["b"]), 1.0)


def lowest_line(level, time, init=(1.0, 1.0), **options):
    """Of the lines with this chance, the one that is lowest at this time."""
    init = dict(zip("ab", init, strict=True))
    return calibrate(crossing, init, level, minimize=lambda line: line["a"] * time + line["b"], **options)


def exact_line(level, time):
    product = -jnp.log(level) / 2
    return {"a": jnp.sqrt(product / time), "b": jnp.sqrt(product * time)}


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 2e-3)])
def test_many_problems_from_poor_starts(dtype, rtol):
    random = np.random.default_rng(0)
    level, time = 10 ** random.uniform([[-10], [-2]], [[-0.1], [2]], (2, 300))
    starts = 10 ** random.uniform(-2, 2, (2, 300))
    starts[:, :20] = [[-1], [1]]  # where the model is flat
    with jax.enable_x64(dtype == np.float64):
        result = jax.jit(jax.vmap(lowest_line))(level, time, starts.T)
    assert result.converged.all()
    for name, value in exact_line(level, time).items():
        assert_allclose(result.params[name], value, rtol=rtol)


def test_first_and_second_derivatives():
    def both(slope):
        return jax.jit(jax.jacfwd(lambda x: (jax.grad(lambda x: slope(*x)["a"])(x),) * 2, has_aux=True))

    x = np.array([0.05, 3.0])
    for found, exact in zip(both(lambda *x: lowest_line(*x).params)(x), both(exact_line)(x), strict=True):
        assert_allclose(found, exact, rtol=1e-7)


def test_a_bound_that_binds_carries_its_derivative():
    def solve(x):
        result = lowest_line(x[0], 1.0, (0.1, 0.1), bounds=(0, {"a": x[1], "b": np.inf}))
        return jnp.stack([result.params["a"], result.params["b"]]), result

    slopes, result = jax.jacrev(solve, has_aux=True)(np.array([np.exp(-2), 0.5]))
    assert result.converged
    assert result.params["a"] == 0.5
    assert_allclose(result.params["b"], 2, rtol=1e-10)
    assert_allclose(slopes, [[0, 1], [-np.exp(2), -4]], rtol=1e-9)


@jax.jit
def quadratic_program(factor, pull, normals, low):
    def objective(x):
        return ((factor @ x) ** 2).sum() / 2 + pull @ x

    model = lambda x: jax.nn.sigmoid(normals @ (x - 0.3))  # noqa: E731
    result = calibrate(model, jnp.full(6, 0.5), 0.5, minimize=objective, bounds=(low, 1))
    return result, objective(result.params)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([-np.inf, -1.0, 0.0]), st.sampled_from([0.0, 1.0]))
def test_convex_problems_with_bounds_agree_with_slsqp(seed, low, curvature):
    random = np.random.default_rng(seed)
    factor, pull, normals = random.normal(size=(8, 6)), 3 * random.normal(size=6), random.normal(size=(2, 6))
    factor *= 1 if low == -np.inf else curvature
    result, least = quadratic_program(factor, pull, normals, low)
    reference = optimize.minimize(
        lambda x: (((factor @ x) ** 2).sum() / 2 + pull @ x, factor.T @ factor @ x + pull),
        np.full(6, 0.3),
        jac=True,
        bounds=[(low, 1)] * 6,
        constraints=optimize.LinearConstraint(normals, *[0.3 * normals.sum(1)] * 2),
        method="SLSQP",
        tol=1e-13,
    )
    assert result.converged
    assert_allclose(least, reference.fun, atol=1e-8)


def test_a_start_at_a_maximum_is_left():
    circle = lambda x: jnp.exp(-(x**2).sum())  # noqa: E731
    result = calibrate(circle, np.ones(2), np.exp(-2), minimize=jnp.sum)
    assert result.converged
    assert_allclose(result.params, -1, rtol=1e-8)


def test_a_minimum_that_is_not_unique():
    result = calibrate(
        lambda x: jax.nn.sigmoid(x.sum()), np.arange(1.0, 4), 0.5, minimize=lambda x: (x[0] - 2) ** 2
    )
    assert result.converged
    assert_allclose([result.params[0], result.params.sum()], [2, 0], atol=1e-8)


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: -a - b,
        lambda a, b: a,
        lambda a, b: jnp.exp(-a),
        lambda a, b: 1 + jnp.exp(-a),
        lambda a, b: 1 + 1 / a,
    ],
)
def test_an_objective_with_no_least_value_does_not_converge(objective):
    result = calibrate(crossing, {"a": 1.0, "b": 1.0}, 0.05, minimize=lambda line: objective(**line))
    assert not result.converged
    assert result.error < 1e-10


def test_targets_that_cannot_be_met_do_not_converge():
    result = lowest_line(0.05, 1.0, bounds=(0, 1))
    assert not result.converged
    assert_allclose([*result.params.values(), result.error], [1, 1, np.exp(-2) / 0.05 - 1])


def test_a_search_that_is_cut_short_still_meets_the_targets():
    result = lowest_line(0.05, 100.0, max_steps=20)
    assert (result.steps, result.converged) == (20, False)
    assert result.error < 1e-10


def test_an_optimiser_meets_the_targets_and_what_it_freezes_stays():
    optimizer = optax.partition({0: optax.sgd(0.1), 1: optax.set_to_zero()}, [0, 0, 1])
    model, objective = lambda x: jnp.exp(-x[0] * x[1] * x[2]), sum
    result = calibrate(
        model, [1.0, 3.0, 0.5], np.exp(-2), minimize=objective, optimizer=optimizer, max_steps=5000
    )
    assert result.converged
    assert_allclose(result.params, [2, 2, 0.5], rtol=1e-8)
