"""What `wedgejax.curved` makes of bad input, of batches and of stored laws."""

import pickle
from math import inf, nan

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import wedgejax
from tests.support.comparisons import assert_allclose
from wedgejax.curved import solve

pytestmark = [pytest.mark.unoptimised, pytest.mark.xdist_group("tests/curved/test_solutions.py")]
LEVEL = {"lower": -1, "upper": 1, "t": 1.0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upper": lambda t: jnp.where(t < 0.5, 1, 1.2)}, "upper jumps near t = 0.5.*piecewise"),
        ({"lower": lambda t: jnp.where(t < 0.25, 0, 1e-4) - jnp.exp(-t)}, "lower jumps near t = 0.25"),
        ({"upper": lambda t: jnp.where(t < 0.5, inf, 1)}, "upper jumps near t = 0.5"),
        ({"upper": lambda t: jnp.sqrt(0.5 - t)}, "upper must be a number, not nan"),
        ({"drift": lambda t: jnp.log(t - 0.5)}, "drift must be finite"),
        ({"sigma": lambda t: 0.5 - t}, "sigma must be positive"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"x0": [0, 0.1], "weights": [2, -1]}, "weights must be finite and at least 0"),
        ({"x0": [0, 0.1], "weights": [0, 0]}, "weights must not all be 0"),
        ({"x0": [0, 0.1], "weights": [1]}, "weights must have one entry for each start"),
        ({"t": inf, "upper": inf}, "t must be finite.*two boundaries or a positive leak"),
        ({"t": inf, "drift": jnp.sin}, "t must be finite if drift is a function"),
        ({"tolerance": 0}, "tolerance must be between 0 and 1"),
        ({"tolerance": [1e-3, 1e-4]}, "tolerance must be one number"),
        ({"drift": lambda t: jnp.sign(jnp.sin(999 * t))}, "more jumps than there is room for"),
        ({"t": [1, 2]}, "t must be one number.*latest time"),
        ({"sigma": [1, 2]}, "sigma must be one number or a function of time.*vmap"),
        ({"upper": lambda t: jnp.ones((2, 3))}, "upper must return one number for each time"),
        ({"leak": nan}, "leak must be finite"),
        ({"panels": 513}, "panels must be at most 512"),
        ({"panels": 2, "breaks": [0.2, 0.4]}, "panels must be"),
        ({"breaks": np.linspace(0, 1, 400)}, "breaks has 398 times.*piecewise"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**LEVEL | changes)


def test_a_question_is_checked_too():
    law = solve(**LEVEL)
    with pytest.raises(ValueError, match=r"t must be at most 1\.0, the horizon"):
        law.survival([0.5, 1.1])
    with pytest.raises(ValueError, match="p must"):
        law.exit_quantile(2)
    with pytest.raises(ValueError, match="side must"):
        law.exit_density(1, side="top")


def test_breaks_outside_the_time_are_ignored():
    assert solve(**LEVEL, breaks=np.arange(-1, 900)).survival(1) == solve(**LEVEL).survival(1)


def test_a_steep_slope_after_all_paths_have_left_is_no_jump():
    law = solve(-0.1, lambda t: 0.2 + 0.1 * jnp.tanh((t - 9) / 1e-4), 10.0)
    assert_allclose(law.exit_probability(10, side="upper"), 0.5, atol=1e-10)


@pytest.mark.slow
def test_traced_bad_input_is_nan_in_its_own_element():
    def survival(jump, sigma, weight, upper, t):
        starts = {"x0": [0, 0], "weights": jnp.stack([1.0, weight])}
        return solve(-1, lambda s: upper + jnp.where(s < 0.5, 0, jump), 1, sigma=sigma, **starts).survival(t)

    good, bad = np.array([0, 1, 1, 1, 1.0]), np.array([0.01, 0, -0.1, nan, 1.1])
    found = jax.jit(jax.vmap(survival))(*np.where(np.eye(6, 5, -1), bad, good).T)
    assert_allclose(found, [wedgejax.survival(0, 1, 0, 1, 1), *[nan] * 5], atol=1e-9, equal_nan=True)


@pytest.mark.slow
def test_too_few_panels_are_refused_unless_the_tolerance_allows_them():
    def law(depth, **options):
        return solve(-1, lambda t: 1 - depth * jnp.exp(-(((t - 0.4) / 0.1) ** 2)), 1, panels=5, **options)

    with pytest.raises(ValueError, match=r"estimated error is .* with 5 panels.*tolerance"):
        law(0.8)
    assert np.isnan(jax.jit(law)(0.8).survival())
    rough = law(0.8, tolerance=0.01)
    assert 1e-6 < rough.error < 0.1
    truth = solve(-1, lambda t: 1 - 0.8 * jnp.exp(-(((t - 0.4) / 0.1) ** 2)), 1).survival()
    assert abs(rough.survival() - truth) < rough.error


@pytest.mark.slow
def test_a_function_that_jax_cannot_trace_takes_its_breaks():
    law = solve(-1, 1, 2.0, drift=lambda t: np.where(np.asarray(t) > 0.4, 1.5, 0), breaks=[0.4])
    expected = wedgejax.piecewise.survival([0, 0.4, 2], -1, 1, drift=np.array([0, 1.5]))
    assert_allclose(law.survival(), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e8, 1e17, 1e30])
def test_a_far_boundary_is_as_good_as_absent(far):
    def survival(x):
        return solve(-x[0], lambda t: x[1] * (1 + t), 1.0).survival()

    found = survival_and_slopes(survival, np.array([1, far], np.float32))
    assert_allclose(found, [special.erf(0.5**0.5), (2 / np.pi / np.e) ** 0.5, 0], atol=1e-5)


def survival_and_slopes(survival, x):
    return np.append(*jax.value_and_grad(survival)(x))


@pytest.mark.slow
@pytest.mark.newest
def test_a_batch_broadcasts_and_can_be_indexed_and_pickled():
    drifts, t = np.array([[-1, 0, 1], [2, 3, 4.0]]), np.array([0.3, 0.6, 1])
    laws = jax.jit(jax.vmap(jax.vmap(lambda v: solve(**LEVEL, drift=v))))(drifts)
    expected = np.asarray(wedgejax.survival(0, 1, 0, 1, t, drift=drifts))
    assert laws.shape == laws.error.shape == laws.sample_exit(jax.random.key(0)).time.shape == (2, 3)
    assert_allclose(laws.survival(t), expected, atol=1e-9)
    assert_allclose(laws[1][np.array([2, 0])].survival(t[::-2]), expected[1, ::-2], atol=1e-9)
    assert_allclose(jax.vmap(lambda law, s: law.survival(s))(laws[0], t), expected[0], atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(laws[1])).survival(t), expected[1], atol=1e-9)
    picked = jax.jit(lambda index: laws[0][index].survival(t))(np.array([0, 1, 3]))
    assert_allclose(picked, [*expected[0, :2], nan], atol=1e-9, equal_nan=True)
    with pytest.raises(IndexError):
        laws[np.array([0, 2])]

    # Laws that are repeated are shared, in a pytree and in a pickle.
    index = np.arange(5000) % 3
    repeated = laws[0][index]
    assert sum(x.nbytes for x in jax.tree.leaves(repeated)) < 2 * sum(x.nbytes for x in jax.tree.leaves(laws))
    for same in (jax.jit(lambda law: law)(repeated), pickle.loads(pickle.dumps(repeated))):
        assert_allclose(same.survival(t[index]), expected[0, index], atol=1e-9)
    assert_allclose(
        jax.vmap(lambda law: law[index[:9]])(laws).survival(t[index[:9]]), expected[:, index[:9]], atol=1e-9
    )


@pytest.mark.slow
def test_a_law_keeps_its_precision_whatever_is_asked():
    law = solve(-1, lambda t: np.float32(1) + 0 * t, 1.0)
    assert law.survival(np.float64(1)).dtype == law.error.dtype == np.float32
    assert_allclose(law.survival(np.float64(1)), wedgejax.survival(0, 1, 0, 1, 1), atol=1e-6)


@pytest.mark.slow
def test_memory_is_bounded_for_many_laws_and_for_many_questions():
    def working_bytes(function, *shapes):
        program = jax.jit(function).lower(*(jax.ShapeDtypeStruct(x, float) for x in shapes)).compile()
        return program.memory_analysis().temp_size_in_bytes

    def survival(p):
        return solve(-1, lambda t: p[0] * jnp.exp(-t), 2.0, drift=p[1], leak=p[2]).survival(1.0)

    assert working_bytes(jax.vmap(jax.grad(survival)), (10_000, 3)) < 2e9
    law = solve(**LEVEL)
    for question, count in (law.mean_exit_time, 1), (law.discounted_exit, 2), (law.position_probability, 3):
        assert working_bytes(question, *[(10**6,)] * count) < 1e9


@pytest.mark.slow
def test_many_questions_are_answered_in_blocks_with_their_derivatives():
    def both(x0):
        t, rate = np.linspace(0.1, 1, 2501)[:, None], np.array([0.5, 2])
        ours = solve(**LEVEL, x0=x0).discounted_exit(t, rate)
        return jnp.stack([ours, wedgejax.discounted_exit(0, 1, 0, 1, t, rate, x0=x0)])

    for ours, theirs in jax.jvp(both, [0.2], [1.0]):
        assert_allclose(ours, theirs, atol=1e-7)
