"""`fit`, against SciPy, closed forms and simulation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import wedgejax
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import fit

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
X = np.linspace(0, 4, 25)
NOISE = 0.02 + 0.01 * X
TRUTH = np.array([2.5, 1.3, 0.5])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p):
    return p[0] * jnp.exp(-p[1] * X) + p[2]


CLEAN = TRUTH[0] * np.exp(-TRUTH[1] * X) + TRUTH[2]


def noisy(*shape, seed=0):
    return CLEAN + NOISE * np.random.default_rng(seed).normal(size=(*shape, len(X)))


def by_scipy(model, init, observed, noise=None, bounds=(-np.inf, np.inf)):
    jacobian = jax.jit(jax.jacfwd(model))
    return optimize.curve_fit(
        lambda _, *p: np.asarray(model(np.array(p))),
        np.arange(len(observed)),
        observed,
        init,
        noise,
        absolute_sigma=noise is not None,
        bounds=bounds,
        method="trf",
        jac=lambda _, *p: np.asarray(jacobian(np.array(p))),
        **TIGHT,
    )


@pytest.mark.parametrize("noise", [None, NOISE], ids=["estimated", "given"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, [2.2, 5, 5]), ([0, 0, 0.6], [3, 1.2, 1])])
def test_it_agrees_with_scipy(noise, bounds):
    result = fit(decay, np.ones(3), noisy(), noise=noise, bounds=bounds)
    params, covariance = by_scipy(decay, np.ones(3), noisy(), noise, bounds)
    assert result.converged
    assert result.steps < 40
    assert_allclose(result.params, params, rtol=1e-8)
    assert_allclose(result.covariance, covariance, rtol=1e-7)
    assert_allclose(result.standard_errors, np.diag(covariance) ** 0.5, rtol=1e-7)
    assert_allclose(result.residuals, decay(params) - noisy(), atol=1e-7)


@jax.jit
def bounded_regression(matrix, observed, low, high):
    return fit(lambda p: matrix @ p, jnp.clip(0, low, high), observed, bounds=(low, high))


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.lists(st.sampled_from([-np.inf, -1, -0.1, 0, 0.5]), min_size=5, max_size=5))
def test_a_bounded_linear_regression_agrees_with_an_active_set_method(seed, low):
    random, low = np.random.default_rng(seed), np.array(low, float)
    matrix = random.normal(size=(8, 5)) + 2 * random.normal(size=(8, 1))  # with correlated columns
    observed, high = random.normal(size=8), np.maximum(low, 0) + random.choice([0.1, 1, np.inf], 5)
    result = bounded_regression(matrix, observed, low, high)
    assert result.converged
    assert_allclose(
        result.params, optimize.lsq_linear(matrix, observed, (low, high), "bvls", 1e-15).x, atol=1e-9
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_all_of_2000_problems_converge_and_the_intervals_cover_the_truth(dtype):
    data = noisy(2000)
    with jax.enable_x64(dtype == np.float64):
        result = jax.jit(jax.vmap(lambda y: fit(decay, np.ones(3), y, noise=NOISE)))(data)
    assert result.params.dtype == result.covariance.dtype == dtype
    assert result.converged.all()
    covered = (abs(np.asarray(result.params) - TRUTH) < 1.959964 * np.asarray(result.standard_errors)).mean(0)
    assert_allclose(covered, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 2000))


def test_a_quote_of_zero_does_not_take_over():
    def quotes(sigma):
        return wedgejax.survival(0, np.array([0.02, 0.08, 0.1, 0.15, 0.2]), 0, 0.1, 1.0, sigma=sigma)

    observed = np.asarray(quotes(0.1)) + np.array([0, 0.01, -0.01, 0.005, -0.005])
    observed[0] = 0
    result = fit(quotes, 0.2, observed)
    assert result.converged
    assert result.steps < 15
    assert_allclose(
        result.params, by_scipy(lambda p: quotes(p[0]), [0.2], observed, bounds=(0.01, 1))[0][0], rtol=1e-7
    )


# Hard problems. The data are made here, but the models and starts have the traps of the classic ones.

T = np.arange(1.0, 17)
HARD = {  # model, truth, start, relative noise
    "Meyer": (
        lambda p: p[0] * jnp.exp(p[1] / (45 + 5 * T + p[2])),
        [5.6e-3, 6180, 345],
        [2, 4e5, 25e3],
        1e-4,
    ),
    "Misra": (lambda p: p[0] * -jnp.expm1(-p[1] * 50 * T), [239, 5.5e-4], [500, 1e-4], 1e-3),
    "from a plateau": (lambda p: p[0] * -jnp.expm1(-p[1] * T), [214, 0.55], [1, 50], 1e-2),
    "Bennett": (
        lambda p: p[0] * (p[1] + 7 + T / 3) ** (-1 / p[2]),
        [-2523, 46.7, 0.93],
        [-2000, 50, 0.8],
        1e-7,
    ),
    "Ratkowsky": (
        lambda p: p[0] / (1 + jnp.exp(p[1] - p[2] * T)) ** (1 / p[3]),
        [700, 5.3, 0.76, 1.3],
        [100, 10, 1, 1],
        1e-2,
    ),
    "sizes 1e12 apart": (lambda p: p[0] * jnp.exp(-p[1] * 1e5 * T), [2e6, 3e-6], [1e5, 1e-5], 1e-2),
    "a start 1e6 off": (lambda p: p[0] * jnp.exp(-p[1] * T), [2e6, 0.3], [1, 1], 1e-2),
    "from a saddle": (lambda p: p[0] * p[1] * T + p[1] ** 3 + p[0] ** 3 * T**2, [0.5, 2], [0, 0], 1e-2),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_regressions_from_poor_starts(name):
    model, truth, init, noise = HARD[name]
    observed = np.asarray(model(np.array(truth, float))) * (
        1 + noise * np.random.default_rng(1).normal(size=16)
    )
    result = fit(model, np.array(init, float), observed)
    scaled = by_scipy(lambda p: model(p * np.array(truth)), np.ones(len(truth)), observed)[0]
    assert result.converged
    assert_allclose(result.params, scaled * truth, rtol=1e-7)


def test_a_minimum_with_large_residuals_and_a_singular_jacobian():
    """Jennrich and Sampson's function is least where its two terms merge."""
    i = np.arange(1.0, 11)
    result = fit(lambda p: jnp.exp(i * p[0]) + jnp.exp(i * p[1]), np.array([0.3, 0.4]), 2 + 2 * i)
    root = optimize.brentq(
        lambda x: (i * np.exp(i * x) * (np.exp(i * x) - 1 - i)).sum(), 0.1, 0.4, xtol=1e-15
    )
    assert result.converged
    assert_allclose(result.params, root, rtol=1e-6)


def test_it_says_when_it_has_not_converged():
    assert not fit(decay, np.ones(3), noisy(), max_steps=2).converged
    at_a_wall = fit(lambda x: jnp.where(x > 1, x, jnp.nan) * np.ones(2), 3.0, [0.1, 0.2])
    assert not at_a_wall.converged
    assert_allclose(at_a_wall.params, 1, rtol=1e-3)


# Units, origins and float32.

K = np.arange(50.0)
LINE = 3 + K / 2 + np.sin(7 * K)


def line_through(x, y, dtype, init=(1, 1), **options):
    return fit(lambda p: p[0] + p[1] * x.astype(dtype), np.array(init, dtype), y.astype(dtype), **options)


@pytest.mark.parametrize(
    ("dtype", "origin", "unit", "init"),
    [
        (np.float32, 45000, 1, 1),
        (np.float32, 1e5, 1, 1),
        (np.float32, 0, 1e8, 1),
        (np.float32, 0, 1e-20, 1),
        (np.float32, 0, 1e30, 1),
        (np.float32, 0, 1, 1e-10),
        (np.float64, 0, 1, 1e-20),
        (np.float64, 1.7e9, 1, 1),
        (np.float64, 1.7e12, 1, 1),
    ],
)
def test_a_line_takes_a_few_steps_in_any_units(dtype, origin, unit, init):
    result = line_through(origin + K, unit * LINE, dtype, (init, 1))
    (slope, _), covariance = np.polyfit(K, LINE, 1, cov=True)
    assert result.converged
    assert result.steps <= 6
    assert_allclose(result.params[1], unit * slope, rtol=1e-4)
    assert_allclose(result.standard_errors[1], unit * covariance[0, 0] ** 0.5, rtol=1e-3)


def test_a_line_at_any_offset_is_right_or_has_not_converged():
    offsets = np.geomspace(5e4, 1e9, 60).round()
    result = jax.jit(jax.vmap(lambda x: line_through(x, LINE, np.float32)))(offsets[:, None] + K)
    assert result.converged[offsets < 1e6].all()
    assert_allclose(result.params[result.converged, 1], 0.49877, atol=0.002)


@jax.jit
def decay_in_units(units, origins, unit):
    def model(q):
        p = q / units - origins
        return unit * (p[0] * jnp.exp(-p[1] * X.astype(q.dtype)) + p[2])

    result = fit(model, (1 + origins) * units, unit * noisy().astype(unit.dtype))
    return result.converged, result.params / units - origins, result.standard_errors / units


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 2e-3)])
@settings(max_examples=60)
@given(
    powers=st.lists(st.integers(-12, 12), min_size=4, max_size=4),
    origins=st.lists(st.sampled_from([0, -1, -1 + 1e-6, 1, 1000]), min_size=3, max_size=3),
)
def test_units_and_origins_change_neither_the_optimum_nor_the_verdict(dtype, tolerance, powers, origins):
    units = (10.0 ** np.array(powers)).astype(dtype)
    converged, *found = decay_in_units(units[:3], np.array(origins, dtype), units[3])
    params, covariance = by_scipy(decay, np.ones(3), noisy())
    assert converged
    assert_allclose(found, [params, np.diag(covariance) ** 0.5], rtol=tolerance)


@pytest.mark.parametrize(("x", "degree"), [(1975 + K, 2), (K / 49, 8)])
def test_float32_holds_the_errors_of_a_polynomial(x, degree):
    powers = np.vander(x, degree + 1)
    result = fit(lambda p: powers.astype("f") @ p, np.ones(degree + 1, "f"), LINE.astype("f"))
    sizes = np.linalg.norm(powers, axis=0)
    squares = np.linalg.lstsq(powers / sizes, LINE)[1]
    errors = np.linalg.norm(np.linalg.pinv(powers / sizes), axis=1) / sizes * (squares / (49 - degree)) ** 0.5
    assert result.converged
    assert_allclose((result.residuals**2).sum(), squares[0], rtol=2e-3)
    assert_allclose(result.standard_errors, errors, rtol=1e-2)


def test_float32_holds_one_very_precise_observation():
    noise = np.where(K == 25, 1e-6, 1)
    single, double = (line_through(K, LINE, x, noise=noise.astype(x)) for x in (np.float32, np.float64))
    assert_allclose(single.standard_errors, double.standard_errors, rtol=1e-3)
    assert (abs(np.asarray(single.params) - np.asarray(double.params)) < 0.05 * double.standard_errors).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_narrow_peak_far_from_the_origin(dtype):
    x = (104.88 + 0.01 * np.arange(9)).astype(dtype)

    def peak(p):
        return p[2] / p[0] / 2.5066 * jnp.exp(-(((x.astype(p.dtype) - p[1]) / p[0]) ** 2) / 2)

    truth = np.array([0.03, 104.915, 300])
    observed = np.asarray(peak(truth)) + 30 * np.sin(7 * np.arange(9))
    result = fit(peak, np.array([0.01, 104.91, 1], dtype), observed.astype(dtype))
    assert result.converged
    assert_allclose(result.params, by_scipy(peak, truth, observed)[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "status", "words"),
    [
        (lambda p: p[0] + p[1] * K, {}, 0, "converged"),
        (lambda p: p[0] * jnp.exp(p[1] * K / 50), {"max_steps": 2}, 1, "max_steps"),
        (lambda p: p[0] + p[1] * K, {"optimizer": optax.adam(1e-3), "max_steps": 9}, 1, "max_steps"),
        (lambda p: jnp.where(p[1] > 0.9, p[0] + p[1] * K, jnp.nan), {"max_steps": 5000}, 2, "turn NaN"),
        (lambda p: jnp.exp(-((K + 1e15 + jnp.tanh(p.sum())) ** 2)), {}, 3, "ignores all"),
        (lambda p: jnp.log(-(p @ p) - K), {}, 4, "value is NaN"),
        (lambda p: p[0] + jnp.sqrt(p[1] * K), {}, 5, "derivative is NaN"),
    ],
)
def test_the_status_says_why_a_search_ended(model, options, status, words):
    result = fit(model, np.ones(2), LINE, **options)
    assert (result.status, result.converged) == (status, status == 0)
    assert words in result.message


def test_a_new_number_of_observations_does_not_compile_the_step_again(caplog):
    line_through(K, LINE, np.float64)
    with jax.log_compiles():
        line_through(K[:37], LINE[:37], np.float64)
    assert "jit(reduced)" in caplog.text
    assert "_advance" not in caplog.text


# What the data determine.


def test_what_the_data_cannot_determine_has_an_infinite_variance():
    observed = 1 + 2 * X + noisy() - CLEAN
    result = fit(lambda p: p[0] + p[1] * p[2] * X + 0 * p[3], np.ones(4), observed)
    (slope, intercept), covariance = np.polyfit(X, observed, 1, cov=True)
    assert result.converged
    assert_allclose([result.params[0], result.params[1] * result.params[2]], [intercept, slope], rtol=1e-9)
    assert_allclose(result.standard_errors, [covariance[1, 1] ** 0.5, np.inf, np.inf, np.inf], rtol=1e-9)


def logistic(p, x):
    return p[0] / (1 + jnp.exp(-(x - p[1]) / p[2]))


def gompertz(p, x):
    return p[0] * jnp.exp(-jnp.exp(-(x - p[1]) / p[2]))


@pytest.mark.parametrize(
    ("curve", "dtype", "optimizer"),
    [
        (logistic, np.float64, None),
        (logistic, np.float32, None),
        (logistic, np.float64, optax.lbfgs()),
        (gompertz, np.float64, None),
    ],
)
def test_a_plateau_is_no_optimum(curve, dtype, optimizer):
    """From a start of ones, many searches end where the curve has saturated and is a constant."""
    x = np.linspace(0, 0.1, 40, dtype=dtype)
    truths = ([300, 0.05, 0.012] * np.exp(0.2 * np.random.default_rng(0).normal(size=(60, 3)))).astype(dtype)

    def solve(truth):
        return fit(lambda p: curve(p, x), np.ones(3, dtype), curve(truth, x), optimizer=optimizer)

    result = jax.jit(jax.vmap(solve))(truths)
    assert_array_equal(result.converged, np.isclose(result.params, truths, rtol=1e-3).all(1))
    assert result.converged.any()


def test_a_plateau_is_named_even_if_the_search_starts_on_it():
    result = fit(lambda p: p[0] * jnp.tanh(p[1] * (1 + X)), np.array([1.0, 500]), 1 + X, max_steps=5)
    assert not result.converged
    assert "plateau" in result.message


@pytest.mark.parametrize("least", [0, 1e-12])
def test_an_amplitude_on_its_bound_may_leave_its_rate_without_effect(least):
    result = fit(decay, np.ones(3), 5 - CLEAN, bounds=(np.array([least, 0.5, 0]), 10))
    assert result.converged
    assert_allclose(result.params[::2], [least, 5 - CLEAN.mean()], rtol=1e-10)


def test_without_spare_data_the_noise_must_be_given():
    line = lambda p: p[0] + p[1] * np.array([0.0, 1.0])  # noqa: E731
    assert_array_equal(fit(line, np.ones(2), [1, 3]).standard_errors, np.inf)
    assert_allclose(fit(line, np.ones(2), [1, 3], noise=0.1).standard_errors, [0.1, 0.02**0.5], rtol=1e-12)
    assert_array_equal(fit(lambda p: p.sum(), np.ones(2), 3, noise=0.1).standard_errors, np.inf)


def test_an_infinite_noise_leaves_an_observation_out():
    observed, noise = noisy(), NOISE.copy()
    observed[:2], noise[:3] = (np.nan, np.inf), np.inf

    def solve(observed):
        return fit(decay, np.ones(3), observed, noise=noise)

    params, covariance = by_scipy(lambda p: decay(p)[3:], np.ones(3), observed[3:], noise[3:])
    assert_allclose(solve(observed).params, params, rtol=1e-8)
    assert_allclose(solve(observed).covariance, covariance, rtol=1e-7)
    assert_allclose(solve(observed).residuals[2], decay(params)[2] - observed[2], rtol=1e-6)
    slopes = jax.grad(lambda y: solve(y).params[1])(observed)
    assert_array_equal(slopes[:3], 0)
    assert np.isfinite(slopes).all()


def test_repeated_observations_of_one_value():
    observed = np.array([1.0, 2, 4, 5])
    result = fit(lambda mean: mean, 0.0, observed)
    assert_allclose([result.params, result.standard_errors], [3, observed.std(ddof=1) / 2], rtol=1e-12)
    assert_allclose(result.residuals, 3 - observed, atol=1e-12)


def test_pytrees_and_pickles():
    def model(p):
        values = decay([p["size"], *p["rest"]])
        return {"early": values[:5], "late": values[5:].reshape(4, 5)}

    data = {"early": noisy()[:5], "late": noisy()[5:].reshape(4, 5)}
    bounds = {"size": 0, "rest": (0, 0.6)}, np.inf
    result = fit(model, {"size": 1, "rest": (1, 1)}, data, noise={"early": 0.1, "late": 0.2}, bounds=bounds)
    noise = np.repeat([0.1, 0.2], [5, 20])
    params, covariance = by_scipy(decay, np.ones(3), noisy(), noise, ([0, 0, 0.6], np.inf))
    assert_allclose([result.params["size"], *result.params["rest"]], params, rtol=1e-8)
    assert_allclose(result.standard_errors["size"], covariance[0, 0] ** 0.5, rtol=1e-7)
    assert result.residuals["late"].shape == (4, 5)
    assert not isinstance(result, tuple)
    assert_array_equal(pickle.loads(pickle.dumps(result)).covariance, result.covariance)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
@pytest.mark.parametrize("high", [np.inf, 2.2])
def test_optax_optimisers(optimizer, high):
    result = fit(decay, np.ones(3), noisy(), bounds=(0, high), optimizer=optimizer, max_steps=10_000)
    assert result.converged
    assert result.steps < 10_000
    assert_allclose(result.params, by_scipy(decay, np.ones(3), noisy(), bounds=(0, high))[0], rtol=1e-7)


def test_a_frozen_parameter_has_no_error_and_costs_no_degree_of_freedom():
    optimizer = optax.partition({0: optax.adam(0.02), 1: optax.set_to_zero()}, [0, 0, 1])
    by_optimizer = fit(decay, [1.0, 1.0, 0.5], noisy(), optimizer=optimizer, max_steps=10_000)
    by_bounds = fit(decay, [1.0, 1.0, 0.5], noisy(), bounds=([0, 0, 0.5], [9, 9, 0.5]))
    params, covariance = by_scipy(lambda p: decay([*p, 0.5]), np.ones(2), noisy())
    for result in (by_optimizer, by_bounds):
        assert result.converged
        assert_allclose(result.params, [*params, 0.5], rtol=1e-7)
        assert_allclose(result.standard_errors, [*np.diag(covariance) ** 0.5, 0], rtol=1e-6)


# Derivatives.


@pytest.mark.parametrize("high", [9.0, 2.2], ids=["free", "on a bound"])
def test_derivatives_of_every_field_match_differences(high):
    def fields(x):
        """The data, the noise, a value that the model closes over, and a bound."""
        model = lambda p: decay(p) + x[2] * X  # noqa: E731
        result = fit(model, np.ones(3), noisy() + x[0] * X**2, noise=NOISE ** x[1], bounds=(0, x[3]))
        return jnp.hstack([result.params, result.standard_errors, result.covariance[0], result.residuals[:2]])

    both = jax.jit(jax.jacrev(lambda x: (fields(x),) * 2, has_aux=True))
    x, h = np.array([0.01, 1, 0.02, high]), 1e-6
    differences = [(both(x + step)[1] - both(x - step)[1]) / (2 * h) for step in h * np.eye(4)]
    assert_allclose(both(x)[0].T, differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("dtype", "origin", "degree", "tolerance"),
    [("f", 2000, 1, 1e-3), ("f", 100, 2, 2e-3), ("d", 1e9, 1, 1e-6)],
)
def test_derivatives_do_not_square_the_condition_number(mode, dtype, origin, degree, tolerance):
    powers = np.vander(origin + K / 5, degree + 1).astype(dtype)
    sizes = abs(powers).max(0).astype(float)
    true = np.linalg.pinv(powers / sizes) / sizes[:, None]
    slopes = jax.jit(mode(lambda y: fit(lambda p: powers @ p, np.ones(degree + 1, dtype), y).params))
    found = np.asarray(slopes(LINE.astype(dtype)))
    assert (abs(found - true).max(1) < tolerance * abs(true).max(1)).all()


def test_derivatives_where_the_jacobian_is_singular():
    def slope_and_intercept(observed):
        p = fit(lambda p: p[0] + (p[1] + 3 * p[2]) * X + 0 * p[3], np.ones(4), observed).params
        return jnp.stack([p[1] + 3 * p[2], p[0]])

    found = jax.jit(jax.jacrev(slope_and_intercept))(noisy())
    assert_allclose(found, np.linalg.pinv(np.vander(X, 2)), atol=1e-10)

    def vertex(c):
        """The model cannot reach the data, and comes closest where its derivative is 0."""
        return fit(lambda p: (p[0] - c) ** 2 + p[1] * (X - X.mean()), np.ones(2), X - 9).params[0]

    assert_allclose(jax.jit(jax.grad(vertex))(0.3), 1, rtol=1e-6)


def test_a_second_derivative_against_a_closed_form():
    def slope(k):
        return fit(lambda b: b * X**k, 1.0, noisy()).params

    def exact(k):
        return (X[1:] ** k * noisy()[1:]).sum() / (X[1:] ** (2 * k)).sum()

    assert_allclose(jax.jit(jax.hessian(slope))(1.5), jax.hessian(exact)(1.5), rtol=1e-9)


def test_models_with_only_one_mode_of_derivative():
    backwards = jax.custom_vjp(lambda x: x**3)
    backwards.defvjp(lambda x: (backwards(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))

    def forwards(x):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]

    for cube in (backwards, forwards):
        found = jax.value_and_grad(lambda y, cube=cube: fit(cube, 1.0, jnp.stack([y, 9.0])).params)(7.0)
        assert_allclose(found, [2, 1 / 24], rtol=1e-10)


# Mistakes.


@pytest.mark.parametrize(
    ("name", "mistake"),
    [
        ("observed", {"observed": [1, np.nan]}),
        ("observed", {"observed": [1, np.inf], "noise": 1}),
        ("observed", {"observed": np.ma.array([1, 2], mask=[0, 1])}),
        ("observed", {"observed": [1, 2, 3]}),
        ("observed", {"observed": {"a": 1}}),
        ("observed", {"observed": "text"}),
        ("noise", {"noise": 0}),
        ("noise", {"noise": [1, -1]}),
        ("noise", {"noise": np.nan}),
        ("noise", {"noise": [1, 1, 1]}),
        ("bounds", {"bounds": (2, 0)}),
        ("bounds", {"bounds": (0, 1, 2)}),
        ("init", {"bounds": (2, 3)}),
        ("model", {"model": None}),
    ],
)
def test_a_mistake_names_its_argument(name, mistake):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        fit(**{"model": lambda x: x * np.ones(2), "init": 1.0, "observed": [1, 2]} | mistake)


def test_a_traced_mistake_spoils_only_its_own_element():
    def solve(observed, noise, low, high):
        return fit(lambda x: x, 1.0, jnp.stack([observed, 3.0]), noise=noise, bounds=(low, high))

    rows = [1, 1, 0, 9], [np.nan, 1, 0, 9], [1, 0, 0, 9], [1, -1, 0, 9], [1, 1, 9, 0], [1, 1, 2, 9]
    result = jax.vmap(solve)(*np.array(rows, float).T)
    assert result.converged.tolist() == [True] + [False] * 5
    assert ["traced argument" in x for x in result.message] == [False] + [True] * 5
    assert_allclose(result.params, [2] + [np.nan] * 5, equal_nan=True)
    assert_allclose(result.standard_errors, [0.5**0.5] + [np.nan] * 5, equal_nan=True)
