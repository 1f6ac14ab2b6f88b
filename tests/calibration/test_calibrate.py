"""`calibrate`: its machinery on closed-form models, which compile quickly, and then on wedges."""

import functools
import gc
import logging
import warnings
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import erfc
from scipy import optimize, special

import wedgejax
from examples import calibrate as example
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import calibrate

pytestmark = pytest.mark.slow
COUNT = 1000
TIMES = np.array([0.5, 1.0, 4.0])


def cdf(z):
    return erfc(-z / 2**0.5) / 2


def never_crossing(a, b):
    """Exactly 0, with no gradient, for a negative slope or intercept."""
    return jnp.where((a > 0) & (b > 0), -jnp.expm1(-2 * a * b), 0.0)


def stretch(p):
    return np.arcsinh(special.logit(p))


def log_uniform(rng, low, high, shape=COUNT):
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def targets(rng):
    """From 1e-12 to 1 - 1e-6, evenly in the logit."""
    return special.expit(rng.uniform(special.logit(1e-12), special.logit(1 - 1e-6), COUNT))


def assert_hits(values, target, fit):
    assert fit.converged.all()
    assert_allclose(values, target, rtol=1e-10)


# One target.


@pytest.mark.parametrize("target", [1e-300, 1e-12, 0.3, 0.5, 1 - 1e-6, 1 - 1e-12])
def test_both_tails_are_relatively_accurate(target):
    fit = calibrate(cdf, 0.0, target)
    assert fit.converged
    assert_allclose(fit.error, abs(cdf(fit.params) / target - 1), atol=3e-16)
    assert_allclose(special.ndtr(fit.params), target, rtol=1e-10)
    assert_allclose(special.ndtr(-fit.params), 1 - target, rtol=1e-10, atol=6e-16)


@jax.jit
@jax.vmap
def fit_intercept(a, init, target):
    return calibrate(lambda b: never_crossing(a, b), init, target)


@pytest.mark.parametrize(
    ("least_slope", "greatest_slope", "init"),
    [(0.1, 10, 1.0), (1e-6, 1e6, 1.0), (0.1, 10, 1e4), (0.1, 10, -1.0), (0.1, 10, 0.0)],
    ids=["plain", "any scale", "start where p is 1", "start where p is 0", "start on the line"],
)
def test_a_raw_intercept(least_slope, greatest_slope, init):
    rng = np.random.default_rng(0)
    a, target = log_uniform(rng, least_slope, greatest_slope), targets(rng)
    fit = fit_intercept(a, np.full(COUNT, init), target)
    assert_hits(-np.expm1(-2 * a * fit.params), target, fit)


def test_an_intercept_falls_by_many_decades_at_a_time():
    target = log_uniform(np.random.default_rng(1), 1e-100, 1e-50)
    fit = fit_intercept(np.ones(COUNT), np.ones(COUNT), target)
    assert_hits(2 * fit.params, target, fit)
    assert fit.steps.max() < 50  # halving would take 170 or more


def test_a_bad_element_spoils_only_itself():
    a, init, target = np.ones(COUNT), np.ones(COUNT), np.full(COUNT, 0.5)
    target[:3], init[3] = (np.nan, -0.1, 1.1), np.nan
    fit = fit_intercept(a, init, target)
    assert np.isnan(fit.params[:4]).all()
    assert_array_equal(fit.steps[:4], 0)
    assert_array_equal(fit.converged, np.arange(COUNT) >= 4)
    assert_allclose(fit.params[4:], np.log(2) / 2, rtol=1e-10)


def test_a_model_that_is_nan_beyond_its_domain():
    fit = calibrate(lambda x: jnp.exp(-1 / jnp.sqrt(x)), -1.0, 1e-12)
    assert_allclose(fit.params, np.log(1e-12) ** -2, rtol=1e-10)


@pytest.mark.parametrize("target", [0.0, 1.0])
def test_targets_of_zero_and_one(target):
    fit = calibrate(cdf, 0.0, target)
    assert fit.converged
    assert_allclose(cdf(fit.params), target, rtol=1e-15)


@pytest.mark.parametrize("target", [-1e-30, -1e-9, -1.0, -800.0, -1e7, -3e15, -1e40])
def test_logs_far_beyond_the_range_of_floats(target):
    fit = calibrate(lambda c: -(c**2), 1.0, target, log=True)
    assert fit.converged
    assert_allclose(fit.params**2, -target, rtol=1e-10 if target > -1 else 4e-11 / -target + 2e-15)


def test_tolerance_and_max_steps():
    exact, loose = calibrate(cdf, 0.0, 1e-9), calibrate(cdf, 0.0, 1e-9, tolerance=0.1)
    assert loose.converged
    assert 1e-10 < loose.error <= 0.1
    assert loose.steps < exact.steps
    for steps in (0, 2):
        fit = calibrate(cdf, 0.0, 1e-9, max_steps=steps)
        assert (fit.steps, fit.converged, fit.params == 0) == (steps, False, steps == 0)
    assert calibrate(cdf, 0.0, 0.5).steps == 0


def test_an_eager_call_compiles_nothing_again(caplog):
    def fit(a, target):
        return calibrate(lambda b: never_crossing(a, b), 1.0, target).params

    fit(1.0, 0.5)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert_allclose(fit(2.0, 0.25), -np.log(0.75) / 4, rtol=1e-10)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


# Targets that cannot be met.


def test_a_target_above_the_maximum_gives_the_maximum():
    fit = calibrate(lambda x: 0.6 * jnp.exp(-((x - 2) ** 2)), 1.0, 0.9)
    assert not fit.converged
    assert_allclose(fit.params, 2, atol=1e-5)
    assert_allclose(fit.error, 1 / 3, rtol=1e-10)


def test_a_target_beyond_a_limit_gives_the_limit():
    fit = calibrate(lambda x: cdf(x) / 2, 0.0, 0.75)
    assert not fit.converged
    assert_allclose(fit.error, 1 / 3, rtol=1e-10)


def test_a_constant_model_keeps_its_start():
    fit = calibrate(lambda x: 0 * x + 0.25, 3.0, 0.5)
    assert (fit.params, fit.converged, fit.error) == (3, False, 0.5)
    assert fit.steps < 10


def test_a_local_minimum_is_left_behind():
    fit = calibrate(lambda x: cdf(x**3 - 3 * x), 0.9, special.ndtr(-5))
    assert fit.converged
    assert fit.params < -2


# Several parameters and targets.


def weibull(params):
    return jnp.exp(-params[0] * TIMES ** params[1])


def test_conflicting_targets_give_the_least_squares_fit():
    target = np.array([0.7, 0.4, 0.1])
    fit = calibrate(weibull, np.ones(2), target)
    reference = optimize.least_squares(
        lambda x: stretch(weibull(x)) - stretch(target),
        [1, 1],
        "3-point",
        xtol=1e-15,
        ftol=None,
        gtol=None,
    )
    assert not fit.converged
    assert fit.steps < 500  # it stops by itself
    assert_allclose(fit.params, reference.x, rtol=1e-7)
    assert_allclose(fit.error, abs(weibull(fit.params) / target - 1).max(), rtol=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_parameters_of_any_size(unit):
    units, truth = np.array([1 / unit, unit]), np.array([0.2, 3.0])
    fit = calibrate(lambda x: weibull(x / units), units, weibull(truth))
    assert_allclose(fit.params / units, truth, rtol=1e-9)
    assert fit.steps < 15


def test_a_narrow_curved_valley():
    def model(x):
        return cdf(jnp.stack([x[1] - x[0] ** 2, 1e-7 * (x[0] - 3), 0 * x[0]]))

    fit = calibrate(model, np.ones(2), np.full(3, 0.5), tolerance=1e-14)
    assert_allclose(fit.params, [3, 9], rtol=1e-6)
    assert fit.steps < 100


def test_rounding_near_one_does_not_drown_the_other_targets():
    def model(x):
        return cdf(jnp.stack([x[0] + x[1], x[0] - x[1], x[1]]))

    target = special.ndtr([7.0, -1.0, 4.0]) - [1e-16, 0, 0]
    fit = calibrate(model, np.ones(2), target)
    assert_hits(model(fit.params), target, fit)


class Line(NamedTuple):
    slope: float
    intercept: float


def test_pytrees_of_parameters_and_of_targets():
    def model(params):
        values = weibull(params["line"])
        return {"early": values[0], "late": (values[1:], None)}

    target = model({"line": Line(0.2, 3.0)})
    fit = calibrate(model, {"line": Line(1, np.ones((1,))), "nothing": None}, target)
    assert isinstance(fit.params["line"], Line)
    assert [x.shape for x in fit.params["line"]] == [(), (1,)]
    assert_allclose(np.hstack(fit.params["line"]), [0.2, 3], rtol=1e-9)


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array])
def test_a_model_that_returns_a_list(kind):
    target = kind([float(p) for p in weibull(np.array([0.2, 3.0]))])
    assert_allclose(calibrate(lambda x: list(weibull(x)), [1, 1], target).params, [0.2, 3], rtol=1e-9)


def test_an_absent_line_stays_absent():
    def model(x):
        return cdf(x[0] + np.zeros(3)) * jnp.where(x[1] == jnp.inf, 1.0, 0.5)

    assert_allclose(calibrate(model, [0.0, np.inf], 0.9).params, [special.ndtri(0.9), np.inf], rtol=1e-9)


def test_many_targets_in_one_problem():
    rng = np.random.default_rng(2)
    a, target = log_uniform(rng, 0.1, 10, 50), targets(rng)[:50]
    fit = jax.jit(lambda p: calibrate(lambda b: never_crossing(a, b), np.ones(50), p))(target)
    assert_hits(-np.expm1(-2 * a * fit.params), target, fit)


# Other optimisers.


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.partition({"moves": optax.adam(0.05), "stays": optax.set_to_zero()}, Line("stays", "moves")),
    ],
    ids=["lbfgs", "adam on a labelled part"],
)
def test_optax_optimisers(optimizer):
    target, starts = np.array([1e-3, 0.3, 0.99, 0.3]), np.array([1.0, 1.0, 1.0, -1.0])

    def fit(p, b):
        return calibrate(lambda x: never_crossing(*x), Line(1.0, b), p, optimizer=optimizer, max_steps=5000)

    result = jax.jit(jax.vmap(fit))(target, starts)
    assert_hits(never_crossing(*result.params), target, result)


# Derivatives.


def test_derivatives_in_the_target_and_in_closed_over_values():
    def intercept(x, sign):  # the traced integer has no derivative
        return calibrate(lambda b: never_crossing(x[0] * sign.astype(float), b), 1.0, x[1]).params

    def exact(x):
        return -jnp.log1p(-x[1]) / (2 * x[0])

    points = np.array([[0.7, 1e-12], [0.7, 0.3], [2.0, 0.999]])
    both = jax.jacfwd(lambda *x: (jax.grad(jax.jit(intercept))(*x),) * 2, has_aux=True)
    hessian, gradient = jax.jit(jax.vmap(both))(points, np.ones(3, int))
    assert_allclose(gradient, jax.vmap(jax.grad(exact))(points), rtol=1e-9)
    assert_allclose(hessian[1:], jax.vmap(jax.hessian(exact))(points[1:]), rtol=1e-8)


def test_derivatives_of_a_best_fit():
    def fit(x):
        params = calibrate(lambda p: weibull((p[0], x[3] * p[1])), np.ones(2), x[:3]).params
        return params, params

    derivative_and_value = jax.jit(jax.jacrev(fit, has_aux=True))
    x, h = np.array([0.7, 0.4, 0.1, 1.0]), 1e-5
    differences = [
        (derivative_and_value(x + step)[1] - derivative_and_value(x - step)[1]) / (2 * h)
        for step in h * np.eye(4)
    ]
    assert_allclose(derivative_and_value(x)[0].T, differences, rtol=1e-5, atol=1e-8)


def test_derivatives_of_far_logs_with_parameters_of_very_different_sizes():
    units = np.array([1e-12, 1e12])

    def roots(init, target):
        return calibrate(lambda x: -((x / units) ** 2), init, target, log=True).params / units

    by_init, by_target = jax.jit(jax.jacfwd(roots, (0, 1)))(units, np.array([-1e6, -4.0]))
    assert_array_equal(by_init, 0)
    assert_allclose(by_target, np.diag([-0.5e-3, -0.25]), rtol=1e-10, atol=1e-15)


def test_derivatives_with_spare_parameters_are_the_least_change():
    weights = np.arange(1.0, 21)
    change = jax.jit(jax.jacfwd(lambda p: calibrate(lambda x: cdf(weights @ x), np.zeros(20), p).params))(0.5)
    assert_allclose(change, np.sqrt(2 * np.pi) * weights / (weights @ weights), rtol=1e-12)


# Types and mistakes.


def test_float32_as_jax_ships():
    rng = np.random.default_rng(3)
    a, target = log_uniform(rng, 0.1, 10), targets(rng)
    with jax.enable_x64(False):
        fit = fit_intercept(a, np.ones(COUNT), target)
    assert fit.params.dtype == fit.error.dtype == np.float32
    assert fit.converged.all()
    assert_allclose(-np.expm1(-2 * a * np.asarray(fit.params)), target, rtol=3e-5)


def test_parameters_keep_their_type_and_set_the_tolerance():
    fit = calibrate(lambda x: cdf(x.astype(float)), np.float32(0), 0.01)
    assert fit.params.dtype == np.float32
    assert fit.converged
    assert_allclose(fit.params, special.ndtri(0.01), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "mistake"),
    [
        ("model", {"model": 0.5}),
        ("model", {"model": lambda x: x > 0}),
        ("model", {"model": lambda x: None}),
        ("init", {"init": {}}),
        ("init", {"init": "one"}),
        ("init", {"init": 1j}),
        ("target", {"target": 1.5}),
        ("target", {"target": -0.1}),
        ("target", {"target": 0.5j}),
        ("target", {"target": [0.1, 0.2]}),
        ("target", {"target": 0.5, "log": True}),
        ("target", {"model": lambda x: {"p": cdf(x)}, "target": {"q": 0.5}}),
        ("target", {"model": lambda x: [cdf(x), cdf(x)], "target": np.ones(3)}),
        ("target", {"model": lambda x: [cdf(x), cdf(x)], "target": {0.1: 0.2, 0.3: 0.4}}),
        ("target", {"model": lambda x: [cdf(x), cdf(x)], "target": {0.1, 0.3}}),
        ("target", {"target": {"p": 0.5}}),
        ("minimize", {"minimize": 0.5}),
        ("minimize", {"minimize": lambda x: x * np.ones(2)}),
        ("bounds", {"bounds": 1.0}),
        ("bounds", {"bounds": (1, -1)}),
        ("bounds", {"bounds": (np.nan, 1)}),
        ("bounds", {"bounds": ([0, 0], 1)}),
        ("init", {"bounds": (1, 2)}),
        ("optimizer", {"optimizer": optax.adam}),
        ("tolerance", {"tolerance": -1.0}),
        ("tolerance", {"tolerance": np.nan}),
        ("tolerance", {"tolerance": [0.1, 0.2]}),
        ("max_steps", {"max_steps": -1}),
        ("max_steps", {"max_steps": 2.5}),
    ],
)
def test_a_mistake_names_its_argument(name, mistake):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        calibrate(**{"model": cdf, "init": 0.0, "target": 0.5} | mistake)


# Wedges.


def solvable(model, truths):
    """The indices and targets of the first COUNT problems whose targets are in range."""
    values = np.asarray(model(truths))
    (usable,) = np.nonzero(((values > 1e-12) & (values < 1 - 1e-6)).all(1))
    assert len(usable) >= COUNT
    return usable[:COUNT], values[usable[:COUNT]]


def test_all_four_line_parameters_from_two_sides_and_two_horizons():
    def model(lines):
        return wedgejax.exit_probability(*lines, np.array([0.5, 2, 0.5, 2]), side=np.array([1, 1, 0, 0]))

    rng = np.random.default_rng(4)
    truths = np.stack(
        [x for _ in "12" for x in (rng.uniform(-0.5, 2, 1200), log_uniform(rng, 0.2, 3, 1200))], 1
    )
    usable, target = solvable(jax.jit(jax.vmap(model)), truths)
    fit = jax.jit(jax.vmap(functools.partial(calibrate, model, np.ones(4))))(target)
    assert (fit.error < 1e-10).sum() >= 999
    # Where all paths have left by the second horizon, its two targets sum to 1 and count as one.
    identified = 1 - target[:, 1] - target[:, 3] > 1e-3
    assert identified.sum() > 900
    assert_allclose(fit.params[identified], truths[usable][identified], atol=1e-6)


@pytest.mark.unoptimised
def test_the_example(tmp_path, capsys):
    example.main(["--plot", str(tmp_path / "fit.png")])
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("0.850", "0.948", "1.143", "1000 of 1000", "Check passed."))
    assert (tmp_path / "fit.png").stat().st_size > 10_000


# Optimisers and models of other kinds.


@pytest.mark.parametrize("start", [1.0, -1.0])
def test_what_the_optimiser_freezes_never_moves(start):
    optimizer = optax.partition({"a": optax.set_to_zero(), "b": optax.sgd(0.1)}, {"a": "a", "b": "b"})

    def solve(target):
        init = {"a": 1.5, "b": start}
        return calibrate(
            lambda p: never_crossing(**p), init, target, optimizer=optimizer, max_steps=5000
        ).params

    params, slopes = jax.jvp(solve, [0.95], [1.0])
    assert (params["a"], slopes["a"]) == (1.5, 0)
    assert_allclose([params["b"], slopes["b"]], [-np.log(0.05) / 3, 1 / 0.15], rtol=1e-8)


def test_a_target_that_the_model_cannot_hold_is_named():
    with pytest.raises(ValueError, match=r"^target must"):
        calibrate(lambda b: jnp.exp(-b), np.float32(1), 1e-60)


@pytest.mark.newest
def test_a_model_may_have_only_reverse_derivatives():
    def solve(t):
        def model(rate):
            return odeint(
                lambda y, _, rate: -rate * y, 1.0, jnp.stack([0.0, t]), rate, rtol=1e-12, atol=1e-12
            )[1]

        return calibrate(model, 1.0, 0.1).params

    assert_allclose(jax.value_and_grad(solve)(2.0), np.log(10) * np.array([1 / 2, -1 / 4]), rtol=1e-8)


def test_functions_among_the_parameters_stay_as_they_are():
    fit = calibrate(lambda p: p["link"](p["x"]), {"link": jax.nn.sigmoid, "x": 0.0}, 0.8)
    assert fit.params["link"] is jax.nn.sigmoid
    assert_allclose(fit.params["x"], np.log(4))


def test_lbfgs_takes_float32_parameters():
    fit = calibrate(lambda b: jnp.exp(-2 * b), np.float32(1), 0.3, optimizer=optax.lbfgs())
    assert fit.params.dtype == np.float32
    assert_allclose(fit.params, -np.log(0.3) / 2, rtol=1e-4)


def test_an_optimiser_that_needs_more_is_refused():
    needy = optax.GradientTransformationExtraArgs(
        lambda _: (), lambda grad, state, params, *, hessian, **_: 0
    )
    with pytest.raises(TypeError, match=r"^optimizer must .* value_fn"):
        calibrate(cdf, 0.0, 0.3, optimizer=needy)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.sgd(0.1), 2, 0.5),
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
        optax.partition({"a": optax.lbfgs(), "b": optax.sgd(0.1)}, {"a": "a", "b": "b"}),
    ],
    ids=["lookahead", "opaque sam", "lbfgs in a partition"],
)
def test_the_optimisers_that_the_manual_rules_out_are_refused(optimizer):
    with pytest.raises(TypeError, match=r"^optimizer must"):
        calibrate(lambda p: cdf(p["a"] + p["b"]), {"a": 0.0, "b": 0.0}, 0.3, optimizer=optimizer)


@pytest.mark.parametrize("init", [[1.0, 1.0], [np.log(2), np.log(5)]], ids=["from afar", "from the solution"])
def test_a_parameter_that_starts_to_move_late_has_its_derivative(init):
    late = optax.sgd(optax.join_schedules([optax.constant_schedule(x) for x in (0.0, 0.1)], [250]))
    optimizer = optax.partition({"early": optax.sgd(0.1), "late": late}, ["early", "late"])

    def solve(target):
        model = lambda p: jnp.exp(-jnp.stack(p))  # noqa: E731
        return jnp.stack(calibrate(model, init, target, optimizer=optimizer, max_steps=5000).params)

    assert_allclose(jax.jacfwd(solve)(np.array([0.5, 0.2])), np.diag([-2, -5]), rtol=1e-8)


def test_a_new_start_obeys_the_optimisers_own_constraint():
    """The model is flat for x > 0, and meets its target only at x = -1."""
    optimizer = optax.chain(optax.sgd(0.1), optax.keep_params_nonnegative())
    fit = calibrate(lambda x: jnp.where(x < 0, -jnp.expm1(x), 0.0), 1.0, 1 - np.exp(-1), optimizer=optimizer)
    assert fit.params >= 0
    assert not fit.converged


@pytest.mark.newest
@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)], ids=["default", "sgd"])
@pytest.mark.parametrize("in_a_loop", [False, True])
def test_a_custom_rule_that_reads_an_outer_array_is_read_anew(optimizer, in_a_loop):
    @jax.custom_jvp
    def decay(b):
        return jnp.exp(-rate * b)

    decay.defjvps(lambda tangent, value, _: -rate * value * tangent)

    def model(b):
        return jax.lax.map(decay, b[None]) if in_a_loop else decay(b)

    for k in (1.0, 2.0, 3.0):
        rate = jnp.array(k)
        fit = calibrate(model, 1.0, 0.05, optimizer=optimizer, max_steps=5000)
        assert_allclose(fit.params, -np.log(0.05) / k, rtol=1e-9)


def test_large_constants_and_callbacks_inside_a_loop_are_not_mistaken_for_earlier_ones():
    for k in (1.0, 2.0):
        rates = np.r_[np.zeros(2500), k, np.zeros(2500)]
        inner = jax.jit(lambda b, rates=rates: jnp.exp(-(rates * b).sum()))
        assert_allclose(
            calibrate(lambda b, f=inner: jax.lax.map(f, b), np.ones(1), 0.5).params, np.log(2) / k
        )

        def asking(b, k=k):
            return jnp.exp(-b * jax.pure_callback(lambda: np.float64(k), jax.ShapeDtypeStruct((), float)))

        assert_allclose(
            calibrate(lambda b, f=asking: jax.lax.map(f, b), np.ones(1), 0.5).params, np.log(2) / k
        )


@pytest.mark.newest
@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.05)], ids=["default", "sgd"])
def test_a_call_keeps_none_of_the_users_arrays_alive(optimizer):
    def solve(rates):
        model = lambda b: jax.lax.map(lambda rate: jnp.exp(-rate * b), rates).mean()  # noqa: E731
        calibrate(model, 1.0, 0.5, optimizer=optimizer)
        return weakref.ref(rates)

    reference = solve(jnp.arange(1.0, 4))
    gc.collect()
    assert reference() is None


@pytest.mark.newest
def test_no_tracer_leaks():
    def total(x):
        fit = calibrate(lambda b: jnp.exp(-x * b), 1.0, 0.3).params
        noisy = wedgejax.fit(lambda b: jnp.exp(-x * b * TIMES), 1.0, [0.6, 0.4, 0.1]).standard_errors
        response = wedgejax.decision.log_exit_density(x, 2, 0.5, 0, 1, side=1, sz=0.1)
        return fit + noisy + response + wedgejax.piecewise.survival([0, 1, 2], -x, 1, monitoring="discrete")

    with jax.checking_leaks():
        assert jax.jit(jax.grad(total)).trace(1.0).out_info.shape == ()


@pytest.mark.newest
def test_a_reverse_only_model_under_the_new_custom_vjp():
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", True)
    try:
        decay = jax.custom_vjp(lambda x: jnp.exp(-x))
        decay.defvjp(lambda x: (jnp.exp(-x),) * 2, lambda value, cotangent: (-value * cotangent,))
        found = jax.value_and_grad(lambda k: calibrate(lambda b: decay(k * b), 1.0, 0.1).params)(2.0)
    finally:
        jax.config.update("jax_custom_vjp3", before)
    assert_allclose(found, np.log(10) * np.array([1 / 2, -1 / 4]), rtol=1e-9)


def test_a_certain_target_that_takes_over_a_fit_points_to_fit():
    with pytest.warns(UserWarning, match=r"exactly 0 or 1.*wedgejax\.fit"):
        calibrate(lambda b: jnp.exp(-b * TIMES), 1.0, [0.6, 0.37, 0.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not calibrate(lambda b: jnp.exp(-b * TIMES), 1.0, [0.6, 0.37, 0.02]).converged
        assert calibrate(lambda b: jnp.exp(-b * np.array([1.0, 0])), 1.0, [0.6, 1.0]).converged


# Bounds.


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_bounds_choose_among_solutions_and_the_model_never_sees_beyond_them(optimizer):
    seen = []

    def model(x):
        jax.debug.callback(seen.append, x)
        return cdf(x**2 - 3)

    assert_allclose(
        calibrate(model, -0.1, 0.5, bounds=(-1, 4), optimizer=optimizer).params, 3**0.5, rtol=1e-9
    )
    stopped = calibrate(model, 0.5, 0.5, bounds=(-1, 1.5), optimizer=optimizer)
    assert (stopped.params, stopped.converged) == (1.5, False)
    assert -1 <= min(seen) < max(seen) <= 4


def test_wrong_bounds_spoil_only_their_own_element_when_traced():
    fit = jax.vmap(lambda low: calibrate(cdf, 0.0, 0.3, bounds=(low, 1)))(np.array([-1, 0.5, 2, np.nan]))
    assert_allclose(fit.params, [special.ndtri(0.3), np.nan, np.nan, np.nan], rtol=1e-9, equal_nan=True)
    assert fit.converged.tolist() == [True, False, False, False]


def test_an_optimiser_may_close_over_a_traced_value():
    fit = jax.vmap(lambda rate: calibrate(cdf, 0.0, 0.3, optimizer=optax.sgd(rate)))(np.array([0.05, 0.1]))
    assert_allclose(fit.params, special.ndtri(0.3), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_start_that_says_nothing_of_its_scale(dtype):
    t, target = np.array([0.5, 1], dtype), np.array([0.1, 0.05], dtype)
    for units, init in ([1, 1], [1e-20, 1]), ([1e12, 1e-12], [0, 0]):
        u = np.array(units, dtype)
        found = wedgejax.calibrate(
            lambda p, u=u: jnp.exp(-2 * (1 + p[0] / u[0] + p[1] / u[1] * t)), np.array(init, dtype), target
        )
        assert found.converged
        assert_allclose(found.params / u, [np.log(5) / 2 - 1, np.log(2)], rtol=1e-3)

    init, target = np.array([1e-20, 1], dtype), np.exp(-dtype(1))
    least = wedgejax.calibrate(lambda p: jnp.exp(-p.sum() / 4), init, target, minimize=lambda p: p @ p)
    assert least.converged
    assert least.steps < 40
    assert_allclose(least.params, 2, rtol=1e-3)
