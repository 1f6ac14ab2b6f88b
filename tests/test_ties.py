"""Round numbers, which make quantities equal that random ones never do.

Each function is compared with its own neighbours, one argument at a time. Its value must be their limit on
one side at least, and its derivative must be their slope on such a side.
"""

import functools
from math import inf

import jax
import numpy as np
import pytest
from scipy import integrate, special

import wedgejax
from tests.support import oracle
from tests.support.comparisons import assert_allclose
from tests.support.feller import strip_density
from wedgejax import decision, piecewise, series

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
SLOPES, GAPS, TIMES = [-1, -0.5, -0.2, 0, 0, 0, 0.2, 0.5, 1], [0.5, 0.5, 1, 1, 2, inf], [0, 0.5, 1, 1, 2, inf]
PLACES, CHANCES = [-inf, -1, -0.5, 0, 0.5, 1, inf], [0, 0.25, 0.5, 0.5, 0.75, 1]
LINES = {"a1": SLOPES, "b1": GAPS, "a2": SLOPES, "b2": GAPS, "x0": [0, 0, 0, 0.5], "sigma": [1, 1, 2]}
WEDGE = LINES | {"drift": [0, 0, -0.5, 0.5]}
TIMED = WEDGE | {"t": TIMES}
MODEL = {"v": [-1, 0, 1], "a": [1, 2], "z": [0.2, 0.5, 0.8], "collapse": [-0.5, 0, 0, 0.5, 1]}
MODEL |= {"non_decision_time": [0, 0.3, 0.5], "sv": [0, 1, 2], "st": [0, 0.2, 0.5]}
RESPONSE = {"t": [0.3, 0.5, 0.8, 1, 1.5, inf]}
CORRIDOR = {"knot": [0.5, 1], "end": [2], "lower": [-0.5, -1, -inf], "first": [0.5, 1], "second": [0.5, 1]}
CORRIDOR |= {"drift": [0, 0.5], "t": [0, 0.5, 1, 2]}
SERIES = {"a1": SLOPES[1:], "b1": [0.5, 1], "a2": SLOPES[1:], "b2": [0.5, 1], "t": [0.25, 0.5]}
RATES = [-0.5, -0.125, -0.02, 0, 0, 0.5]


def upper(function):
    return functools.partial(function, side="upper")


def in_corridor(function):
    def call(knot, end, lower, first, second, **others):
        times, top = jax.numpy.stack([0 * end, knot, end]), jax.numpy.stack([first, second, second])
        return function(times, lower, top, **others)

    return call


# A `log_` twin differs only by a last step. A draw's derivative is that of a quantile, not of its neighbours.
CASES = {
    "survival": (wedgejax.survival, TIMED),
    "log_exit_probability": (wedgejax.log_exit_probability, TIMED),
    "exit_probability of a side": (upper(wedgejax.exit_probability), TIMED),
    "window": (upper(wedgejax.exit_probability), TIMED | {"after": [-1, 0, 0.5, 1]}),
    "exit_density": (wedgejax.exit_density, TIMED),
    "position_density": (wedgejax.position_density, TIMED | {"x": PLACES}),
    "position_probability": (wedgejax.position_probability, TIMED | {"low": PLACES[:4], "high": PLACES[3:]}),
    "bridge_survival": (wedgejax.bridge_survival, LINES | {"t": TIMES, "x": PLACES[1:-1]}),
    "mean_exit_time": (wedgejax.mean_exit_time, TIMED),
    "mean_exit_time of a side": (upper(wedgejax.mean_exit_time), TIMED),
    "discounted_exit": (upper(wedgejax.discounted_exit), WEDGE | {"t": [0, 1, inf, inf], "rate": RATES}),
    "exit_quantile": (upper(wedgejax.exit_quantile), WEDGE | {"p": CHANCES}),
    "critical_scale": (wedgejax.critical_scale, TIMED | {"level": CHANCES[1:-1]}),
    "series.anderson": (functools.partial(series.anderson, terms=20), SERIES),
    "series.alternative": (functools.partial(series.alternative, terms=20), SERIES),
    "decision.exit_density": (upper(decision.exit_density), MODEL | RESPONSE | {"sz": [0, 0.2, 0.4]}),
    "decision.exit_probability": (upper(decision.exit_probability), MODEL | RESPONSE),
    "decision.survival": (decision.survival, MODEL | RESPONSE),
    "decision.exit_quantile": (
        upper(decision.exit_quantile),
        {x: MODEL[x] for x in MODEL if x != "st"} | {"p": CHANCES},
    ),
    "piecewise.exit_density": (in_corridor(upper(piecewise.exit_density)), CORRIDOR),
}
DEAR = "decision.exit_quantile", "piecewise.exit_density"  # which get fewer points
BATCH, STEP = 24, 1e-4


def evaluate(program, points):
    """Values and gradients, by a program for small batches."""
    flat = points.reshape(-1, points.shape[-1])
    parts = [program(x) for x in np.resize(flat, (-(-len(flat) // BATCH), BATCH, flat.shape[1]))]
    values, slopes = (np.concatenate(x)[: len(flat)] for x in zip(*parts, strict=True))
    return values.reshape(points.shape[:-1]), slopes.reshape(points.shape)


def limit_and_slope(near, step):
    """At 0, of the parabola through the values at one, two and three steps along a first axis."""
    return np.tensordot([3, -3, 1], near, 1), np.tensordot([-2.5, 4, -1.5], near, 1) / step


def is_close(x, y, tolerance):
    return abs(x - y) <= tolerance * (1 + abs(y))


@np.errstate(all="ignore")
def faults(function, choices, count):
    """(what is wrong, in which argument, the point), for each that disagrees with its neighbours."""
    random, names = np.random.default_rng(0), [*choices]
    points = np.column_stack([random.choice(x, count) for x in choices.values()]).astype(float)
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda x: function(**dict(zip(names, x, strict=True))))))
    values, slopes = evaluate(program, points)

    steps = STEP * np.array([[1, -1], [1 / 3, -1 / 3]])[..., None, None]  # (size, side, point, argument)
    moves = np.multiply.outer(np.arange(1, 4), steps)[..., None] * np.eye(len(names))
    near = evaluate(program, points[:, None] + moves)[0]
    (rough_limit, limit), (rough_slope, slope) = limit_and_slope(near, steps)
    is_smooth = is_close(rough_limit, limit, 1e-8) & is_close(rough_slope, slope, 1e-5) & np.isfinite(points)
    assert is_smooth.all(0).mean() > 0.3

    is_continuous = is_smooth & is_close(values[:, None], limit, 1e-8)
    # A side that is not smooth may be the one that the value belongs to, unless it is out of bounds.
    is_known = (is_smooth | np.isnan(limit) & ~np.isinf(near).any((0, 1))).all(0) & is_smooth.any(0)
    is_wrong = {
        "value": is_smooth.all(0)
        & is_close(*limit, 1e-8)
        & ~is_continuous.any(0)
        & ~np.isinf(values[:, None]),
        "slope": is_known & is_continuous.any(0) & ~(is_continuous & is_close(slopes, slope, 1e-5)).any(0),
        "finite": ~np.isnan(values[:, None]) & ~np.isfinite(slopes),
    }
    return [
        (kind, names[j], dict(zip(names, points[i].tolist(), strict=True)))
        for kind, where in is_wrong.items()
        for i, j in np.argwhere(where)
    ]


@pytest.mark.parametrize("name", CASES)
def test_round_numbers_agree_with_their_neighbours(name):
    assert not faults(*CASES[name], count=40 if name in DEAR else 200)


def test_a_response_at_the_end_of_the_delays_and_starts_that_reach_a_bound():
    model = functools.partial(decision.log_exit_density, 1, 1, collapse=0, t=0.5, side="upper")
    in_delay = jax.grad(lambda delay: model(0.5, non_decision_time=delay, sv=2, st=0.2))(0.3)
    # The mean over a range changes by the values at its ends. One of those is 0 in each case.
    normals, weights = np.polynomial.hermite_e.hermegauss(24)
    lines = [(v, 0.5, -v, 0.5, 0.2) for v in 1 + 2 * normals]
    density, exits = (
        weights @ [oracle.solve(f, x, gradient=False)[0] for x in lines]
        for f in (oracle.upper_density, oracle.exit_upper)
    )
    assert_allclose(in_delay, -density / exits, atol=5e-5)
    from_start = functools.partial(strip_density, 0.5, 1, 1, 1)
    in_range = from_start(0.6) / 2 / integrate.quad(from_start, 0.6, 1)[0] - 1 / 0.4
    assert_allclose(jax.grad(lambda sz: model(0.8, sz=sz))(0.4), in_range, atol=5e-7)


def test_a_rate_that_just_cancels_the_slope():
    rows = [
        (0, inf, 0, 1, 0),
        (0.5, inf, -0.5, 1, -0.125),
        (0.2, 1, 0.2, 1, -0.02),
        (-0.5, 1, 1.5, 1, -1.125),
    ]
    *lines, rate = np.transpose(rows)
    values = wedgejax.discounted_exit(*lines, inf, rate, side="upper")
    assert_allclose(values, [1, np.exp(0.5), 0.51866, 0.19348], atol=5e-6)
    assert_allclose(wedgejax.discounted_exit(1, 1, 0, 5, inf, 0.0), 1, rtol=1e-14)


def test_inverses_at_the_end_of_their_range():
    assert wedgejax.exit_quantile(-0.5, 1, -0.5, 1, 0.5, side="upper") == 2
    assert np.isnan(wedgejax.critical_scale(0, 1, -1, 1, 1, 0.5, x0=0.5))  # no scale leaves over Φ(-0.5)


def test_the_heavy_tail_of_a_level_line():
    assert_allclose(
        wedgejax.exit_probability(0, inf, 0, 0.001, after=1.0), special.erf(0.001 / 2**0.5), 1e-14
    )


def test_float32_with_one_line_absent():
    random = np.random.default_rng(0)
    slope = random.normal(0, 1, 500).astype(np.float32)
    gap, t, share = np.float32(10 ** random.uniform([[-2], [-2], [-12]], [[1], [2], [0]], (3, 500)))
    window = jax.vmap(jax.grad(lambda s, *x: wedgejax.exit_probability(0, inf, *x, after=s)))
    assert np.isfinite(window(share * t, slope, gap, t)).all()
    means = (wedgejax.mean_exit_time(0, inf, *x) for x in ((slope, gap, t), np.float64([slope, gap, t])))
    assert_allclose(*means, rtol=20 * np.finfo(np.float32).eps)
