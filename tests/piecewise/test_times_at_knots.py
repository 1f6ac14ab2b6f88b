"""Times at and beside a knot. A knot that is not needed may change no value and no derivative."""

import functools
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wedgejax
from tests.support import corridors, oracle
from tests.support.comparisons import assert_allclose
from tests.support.looks import exits
from wedgejax import piecewise
from wedgejax.piecewise._methods.grid import Grid

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
QUESTIONS = {
    "survival": lambda module, *where, p, **keywords: module.survival(*where, **keywords),
    "exit": lambda module, *where, p, **keywords: module.exit_probability(*where, side="upper", **keywords),
    "density": lambda module, *where, p, **keywords: module.log_exit_density(
        *where, side="upper", **keywords
    ),
    "position": lambda module, *where, p, **keywords: module.log_position_density(*where, p, **keywords),
    "range": lambda module, *where, p, **keywords: module.position_probability(
        *where, p, p + 0.5, **keywords
    ),
    "mean": lambda module, *where, p, **keywords: module.mean_exit_time(*where, **keywords),
    "window": lambda module, *where, p, **keywords: module.exit_probability(
        *where[:-1], 1.0, after=where[-1], side="upper", **keywords
    ),
}
# (a1, b1, a2, b2, drift). The sine modes serve the first two, and the panels the others.
WEDGES = [(0, 1, 0, 1, 0), (-0.25, 1.25, 0.5, 0.75, 0.5), (0, inf, 0.5, 0.75, -0.5), (1, 9, -0.25, 1, 0.25)]
TOLERANCES = {np.float64: (1e-10, 1e-7), np.float32: (3e-5, 1e-3)}


def distances(dtype):
    """From none, by single roundings, up to a tenth."""
    rounding = float(np.spacing(dtype(0.3)))
    return [*(rounding * np.array([0, 1, 3, 6, 20])), *np.geomspace(100 * rounding, 0.1, 9)]


def cases(dtype):
    """The two inner knots and the time asked, with some two of them close, or one close to an end."""
    for d in distances(dtype):
        yield from [(0.3, 0.7, 0.3 + d), (0.3, 0.7, 0.3 - d), (0.3, 0.3 + d, 0.6), (d, 0.7, 0.5)]
        yield from [(0.3, 0.3 + d, 0.3), (0.3, 1 - d, 0.99)]


def as_corridor(question, a1, b1, a2, b2, drift, first, second, t, p, x0, sigma):
    times, has_lower = jnp.stack([0 * t, first, second, 1 + 0 * t]), b1 < inf
    lower = jnp.where(has_lower, -a1 * times - jnp.where(has_lower, b1, 0), -inf)
    return question(piecewise, times, lower, a2 * times + b2, t, p=p, x0=x0, drift=drift, sigma=sigma)


def as_wedge(question, a1, b1, a2, b2, drift, first, second, t, p, x0, sigma):
    return question(wedgejax, a1, b1, a2, b2, t, p=p, x0=x0, drift=drift, sigma=sigma)


def value_and_slopes(function, points):
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: function(*x))))(points)
    return np.column_stack([value, slopes])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", [pytest.param(x, marks=pytest.mark.xdist_group(x)) for x in QUESTIONS])
def test_a_wedge_with_needless_knots_is_that_wedge(name, dtype):
    points = np.array([(*wedge, *case, 0, 0, 1) for wedge in WEDGES for case in cases(dtype)], dtype)
    expected = value_and_slopes(functools.partial(as_wedge, QUESTIONS[name]), points.astype(float))
    found = value_and_slopes(functools.partial(as_corridor, QUESTIONS[name]), points)
    for_values, for_slopes = TOLERANCES[dtype]
    assert_allclose(found[:, 0], expected[:, 0], for_values, for_values)
    in_times = np.isin(np.arange(found.shape[1]), [6, 7, 8])
    errors = abs(found - expected) / (1 + abs(expected))
    assert errors[:, ~in_times].max() < for_slopes
    # A derivative in a length h has the rounding error of its terms, which are of size 1/√h.
    apart = np.tile(
        np.repeat(distances(dtype), len(points) // len(WEDGES) // len(distances(dtype))), len(WEDGES)
    )
    is_close = (apart > 0) & (apart <= 20 * np.spacing(dtype(0.3)))
    assert errors[~is_close].max() < for_slopes
    assert errors[is_close].max() < 4 * for_slopes


@pytest.mark.parametrize(
    ("name", "dtype"), [("survival", np.float64), ("range", np.float64), ("density", np.float32)]
)
def test_what_the_grid_answers_is_that_wedge_too(name, dtype):
    points = np.array([(*wedge, *case, 0, 0, 1) for wedge in WEDGES for case in cases(dtype)], dtype)
    expected = value_and_slopes(functools.partial(as_wedge, QUESTIONS[name]), points.astype(float))
    with corridors.only(Grid()):
        found = value_and_slopes(functools.partial(as_corridor, QUESTIONS[name]), points)
    errors = (abs(found - expected) / (1 + abs(expected)))[~np.isnan(found[:, 0])]
    assert len(errors) > len(points) / 4
    assert errors[:, 0].max() < TOLERANCES[dtype][0]
    assert errors.max() < TOLERANCES[dtype][1]


KINKED = np.array([0, 0.3, 0.7, 1]), np.array([-1, -1.2, -0.8, -1.1]), np.array([1, 1.3, 0.9, 1.2])


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
@jax.value_and_grad
def kinked_density(x, extra, has_lower):
    """With a needless knot so long after the first kink. x holds the times, both boundaries and t."""
    share = jnp.array([0, 0, extra / 0.4, 0, 0])
    times, lower, upper = (y[np.array([0, 1, 1, 2, 3])] + share * (y[2] - y[1]) for y in x[:12].reshape(3, 4))
    return piecewise.log_exit_density(
        times, jnp.where(has_lower, lower, -inf), upper, x[12], side=1, drift=0.3
    )


@pytest.mark.parametrize("has_lower", [True, False])
def test_a_needless_knot_changes_nothing_in_a_kinked_corridor(has_lower):
    point, extra = np.concatenate([*KINKED, [0.9]]), np.array([0, *distances(np.float64)[3:]])
    values, slopes = kinked_density(np.tile(point, (12, 1)), extra, has_lower)
    expected = corridors.brute_force(
        KINKED[0], np.where(has_lower, KINKED[1], -inf), KINKED[2], np.full(3, 0.3), 0.9, 0
    )
    assert_allclose(values, np.log(expected.upper_density), rtol=1e-10)
    moved = [
        kinked_density(point + k * 1e-4 * np.eye(13)[1:], np.full(12, 0.2), has_lower)[0]
        for k in (-2, -1, 1, 2)
    ]
    differences = np.array([1, -8, 8, -1]) @ np.array(moved) / 12e-4
    assert_allclose(slopes[:, 1:], np.tile(differences, (12, 1)), rtol=1e-7, atol=1e-7)


def test_a_plain_call_a_rounding_past_a_knot():
    value, slope = jax.value_and_grad(
        lambda t: piecewise.log_exit_density([0, 0.3, 1], -1, 1, t, side="upper")
    )(0.1 + 0.2)
    _, log, of_log = oracle.solve(oracle.upper_density, (0, 1, 0, 1, 0.3))
    assert_allclose([value, slope], [log, of_log[4]], atol=5e-6)
    times = [0, 0.3, 0.7, 1]
    slopes = [
        jax.grad(lambda t: piecewise.position_probability(times, -1, 1, t, 0, 0.5))(t)
        for t in (0.1 + 0.2, 0.3 + 1e-9)
    ]
    chance, _, of_log = oracle.solve(oracle.position_probability, (0, 1, 0, 1, 0.3, 0, 0.5))
    assert_allclose(slopes, chance * of_log[4], atol=1e-6)


@pytest.mark.parametrize(("before", "after"), [(1, 1), (1.2, 0.8), (0.8, 1.2)])
def test_the_two_times_of_a_jump_have_the_derivatives_of_a_ramp(before, after):
    def survival(first, second):
        upper = jnp.array([1, before, after, 1.1])
        return piecewise.survival(jnp.array([0, first, second, 1]), -1, upper, drift=[0.2, 1, -0.3])

    step = 1e-7
    ramps = (survival(0.3, 0.3) - survival(0.3 - step, 0.3), survival(0.3, 0.3 + step) - survival(0.3, 0.3))
    for second in (0.3, 0.1 + 0.2):
        assert_allclose(jax.grad(survival, (0, 1))(0.3, second), np.array(ramps) / step, atol=1e-3)


def test_looks_that_differ_by_a_rounding_are_one():
    def by_brute_force(times):
        z = 1 / np.sqrt(times)
        return exits(np.array(times), -z, z, 0).sum()

    assert_allclose(
        piecewise.survival([0, 0.3, 0.1 + 0.2, 1], -1, 1, monitoring="discrete"),
        1 - by_brute_force([0.3, 1]),
        atol=1e-6,
    )
    looks = jnp.linspace(0, 1, 11, dtype=np.float32)
    assert looks[9] > np.float32(0.9)
    assert_allclose(
        piecewise.exit_probability(looks, -1, 1, 0.9, monitoring="discrete"),
        by_brute_force(np.arange(1, 10) / 10),
        atol=2e-6,
    )
    times = piecewise.sample_exit(jax.random.key(0), looks, -1, 1, 0.9, shape=300, monitoring="discrete").time
    assert (times == looks[9]).any()


def test_bounds_that_meet_at_the_look_at_time_0_are_warned_of():
    times = np.linspace(0, 1, 4)
    with pytest.warns(UserWarning, match="lower and upper at the look at time 0"):
        assert piecewise.survival(times, -2 * np.sqrt(times), 2 * np.sqrt(times), monitoring="discrete") == 0
