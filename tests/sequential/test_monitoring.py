"""A trial that is under way: its bounds, what its data say at a look, and its analysis."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.stats import norm

from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.looks import bounds_of, exits, slope
from wedgejax import sequential
from wedgejax.sequential import (
    Design,
    analyse,
    design,
    hwang_shih_decani,
    kim_demets,
    lan_demets,
    monitor,
    repeated_p_value,
    wang_tsiatis,
    z_bounds,
)

pytestmark = [pytest.mark.unoptimised, pytest.mark.xdist_group("tests/sequential/test_designs.py")]
slow = pytest.mark.slow
PLANNED = np.array([100.0, 200, 300])
RULES = {
    "one side": {},
    "two sides": {"sides": 2, "efficacy": lan_demets("pocock")},
    "futility": {"efficacy": lambda t, total: total * t**2, "futility": hwang_shih_decani(-2)},
    "binding": {"futility": kim_demets(3), "binding": True},
    "shape and z": {"efficacy": wang_tsiatis(0.1), "futility": z_bounds([-inf, 0]), "binding": True},
    "z and array": {"efficacy": z_bounds(3), "futility": [0.01, 0.03, 0.1]},
}


def size_of(trial):
    fractions, lower, upper = bounds_of(trial)
    below, above = exits(fractions, lower if trial.binding else np.full_like(lower, -inf), upper, 0)
    return above.sum() + below.sum() * (trial.sides == 2)


def test_an_overrun_keeps_the_bounds_that_were_used():
    plan, trial = design(PLANNED), monitor(PLANNED, [100, 200, 360])
    assert_allclose(trial.upper, [*plan.upper[:2], 2.008], atol=5e-4)
    assert_allclose(size_of(trial), 0.025, rtol=1e-9)
    assert_allclose(trial.drift, plan.drift * 1.2**0.5)


@slow
@pytest.mark.parametrize("kind", RULES)
@settings(max_examples=12)
@given(
    steps=st.lists(st.sampled_from([20, 70, 100, 100, 130, 210]), min_size=4, max_size=4), ends=st.booleans()
)
def test_no_bound_changes_after_its_look_and_those_used_have_the_size_alpha(kind, steps, ends):
    reached = np.cumsum(steps)
    count = min(np.searchsorted(reached, 300) + 1, 4 if " and " not in kind and not ends else 3)
    used = []
    for look in range(count):
        trial = monitor(PLANNED, reached[: look + 1], ended=look == count - 1, **RULES[kind])
        used.append([trial.lower[look], trial.upper[look]])
        assert_allclose(np.column_stack([trial.lower, trial.upper])[: look + 1], used, rtol=1e-9)
    assert_allclose(trial.fractions, reached[:count] / reached[count - 1])
    assert_allclose(size_of(trial), 0.025, rtol=1e-8)


@slow
def test_which_looks_follow():
    def information(reached, planned=PLANNED, **options):
        trial = monitor(planned, reached, **options)
        return trial.fractions * reached[0] / trial.fractions[0]

    assert_allclose(information([90]), [90, 200, 300])
    assert_allclose(information([210]), [210, 300])
    assert_allclose(information([90, 200, 280]), [90, 200, 280, 300])
    assert_allclose(information([90, 200], ended=True), [90, 200])
    assert_allclose(information([0.3], planned=3), [0.3, 2 / 3, 1])
    assert_allclose(information([1, 1500]), [1, 1500])
    assert_allclose(information([2]), [2, 200, 300])
    assert_array_equal(monitor(PLANNED, []).upper, design(PLANNED).upper)


@slow
def test_futility_is_spent_under_the_plans_effect_and_other_rules_spend_as_planned():
    trial = monitor(PLANNED, [120, 190, 350], futility=kim_demets(2))
    below = exits(*bounds_of(trial), float(trial.drift))[0]
    assert_allclose(below.cumsum()[:2], 0.1 * (np.array([120, 190]) / 300) ** 2, rtol=1e-9)

    rules = {"efficacy": wang_tsiatis(0), "futility": z_bounds([0, 0.5]), "binding": True}
    plan, trial = design(PLANNED, **rules), monitor(PLANNED, [120, 190, 350], **rules)
    assert_allclose(exits(*bounds_of(trial), 0)[1], exits(*bounds_of(plan), 0)[1], rtol=1e-9)
    assert_array_equal(trial.lower[:2], [0, 0.5])


@slow
def test_binding_futility_that_meets_efficacy_ends_the_trial():
    trial = monitor(PLANNED, [100, 297], futility=lan_demets("pocock"), binding=True)
    assert trial.lower[1] == trial.upper[1]
    assert_allclose(sum(sequential.stopping(trial, 1.0))[:2].sum(), 1)
    assert 0.024 < trial.table()["alpha spent"][-1] < 0.025


@slow
@pytest.mark.newest
def test_traced_looks_that_are_left_over_repeat_the_last():
    def summary(reached):
        trial = monitor(PLANNED, reached, futility=kim_demets(2))
        mean = sequential.expected_fraction(trial, trial.drift)
        others = sequential.predictive_power(trial, 0, 1.0), analyse(trial, 2, 1.0, forced=True).p_value
        return jnp.hstack([trial.lower[:3], trial.upper[:3], trial.upper[-1], mean, *others])

    batch = np.array([[90, 210, 330], [90, 210, 280], [90, 310, 330], [90, 80, 300.0]])
    found = jax.jit(jax.vmap(summary))(batch)
    assert_allclose(found[:2], [summary(x) for x in batch[:2]], rtol=1e-9)
    assert np.isnan(found[2:]).all()


@slow
def test_derivatives():
    def results(x):
        rules = {"efficacy": kim_demets(x[2]), "futility": z_bounds(jnp.stack([-inf, x[3]]))}
        trial = monitor(PLANNED, x[:2], **rules)
        at_look = (
            sequential.predictive_power(trial, 0, x[4], (2, x[2])),
            *sequential.repeated_interval(trial, 1, x[4]),
        )
        return (
            trial.upper.sum()
            + trial.drift
            + sum(at_look)
            + repeated_p_value(3, 1, x[4], efficacy=rules["efficacy"])
        )

    point, direction = np.array([110, 190, 2, 0.1, 1.5]), np.array([10, -20, 0.5, 1, 0.7])
    expected = slope(lambda s: results(point + s * direction), 0)
    assert_allclose(jax.jit(jax.grad(results))(point) @ direction, expected, rtol=1e-7)


@slow
def test_float32():
    def results(dtype):
        looks = PLANNED.astype(dtype)
        trial = monitor(looks, np.array([110, 190, 330], dtype), futility=lan_demets(), binding=True)
        peto = design(looks, efficacy=z_bounds(3), futility=z_bounds(0))
        at_look = sequential.predictive_power(trial, 0, 1.0), *sequential.repeated_interval(trial, 1, 1.0)
        p_values = repeated_p_value(looks, 1, np.array([0.5, 2, 5], dtype), sides=2)
        many = analyse(trial, 2, np.linspace(-3, 5, 100, dtype=dtype)).high[::33]
        steep = design(5, dtype(0.025), efficacy=hwang_shih_decani(20)).upper
        return jnp.hstack([*jax.tree.leaves((trial, peto)), *at_look, jnp.log(p_values), many, steep])

    assert results(np.float32).dtype == np.float32
    assert_allclose(results(np.float32), results(np.float64), rtol=1e-4, atol=1e-4)
    assert_allclose(results(np.float32)[-1], 5.3448, atol=1e-4)


@slow
@pytest.mark.parametrize("binding", [False, True])
def test_z_bounds_are_kept_and_the_errors_are_met(binding):
    trial = design(
        [1, 2, 3, 4], efficacy=z_bounds([inf, 3, 3]), futility=z_bounds([0, inf, 0.5]), binding=binding
    )
    assert_array_equal([trial.lower[:3], trial.upper[:3]], [[0, -inf, 0.5], [inf, 3, 3]])
    assert_allclose(size_of(trial), 0.025, rtol=1e-9)
    assert_allclose(exits(*bounds_of(trial), float(trial.drift))[1].sum(), 0.9, rtol=1e-9)


@slow
@pytest.mark.parametrize("sides", [1, 2])
def test_a_repeated_p_value_is_the_alpha_whose_bound_is_z(sides):
    # In turn, so that a program that was compiled for one rule would be noticed if it served the next.
    for rule in (lan_demets(), lan_demets("pocock"), kim_demets(2), hwang_shih_decani(2), wang_tsiatis(0.2)):
        for alpha in (1e-12, 0.3):
            upper = design(PLANNED, alpha, sides=sides, efficacy=rule).upper
            found = repeated_p_value(
                PLANNED, np.arange(3), upper * (3 - 2 * sides), sides=sides, efficacy=rule
            )
            assert_allclose(found, alpha, rtol=1e-8)
    first = sides * norm.sf(2) * 9
    for rule in (kim_demets(2), lambda t, total: total * t**2, np.array([1, 4, 9]) / 90):
        assert_allclose(
            repeated_p_value(3, 0, [2, 0, 50], sides=sides, efficacy=rule), [first, 1, 0], rtol=1e-9
        )
    last = design(3, sides=sides, efficacy=z_bounds(3)).upper[-1]
    found = repeated_p_value(3, [2, 1], [last, 2.9], sides=sides, efficacy=z_bounds(3))
    assert_allclose(found, [0.025, 1], rtol=1e-9)


@slow
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize(
    "rule",
    [lan_demets(), lambda t, total: total * t**2, wang_tsiatis(0.2), np.array([0.1, 0.5, 1]) * 0.025],
    ids=["spending", "own", "shape", "array"],
)
def test_a_repeated_p_value_is_alpha_at_each_bound_of_a_running_trial(rule, sides):
    for reached, ended in ([100, 230, 360], False), ([60, 150, 270], True), ([220], False):
        options = {"ended": ended, "sides": sides, "efficacy": rule}
        upper = monitor(PLANNED, reached, **options).upper
        found = repeated_p_value(PLANNED, np.arange(len(upper)), upper, reached=reached, **options)
        assert_allclose(found, 0.025, rtol=1e-8)


@slow
def test_a_repeated_p_value_of_a_running_trial_with_z_bounds():
    options = {"reached": [120, 230, 360], "efficacy": z_bounds(3)}
    upper = monitor(PLANNED, **options).upper
    early = exits(PLANNED / 300, np.full(3, -inf), np.array([3, 3, inf]), 0)[1].sum()
    found = repeated_p_value(PLANNED, [2, 1, 1], [upper[2], upper[1] - 0.01, upper[1] + 0.01], **options)
    assert_allclose(found, [0.025, 1, early], rtol=1e-8)


@slow
def test_a_repeated_p_value_of_a_running_trial_can_be_traced():
    def p_value(reached):
        return repeated_p_value(PLANNED, 2, 2.0, reached=reached)

    reached, direction = np.array([100.0, 230, 360]), np.array([10.0, -20, 5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(p_value)))(np.stack([reached, reached / 300]))
    assert_allclose(monitor(PLANNED, reached, values[0]).upper[2], 2, rtol=1e-9)
    assert_allclose(slopes[0] @ direction, slope(lambda s: p_value(reached + s * direction), 0), rtol=1e-7)
    assert np.isnan(values[1])


@slow
def test_repeated_limits_keep_their_level_under_binding_futility():
    def bounds(trial):
        return sequential.repeated_interval(trial, np.arange(5), 0.0).high * jnp.sqrt(trial.fractions)

    trial = design(5, futility=lan_demets("pocock"), binding=True)
    assert_allclose(exits(np.arange(1, 6) / 5, np.full(5, -inf), bounds(trial), 0)[1].sum(), 0.025, rtol=1e-9)
    batch = jax.tree.map(lambda *x: jnp.stack(x), trial, design(5), design(5, 0.05, sides=2))
    expected = [design(5).upper, design(5).upper, design(5, 0.05, sides=2).upper]
    assert_allclose(jax.jit(jax.vmap(bounds))(batch), expected, rtol=1e-9)


@slow
def test_a_last_fraction_just_below_1_is_the_last_look():
    """A GPU's division in float32 can give it."""
    exact = design(3, np.float32(0.025))
    leaves, structure = jax.tree.flatten(exact)
    rounded = jax.tree.unflatten(structure, [leaves[0].at[-1].set(np.float32(0.99999994)), *leaves[1:]])
    assert rounded.fractions[-1] < 1
    assert list(rounded.table()) == list(exact.table())
    own = [jax.tree.unflatten(structure, [x.fractions, x.lower - 4, *leaves[2:]]) for x in (rounded, exact)]
    for run in (analyse, jax.jit(analyse)):
        assert_allclose(run(own[0], 2, 1.0), run(own[1], 2, 1.0), rtol=1e-4)


@slow
def test_predictive_power_is_the_mean_of_conditional_power():
    trial, (nodes, weights) = design(4, futility=kim_demets(2)), np.polynomial.hermite_e.hermegauss(120)
    for mean, deviation in (0, inf), (3, 1), (2, 0):
        variance = deviation and 1 / (0.5 + deviation**-2)
        drifts = mean + variance * (1.2 * 0.5**0.5 - mean / 2) + variance**0.5 * nodes
        expected = sequential.conditional_power(trial, 1, 1.2, drifts) @ weights / weights.sum()
        assert_allclose(sequential.predictive_power(trial, 1, 1.2, (mean, deviation)), expected, rtol=1e-9)


def test_a_repeated_interval():
    found = sequential.repeated_interval(Design([1, 4], -inf, [inf, 2]), [0, 1], 1.5)
    assert_allclose(found, [[-inf, -0.5], [inf, 3.5]])


@slow
def test_an_analysis_far_beyond_a_bound_is_no_limit_of_the_search():
    earlier = [x[:2] for x in bounds_of(design(5))]  # only a stop at one of these is more extreme
    drifts = [
        optimize.brentq(lambda drift, p=p: exits(*earlier, drift)[1].sum() - p, 0, 10)
        for p in (0.5, 0.025, 0.975)
    ]
    for z in (200, 1e6):
        assert_allclose(analyse(design(5), 2, z)[1:], drifts, atol=5e-7)
    assert_allclose(analyse(design(5), 4, -1e3)[1:], -1e3 + norm.ppf([0.5, 0.025, 0.975]), rtol=1e-12)


@slow
def test_what_counts_as_a_stop_and_as_two_sides():
    trial = design(3, 0.05, sides=2)
    printed = np.floor(1e4 * trial.upper[1]) / 1e4
    assert_allclose(analyse(trial, 1, printed).p_value, trial.table()["alpha spent"][1], rtol=1e-3)
    ended = Design(trial.fractions[:2], trial.lower[:2], trial.upper[:2])
    assert_allclose(analyse(trial, 1, 1.0, forced=True).p_value, analyse(ended, 1, 1.0).p_value, rtol=1e-12)

    bounds = trial.fractions, trial.lower.round(3), trial.upper
    p_value = analyse(trial, 1, 2.8).p_value
    assert [Design(*bounds).sides, Design(*bounds, sides=1).sides, design(3).sides] == [2, 1, 1]
    assert_allclose(analyse(Design(*bounds), 1, 2.8).p_value, p_value, rtol=1e-6)
    assert_allclose(jax.jit(analyse)(Design(*bounds, sides=1), 1, 2.8).p_value, p_value / 2, rtol=1e-6)


@slow
@pytest.mark.parametrize("lower", [[-inf, -inf, 2], [-3, -2.4, -2], [0, -inf, 2]])
def test_many_trials_get_the_answers_of_each_alone(lower):
    trial, random = Design([1, 2, 3], lower, [3, 2.4, 2]), np.random.default_rng(0)
    look, z = random.integers(0, 3, 100), np.append(random.normal(0, 4, 96), [13, -50, 200, np.nan])

    def results(z, look):
        return jnp.stack(analyse(trial, look, z, 0.99, forced=True), -1)

    halves = [results(*pair) for pair in zip(z.reshape(2, 50), look.reshape(2, 50), strict=True)]
    assert_array_equal(np.isnan(results(z, look)).any(1), np.isnan(z))
    assert_allclose(results(z, look)[:, 0], np.concatenate(halves)[:, 0], rtol=1e-9, equal_nan=True)
    assert_allclose(results(z, look), np.concatenate(halves), rtol=1e-9, atol=1e-12, equal_nan=True)
    if lower[0] == 0:
        slopes = jax.jit(jax.grad(lambda z: results(z, look)[:, 1].sum()))(z)
        assert_allclose(slopes[:-1], slope(lambda s: results(z + s, look)[:-1, 1], 0), atol=1e-7)


@slow
def test_very_early_and_very_close_looks():
    t = np.array([4e-6, 0.01, 0.3, 0.6, 1])
    assert_allclose(design(t).upper[2:], design(t[2:]).upper, rtol=1e-10)
    assert_allclose(
        norm.logsf(design(t).upper[0]), np.log(2) + norm.logsf(norm.isf(0.0125) / 2e-3), rtol=1e-10
    )
    t[:2] = 0.01, 0.010002
    trial = design(t, futility=lan_demets())
    assert_allclose(trial.lower[2:], design(t[2:], futility=lan_demets()).lower, rtol=1e-9)
    assert_allclose(trial.table()["alpha spent"], lan_demets()(t, 0.025), rtol=1e-8)


@slow
def test_the_table_of_a_protocol():
    trial = design(3, futility=kim_demets(2))
    table = pandas.DataFrame(trial.table(information=90))
    assert list(table)[:7] == ["look", "fraction", "lower", "upper", "nominal p", "alpha spent", "beta spent"]
    assert_allclose(table["information"], [30, 60, 90])
    assert_allclose(table["lower effect"] * np.sqrt([30, 60, 90]), trial.lower)
    assert_allclose(jax.jit(Design.table)(trial)["beta spent"], [0.1 / 9, 0.4 / 9, 0.1], rtol=1e-9)


def test_fractions_that_end_below_1_get_a_warning():
    with pytest.warns(UserWarning, match="looks ends at 0.5.*monitor"):
        assert_allclose(design(PLANNED / 600).upper, design(PLANNED).upper)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: design(3, futility=[0, -inf]), "one error for each of 3 looks.*z_bounds"),
        (lambda: design(2, futility=[0, -inf]), "futility must hold probabilities.*z_bounds"),
        (lambda: design(3, efficacy=None), r"efficacy must not be None.*z_bounds\(inf\)"),
        (lambda: design(3000), "from 1 to 2000 looks, not 3000"),
        (lambda: design(3, efficacy=z_bounds([3, 3, 2])), "each of the 2 looks before the last"),
        pytest.param(
            lambda: design(3, efficacy=z_bounds(1.9)), "raise the z_bounds for efficacy", marks=slow
        ),
        pytest.param(lambda: design(3, futility=z_bounds(3)), "lower the z_bounds for futility", marks=slow),
        (lambda: monitor(PLANNED, [100, 90]), "reached must rise"),
        (lambda: monitor(3, [100]), "reached ends at 100, .* 0.3333 to 1. .*information.*fractions"),
        (lambda: monitor(PLANNED, [1 / 3]), "reached ends at 0.3333, .* from 100 to 300"),
        (lambda: monitor(PLANNED, [100, 1501]), "reached ends at 1501"),
        (lambda: repeated_p_value(3, 0, 2.0, reached=[100, 200]), "reached ends at 200"),
        (lambda: repeated_p_value(3, 0, 2.0, ended=True), "ended needs reached"),
        (lambda: monitor([3, 2], [1]), "planned must rise"),
        (
            lambda: monitor(PLANNED, [100, 310, 350]),
            "reached has a look after one that was at the planned end",
        ),
        (lambda: monitor(PLANNED, [90, 190, 290], efficacy=[0.001, 0.01, 0.025]), "ended=True"),
        (lambda: monitor(PLANNED, [1, 2, 3, 4], efficacy=[0.001, 0.01, 0.025]), "only 3 were planned"),
        (lambda: analyse(Design([1, 2], 0, 2), 0, [3, 1.0]), "z is 1.0 at index 1.*forced=True"),
        (lambda: analyse(Design([1, 2], 0, 2), [[0, 2]], 3), r"look must be .* at index \(0, 1\)"),
        (
            lambda: sequential.predictive_power(Design([1, 2], 0, 2), 0, 1, (0, -1)),
            "deviation of prior must be",
        ),
        (lambda: sequential.predictive_power(Design([1, 2], 0, 2), 0, 1, 2.0), "prior must be a pair"),
        (lambda: Design([1, 2], 0, 2, sides=0), "sides must be"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
