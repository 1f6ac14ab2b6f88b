"""Curved boundaries, leaks and changing drifts, against closed forms, wedges, corridors and identities."""

import functools
from math import inf

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import wedgejax
from tests.support import curved_families, curves
from tests.support.comparisons import assert_allclose
from wedgejax import piecewise
from wedgejax.curved import solve

pytestmark = pytest.mark.unoptimised
TIMES = np.array([-1, 0, 1e-9, 0.05, 0.3, 1.0, 2.0])
QUESTIONS = {
    "survival": lambda ask: ask(TIMES),
    "exit_density": lambda ask: ask(TIMES[:, None], side=np.array([0, 1])),
    "log_exit_density": lambda ask: ask(np.array([1e-4, 0.01, *TIMES[3:]])[:, None], side=np.array([0, 1])),
    "exit_probability": lambda ask: ask(TIMES, side="upper", after=TIMES / 2 - 0.5 * (TIMES < 0)),
    "position_density": lambda ask: ask(TIMES[3:, None], np.array([-3, -0.75, -0.3, 0.1, 1.2, 1.2749])),
    "position_probability": lambda ask: ask(TIMES[:, None], np.array([-inf, -0.5, 0.2]), 0.9),
    "exit_quantile": lambda ask: ask(np.array([0, 1e-4, 0.05, 0.12]), side="lower"),
    "mean_exit_time": lambda ask: jnp.append(ask(TIMES), ask(TIMES[4:], side="upper")),
    "discounted_exit": lambda ask: ask(TIMES[:, None], np.array([-1, 0, 0.3, 30])),
}
LINES = np.array([0.25, 0.75, 0.5, 1.25, 0.1, 0.4, 0.9])  # a1, b1, a2, b2, x0, drift and sigma


def between_lines(p, t=2.0):
    path = {"x0": p[4], "drift": p[5], "sigma": p[6], "tolerance": 1e-9 if p.dtype == float else None}
    return solve(lambda s: -p[0] * s - p[1], lambda s: p[2] * s + p[3], t, **path)


def of_wedge(name, p):
    return functools.partial(getattr(wedgejax, name), *p[:4], x0=p[4], drift=p[5], sigma=p[6])


def mirrored(upper, t, **others):
    return solve(lambda s: -upper(s), upper, t, **others)


@pytest.mark.parametrize("name", QUESTIONS)
def test_between_lines_each_answer_is_the_wedges(name):
    found = QUESTIONS[name](getattr(between_lines(LINES), name))
    assert_allclose(found, QUESTIONS[name](of_wedge(name, LINES)), rtol=1e-9, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 2e-3)])
def test_between_lines_each_gradient_is_the_wedges(name, dtype, tolerance):
    def total(ask):
        answers = QUESTIONS[name](ask)
        return (answers.ravel() * np.linspace(1, 2, answers.size, dtype=answers.dtype)).sum()

    found = jax.jit(jax.value_and_grad(lambda p: total(getattr(between_lines(p), name))))(LINES.astype(dtype))
    expected = np.append(*jax.value_and_grad(lambda p: total(of_wedge(name, p)))(LINES))
    assert found[0].dtype == dtype
    assert_allclose(np.append(*found), expected, rtol=tolerance, atol=tolerance)


def by_change_of_time(p):
    """With a leak, X·exp(leak·t) is Brownian on another clock. These bounds are lines for it."""
    leak, slope, b1, b2, x0, t = p

    def clock(s):
        return jnp.expm1(2 * leak * s) / (2 * leak)

    def bound(b):
        return lambda s: (b + slope * clock(s)) * jnp.exp(-leak * s)

    law = solve(lambda s: -bound(b1)(s), bound(b2), t, x0=x0, leak=leak, tolerance=1e-11)
    lines, stretch = (slope, b1, slope, b2, clock(t)), jnp.exp(leak * t)
    ours = law.survival(t) + law.exit_density(t, side="upper") + law.position_probability(t, 0.1, inf)
    density = stretch**2 * wedgejax.exit_density(*lines, side="upper", x0=x0)
    above = wedgejax.position_probability(*lines, 0.1 * stretch, inf, x0=x0)
    return ours, wedgejax.survival(*lines, x0=x0) + density + above


@pytest.mark.slow
@pytest.mark.newest
def test_a_leak_has_the_first_and_second_derivatives_of_its_wedge():
    slopes = jax.jit(jax.jacrev(lambda p: jnp.stack(by_change_of_time(p))))
    ours = jax.jit(jax.hessian(lambda p: by_change_of_time(p)[0]))
    for point in np.array([[0.8, 0.2, 1, 1.5, 0.2, 1.2], [-1, -0.5, 1, 1, 0, 1]]):
        assert_allclose(*slopes(point), atol=1e-8)
        differences = [slopes(point + h)[1] - slopes(point - h)[1] for h in 1e-5 * np.eye(6)]
        assert_allclose(ours(point), np.array(differences) / 2e-5, atol=2e-6)


@pytest.mark.slow
def test_the_derivative_in_a_leak_of_0_and_with_absent_sides():
    """A leak keeps the paths above 0 with the probability 2Φ(x0/√clock) - 1."""

    def ours(p):
        return solve(0, p[0], 1.0, x0=p[1], leak=p[2]).survival(1.0)

    for dtype, tolerance in ("float64", 1e-8), ("float32", 1e-5):
        slope = 2 * stats.norm.pdf(1)
        assert_allclose(jax.grad(ours)(np.array([inf, 1, 0], dtype)), [0, slope, -slope / 2], atol=tolerance)


def test_daniels_boundary():
    def upper(t):
        return 0.5 - t * jnp.log((1 + jnp.sqrt(1 + 8 * jnp.exp(-1 / t))) / 4)

    t = np.array([0.01, 0.2, 1])
    images = [stats.norm.cdf(upper(t), mean, t**0.5) for mean in (0, 1, 2)]
    assert_allclose(solve(-inf, upper, 1.0).survival(t), np.dot([1, -0.5, -0.5], images), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("leak", "level"), [(1, 1.5), (20, 0.4)])
def test_a_long_leak_has_siegerts_mean_time(leak, level):
    mean = np.sqrt(np.pi) / leak * integrate.quad(lambda x: special.erfcx(-x), 0, level * leak**0.5)[0]
    assert_allclose(solve(-inf, level, 30 * mean, leak=leak).mean_exit_time(30 * mean), mean, rtol=1e-8)


@pytest.mark.slow
def test_a_leak_has_its_laplace_transform():
    """Between ±1 it is a ratio of Kummer's functions."""
    for leak in (3.0, -2.0):
        expected = float(mpmath.hyp1f1(0.35 / leak, 0.5, leak * 0.09) / mpmath.hyp1f1(0.35 / leak, 0.5, leak))
        assert_allclose(solve(-1, 1, 60.0, x0=0.3, leak=leak).discounted_exit(60.0, 0.7), expected, atol=1e-9)


@pytest.mark.slow
def test_curves_over_many_decades_agree_with_the_forward_equation():
    random = np.random.default_rng(0)
    cases = [case for case in (curves.random_curves(random) for _ in range(16)) if not case[-1]]
    assert len(cases) > 5
    for lower, upper, start, t, _ in cases:
        ours, theirs = ([functools.partial(f, xp=xp) for f in (lower, upper)] for xp in (jnp, np))
        assert_allclose(solve(*ours, t).survival(t), curves.survival(*theirs, start, t), atol=1e-8)


def test_a_narrow_spike_is_found():
    def upper(t, xp=np):
        return 1.5 - 1.2 * xp.exp(-(((t - 0.43) / 0.01) ** 2))

    by_forward_equation = curves.survival(lambda t: -upper(t), upper, 0.02, 1.0)
    assert_allclose(
        mirrored(functools.partial(upper, xp=jnp), 1.0).survival(), by_forward_equation, atol=5e-7
    )


@pytest.mark.slow
def test_breaks_agree_with_a_corridor_also_in_their_derivatives():
    def both(p):
        knots = jnp.hstack([0.0, p[:2], 1.0])
        upper, drift, sigma = p[2:6], p[6:9], p[9:]

        def steps(values):
            return lambda t: values[(t[:, None] > knots[1:-1]).sum(1)]

        curve = functools.partial(jnp.interp, xp=knots, fp=upper)
        law = solve(-1, curve, 1.0, drift=steps(drift), sigma=steps(sigma), breaks=knots[1:-1])
        theirs = piecewise.exit_probability(knots, -1, upper, 0.9, drift=drift, segment_sigma=sigma, side=1)
        return jnp.stack([law.exit_probability(0.9, side=1), theirs])

    point = np.array([0.25, 0.5, 1, 1.5, 0.75, 1, 1, -2, 0.5, 0.5, 1.5, 1])
    assert_allclose(*both(point), atol=1e-10)
    assert_allclose(*jax.jit(jax.jacrev(both))(point), atol=1e-6)


@pytest.mark.slow
def test_a_brief_burst_of_volatility_between_two_breaks_counts():
    hour = 1 / 8760

    def survival(burst):
        def sigma(t):
            return jnp.where((t > 0.5) & (t < 0.5 + hour), burst, 0.5)

        return solve(-1, 1, 1.0, sigma=sigma, breaks=[0.5, 0.5 + hour]).survival(1.0)

    expected = wedgejax.survival(0, 1, 0, 1, 0.25 * (1 - hour) + 1600 * hour)
    assert_allclose(jax.jit(survival)(40.0), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("lines", "t", "others"),
    [
        ((-1, 1, -1, 1), 3.0, {"drift": 1}),
        ((-1, 1, -1, 1), 1.0, {}),
        ((0, 1, 0, 1), 1.0, {"x0": 1 - 1e-12}),
        ((0, 1, 0, 1), 1.0, {"drift": 1e5}),
        ((0, inf, 0, 1), 1e12, {}),
        ((0, 1e-10, 0, 1e-10), 1e-20, {}),
        ((0, inf, 0, inf), 1.0, {}),
        ((0, 1, 0, 1), 0.0, {}),
        ((0, 1, 0, 1), 1.0, {"x0": 2}),
        ((0, 1, 0, 1), 1.0, {"x0": -1}),
    ],
)
def test_extreme_wedges(lines, t, others):
    a1, b1, a2, b2 = lines
    law, times = solve(lambda s: -a1 * s - b1, lambda s: a2 * s + b2, t, **others), t * TIMES / 2
    assert_allclose(law.survival(times), wedgejax.survival(*lines, times, **others), atol=1e-11)
    expected = wedgejax.exit_probability(*lines, times, side="upper", **others)
    assert_allclose(law.exit_probability(times, side="upper"), expected, atol=1e-11)


@pytest.mark.slow
def test_several_starts_are_a_mixture():
    starts, weights = np.array([-2, -0.5, 0.9, 1]), np.array([1, 2, 3, 4])
    found = solve(-1, 1, 2.0, x0=starts, weights=weights, drift=3).exit_probability(TIMES, side="upper")
    each = wedgejax.exit_probability(0, 1, 0, 1, TIMES[:, None], x0=starts, drift=3, side="upper")
    assert_allclose(found, np.asarray(each) @ weights / 10, atol=1e-11)


@jax.jit
def _identities(p):
    """Pairs that must be equal, for a leak between collapsing bounds."""
    size, rate, drift, leak, share = p
    law = mirrored(lambda t: size * jnp.exp(-rate * t), 1.0, drift=drift, leak=leak)
    reflected = mirrored(lambda t: 2 * size * jnp.exp(-rate * t / 4), 4.0, drift=-drift / 2, leak=leak / 4)
    time = law.exit_quantile(share, side="upper", conditional=True)
    probability, density = jax.jvp(lambda t: law.exit_probability(t, side="upper"), (time,), (1.0,))
    below, above = law.position_probability(share, np.array([-inf, 0.01]), np.array([0.01, inf]))
    return [
        (probability, share * law.exit_probability(1.0, side="upper")),
        (density, law.exit_density(time, side="upper")),
        (probability, reflected.exit_probability(4 * time, side="lower")),
        (below + above, law.survival(share)),
    ]


@pytest.mark.slow
@settings(max_examples=60)
@given(st.floats(0.3, 2), st.floats(0, 4), st.floats(0, 5), st.floats(-3, 3), st.floats(0.01, 0.99))
def test_identities(size, rate, drift, leak, share):
    assert_allclose(*np.transpose(_identities(np.array([size, rate, drift, leak, share]))), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance", "usual"), [("float64", 1e-7, 1e-8), ("float32", 1e-4, 1e-6)])
def test_the_error_covers_the_miss(dtype, tolerance, usual):
    exits = jax.jit(functools.partial(curved_families.exits, solve))
    random, misses = np.random.default_rng(5), []
    for _ in range(6):
        for name, p in curved_families.draw(random).items():
            truth, doubt = exits(curved_families.in_type(p, float, declared=1), 1e-11)
            for factor in (1, 100):
                found, error = map(np.asarray, exits(curved_families.in_type(p, dtype), factor * tolerance))
                miss = abs(found - np.asarray(truth)).max()
                assert miss <= error + float(doubt), (name, p)
                misses += [miss] * (factor == 1)
    assert np.median(misses) < usual


@pytest.mark.slow
def test_a_likelihood_is_finite_and_accurate_over_a_whole_search_box():
    random = np.random.default_rng(0)
    time, side, condition = random.uniform(0.1, 1.65, 2000), *random.integers(0, [[2], [3]], (2, 2000))

    def log_likelihood(p, panels=None):
        def law(strength):
            keywords = {"drift": p[0] * strength, "leak": p[1], "panels": panels}
            return mirrored(lambda t: p[2] * jnp.exp(-p[3] * t), 1.65, **keywords)

        laws = jax.vmap(law)(np.array([0, 0.128, 0.512]))
        return jnp.log(0.98 * laws[condition].exit_density(time - p[4], side=side) + 0.005).sum()

    usual, fine = jax.jit(jax.value_and_grad(log_likelihood)), jax.jit(log_likelihood, static_argnums=1)
    for point in random.uniform([0, -10, 0.5, 0.1, 0], [20, 10, 10, 10, 0.5], (20, 5)):
        value, gradient = usual(point)
        assert np.isfinite(gradient).all()
        assert_allclose(value, fine(point, 48), atol=0.01)


@pytest.mark.slow
def test_calibrate_finds_robbins_level():
    def crossing(alpha):
        return mirrored(lambda t: jnp.sqrt((t + 1) * jnp.log((t + 1) / alpha**2)), 1e4).exit_probability(1e4)

    found = wedgejax.calibrate(crossing, 0.1, 0.0486517)
    assert found.converged
    assert_allclose(found.params, 0.05, atol=1e-7)


@pytest.mark.slow
def test_draws_follow_the_law():
    law = mirrored(lambda t: 0.5 + jnp.exp(-t), 1.5, drift=0.5, leak=1, x0=[0, 0.2, 9], weights=[5, 4, 1])
    time, side = map(np.asarray, law.sample_exit(jax.random.key(0), shape=40_000))
    assert ((side == 0) == (time == inf)).all()
    edges = np.array([0, 0.5, 0.8, 1.1, 1.5])
    for code in (-1, 1):
        shares = ((time[:, None] <= edges) & (side[:, None] == code)).mean(0)
        assert_allclose(shares, law.exit_probability(edges, side=code), atol=4 * 0.5 / 200)


@pytest.mark.slow
def test_a_conditional_quantile_moves_with_the_horizon():
    def both(t):
        total = wedgejax.exit_probability(0, 1, 0, 1, t, side="upper")
        ours = solve(-1, 1, t).exit_quantile(0.5, side="upper", conditional=True)
        return jnp.stack([ours, wedgejax.exit_quantile(0, 1, 0, 1, total / 2, side="upper")])

    assert_allclose(*jax.jacrev(both)(1.0), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("starts", [[0.0], [-0.3, 0.1, 0.15]])
def test_the_log_density_of_rare_early_exits_between_curves(starts):
    """With a leak these bounds are lines on another clock, as in `by_change_of_time`."""
    t, leak = np.geomspace(1e-4, 1.2, 40)[:, None], 1.5

    def clock(s):
        return jnp.expm1(2 * leak * s) / (2 * leak)

    law = mirrored(lambda s: (1.5 + 0.2 * clock(s)) * jnp.exp(-leak * s), 1.2, x0=starts, leak=leak)
    each = wedgejax.log_exit_density(0.2, 1.5, 0.2, 1.5, clock(t), x0=np.array(starts), side="upper")
    expected = special.logsumexp(each + 2 * leak * t, 1) - np.log(len(starts))
    assert_allclose(law.log_exit_density(t[:, 0], side="upper"), expected, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_the_log_density_at_daniels_boundary_and_where_it_is_not_known():
    def upper(t):
        return 2.5 - t / 5 * jnp.log((1 + jnp.sqrt(1 + 8 * jnp.exp(-25 / t))) / 4)

    def exact(t):  # half the slope of the images' sum at the boundary
        x, means = float(upper(t)), np.array([0, 5, 10])
        return special.logsumexp(
            stats.norm.logpdf(x, means, t**0.5), b=[1, -0.5, -0.5] * (x - means) / (2 * t)
        )

    t = np.geomspace(1e-3, 25, 40)
    assert_allclose(solve(-inf, upper, 25.0).log_exit_density(t), [*map(exact, t)], rtol=0, atol=1e-4)
    late = jax.value_and_grad(lambda v: solve(-1, 1, 99.0, drift=v).log_exit_density(90.0))(0.5)
    assert_allclose(late, [-inf, 0])


@pytest.mark.slow
@pytest.mark.parametrize("drift", [1.0, 0.75])
def test_a_neuron_without_a_horizon_has_siegerts_mean_time(drift):
    sigma = 1.5 / 10**0.5
    start, end = (np.array([0, 15]) - 10 * drift) * 0.1**0.5 / sigma
    mean = 10 * np.sqrt(np.pi) * integrate.quad(lambda x: special.erfcx(-x), start, end, epsrel=1e-12)[0]
    slope = 10 * np.sqrt(np.pi) * (special.erfcx(-start) - special.erfcx(-end)) * 10 * 0.1**0.5 / sigma

    def ours(drift):
        return solve(-inf, 15, inf, drift=drift, leak=0.1, sigma=sigma).mean_exit_time()

    assert_allclose(ours(drift), mean, rtol=1e-9)
    assert_allclose(jax.value_and_grad(ours)(drift), [mean, slope], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_tail_of_a_strip_is_the_wedges(name):
    """The panels end at about 6, and the rest is the tail."""
    t = np.array([1.0, 7, 12])
    arguments = {
        "position_density": (t, 0.3),
        "position_probability": (t, -0.2, 0.5),
        "exit_quantile": (1 - np.array([0.5, 1e-5, 1e-6]),),
        "discounted_exit": (np.append(t, inf)[:, None], np.array([-2, -0.5, 0, 0.3])),
    }.get(name, (np.append(t, inf),))
    found = getattr(solve(-0.8, 1.1, inf, drift=0.3), name)(*arguments)
    expected = getattr(wedgejax, name)(0, 0.8, 0, 1.1, *arguments, drift=0.3)
    assert_allclose(found, expected, rtol=1e-5 if name in ("exit_quantile", "discounted_exit") else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [0.0, -400.0, 1e6])
def test_boundaries_that_begin_at_the_start(x0):
    """They are where the free paths' density is 1/√(2π·1e4), so the survivors' is the excess over that."""

    def gap(t):
        return jnp.sqrt(t * jnp.log(1e4 / t))

    law = solve(lambda t: x0 - gap(t), lambda t: x0 + gap(t), 1.0, x0=x0)
    expected = 2 * (stats.norm.sf(gap(1.0)) + gap(1.0) / np.sqrt(2 * np.pi * 1e4))
    assert_allclose(law.exit_probability(), expected, rtol=0, atol=1e-9 if x0 < 1e6 else 1e-7)


@pytest.mark.slow
def test_a_drift_that_is_singular_at_0_is_the_movement_of_the_bounds():
    """The conflict model of Ulrich and others, in milliseconds."""

    def lower_exits(shape, is_drift):
        def moved(t):
            return 16.91 * jnp.exp(-t / 47.77) * (np.e * t / ((shape - 1) * 47.77)) ** (shape - 1)

        if is_drift:
            drift = lambda t: 0.59 - moved(t) * ((shape - 1) / t - 1 / 47.77)  # noqa: E731
            return solve(-56.68, 56.68, 1000.0, sigma=4, drift=drift).exit_probability(side="lower")
        bounds = lambda t: moved(t) - 56.68, lambda t: moved(t) + 56.68
        return solve(*bounds, 1000.0, sigma=4, drift=0.59).exit_probability(side="lower")

    as_drift = jax.jit(jax.value_and_grad(functools.partial(lower_exits, is_drift=True)))
    for shape in (1.1, 1.3, 1.68, 2.0, 3.0):
        assert_allclose(as_drift(shape), jax.value_and_grad(lower_exits)(shape, False), atol=1e-7)


@pytest.mark.slow
def test_a_driven_neuron_has_the_plain_calls_answer_under_jit():
    def exits(hertz):
        drift = lambda t: 1.2 + 0.4 * jnp.sin(2 * np.pi * hertz * t / 1000)  # noqa: E731
        return solve(-inf, 15, 1000.0, drift=drift, leak=0.1, sigma=0.5).exit_probability([100, 300, 1000])

    jitted = jax.jit(exits)
    for hertz in (5.0, 20.0, 40.0):
        assert_allclose(jitted(hertz), exits(hertz), atol=1e-7)


@pytest.mark.slow
def test_a_bump_that_is_a_thousandth_of_the_horizon_wide_is_seen():
    """A bump of the drift is a step of both bounds, which no sample can miss."""

    @jax.jit
    def as_drift(centre):
        law = solve(-1, 1, 2.0, drift=lambda t: 0.3 * jax.scipy.stats.norm.pdf(t, centre, 1 / 2000))
        return law.exit_probability(side="upper")

    for centre in np.random.default_rng(0).uniform(0.1, 1.9, 4):
        bounds = (
            lambda t, x=x, c=centre: x - 0.15 * jax.lax.erf((t - c) * 2000 / 2**0.5) - 0.15 for x in (-1, 1)
        )
        assert_allclose(as_drift(centre), solve(*bounds, 2.0).exit_probability(side="upper"), atol=1e-7)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("count", [16, 5000])
def test_many_starts_give_the_mean_of_their_wedges(count):
    starts = np.linspace(-0.6, 0.4, count)
    expected = wedgejax.survival(0, 1, 0, 1, 1.0, x0=starts).mean()
    assert_allclose(solve(-1, 1, 1.0, x0=starts).survival(), expected, atol=1e-9)
