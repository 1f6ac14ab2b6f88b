"""The value and the gradient of every public function of a path, against ball arithmetic at one point.

The same converging wedge is put to each module in its own terms. The slow tests cover the whole domain.
"""

import inspect
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb
from scipy import integrate, stats

import wedgejax
from tests.support import oracle
from tests.support.comparisons import assert_allclose
from wedgejax import curved, decision, piecewise
from wedgejax.numpyro import CorridorExit, WedgeExit

pytestmark = pytest.mark.unoptimised
POINT = np.array([-0.25, 0.75, 1.25, 0.5, 1.5])  # the slope of both lines, b1, b2, the drift, and t
KNOTS = np.array([0, 0.7, 1.1, 4])  # the lines meet at the last
X, RATE, AFTER, SV = 0.125, 0.5, 0.75, 0.5


def lines(slope, b1, b2, drift):
    return slope + drift, b1, slope - drift, b2


def root(function, x):
    """By the secant method, to the working precision."""
    x, last = arb(x), arb(1.01 * x)
    while abs(x - last) > arb(2) ** -300:
        x, last = (x - function(x) * (x - last) / (function(x) - function(last))).mid(), x
    return x


def of_lines(function):
    return lambda *p: function(*lines(*p[:4]), p[4])


def critical_scale(slope, b1, b2, drift, t):
    return root(lambda c: oracle.exit_either(*lines(c * slope, c * b1, c * b2, drift), t) - 0.5, 2)


def density_over_drifts(slope, b1, b2, drift, t):
    """The mean over a normal drift, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    densities = [oracle.upper_density(*lines(slope, b1, b2, drift + float(SV * z)), t) for z in nodes]
    return sum(x * float(weight) for x, weight in zip(densities, weights / weights.sum(), strict=True))


TRUTH = {
    "survival": of_lines(oracle.survival),
    "exit_probability": of_lines(oracle.exit_upper),
    "exit_density": of_lines(oracle.upper_density),
    "position_density": lambda *p: oracle.position_density(*lines(*p[:4]), p[4], X - p[3] * p[4]),
    "position_probability": lambda *p: oracle.position_probability(
        *lines(*p[:4]), p[4], -X - p[3] * p[4], X - p[3] * p[4]
    ),
    "bridge_survival": lambda slope, b1, b2, _, t: oracle.bridge_survival(slope, b1, slope, b2, t, arb(X)),
    "mean_exit_time": of_lines(oracle.mean_exit_time),
    "discounted_exit": lambda *p: oracle.discounted_upper_exit(*lines(*p[:4]), p[4], RATE),
    "exit_quantile": lambda *p: root(lambda s: oracle.exit_upper(*lines(*p[:4]), s) - p[4] / 5, 0.6),
    "critical_scale": critical_scale,
    "window": lambda *p: oracle.exit_upper_after(*lines(*p[:4]), p[4], arb(AFTER)),
    "density_over_drifts": density_over_drifts,
}
FURTHER = {
    "x": X,
    "low": -X,
    "high": X,
    "rate": RATE,
    "level": 0.5,
    "side": "upper",
    "key": jax.random.key(0),
}


def ask(module, name, point, **others):
    """The function, with as many of the point's and the `FURTHER` arguments as it takes."""
    slope, b1, b2, drift, t = point
    given = {"a1": slope, "b1": b1, "a2": slope, "b2": b2, "drift": drift, "t": t, "p": t / 5}
    given |= {"times": KNOTS, "lower": -slope * KNOTS - b1, "upper": slope * KNOTS + b2}
    given |= {"v": drift, "a": b1 + b2, "z": b1 / (b1 + b2), "collapse": -slope} | FURTHER | others
    function = getattr(module, name)
    taken = inspect.signature(function).parameters.keys() - ({"side"} if name == "mean_exit_time" else set())
    return function(**{key: x for key, x in given.items() if key in taken})


def assert_right(function, name, tolerance=1e-10):
    value, log, slopes = oracle.solve(TRUTH[name.removeprefix("log_")], POINT)
    expected = [log, *slopes] if name.startswith("log_") else [value, *np.multiply(value, slopes)]
    assert_allclose(np.append(*jax.value_and_grad(function)(POINT)), expected, tolerance, tolerance / 100)


MODULES = wedgejax, decision, piecewise
APART = "sample_exit", "smooth", "calibrate", "fit"
FUNCTIONS = [
    pytest.param(module, name, id=f"{module.__name__}.{name}", marks=pytest.mark.xdist_group(module.__name__))
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(getattr(module, name)) and name not in APART
]


@pytest.mark.parametrize(("module", "name"), FUNCTIONS)
def test_a_function(module, name):
    assert_right(lambda point: ask(module, name, point), name)


def test_a_window_of_time():
    assert_right(lambda point: ask(wedgejax, "exit_probability", point, after=AFTER), "window")


def test_a_drift_that_varies_between_trials():
    assert_right(lambda point: ask(decision, "exit_density", point, sv=SV), "density_over_drifts")


def test_discrete_monitoring():
    """By the time of the point there have been two looks, so survival is one integral of normal laws."""
    slope, b1, b2, drift, _ = POINT
    first, second = KNOTS[1:3]

    def inside_at_both(x):
        step = stats.norm(x + drift * (second - first), np.sqrt(second - first))
        staying = step.cdf(slope * second + b2) - step.cdf(-slope * second - b1)
        return stats.norm.pdf(x, drift * first, np.sqrt(first)) * staying

    expected = integrate.quad(inside_at_both, -slope * first - b1, slope * first + b2)[0]
    assert_allclose(ask(piecewise, "survival", POINT, monitoring="discrete"), expected, rtol=1e-10)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_draws_have_the_mean_and_its_gradient(module):
    def draws(point):
        slope, b1, b2 = point[:3]
        times = np.array([0, 0.7, 1.1, 5])
        corridor = {"times": times, "lower": -slope * times - b1, "upper": slope * times + b2}
        return (ask(module, "sample_exit", point, shape=100, t=5, **corridor).time,) * 2

    found = np.column_stack(jax.jacfwd(draws, has_aux=True)(POINT)[::-1])[:, :5]
    mean, _, slopes = oracle.solve(TRUTH["mean_exit_time"], [*POINT[:4], 3.9])  # when all but 1e-80 have left
    assert (abs(found.mean(0) - mean * np.append(1, slopes[:4])) < 3 * found.std(0) / np.sqrt(100)).all()


def test_a_curved_law():
    def survival(point):
        slope, b1, b2, drift, t = point
        return curved.solve(lambda s: -slope * s - b1, lambda s: slope * s + b2, t, drift=drift).survival(t)

    assert_right(survival, "survival", 1e-8)


def test_smooth():
    def survival(point):
        slope, b1, b2, drift, t = point
        return piecewise.smooth(
            lambda s: -slope * s - b1, lambda s: slope * s + b2, t, drift=drift, chords=16
        )[0]

    assert_right(survival, "survival", 1e-8)


def test_the_distributions():
    def in_wedge(point):
        slope, b1, b2, drift, t = point
        return WedgeExit(slope, b1, slope, b2, drift=drift).log_prob(jnp.stack([t, 1.0]))

    def in_corridor(point):
        slope, b1, b2, drift, t = point
        law = CorridorExit(
            KNOTS, -slope * KNOTS - b1, slope * KNOTS + b2, drift=drift, non_decision_time=2 - t
        )
        return law.log_prob([2.0, 1])

    assert_right(in_wedge, "log_exit_density")
    assert_right(in_corridor, "log_exit_density")


def test_calibrate_and_fit():
    """One line of slope 1 is ever met with the chance exp(-2b)."""

    def model(b):
        return wedgejax.exit_probability(0, inf, 1, b, side="upper")

    def by_calibration(chance):
        return wedgejax.calibrate(model, 1.0, chance).params

    def by_fit(chance):
        return wedgejax.fit(lambda b: model(b) * np.ones(2), 1.0, chance + np.array([-0.01, 0.01])).params

    for solve in (by_calibration, by_fit):
        assert_allclose(jax.value_and_grad(solve)(0.2), [-np.log(0.2) / 2, -0.5 / 0.2], rtol=1e-9)
