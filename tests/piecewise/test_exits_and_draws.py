"""Piecewise boundaries, against brute force, the straight wedge and closed forms.

Compilation takes most of the time, so most tests share one program for each question, with six knots.
"""

from math import inf, nan

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.stats import norm

import wedgejax
from tests.support import corridors, oracle
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import piecewise
from wedgejax._numerics.special import gauss_legendre
from wedgejax.piecewise import _methods
from wedgejax.piecewise._methods import grid, modes
from wedgejax.piecewise._nodes import widest

pytestmark = pytest.mark.slow
EVEN = np.linspace(0, 1, 6)


@jax.jit
def _law(times, lower, upper, drift, t, x, side, x0, sigma):
    arguments, keywords = (times, lower, upper, t), {"x0": x0, "drift": drift, "sigma": sigma}
    return corridors.Law(
        piecewise.log_survival(*arguments, **keywords),
        piecewise.log_exit_probability(*arguments, side=side, **keywords),
        piecewise.log_exit_density(*arguments, side=side, **keywords),
        piecewise.log_position_density(*arguments, x, **keywords),
    )


def log_law(times, lower, upper, t, x=0, *, side=1, drift=0, x0=0, sigma=1):
    """The logs of all four quantities at three times, with every argument traced."""
    values, shapes = (times, lower, upper, drift, t, x, side, x0, sigma), (6, 6, 6, 5, 3, 3, 3, (), ())
    arrays = (
        np.broadcast_to(np.asarray(value, float), shape) for value, shape in zip(values, shapes, strict=True)
    )
    return jax.tree.map(np.asarray, _law(*arrays))


def law(*arguments, **keywords):
    return jax.tree.map(np.exp, log_law(*arguments, **keywords))


@pytest.mark.parametrize("kind", corridors.KINDS)
def test_the_law_matches_brute_force(kind):
    random = np.random.default_rng(0)
    for _ in range(2):
        times, lower, upper, drift = corridors.corridor(random, kind)
        t = times[-1] * np.array([0.11, 0.6, 0.999])
        x = np.interp(t, times, upper) - 0.09
        expected = np.array(
            [corridors.brute_force(times, lower, upper, drift, *query) for query in zip(t, x, strict=True)]
        ).T
        assert_allclose(law(times, lower, upper, t, x, drift=drift), expected, rtol=1e-10)
        moved = law(
            times, 3 - 2 * upper, 3 - 2 * lower, t, 3 - 2 * x, side=-1, drift=-2 * drift, x0=3, sigma=2
        )
        assert_allclose(moved, expected / [[1], [1], [1], [2]], rtol=1e-10)


@pytest.mark.parametrize(
    ("wedge", "times"),
    [
        ((0, 1, 0, 1), [0, 0.5, 0.501, 0.75, 0.9, 1]),
        ((0.25, 0.75, 0.5, 1.25), [0, 1e-9, 0.7, 0.7 + 1e-10, 2 - 1e-7, 2]),
        ((1, 30, -2, 25), [0, 0.1, 0.2, 0.5, 0.6, 1]),  # an exit is exp(-260)
        ((20, 1, -20, 2), EVEN),
        ((-0.5, 1, -0.5, 1), 1.98 * EVEN),
    ],
)
def test_a_straight_wedge_may_be_cut_anywhere(wedge, times):
    (a1, b1, a2, b2), times = wedge, np.array(times)
    t = np.array([times[2], 0.8 * times[-1], times[-1]])
    x = 0.3 * (-a1 * t - b1) + 0.7 * (a2 * t + b2)
    functions = oracle.survival, oracle.exit_upper, oracle.upper_density
    expected = [[oracle.solve(f, (*wedge, s), gradient=False)[1] for s in t] for f in functions]
    expected.append(
        [oracle.solve(oracle.position_density, (*wedge, *at), False)[1] for at in zip(t, x, strict=True)]
    )
    assert_allclose(log_law(times, -a1 * times - b1, a2 * times + b2, t, x), expected, rtol=1e-13, atol=1e-10)


def test_a_long_narrow_corridor_follows_its_first_sine():
    width, t, x = 0.09, np.array([2.501, 8, 10]), 0.01
    mode = np.log(np.sin(np.pi * 0.05 / width)) - (np.pi / width) ** 2 * t / 2  # down to -6000
    result = log_law([0, 1, 2.5, 2.501, 7, 10], -0.05, 0.04, t, x)
    assert_allclose(result.survival, mode + np.log(4 / np.pi), rtol=1e-13)
    assert_allclose(result.upper_exit, np.log(0.05 / width), rtol=1e-11)
    assert_allclose(result.upper_density, mode + np.log(np.pi / width**2), rtol=1e-13)
    assert_allclose(
        result.position_density, mode + np.log(2 / width * np.sin(np.pi * 0.06 / width)), rtol=1e-13
    )


def test_boundaries_that_meet_leave_no_path():
    upper = np.array([1, 0.5, 0, -0.5, 1, 1])
    result = law([0, 1, 2, 3, 4, 5], -upper, upper, [2, 2.5, 5])
    assert_allclose(result.upper_exit, 0.5, rtol=1e-11)
    assert_array_equal([result.survival, result.upper_density, result.position_density], 0)
    upper = [1, 0.9, 0.7, 0.65, 0.31, 0]
    assert_array_equal(log_law(0.7 * EVEN, -np.array(upper), upper, 0.7, drift=0.3).survival, -inf)


def test_barriers_that_exist_only_at_jumps_give_normal_tails():
    lower, upper = [-inf, -inf, -1, -inf, -inf, -inf], [inf, inf, 0.5, inf, inf, inf]
    result = law([0, 1, 1, 1, 2, 3], lower, upper, [0.5, 1, 3], x=[0.7, 0.7, 0])
    assert_allclose(result.survival, [1, *[norm.cdf(0.5) - norm.cdf(-1)] * 2], rtol=1e-11)
    assert_allclose(result.upper_exit, [0, norm.sf(0.5), norm.sf(0.5)], rtol=1e-11)
    spared = np.diff(norm(0, np.sqrt(2 / 3)).cdf([-1, 0.5]))[0]
    assert_allclose(
        result.position_density,
        [norm.pdf(0.7, 0, np.sqrt(0.5)), 0, norm.pdf(0, 0, np.sqrt(3)) * spared],
        rtol=1e-11,
    )


def test_a_boundary_with_one_entry_broadcasts_along_the_knots():
    widths = np.array([[1.0], [1.5]])
    assert_allclose(
        piecewise.survival(EVEN, -widths, widths), wedgejax.survival(0, *widths.T, 0, *widths.T, 1), 1e-12
    )


def test_the_start_and_times_before_it():
    assert_array_equal(law(EVEN, -1, 1, [-1, 0, -inf]), np.repeat([[1], [0], [0], [0]], 3, 1))
    for x0, side in ((1, 1), (2, 1), (-1, -1)):
        outside = law(EVEN, -1, 1, [-1, 0, 1], x0=x0, side=[side, side, -side])
        assert_array_equal(outside, [[1, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 0]])


def test_a_traced_mistake_is_nan():
    for mistake in ({"times": EVEN[[0, 2, 1, 3, 4, 5]]}, {"times": EVEN + 1}, {"sigma": 0}, {"upper": nan}):
        assert np.isnan(law(**{"times": EVEN, "lower": -1, "upper": 1, "t": 0.5} | mistake)).all()
    result = np.array(law(EVEN, -1, 1, [1.1, nan, 1]))
    assert np.isnan(result[:, :2]).all()
    assert_allclose(result[2, 2], 0.22868261281696, rtol=1e-12)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"times": [0, 2, 1]}, "times must be in order, but 1.0 follows 2.0"),
        ({"times": [1, 2, 3]}, "first of times must be 0"),
        ({"times": [0, 1, inf]}, "times must be finite"),
        ({"times": 1}, "at least two knots"),
        ({"upper": [1, 1]}, "upper has length 2"),
        ({"drift": [1, 1, 1]}, "drift has length 3"),
        ({"t": [1, 2.5]}, "t must not be past the last knot"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"segment_sigma": [1, 0]}, "segment_sigma must be positive"),
        ({"segment_sigma": [1, 1, 1]}, "segment_sigma has length 3"),
        ({"times": np.arange(60_000)}, "times has 60000 knots, but the most is"),
        ({"monitoring": "daily"}, "monitoring must be"),
        ({"lower": -np.ones((2, 3)), "t": [1, 1, 1]}, "t has shape"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        piecewise.survival(**{"times": [0, 1, 2], "lower": -1, "upper": 1} | mistake)


def _slope(function, point, direction, step=1e-3):
    """A central difference of the fourth order."""
    values = [
        function(*(x + k * step * d for x, d in zip(point, direction, strict=True))) for k in (-2, -1, 1, 2)
    ]
    return np.dot([1, -8, 8, -1], values) / (12 * step)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("kind", "monitoring"), [("even", "continuous"), ("jump", "continuous"), ("even", "discrete")]
)
def test_gradients_match_finite_differences(kind, monitoring):
    def function(lengths, lower, upper, drift, x0, sigma):
        times = jnp.cumsum(jnp.append(0.0, lengths))
        return piecewise.log_survival(
            times, lower, upper, x0=x0, drift=drift, sigma=sigma, monitoring=monitoring
        )

    random = np.random.default_rng(1)
    times, *others = corridors.corridor(random, kind)
    point = [jnp.asarray(x, float) for x in (np.diff(times), *others, 0.1, 1.2)]
    gradient = jax.grad(function, range(6))(*point)
    for moving in range(6):
        direction = [x * random.uniform(-1, 1, x.shape) * float(i == moving) for i, x in enumerate(point)]
        assert_allclose(
            jnp.vdot(gradient[moving], direction[moving]), _slope(function, point, direction), rtol=1e-7
        )


@pytest.mark.unoptimised
def test_a_second_derivative_matches_the_sine_series():
    odd = np.arange(1, 12, 2)
    rate = (odd * np.pi) ** 2 / 8
    terms = 4 / (np.pi * odd) * (-1) ** (odd // 2) * np.exp(-rate * 1.2**2)
    curvature = jax.hessian(lambda sigma: piecewise.survival(EVEN, -1, 1, sigma=sigma))(1.2)
    assert_allclose(curvature, terms @ ((2 * rate * 1.2) ** 2 - 2 * rate), rtol=1e-11)


@pytest.mark.newest
def test_batches_broadcast_and_each_corridor_gets_the_method_that_it_needs():
    widths, sigmas = np.array([1.0, 1.5])[:, None, None], np.array([1.0, 2.0, 3.0])
    expected = [
        [oracle.solve(oracle.survival, (0, b / s, 0, b / s, 1), False)[0] for s in sigmas] for b in (1, 1.5)
    ]
    upper = widths * np.ones(6)
    assert_allclose(piecewise.survival(EVEN, -upper, upper, sigma=sigmas, panels=0), expected, rtol=1e-12)
    times = np.array([EVEN, [0, 0.5, 0.501, 0.75, 0.9, 1], [0, 0.5, 0.5 + 1e-9, 0.75, 0.9, 1]])
    mapped = jax.vmap(lambda times: piecewise.survival(times, -1, 1, panels=0))(times)
    assert_allclose(mapped, expected[0][0], rtol=1e-12)


def test_a_near_jump_lies_at_the_true_one():
    lower, upper = [-1, -1, -1, -0.2, -1, -1], [1, 1, 0.3, 1, 1, 1]
    near, true = (law(0.5 + np.array([-0.5, 0, h, 2 * h, 3 * h, 0.5]), lower, upper, 1) for h in (1e-12, 0))
    assert_allclose(near, true, rtol=1e-9)


def test_too_few_panels_are_refused(monkeypatch):
    monkeypatch.setattr(_methods, "LEAST_PANELS", 2)
    ramp = [0, 0.5, 0.5 + 1e-6, 1], -inf, [1.1, 1.1, 2.5, 2.5]
    assert np.isnan(jax.jit(lambda x0: piecewise.survival(*ramp, x0=x0))(0.0))
    monkeypatch.setattr(_methods, "MOST_PANELS", 4)
    with pytest.raises(ValueError, match="need more than 4 panels"):
        piecewise.survival(*ramp)


@pytest.mark.parametrize("count", [998, 10_000])
def test_many_looks_follow_sparre_andersens_law(count):
    """A walk stays below 0 with the chance C(2n, n)/4^n. 998 is the most that run as scalar code."""
    upper = np.append(1, np.zeros(count - 1))
    value = piecewise.log_survival(np.arange(count), -inf, upper, monitoring="discrete")
    assert_allclose(value, np.log1p(-0.5 / np.arange(1, count)).sum(), rtol=1e-10)


@pytest.mark.unoptimised
def test_very_many_questions_about_one_corridor_with_their_derivatives():
    t = np.linspace(0.02, 1, 4500)

    def total(function, *lines):
        return jax.value_and_grad(lambda v: function(*lines, t, side="upper", drift=v).sum())(0.4)

    assert_allclose(
        total(piecewise.log_exit_density, EVEN, -1, 1), total(wedgejax.log_exit_density, 0, 1, 0, 1), 1e-9
    )


@pytest.mark.unoptimised
def test_memory_does_not_grow_with_the_batch():
    def total(width, times):
        return piecewise.log_survival(times, -width, width).sum()

    times = jax.ShapeDtypeStruct((20_000, 13), float)
    memory = jax.jit(jax.grad(total)).lower(1.0, times).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * memory.argument_size_in_bytes


def test_the_table_of_sines_is_good_to_a_rounding():
    with mpmath.workdps(30):
        exact = [
            [mpmath.sinpi(n * mpmath.mpf(u)) for u in gauss_legendre(modes.NODES)[0]]
            for n in range(1, modes.MODES + 1)
        ]
    assert_allclose(modes.sines(np.dtype(float)), np.array(exact, float), rtol=0, atol=np.finfo(float).eps)


@pytest.mark.parametrize("size", [modes.NODES, grid.NODES])
def test_the_nodes_integrate_the_sharpest_gaussians_that_they_accept(size):
    nodes, weights = gauss_legendre(size)
    for rate in (0, 1, 10, 1000):
        width = float(widest(size, 1.0, float(rate)))
        centres = np.append(np.linspace(0, width, 50), -rate * np.linspace(0, 1, 20))[:, None]
        log_tails = norm.logsf(np.array([0, width]) - centres)
        logs = norm.logpdf(width * nodes - centres) - log_tails[:, :1]
        assert_allclose(
            width * np.exp(logs) @ weights, -np.expm1(np.diff(log_tails))[:, 0], rtol=1e-11 + rate**2 * 3e-16
        )


def test_a_steep_ramp_refines_itself():
    value = piecewise.survival([0, 0.5, 0.5 + 1e-6, 1], -1.7, [1.1, 1.1, 2.5, 2.5])
    # It lies between two true jumps, at its start and at its end.
    jumps = piecewise.survival(
        np.add([0, 0.5, 0.5, 1], [[0, 1e-6, 1e-6, 0], [0] * 4]), -1.7, [1.1, 1.1, 2.5, 2.5]
    )
    assert jumps[0] < value < jumps[1] < jumps[0] + 1e-6


def test_a_density_just_past_a_knot_and_through_padding():
    times = [[0, 0.5, 1, 1, 1], [0, 0.5, 1, 1, 1]]
    result = piecewise.log_exit_density(
        times, [[-1] * 5, [-1.5] * 5], [[1] * 5, [1.5] * 5], [0.501, 1], side="upper", panels=0
    )
    expected = [
        oracle.solve(oracle.upper_density, (0, b, 0, b, t), False)[1] for b, t in ((1, 0.501), (1.5, 1))
    ]
    assert_allclose(result, expected, rtol=1e-11)


def test_a_volatility_for_each_segment_is_a_change_of_clock():
    sigmas, drift = np.array([0.3, 0.25, 0.2, 0.18, 0.5]), np.array([0.1, -0.2, 0, 0.3, 0.1])
    upper, clock = np.linspace(0.3, 0.2, 6), np.append(0, np.cumsum(sigmas**2 / 5))
    density = piecewise.exit_density(
        EVEN, -upper, upper, 0.5, side="upper", drift=drift, segment_sigma=sigmas
    )
    expected = corridors.brute_force(clock, -upper, upper, drift / sigmas**2, clock[2:4].mean(), 0)
    assert_allclose(density, expected.upper_density * 0.2**2, rtol=1e-10)
    with pytest.warns(UserWarning, match="segment_sigma"), pytest.raises(ValueError, match="panels"):
        piecewise.survival(EVEN, -1, 1, sigma=sigmas, panels=-1)


@pytest.mark.parametrize("kind", ["even", "short", "neck", "one line", "tail"])
def test_discrete_looks_match_brute_force(kind):
    times, lower, upper, drift = corridors.corridor(np.random.default_rng(2), kind)
    if kind == "tail":  # the likeliest exit cuts across a bend of the boundary
        lower, upper = np.full(6, -inf), np.array([1, inf, 25, 30, 30.5, 31])
    survival, exits = corridors.at_looks(times, lower, upper, drift)
    keywords = {"drift": drift, "monitoring": "discrete"}
    assert_allclose(piecewise.log_survival(times, lower, upper, **keywords), survival, rtol=0, atol=1e-11)
    upper_exits = piecewise.log_exit_probability(times, lower, upper, times[1:], side="upper", **keywords)
    assert_allclose(upper_exits, np.logaddexp.accumulate(exits), rtol=0, atol=1e-11)
    with pytest.raises(ValueError, match="no density"):
        piecewise.exit_density(times, lower, upper, **keywords)


@pytest.mark.unoptimised
@pytest.mark.parametrize("monitoring", ["continuous", "discrete"])
def test_draws_follow_the_law(monitoring):
    corridor = [0, 0.3, 0.6, 0.6, 1, 1.7], [-1, -0.8, -1, -0.5, -inf, -inf], [1.2, 1, 0.7, 1.5, 1, 0.2]
    drift, t, count = np.array([0.5, -1, 0, 1, 0]), np.array([0.45, 0.6, 1.7]), 200_000
    time, side = map(
        np.asarray,
        piecewise.sample_exit(jax.random.key(1), *corridor, shape=count, drift=drift, monitoring=monitoring),
    )
    assert ((time == inf) == (side == 0)).all()
    if monitoring == "continuous":
        survival, upper = law(*corridor, t, drift=drift)[:2]
    else:
        survival, exits = corridors.at_looks(*map(np.array, corridor), drift)
        survival, upper = np.exp(survival), np.exp(exits).cumsum()[[0, 2, 4]]
    assert_allclose(((time[:, None] <= t) & (side[:, None] == 1)).mean(0), upper, atol=2 / np.sqrt(count))
    assert_allclose((time == inf).mean(), np.ravel(survival)[-1], atol=2 / np.sqrt(count))


def test_a_draw_scales_with_the_square_of_the_width():
    def draw(half_width):
        return piecewise.sample_exit(jax.random.key(0), [0, 1, 40], -half_width, half_width, shape=3).time

    time, slope = jax.jvp(draw, [1.0], [1.0])
    assert_allclose(slope, 2 * time, rtol=1e-9)


def test_many_random_knots():
    times = np.sort([0, 2, *np.random.default_rng(0).uniform(0, 2, 96)])
    assert_allclose(
        piecewise.survival(times, -inf, 1 + times / 2), wedgejax.survival(0, inf, 0.5, 1, 2), rtol=1e-11
    )
