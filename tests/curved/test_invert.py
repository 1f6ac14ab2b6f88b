"""Boundaries from wanted exits, against closed forms and by sending them back through `solve`."""

import functools
import pickle
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import wedgejax
from tests.support import curved_families
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax.curved import invert, solve

pytestmark = pytest.mark.unoptimised
TIMES = np.array([0.05, 0.2, 0.5, 1.0])
SHARES = np.append(np.geomspace(1e-12, 0.01, 60), np.linspace(0.01, 1, 200))


def line_met(intercept, slope, t):
    """Bachelier and Lévy's chance that a standard path has met a line."""
    root = jnp.sqrt(t)
    return norm.sf((intercept + slope * t) / root) + jnp.exp(-2 * slope * intercept) * norm.sf(
        (intercept - slope * t) / root
    )


def by_hazard(total):
    return lambda t: -jnp.expm1(-total(t))


def by_pillars(pillars, hazards):
    pillars, hazards = jnp.asarray(pillars), jnp.asarray(hazards)
    totals = jnp.pad(jnp.cumsum(jnp.diff(pillars) * hazards), (1, 0))
    return by_hazard(lambda t: jnp.interp(t, pillars, totals))


def largest_miss(targets, found, t, **process):
    law = solve(found.lower, found.upper, t, **process)
    times = (t * SHARES).astype(found.error.dtype)
    misses = [abs(law.exit_probability(times, side=i) - f(times)).max() for i, f in enumerate(targets) if f]
    return max(misses), law.error


@settings(max_examples=15)
@given(st.floats(0.3, 2), st.floats(-0.3, 1), st.floats(-1, 1), st.floats(-5, 5), st.floats(0.5, 2))
def test_a_line_comes_back(intercept, slope, drift, x0, sigma):
    target = functools.partial(line_met, intercept, slope)
    found = invert(None, target, 1.0, x0=x0, drift=drift, sigma=sigma)
    times = TIMES[target(TIMES) > 1e-9]
    assert_allclose(found.upper(times), x0 + drift * times + sigma * (intercept + slope * times), atol=1e-7)
    assert found.error <= 1e-9
    assert_array_equal(found.lower(TIMES), np.full(4, -inf))


def test_boundaries_may_begin_at_the_start():
    """Two images at 0, one of them flat, vanish on ±√(t·log(100/t))."""

    def root(t):
        return jnp.sqrt(t * jnp.log(100 / t))

    def each(t):
        return norm.sf(root(t) / jnp.sqrt(t)) + root(t) / np.sqrt(200 * np.pi)

    found, times = invert(each, each, 1.0, x0=3), np.geomspace(1e-12, 1, 13)
    assert_allclose([3 - found.lower(times), found.upper(times) - 3], [root(times)] * 2, rtol=1e-6)
    assert found.upper(0) == 3


HARD = {
    "a constant hazard": (by_hazard(lambda t: 0.03 * t), None, 10, {}),
    "one that has lost its early digits": (lambda t: 1 - jnp.exp(-0.03 * t), None, 10, {}),
    "an infinite hazard at first": (None, by_hazard(lambda t: t**0.6), 1, {}),
    "sides that start far apart": (lambda t: 0.2 * t, lambda t: 2 * norm.sf(2.24 / jnp.sqrt(t)), 1, {}),
    "a side that waits": (lambda t: 0.1 * t, lambda t: 0.1 * jnp.maximum(t - 0.3, 0), 1, {}),
    "a side without exits": (lambda t: 0.0, lambda t: 0.1 * t, 1, {}),
    "a boundary that runs away": (None, functools.partial(line_met, 0.2, 6), 10, {}),
    "all but 1e-6": (lambda t: 0.3 * (1 - 1e-6) * t, lambda t: 0.7 * (1 - 1e-6) * t**2, 1, {}),
    "all but 1e-6 through one side": (None, lambda t: (1 - 1e-6) * t, 1, {}),
    "all of them": (None, by_hazard(lambda t: 100 * t), 1, {}),
    "tenfold jumps": (
        lambda t: by_pillars(np.arange(5, dtype=t.dtype), np.array([0.2, 2] * 2, t.dtype))(t),
        None,
        4,
        {},
    ),
    "a long leak": (None, by_hazard(lambda t: 0.03 * t), 20, {"leak": 5}),
    "a negative leak": (by_hazard(lambda t: 0.1 * t), lambda t: 0.01 * t, 3, {"leak": -2, "drift": 1}),
    "a distant start": (by_hazard(lambda t: 0.03 * t), None, 10, {"x0": 100, "sigma": 20}),
    "rates that change": (
        None,
        by_hazard(lambda t: 0.2 * t),
        2,
        {"sigma": lambda t: jnp.where(t > 1, 3, 0.5), "drift": lambda t: jnp.sin(5 * t)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_solve_meets_the_targets_within_the_error(name, dtype, tolerance):
    *targets, t, process = HARD[name]
    found = invert(*targets, dtype(t), **process)
    miss, of_law = largest_miss(targets, found, dtype(t), **process)
    assert found.error.dtype == dtype
    assert miss <= found.error + of_law
    assert found.error <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_any_boundaries_come_back_from_their_own_exits(dtype, tolerance):
    for name, p in curved_families.draw(np.random.default_rng(1)).items():
        process = curved_families.problem(curved_families.in_type(p, dtype))
        law = solve(**process)
        truths = process.pop("lower"), process.pop("upper")
        targets = [functools.partial(law.exit_probability, side=side) for side in (0, 1)]
        found = invert(*targets, **process, tolerance=tolerance)
        miss, of_law = largest_miss(targets, found, **process, tolerance=tolerance)
        assert miss <= found.error + of_law <= 10 * tolerance, name
        # The place of a boundary is determined only where paths leave through it.
        times = law.exit_quantile(np.array([0.2, 0.5, 0.8], dtype), side="upper", conditional=True)
        if law.exit_probability(side="upper") > 0.01:
            assert_allclose(
                found.upper(times), truths[1](times), 100 * tolerance, 100 * tolerance, err_msg=name
            )


def test_a_function_from_scipy_is_a_target():
    found = invert(None, lambda t: 2 * stats.norm.sf(1.5 / np.sqrt(t)), 1.0)
    assert_allclose(found.upper(TIMES), 1.5, atol=1e-7)


def leaky_line(p):
    """On the clock of its variance a leaky path is a standard one. The result is found and true."""
    intercept, slope, leak, x0, drift, sigma = p
    times = TIMES[1:].astype(p.dtype)

    def clock(t):
        return jnp.expm1(2 * leak * t) / (2 * leak)

    found = invert(
        lambda t: line_met(intercept, slope, clock(t)), None, 1.0, x0=x0, drift=drift, sigma=sigma, leak=leak
    )
    true = (x0 - drift / leak - sigma * (intercept + slope * clock(times))) * jnp.exp(
        -leak * times
    ) + drift / leak
    return found.lower(times).sum(), true.sum()


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_first_and_second_derivatives_are_those_of_the_closed_form(dtype, tolerance):
    p = np.array([0.8, 0.3, 0.6, 0.2, -0.4, 1.3], dtype)

    def slopes(p):
        both = jnp.stack(jax.jacrev(leaky_line)(p))
        return both, both

    curvatures, gradients = jax.jit(jax.jacfwd(slopes, has_aux=True))(p)
    assert_allclose(*gradients, atol=tolerance)
    assert_allclose(*curvatures, atol=10 * tolerance)


@pytest.mark.slow
def test_a_batch_of_wedges_comes_back_with_its_forward_derivatives():
    def ends(p):
        targets = [functools.partial(wedgejax.exit_probability, *p, side=side) for side in (0, 1)]
        found = invert(*targets, 1.0)
        return found, jnp.stack([found.lower(0.7), found.upper(0.7)])

    lines = np.array([[0.2, 0.9, -0.3, 1.2], [-0.4, 0.6, -0.4, 0.5], [0.2, -1, 0.2, 1]])
    (found, _), (_, slopes) = jax.jit(jax.vmap(lambda p: jax.jvp(ends, [p], [jnp.arange(4.0)])))(lines)
    assert_allclose(
        found.upper(TIMES[1:, None])[:, :2], lines[:2, 3] + lines[:2, 2] * TIMES[1:, None], atol=1e-6
    )
    assert_allclose(slopes[:2], [[-1, 4.4]] * 2, atol=1e-5)
    assert np.isnan(
        [found.error[2], found.lower(0.5)[2], found.upper(0.5)[2]]
    ).all()  # its paths start outside


@pytest.mark.slow
def test_the_times_of_jumps_have_their_derivatives_even_if_they_coincide():
    def position(times):
        target = by_hazard(lambda t: 0.1 * t + 0.2 * jnp.maximum(t - times[0], 0))
        return invert(target, None, 2.0, sigma=lambda t: jnp.where(t > times[1], 1.5, 1)).lower(1.6)

    slopes, apart = jax.jit(jax.grad(position)), np.array([0.7, 1.1])
    assert_allclose(
        slopes(apart),
        [(position(apart + h) - position(apart - h)) / 2e-4 for h in 1e-4 * np.eye(2)],
        atol=1e-5,
    )
    together = np.ones(2)
    expected = [(position(together + h) - position(together - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(slopes(together), expected, atol=2e-3)  # the differences are no better at this cusp


@pytest.mark.slow
def test_calibrate_chooses_a_targets_parameter():
    def model(p):
        return jnp.exp(-invert(None, lambda t: 2 * norm.sf(p / jnp.sqrt(t)), 1.0, sigma=2).upper(0.8))

    assert_allclose(wedgejax.calibrate(model, 1.0, np.exp(-1.4), tolerance=1e-7).params, 0.7, rtol=1e-6)


BAD = {
    "upper falls near t = 0.499": lambda t: 0.3 * jnp.sin(np.pi * t),
    "upper jumps near t = 0.4": lambda t: 0.1 * t + 0.1 * (t > 0.4).astype(t.dtype),
    "upper must be a number, not nan .its value at t = 0.6": lambda t: jnp.where(t > 0.6, jnp.nan, 0.1 * t),
    "upper must start from 0.* is 0.2 at t": lambda t: 0.2 + 0.1 * t,
    "upper stays level from t = 0.3": lambda t: 0.5 * jnp.minimum(t, 0.3),
    "upper looks like a survival curve": lambda t: jnp.exp(-t),
    "upper must be a probability, but is 1.* at t = 0.5": lambda t: 2 * t,
    "lower and upper add up to more than 1 from t = 0.9": lambda t: t,
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_target_is_named_with_the_time(message):
    with pytest.raises(ValueError, match=message):
        invert(lambda t: 0.1 * t, BAD[message], 1.0)


@pytest.mark.slow
def test_a_bad_target_that_is_traced_gives_nan_in_its_own_element():
    def position(index):
        target = lambda t: jnp.stack([f(t) for f in (lambda t: 0.2 * t, *BAD.values())])[index]  # noqa: E731
        return invert(lambda t: 0.1 * t, target, 1.0).upper(0.2)

    found = jax.jit(jax.vmap(position))(np.arange(len(BAD) + 1))
    assert_array_equal(np.isnan(found), [False] + [True] * len(BAD))


def test_other_mistakes_are_named():
    target = functools.partial(line_met, 1, 0)
    with pytest.raises(ValueError, match="lower and upper are both None"):
        invert(None, None, 1.0)
    with pytest.raises(TypeError, match="lower must be a function"):
        invert(0.05, target, 1.0)
    with pytest.raises(ValueError, match="t must be finite"):
        invert(None, target, inf)
    with pytest.raises(ValueError, match=r"t must be at most 1\.0, the horizon"):
        invert(None, target, 1.0).upper(1.5)


def test_a_pickle_names_no_private_module():
    stored = pickle.dumps(invert(None, functools.partial(line_met, 1, 0), 1.0))
    assert b"wedgejax.curved._" not in stored
    assert_allclose(pickle.loads(stored).upper(TIMES), 1, atol=1e-7)
