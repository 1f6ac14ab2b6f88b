"""Breaks that `solve` finds in the trace of a function, against corridors and given breaks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax

import wedgejax
from tests.support.comparisons import assert_allclose
from wedgejax import piecewise
from wedgejax.curved import _breaks, solve
from wedgejax.curved._inputs import read

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
TABLE = np.array([0.5, -1, 2])
# Each is a function of the time and of a parameter, with its breaks before t = 1 when that is 0.3, and their
# derivatives in it.
WAYS = {
    "where": (lambda t, p: jnp.where(t > p, 1.0, 0), [0.3], [1]),
    "copysign": (lambda t, p: jnp.copysign(1.0, t - p), [0.3], [1]),
    "square": (lambda t, p: jnp.where((t - p) ** 2 < 1e-12, 1.0, 0), [0.3 - 1e-6, 0.3 + 1e-6], [1, 1]),
    "abs": (lambda t, p: jnp.where(abs(t - p) < 1e-7, 1.0, 0), [0.3 - 1e-7, 0.3, 0.3 + 1e-7], [1, 1, 1]),
    "interp": (lambda t, p: jnp.interp(t, p * np.array([0, 1, 2.0]), TABLE), [0.3, 0.6], [1, 2]),
    "searchsorted": (
        lambda t, p: jnp.asarray(TABLE)[jnp.searchsorted(p * np.array([1, 3.0]), t)],
        [0.3, 0.9],
        [1, 3],
    ),
    "cast": (lambda t, p: jnp.asarray(TABLE)[(t / (1.5 * p)).astype(int)], [0.45, 0.9], [1.5, 3]),
    "remainder": (lambda t, p: jnp.where(t % (2 * p) < 1e-5, 1.0, 0), [1e-5, 0.6, 0.60001], [0, 2, 2]),
    "clip": (lambda t, p: jnp.clip(t**2, p**2, 2 * p), [0.3, 0.6**0.5], [1, 0.6**-0.5]),
    "envelope": (lambda t, p: (t[:, None] * np.array([0, 1.0]) + jnp.stack([p, 0.0])).max(-1), [0.3], [1]),
    "cond": (
        jax.vmap(lambda t, p: lax.cond(t > p, jnp.floor, jnp.sin, 2 * t), (0, None)),
        [0.3, 0.5],
        [1, 0],
    ),
    "loop": (
        lambda t, p: lax.scan(lambda x, k: (x + jax.nn.relu(t - k * p), None), 0 * t, np.array([1, 2.0]))[0],
        [0.3, 0.6],
        [1, 2],
    ),
    "softplus": (lambda t, p: jax.nn.softplus(t - p), [], []),
}


def found_breaks(function, p):
    curves = {"lower": -1, "upper": 1, "drift": lambda t: function(t, p), "sigma": 1}
    problem = read(**curves, t=1.0, x0=0, weights=None, leak=0, sv=0, breaks=(), tolerance=None)
    return _breaks.find(problem, 8).times


@pytest.mark.newest
@pytest.mark.parametrize("name", WAYS)
def test_each_way_to_write_a_break_is_found_with_its_derivative(name):
    function, *expected = WAYS[name]
    times, slopes = map(
        np.array, jax.jit(lambda p: jax.jvp(functools.partial(found_breaks, function), [p], [1.0]))(0.3)
    )
    assert_allclose([times[times < 1], slopes[times < 1]], expected, rtol=1e-9, atol=1e-12)


def features(p, **options):
    """A step, a pulse and a ramp of the drift, a step of sigma, and a kink of the upper boundary."""
    step, pulse, pulse_end, ramp, ramp_end, louder, kink = p[:7]

    def drift(t):
        rising = jnp.clip((t - ramp) / (ramp_end - ramp), 0, 1)
        return (
            jnp.where(t > step, p[7], 0) + jnp.where((t > pulse) & (t < pulse_end), p[8], 0) + p[9] * rising
        )

    def sigma(t):
        return jnp.where(t < louder, 1, 1 + p[10] / 4)

    law = solve(
        -1, lambda t: 1 + p[11] / 4 * jnp.maximum(t - kink, 0), 1.5, drift=drift, sigma=sigma, **options
    )
    return law.exit_probability(side="upper")


unaided = jax.jit(jax.value_and_grad(features))
declared = jax.jit(jax.value_and_grad(lambda p: features(p, breaks=p[:7])))
onsets = st.one_of(st.sampled_from([0.25, 0.5]), st.floats(0.02, 1.2))
lengths = st.floats(-9, -0.5).map(lambda x: 10**x)


@settings(max_examples=25)
@given(
    st.lists(onsets, min_size=5, max_size=5),
    lengths,
    lengths,
    st.lists(st.floats(-3, 3), min_size=5, max_size=5),
)
@example([0.25] * 5, 0.1, 0.1, [2, -3, 1, 2, -2])
def test_jitted_plain_and_declared_agree(starts, pulse, ramp, sizes):
    p = np.array([*starts[:2], starts[1] + pulse, starts[2], starts[2] + ramp, *starts[3:], *sizes])
    value, slopes = unaided(p)
    assert_allclose([value, declared(p)[0]], features(p), rtol=0, atol=1e-7)
    assert_allclose(slopes, declared(p)[1], rtol=0, atol=1e-7)
    # Differences know nothing of breaks that move. They move all times forwards, by different amounts.
    direction = np.array([1, 2, 2.5, 3, 3.5, 4, 5, 1, 1, 1, 1, 1])
    nearby = [features(p + step * direction, tolerance=1e-11) for step in (0, 1e-7, 2e-7)]
    assert_allclose(slopes @ direction, np.dot([-3, 4, -1], nearby) / 2e-7, rtol=0, atol=5e-3)


def two_onsets(onsets, breaks=()):
    def drift(t):
        return jnp.where(t > onsets[0], 2.0, 0) + jnp.where((t > onsets[1]) & (t < 0.25), -4.0, 0)

    return solve(-1, 1, 2.0, drift=drift, breaks=breaks).exit_probability(side="lower")


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_onsets_that_coincide_or_nearly_do_have_their_own_derivatives(dtype, tolerance):
    def by_corridor(onset):
        times = jnp.stack([0.0, onset, 0.25, 2.0])
        return piecewise.exit_probability(times, -1, 1, drift=np.array([0, -2, 2.0]), side="lower")

    # Both drifts move the paths alike, so the joint derivative is shared in proportion to them.
    expected = np.array([-1.0, 2.0]) * jax.grad(by_corridor)(0.1)
    slopes = jax.jit(jax.grad(lambda x: two_onsets(x, breaks=np.array([0.1, 0.25], dtype))))
    for gap in (0, 1e-17, 1e-9):
        assert_allclose(slopes(np.array([0.1, 0.1 + gap], dtype)), expected, atol=tolerance)
    for gap in 10.0 ** np.arange(-16, -9):  # the manual gives this limit for a panel that is so short
        assert_allclose(slopes(np.array([0.1, 0.1 + gap], dtype)), expected, atol=max(tolerance, 1e-4))


def test_a_step_of_sigma_that_coincides_with_a_pillar_has_its_own_derivative():
    def both(onset):
        def sigma(t):
            return jnp.sqrt(jnp.where(t > 0.5, 2.0, 1) + jnp.where(t > onset, 3.0, 0))

        return jnp.stack(
            [solve(-1, 1, 0.8, sigma=sigma).survival(), wedgejax.survival(0, 1, 0, 1, 3.5 - 3 * onset)]
        )

    assert_allclose(*jax.jit(jax.jacrev(both))(0.5), atol=1e-6)


def test_a_click_agrees_with_a_corridor():
    def exits(height):
        law = solve(-1, 1, 2.0, drift=lambda t: jnp.where((t > 0.503) & (t < 0.504), height, 0))
        return law.exit_probability(side="upper")

    expected = piecewise.exit_probability([0, 0.503, 0.504, 2], -1, 1, drift=np.array([0, 300, 0]), side=1)
    assert_allclose(exits(300.0), expected, atol=1e-9)
    assert_allclose(jax.jit(exits)(300.0), expected, atol=1e-7)


@pytest.mark.newest
def test_a_gradient_without_jit_in_an_onset_that_is_a_python_number():
    def exits(onset):
        return solve(-1, 1, 2.0, drift=lambda t: jnp.where(t > onset, 1.5, 0)).exit_probability(side=1)

    def by_corridor(onset):
        return piecewise.exit_probability(
            jnp.stack([0.0, onset, 2.0]), -1, 1, drift=np.array([0, 1.5]), side=1
        )

    assert_allclose(jax.grad(exits)(0.4), jax.grad(by_corridor)(0.4), atol=1e-7)


def test_the_second_derivative_in_the_time_of_a_kink():
    def ours(kink):
        return solve(-1, lambda t: 1 - 0.8 * jnp.maximum(t - kink, 0), 1.0).survival()

    def by_corridor(kink):
        return piecewise.survival(jnp.stack([0.0, kink, 1.0]), -1, jnp.stack([1.0, 1.0, 0.2 + 0.8 * kink]))

    expected = (
        np.dot([-1, 16, -30, 16, -1], [by_corridor(0.4 + 0.003 * k) for k in range(-2, 3)]) / 12 / 0.003**2
    )
    assert_allclose(jax.jit(jax.grad(jax.grad(ours)))(0.4), expected, atol=1e-5)


def test_further_kinks_are_left_to_the_panels_but_further_jumps_are_refused():
    @jax.jit
    def survival(count, jump):
        def sigma(t):
            share = count * t % 1
            return jnp.sqrt(1 + jump * (share - 0.5) + 1e-4 * (abs(share - 0.5) - 0.25))

        return solve(-1, 1, 1.0, sigma=sigma).survival()

    assert_allclose([survival(30.0, 0.0), survival(16.0, 0.5)], wedgejax.survival(0, 1, 0, 1, 1), atol=1e-7)
    assert np.isnan(survival(40.0, 0.5))


@jax.custom_vjp
def sine_in_reverse(x):
    return jnp.sin(x)


sine_in_reverse.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))


def sine_on_the_host(x):
    return jax.pure_callback(np.sin, jax.eval_shape(jnp.sin, x), x, vmap_method="expand_dims")


@pytest.mark.newest
def test_a_function_needs_no_forward_derivative():
    def survival(sine, p):
        return solve(-1, 1, 2.0, drift=lambda t: jnp.where(t > sine(p), sine(p * t), 0)).survival()

    usual, in_reverse, on_the_host = (
        functools.partial(survival, sine) for sine in (jnp.sin, sine_in_reverse, sine_on_the_host)
    )
    expected = usual(0.7), (usual(0.7001) - usual(0.6999)) / 2e-4
    assert_allclose(jax.jit(jax.value_and_grad(in_reverse))(0.7), expected, atol=1e-7)
    assert_allclose([on_the_host(0.7), jax.jit(on_the_host)(0.7)], expected[0], atol=1e-7)
