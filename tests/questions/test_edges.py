"""The edge cases and the mistakes in docs/interface.md."""

import warnings
from math import inf, nan

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wedgejax
from tests.support import oracle, programs
from tests.support.comparisons import assert_allclose, assert_array_equal
from tests.support.programs import run

pytestmark = [pytest.mark.slow, programs.shared]
# (name, side, further arguments)
CALLS = [
    ("survival", None, {}),
    ("log_survival", None, {}),
    ("exit_probability", None, {}),
    ("log_exit_probability", None, {}),
    ("log_exit_probability", 1, {}),
    ("log_exit_density", 1, {}),
    ("log_position_density", None, {"x": 0.1}),
    ("bridge_survival", None, {"x": 0.1}),
    ("mean_exit_time", None, {}),
]
INSIDE = [1, 0, 0, -inf, -inf, -inf, -inf, 1]


@pytest.mark.parametrize(
    ("wedge", "expected"),
    [
        ((1, 1, 1, 1, -1), [*INSIDE, -1]),
        ((1, -1, 1, 1, -1), [*INSIDE, -1]),
        ((1, 1, 1, 1, 0), [*INSIDE, 0]),
        ((-1, inf, -1, inf, inf), [*INSIDE, inf]),
        ((1, 1, 1, 0, 0), [0, -inf, 1, 0, 0, -inf, -inf, 0, 0]),
        ((1, 1, 1, -0.5, 2), [0, -inf, 1, 0, 0, -inf, -inf, 0, 0]),
        ((1, 0, 1, 1, 2), [0, -inf, 1, 0, -inf, -inf, -inf, 0, 0]),
        ((1, -0.5, 1, inf, inf), [0, -inf, 1, 0, -inf, -inf, -inf, 0, 0]),
        ((-1, 1, -1, 1, 1), [0, -inf, 1, 0, -np.log(2), -inf, -inf, 0, None]),
        ((-1, 1, -1, 1, 7), [0, -inf, 1, 0, -np.log(2), -inf, -inf, 0, None]),
        ((0, 3, 0, 1, inf), [0, -inf, 1, 0, np.log(0.75), -inf, -inf, 0, None]),
        (
            (1, 0.5, -1, inf, inf),
            [1 - np.exp(-1), np.log(1 - np.exp(-1)), np.exp(-1), -1, -inf, -inf, -inf, None, inf],
        ),
    ],
)
@programs.on_both
def test_an_edge_has_its_value_and_finite_gradients(program, wedge, expected):
    for (name, side, keywords), wanted in zip(CALLS, expected, strict=True):
        result = run(name, *wedge, side=side, **keywords)
        assert np.isfinite(result.slopes).all(), name
        if wanted is not None:
            assert_allclose(result.value, wanted, rtol=2e-15, err_msg=name)


def test_a_position_outside_the_lines_has_no_density():
    result = run("log_position_density", 1, 1, 1, 1, 1, [-2, 2, 5, inf, -inf])
    assert_array_equal(result.value, -inf)
    assert_array_equal(result.slopes, 0)


@pytest.mark.parametrize(("name", "side", "keywords"), CALLS)
@programs.on_both
def test_nan_stays_in_its_own_element(program, name, side, keywords):
    arguments = {"a1": 0.1, "b1": 0.3, "a2": 0.2, "b2": 0.4, "t": 1.0, "x0": 0.0, "sigma": 1.0} | keywords
    clean = run(name, **arguments, side=side)
    for key, wrong in [*((key, nan) for key in arguments), ("sigma", 0), ("sigma", -1)]:
        result = run(name, **arguments | {key: [wrong, arguments[key]]}, side=side)
        assert np.isnan(result.value[0]), key
        assert_allclose([result.value[1], *result.slopes[1]], [clean.value, *clean.slopes], rtol=1e-14)


def test_what_is_masked_is_nan():
    assert_allclose(
        wedgejax.survival(0, 1, 0, 1, np.ma.masked_equal([1, -999], -999)),
        [0.3707774298, nan],
        equal_nan=True,
    )


def test_sides_may_be_a_list_of_names():
    assert_allclose(wedgejax.exit_probability(0, 3, 0, 1, side=["upper", "lower"]), [0.75, 0.25])


@pytest.mark.parametrize(
    "wedge",
    [
        (1.8373468e-10, 2.4111357e-12, 5358464724.6, 1.3052389e-11, 504332160640.0),
        (21.064196, 0.0011392406, -1.7149016e-05, 0.0080475817, 1e9),
        (1e-3, 3e-7, 2e5, 4e-7, 1.3),
        (-442455.72, 0.02440138, 0.0015340661, 1158.1128, 2e-3),
    ],
)
@programs.on_both
def test_the_mean_keeps_its_digits_beside_a_nearly_level_line(program, wedge):
    assert_allclose(
        run("mean_exit_time", *wedge).value, oracle.solve(oracle.mean_exit_time, wedge, False)[0], rtol=1e-12
    )


@pytest.mark.parametrize(
    "wedge", [(57802.29, 1.1415359e-06, 8.871189e-06, 367.9886), (0.7, 1e-6, 0.4, 1.5), (0.4, 1.5, 0.7, 1e-6)]
)
@programs.on_both
def test_float32_reaches_an_infinite_horizon_from_beside_a_line(program, wedge):
    wedge = *np.float32(wedge), inf
    _, log, slopes = oracle.solve(oracle.exit_upper, wedge)
    result = run("log_exit_probability", *wedge, side=1, dtype=np.float32)
    assert_allclose(result.value, log, rtol=1e-6, atol=2e-6)
    assert_allclose(result.slopes[:4] * wedge[:4], np.multiply(slopes[:4], wedge[:4]), rtol=1e-4, atol=1e-5)


def test_side_codes():
    logs = run("log_exit_probability", 0, 3, 0, 1, side=[1, 0, -1, 2, 0.5, nan]).value
    assert_allclose(np.exp(logs), [0.75, 0.25, 0.25, nan, nan, nan], rtol=1e-14, equal_nan=True)


@pytest.mark.parametrize(("name", "side", "keywords"), CALLS)
@programs.on_both
def test_any_size_of_input_gives_a_probability_and_finite_gradients(program, name, side, keywords):
    random = np.random.default_rng(0)
    a1, b1, a2, b2, t, x = 10 ** random.uniform(-12, 12, (6, 20_000))
    a1, a2, x = (y * random.choice([-1, 1], y.shape) for y in (a1, a2, x))
    a2 = np.where(random.random(t.shape) < 0.1, -a1, a2)
    result = run(name, a1, b1, a2, b2, t, side=side, **dict.fromkeys(keywords, x))
    low, high = (-inf, 0) if name.startswith("log") else (0, 1)
    high = {"mean_exit_time": t * (1 + 1e-9)}.get(name, inf if "density" in name else high)
    wrong = ~((low <= result.value) & (result.value <= high) & np.isfinite(result.slopes).all(1))
    assert not wrong.any(), (wrong.sum(), np.array([a1, b1, a2, b2, t, x]).T[wrong][0].tolist())


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (
            lambda: wedgejax.survival(1, 1, 1, 1, sigma=[1, 0]),
            ValueError,
            "^sigma must be positive.* index 1",
        ),
        (lambda: wedgejax.survival(1, 1, 1, 1, sigma=jnp.array(-1.0)), ValueError, "^sigma"),
        (lambda: wedgejax.exit_quantile(1, 1, 1, 1, 1.5), ValueError, "^p must be in"),
        (lambda: wedgejax.critical_scale(1, 1, 1, 1, 1, -0.1), ValueError, "^level must be in"),
        (lambda: wedgejax.exit_density(1, 1, 1, 1, 1, side=[1, 2]), ValueError, "^side must be"),
        (lambda: jax.jit(lambda t: wedgejax.exit_density(1, 1, 1, 1, t, side="up"))(1), ValueError, "^side"),
        (lambda: jax.jit(wedgejax.survival)(np.ones(2), 1, 1, np.ones(3)), ValueError, "^b2 has shape"),
        (lambda: jax.jit(wedgejax.survival)(1, 1, 1j, 1), TypeError, "^a2 must be a real"),
        (lambda: wedgejax.survival(1, 1, 1, 1, "soon"), TypeError, "^t must be a real"),
        (lambda: wedgejax.sample_exit(jax.random.key(0), [1, 2], 1, 1, 1, shape=3), ValueError, "^shape"),
        (lambda: wedgejax.sample_exit(0, 1, 1, 1, 1), TypeError, r"jax\.random\.key"),
        (lambda: wedgejax.survival(1, 1, 1, 1, np.timedelta64(5, "ms")), TypeError, "^t must .* unit"),
        (lambda: wedgejax.survival(1, 1, 1, 1, pd.Series([1, 2], dtype=object)), TypeError, "^t must"),
        (lambda: wedgejax.exit_density(1, 1, 1, 1, 1, side=["upper", "up"]), ValueError, "^side .* 'up'"),
        (lambda: wedgejax.exit_quantile(np.float32(1), 1, 1, 1, 1 - 1e-10), ValueError, "^p must"),
        (lambda: wedgejax.critical_scale(np.float32(1), 1, 1, 1, inf, 1e-60), ValueError, "^level must"),
    ],
)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_a_negative_intercept_warns_unless_the_start_is_inside():
    with pytest.warns(UserWarning, match="b1 is negative") as caught:
        assert wedgejax.survival(0, -1, 0, 1, 1) == 0
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="b1 is negative"):
        wedgejax.survival(0, jnp.log(0.85), 0, 1, 1)
    with pytest.warns(UserWarning, match="lower is positive") as caught:
        jax.eval_shape(lambda: wedgejax.piecewise.survival([0, 1], [1, 1], [2, 2], monitoring="discrete"))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert_allclose(wedgejax.survival(0, -1, 0, 3, 1, x0=2), wedgejax.survival(0, 1, 0, 1, 1))


@pytest.mark.parametrize(
    ("a", "b", "dtype"),
    [
        (1, 1.0, "float64"),
        (np.arange(2), [[1], [2]], "float64"),
        (np.float32(1), 1.0, "float32"),
        (np.ones(2, np.float32), np.ones(2, int), "float32"),
        (np.float32(1), np.float64(1), "float64"),
        (jnp.bfloat16(1), True, "bfloat16"),
        (np.ones((0, 3)), 1, "float64"),
    ],
)
def test_the_result_has_the_promoted_type_and_shape(a, b, dtype):
    result = jax.eval_shape(lambda: wedgejax.bridge_survival(a, b, 1, 1, 1, 0))
    assert (result.dtype, result.shape) == (dtype, np.broadcast_shapes(np.shape(a), np.shape(b)))


def test_float32_as_jax_ships():
    with jax.enable_x64(False):
        result = wedgejax.survival(0.25, np.float64(0.75), 0.5, 1.25, 2)
    assert result.dtype == np.float32
    assert_allclose(result, 0.34733203604247786, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["survival", "log_survival", "exit_probability", "log_exit_probability"])
def test_gradients_are_never_nan_down_to_the_smallest_floats(name, dtype):
    b = np.geomspace(np.finfo(dtype).tiny, 1e-3, 200)
    a = np.resize([1, 0], 200)
    outputs = 30 * np.random.default_rng(0).normal(size=(4, 2000))  # of a network
    outputs[1::2] = np.logaddexp(0, outputs[1::2])
    lines = np.hstack([[a, b, a, b], outputs]).astype(dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: getattr(wedgejax, name)(*x, 1)), 1))(lines)
    assert not np.isnan(values).any()
    assert not np.isnan(slopes).any()
    if name == "survival":
        assert not slopes[:200].any()
