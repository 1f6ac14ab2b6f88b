"""Group-sequential designs, against brute force, the corridors and simulation."""

import pickle
from math import inf

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.stats import norm

from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.looks import bounds_of, exits, slope
from wedgejax import piecewise, sequential
from wedgejax.sequential import Design, hwang_shih_decani, kim_demets, lan_demets, wang_tsiatis

pytestmark = pytest.mark.unoptimised
slow = pytest.mark.slow
LOOKS = np.array([0.3, 0.55, 1])


def exits_of_corridor(fractions, lower, upper, drift):
    """The same from `piecewise`, as brute force cannot afford close looks."""
    times = np.append(0, fractions)
    low, high = (np.append(x, z * np.sqrt(fractions)) for x, z in ((-inf, lower), (inf, upper)))
    keywords = {"side": [[-1], [1]], "drift": drift, "monitoring": "discrete"}
    return np.diff(piecewise.exit_probability(times, low, high, times, **keywords))


def assert_spends(design, alphas, betas, exits=exits):
    """That it spends these cumulative errors."""
    fractions, lower, upper = bounds_of(design)
    obeyed = lower if design.binding else np.full_like(lower, -inf)
    assert_allclose(exits(fractions, obeyed, upper, 0)[1].cumsum()[-len(alphas) :], alphas, rtol=1e-9)
    last_is_closed = np.append(lower[:-1], upper[-1])
    futile = exits(fractions, last_is_closed, upper, float(design.drift))[0]
    assert_allclose(futile.cumsum()[-len(betas) :], betas, rtol=1e-9)


def test_a_design_with_futility_and_its_derivatives():
    def bounds(x):
        trial = sequential.design(LOOKS ** x[0], x[1], x[2], futility=kim_demets(x[3]))
        return jnp.concatenate([trial.lower, trial.upper, jnp.stack([trial.drift, trial.inflation])])

    trial, point = sequential.design(LOOKS, futility=kim_demets(2)), np.array([1, 0.025, 0.9, 2])
    assert_spends(trial, 2 * norm.sf(norm.isf(0.0125) / np.sqrt(LOOKS)), 0.1 * LOOKS**2)
    assert_allclose(trial.inflation, (trial.drift / (norm.isf(0.025) + norm.isf(0.1))) ** 2, rtol=1e-14)
    direction = np.array([1, 0.02, -0.1, 0.7])
    expected = slope(lambda s: bounds(point + s * direction), 0)
    assert_allclose(jax.jvp(bounds, [point], [direction])[1], expected, rtol=1e-8)


def test_what_a_design_does_and_its_gradient():
    lower, upper = np.array([-0.5, 0.4, 2]), np.array([3, 2.4, 2])

    def ours(drift):
        trial = Design(40 * LOOKS, lower, upper)
        later = sequential.conditional_power(trial, 0, 1.2, drift)
        return jnp.hstack(
            [*sequential.stopping(trial, drift), sequential.expected_fraction(trial, drift), later]
        )

    def truth(drift):
        chances, rest = exits(LOOKS, lower, upper, drift), LOOKS[1:] - LOOKS[0]
        moved = ((x * np.sqrt(LOOKS))[1:] - 1.2 * LOOKS[0] ** 0.5 for x in (lower, upper))
        later = exits(rest, *(x / np.sqrt(rest) for x in moved), drift)[1].sum()
        return np.hstack([*chances, chances.sum(0) @ LOOKS, later])

    assert_allclose(jax.jvp(ours, [2.5], [1.0]), [truth(2.5), slope(truth, 2.5)], rtol=1e-9)


def test_an_analysis_and_its_derivative():
    trial = Design(LOOKS, [-0.5, 0.4, 2], [3, 2.4, 2])

    def truth(z):
        def more_extreme(drift):
            return exits(LOOKS[:2], [-0.5, -inf], [3, z], drift)[1].sum()

        limits = [
            optimize.brentq(lambda x, p=p: more_extreme(x) - p, -9, 9, xtol=1e-13) for p in (0.5, 0.05, 0.95)
        ]
        return np.array([more_extreme(0), *limits])

    found = jax.jvp(lambda z: jnp.stack(sequential.analyse(trial, 1, z, 0.9)), [2.7], [1.0])
    assert_allclose(found, [truth(2.7), slope(truth, 2.7)], rtol=1e-8)


def test_the_best_of_two_looks_and_its_derivative():
    """With the first upper bound as the one free number, two equations give the other bounds."""

    def least(inflation):
        drift, t = (norm.isf(0.05) + norm.isf(0.1)) * inflation**0.5, np.array([0.5, 1])

        def mean(first):
            def misses(x):
                return [exits(t, x, [first, x[1]], m)[1].sum() - p for m, p in ((0, 0.05), (drift, 0.9))]

            lower, _ = optimize.fsolve(misses, [0.45, 1.7], xtol=1e-11)
            means = np.array([0, drift]) * 0.5**0.5
            return inflation * (1 + (norm.cdf(first - means) - norm.cdf(lower - means)).mean()) / 2

        return optimize.minimize_scalar(mean, bounds=(2, 2.15), options={"xatol": 1e-7}).fun

    def ours(inflation):
        best = sequential.optimal(2, 0.05, inflation=inflation)
        return best.inflation * sequential.expected_fraction(best, best.drift * np.arange(2.0)).mean()

    assert_allclose(ours(1.1), least(1.1), rtol=1e-10)
    assert_allclose(jax.jvp(ours, [1.1], [1.0])[1], slope(least, 1.1), rtol=1e-6)


def test_the_spending_functions():
    t = np.array([0, 0.2, 0.7, 1])
    with np.errstate(divide="ignore"):
        assert_allclose(lan_demets()(t, 0.05), 2 * norm.sf(norm.isf(0.025) / np.sqrt(t)), rtol=1e-13)
    assert_allclose(lan_demets("pocock")(t, 0.05), 0.05 * np.log(1 + (np.e - 1) * t), rtol=1e-14)
    assert_allclose(kim_demets(3)(t, 0.05), 0.05 * t**3, rtol=1e-14)

    def exact(gamma):
        return mpmath.expm1(-gamma * 0.2) / mpmath.expm1(-gamma) / 20

    for gamma in (-40, -4, -2e-3, 0, 1e-9, 3e-3, 1, 40):
        with mpmath.workdps(60):
            near = mpmath.mpf(gamma) + 1e-30
            expected = float(exact(near)), float(mpmath.diff(exact, near))
        found = jax.value_and_grad(lambda x: hwang_shih_decani(x)(0.2, 0.05))(float(gamma))
        assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sequential.design([1, 3, 2]), "looks must rise .* but 2.0 follows 3.0"),
        (lambda: sequential.design([0, 1]), "looks must be positive"),
        (lambda: sequential.design([1, 1 + 1e-6]), "looks must rise"),
        (lambda: sequential.design(0), "looks must be at least 1"),
        (lambda: sequential.design(10**9), "looks must hold from 1 to 2000"),
        (lambda: sequential.design(2.5), "looks must be a Python integer"),
        (lambda: sequential.design(3, 0), "alpha must be between"),
        (lambda: sequential.design(3, [0.05, 0.01]), "alpha has shape"),
        (lambda: sequential.design(3, power=90), "power must be between"),
        (lambda: sequential.design(3, 0.2, 0.1), "power - alpha must be positive"),
        (lambda: sequential.design(3, sides=3), "sides must be"),
        (lambda: sequential.design(3, sides=2, futility=kim_demets(2)), "futility needs sides=1"),
        (lambda: sequential.design(3, efficacy=[0.02, 0.01, 0.025]), "efficacy spends"),
        (lambda: sequential.design(3, futility=lambda t, total: total * (2 - t)), "futility spends"),
        (lambda: sequential.design(3, efficacy=[0.01, 0.02, 0.03]), "last error of efficacy"),
        (lambda: sequential.design(3, efficacy=[0.01, 0.025]), "efficacy must give one error for each"),
        (lambda: sequential.design(3, futility=wang_tsiatis(0)), "futility must be a spending function"),
        (lambda: sequential.optimal(3, inflation=0.9), "inflation must be above 1"),
        (lambda: sequential.optimal(3, effects=[]), "effects must be"),
        (lambda: kim_demets(0), "rho must be positive"),
        (lambda: lan_demets("haybittle"), "kind must be"),
        (lambda: Design([1, 2], [0, 3], [2, 2]), "lower must be at most upper"),
        (lambda: Design([1, 2], [0, 1, 2], 2), "lower has shape"),
        (lambda: sequential.stopping(Design([1, 2], 0, 2), inf), "drift must be finite"),
        (lambda: sequential.stopping(([1, 2], 0, 2), 1), "design must be"),
        (lambda: sequential.conditional_power(Design([1, 2], 0, 2), 1, 1, 0), "look must be .* from 0 to 0"),
        (lambda: sequential.analyse(Design(LOOKS, 0, 2), 3, 2.5), "look must be"),
        (lambda: sequential.analyse(Design(LOOKS, 0, 2), 0, 2.5, level=1), "level must be"),
        (lambda: sequential.analyse(Design(LOOKS, 0, 2), 1, 1.5), "z is 1.5, at which the trial would not"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@slow
def test_the_classical_bounds():
    """As rpact 4.4.0 and gsDesign 3.9.0 give them."""
    rules = wang_tsiatis(0), wang_tsiatis(0.5), lan_demets()
    first, second, third = (sequential.design(5, 0.05, sides=2, efficacy=rule) for rule in rules)
    assert_allclose(first.upper, [4.562, 3.226, 2.634, 2.281, 2.040], atol=5e-4)
    assert_allclose(second.upper, 2.413, atol=5e-4)
    assert_allclose(third.upper, [4.877, 3.357, 2.680, 2.290, 2.031], atol=5e-4)
    assert_allclose([first.inflation, second.inflation], [1.026, 1.207], atol=5e-4)
    assert_array_equal(third.lower, -third.upper)
    for ends_at in (0.05, 0.025):
        own = lan_demets()(third.fractions, 0.025) * (ends_at / 0.025)
        assert_allclose(sequential.design(5, 0.05, sides=2, efficacy=own).upper, third.upper, rtol=1e-12)


@slow
@pytest.mark.parametrize("kind", ["one side", "two sides", "futility", "binding", "shape", "binding shape"])
@settings(max_examples=15)
@given(
    steps=st.lists(st.sampled_from([0.003, 0.1, 0.5, 1, 1, 2]), min_size=4, max_size=4),
    alpha=st.sampled_from([1e-8, 0.001, 0.025, 0.2]),
    beta=st.sampled_from([1e-4, 0.1, 0.5]),
    gamma=st.sampled_from([-8, -2, 0, 1, 3]),
)
def test_any_design_spends_its_errors(kind, steps, alpha, beta, gamma):
    t, rule, sides = np.cumsum(steps) / sum(steps), hwang_shih_decani(gamma), 1 + (kind == "two sides")
    efficacy = wang_tsiatis(0.25 + gamma / 32) if "shape" in kind else rule
    futility = rule if "binding" in kind or kind == "futility" else None
    trial = sequential.design(
        t, alpha, 1 - beta, sides=sides, efficacy=efficacy, futility=futility, binding="binding" in kind
    )
    alphas = [alpha] if "shape" in kind else rule(t, alpha / sides)
    assert_spends(trial, alphas, [beta] if futility is None else rule(t, beta), exits_of_corridor)


@slow
def test_a_single_look_and_looks_that_spend_nothing():
    for trial in (sequential.design(1), sequential.optimal(1), sequential.design(3, efficacy=[0, 0, 0.025])):
        assert_allclose([trial.upper[-1], trial.inflation], [norm.isf(0.025), 1], rtol=1e-13)
    assert_array_equal(trial.upper[:2], inf)
    assert np.isfinite(jax.grad(lambda t: sequential.design(t, efficacy=[0, 0.01, 0.025]).drift)(LOOKS)).all()
    naive = 1.2 + norm.ppf([0.5, 0.025, 0.975])
    assert_allclose(sequential.analyse(trial, 2, 1.2), [norm.sf(1.2), *naive], rtol=1e-12)


@slow
def test_daily_looks_spend_less_than_the_smallest_float():
    trial = sequential.design(365, 0.05, sides=2)
    assert_allclose(trial.upper[np.array([0, -1])], [42.805758, 2.2115275], rtol=3e-8)
    times, scores = np.append(0, trial.fractions), np.append(inf, trial.upper * np.sqrt(trial.fractions))
    spent = piecewise.log_exit_probability(times, -scores, scores, times[1:], side=1, monitoring="discrete")
    assert_allclose(spent, np.log(2) + norm.logsf(norm.isf(0.0125) / np.sqrt(times[1:])), rtol=1e-10)


@slow
def test_simulated_trials_have_uniform_p_values_and_intervals_that_cover():
    trial, drift, count = Design(LOOKS, [-3, -2.4, -2], [3, 2.4, 2]), np.array([[0], [2.5]]), 2000
    noise = np.random.default_rng(0).normal(0, np.sqrt(np.diff(LOOKS, prepend=0)), (2, count, 3)).cumsum(-1)
    z = (noise + drift[..., None] * LOOKS) / np.sqrt(LOOKS)
    look = ((abs(z) >= trial.upper) | (LOOKS == 1)).argmax(-1)
    result = sequential.analyse(trial, look, np.take_along_axis(z, look[..., None], -1)[..., 0], 0.8)
    events = result.p_value[0] < 0.3, result.estimate[1] < 2.5, (result.low < drift) & (drift < result.high)
    assert_allclose([np.mean(x) for x in events], [0.3, 0.5, 0.8], atol=1.5 / count**0.5)
    assert_allclose(
        LOOKS[look].mean(1), sequential.expected_fraction(trial, drift[:, 0]), atol=1 / count**0.5
    )


@slow
def test_far_drifts_and_far_tails():
    trial = Design(LOOKS, -inf, [1e6, 20, 25])
    chances = sequential.stopping(trial, [-300, 0, 300]).upper
    assert_allclose(chances, [[0, 0, 0], exits(LOOKS, [-inf] * 3, [inf, 20, 25], 0)[1], [0, 1, 0]], rtol=1e-6)


@slow
def test_jit_vmap_and_second_derivatives():
    def cost(middle, alpha):
        trial = sequential.design(jnp.stack([0.3, middle, 1.0]), alpha, efficacy=kim_demets(2))
        return trial.inflation * sequential.expected_fraction(trial, trial.drift)

    middles, alphas = np.array([0.6, 0.2, 0.6]), np.array([0.025, 0.025, 2])
    gradient = jax.jit(jax.vmap(jax.value_and_grad(cost)))
    values, slopes = gradient(middles, alphas)
    assert_allclose(
        [values[0], slopes[0]], [cost(0.6, 0.025), slope(lambda x: cost(x, 0.025), 0.6)], rtol=1e-8
    )
    assert np.isnan(values[1:]).all()
    bend = jax.jit(jax.hessian(cost))(0.6, 0.025)
    assert_allclose(bend, slope(lambda x: gradient(middles + x, alphas)[1][0], 0), rtol=1e-7)
    assert np.isnan(jax.jit(sequential.analyse)(Design(LOOKS, 0, 2), 1, 1.5)).all()


@slow
def test_float32():
    def results(dtype):
        trial = sequential.design(LOOKS.astype(dtype), futility=hwang_shih_decani(-2), binding=True)
        best = sequential.optimal(LOOKS.astype(dtype), inflation=1.2)
        later = sequential.conditional_power(trial, 0, 1.0, 2.0), *sequential.analyse(trial, 1, 3.0)
        return jnp.hstack([*jax.tree.leaves((trial, best)), *later])

    assert results(np.float32).dtype == np.float32
    assert_allclose(results(np.float32), results(np.float64), rtol=1e-4, atol=1e-4)


@slow
@pytest.mark.parametrize(("looks", "effects"), [(5, (0, 1)), (5, (1, 2)), (3, 0)])
def test_an_optimal_design_has_its_errors_and_beats_its_neighbours(looks, effects):
    def mean(trial):
        return trial.inflation * sequential.expected_fraction(trial, trial.drift * np.float64(effects)).mean()

    best = sequential.optimal(looks, effects=effects)
    assert_spends(best, [0.025], [0.1])
    alphas, betas = (
        sequential.stopping(best, 0).upper.cumsum(),
        sequential.stopping(best, best.drift).lower.cumsum(),
    )
    for powers in [(1.02, 1), (0.98, 1), (1, 1.02), (1, 0.98)]:
        efficacy, futility = (x[-1] * (x / x[-1]) ** p for x, p in zip((alphas, betas), powers, strict=True))
        rival = sequential.design(looks, efficacy=efficacy, futility=futility, binding=True)
        assert mean(best) < mean(rival) < mean(best) + 1e-3


@slow
def test_a_design_prints_as_a_table_and_is_a_pytree():
    trial = sequential.design(LOOKS, futility=kim_demets(2))
    title, header, *rows = str(trial).splitlines()
    assert "alpha 0.025, power 0.9" in title
    assert "not binding" in title
    assert header.split()[:4] == ["look", "fraction", "lower", "upper"]
    columns = range(3), *bounds_of(trial), norm.sf(trial.upper), lan_demets()(LOOKS, 0.025), 0.1 * LOOKS**2
    assert_allclose(np.loadtxt(rows).T, columns, rtol=1e-3)
    assert str(pickle.loads(pickle.dumps(trial))) == str(jax.jit(lambda x: x)(trial)) == str(trial)
    assert repr(jax.tree.map(np.shape, trial)).startswith("Design(fractions=(3,)")
