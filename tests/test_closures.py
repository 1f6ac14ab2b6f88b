"""Two calls that differ only in what a function closes over must not share a compiled program's answer."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from tests.support.comparisons import assert_allclose
from wedgejax import calibrate, curved, fit, piecewise, sequential

pytestmark = [pytest.mark.slow, pytest.mark.newest, pytest.mark.unoptimised]


def in_a_large_array(function):
    """For each of two numbers c: c, and a new jitted function(c, ...), which has c from a large array."""
    for c in (1.0, 4.0):
        large = jnp.full(200, c)
        yield c, jax.jit(lambda *arguments, large=large: function(large.mean(), *arguments))


def in_a_loop(function):
    """The same, with a loop around each jitted function."""
    for c, jitted in in_a_large_array(function):

        def looped(*arguments, jitted=jitted):
            return jax.lax.map(lambda _: jitted(*arguments), np.zeros(1))[0]

        yield c, looped


def in_an_attribute(function):
    """The same, but with one function for both numbers, which reads c from an object that changes."""
    box = types.SimpleNamespace()

    def reading(*arguments):
        return function(box.c, *arguments)

    for box.c in (1.0, 4.0):
        yield box.c, reading


each_way = pytest.mark.parametrize("held", [in_a_large_array, in_a_loop, in_an_attribute])
each_optimizer = pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])


@each_way
@each_optimizer
def test_the_model_of_a_fit(held, optimizer):
    x = np.linspace(1, 2, 200)
    for c, model in held(lambda c, p: c * p * x):
        result = fit(model, 1.0, 2 * c * x, optimizer=optimizer)
        assert result.converged
        assert_allclose(result.params, 2, rtol=1e-9)


@each_way
@each_optimizer
def test_the_model_of_a_calibration(held, optimizer):
    for c, model in held(lambda c, b: jnp.exp(-c * b)):
        assert_allclose(calibrate(model, 1.0, 0.2, optimizer=optimizer).params, np.log(5) / c, rtol=1e-9)


@each_way
def test_an_objective(held):
    for c, objective in held(lambda c, p: p[0] ** 2 + c * p[1] ** 2):
        result = calibrate(lambda p: jnp.exp(-p.sum()), np.ones(2), np.exp(-1), minimize=objective)
        assert_allclose(result.params, np.array([c, 1]) / (1 + c), rtol=1e-7)


@each_way
def test_the_schedule_of_an_optimizer(held):
    """The first step is frozen only for c = 1. Otherwise it solves the problem."""
    for c, rate in held(lambda c, _: (c - 1) / 6):
        result = fit(lambda p: p, 1.0, 2.0, noise=1, optimizer=optax.sgd(rate), max_steps=1)
        assert_allclose([result.params, result.standard_errors], [1, 0] if c == 1 else [2, 1])


def test_the_class_of_the_parameters():
    """In jax 0.10, the structures of two dataclasses with as many fields compare equal."""
    for name in ("slope", "level"):
        cls = jax.tree_util.register_dataclass(dataclasses.make_dataclass("Params", [name]))
        seen = set()

        def labels(params, seen=seen):
            seen.add(type(params))
            return "all"

        optimizer = optax.partition({"all": optax.sgd(0.5)}, labels)
        result = fit(jax.tree.leaves, cls(1.0), 2.0, optimizer=optimizer)
        assert seen == {cls} == {type(result.params)}


@each_way
def test_a_curved_boundary(held):
    for c, upper in held(lambda c, t: c + 0 * t):
        assert_allclose(curved.solve(-np.inf, upper, 4.0).survival(4.0), 1 - 2 * stats.norm.sf(c / 2), 1e-8)


@each_way
def test_a_smooth_boundary(held):
    for c, upper in held(lambda c, t: c + 0 * t):
        assert_allclose(piecewise.smooth(-np.inf, upper, 4.0).value, 1 - 2 * stats.norm.sf(c / 2), 1e-8)


@each_way
def test_a_spending_function(held):
    for c, spend in held(lambda c, t, total: total * t**c):
        bound = stats.norm.isf(0.025 / 2**c)
        assert_allclose(sequential.design(2, efficacy=spend).upper[0], bound, rtol=1e-9)
        assert_allclose(sequential.monitor(2, [0.5], efficacy=spend).upper[0], bound, rtol=1e-9)
        assert_allclose(sequential.repeated_p_value(2, 0, bound, efficacy=spend), 0.025, rtol=1e-8)
