"""The special functions, the node counts and the hand-written derivative rules."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from tests.support.comparisons import assert_allclose
from wedgejax._formulas import doob, images, quadrature
from wedgejax._formulas.outline import outline_of
from wedgejax._formulas.wedge import Lines, Wedge, scale_finite
from wedgejax._numerics import special
from wedgejax._numerics.floats import in_a_loop

DTYPES = "float64", "float32"


def _mills(z):
    return mpmath.ncdf(-z) / mpmath.npdf(z)


def test_the_ends_of_the_exponential():
    x = np.resize([-np.inf, -1e300, -750, -708, 0, 708, np.nan], 64)
    assert_allclose(special.exp(jnp.asarray(x)), np.exp(x), rtol=3e-16, equal_nan=True)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_drop_of_the_mills_ratio_and_its_derivatives(dtype):
    low = np.array([*np.linspace(-0.5, 3, 57), 30, 1e3, 1e4, 1e9], dtype)
    high = low + (abs(low) * np.resize([1e-3, 1, 2.5], len(low)) + 1e-3).astype(dtype)
    with mpmath.workdps(80):
        ends = [(mpmath.mpf(float(x)), mpmath.mpf(float(y))) for x, y in zip(low, high, strict=True)]
        expected = [float((_mills(x) - _mills(y)) / (y - x)) for x, y in ends]
    assert_allclose(special.mills_drop(low, high), expected, rtol=32 * np.finfo(dtype).eps)
    assert np.isfinite(jax.jit(jax.vmap(jax.hessian(special.mills_drop, (0, 1))))(low, high)).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (special.mills, _mills, [*np.linspace(0, 40, 200), 9.3 * 2**0.5, 26.6 * 2**0.5, 1e3, 1e5]),
        (jax.vmap(jax.grad(special.mills)), lambda z: z * _mills(z) - 1, np.linspace(0, 100, 200)),
        (special.exp, mpmath.exp, [*np.linspace(-85, 85, 200), *np.linspace(-1, 1, 120)]),
        (
            special.rise,
            lambda x: -mpmath.expm1(-x),
            [*np.geomspace(1e-20, 1e3, 200), *np.linspace(-1, 1, 120)],
        ),
        (special.sinpi, mpmath.sinpi, [*np.linspace(-0.5, 0.5, 200), 1e-20]),
        (special.log, mpmath.log, [*np.geomspace(1e-30, 1e30, 100), *np.linspace(0.5, 2, 101)]),
        (special.log1m, lambda x: mpmath.log1p(-x), np.geomspace(1e-20, 0.999, 200)),
    ],
)
def test_a_special_function_is_good_to_a_few_ulp(function, exact, points, dtype):
    points = np.array(points, dtype)
    with mpmath.workdps(50):
        expected = [float(exact(mpmath.mpf(float(x)))) for x in points]
    assert_allclose(jax.jit(function)(points), expected, rtol=4 * np.finfo(dtype).eps)
    with jax.disable_jit():  # a compiler may or may not fuse multiplications and additions, and here none is
        assert_allclose(function(jnp.asarray(points)), expected, rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_nodes_integrate_a_gaussian_over_its_window(dtype):
    points, weights = special.gauss_legendre(quadrature.NODES[dtype])
    reach = np.sqrt(2 * quadrature.cutoff(np.zeros((), dtype)))
    integral = 2 * reach * weights @ np.exp(-((reach * (2 * points - 1)) ** 2) / 2)
    assert_allclose(integral, np.sqrt(2 * np.pi), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_fixed_nodes_suffice_wherever_a_wedge_counts_as_narrow(dtype):
    def integral(count):
        points, weights = special.gauss_legendre(count)
        s = 2 * points - 1
        return np.exp(s * (tilt[:, None] - bend[:, None] * s)) @ (weights * np.sin(np.pi * points))

    slopes = np.random.default_rng(0).uniform(-10, 10, (2, 20_000))
    outline = outline_of(Lines(*jnp.broadcast_arrays(slopes[0], 0.2, slopes[1], 0.2, 1.0)))
    is_narrow = outline.is_open & quadrature.is_narrow(outline)
    tilt, bend = (x[is_narrow] for x in quadrature._tilt_and_bend(slopes.sum(0) + 0.4, *slopes))
    assert_allclose(integral(quadrature.NARROW_NODES[dtype]), integral(80), rtol=16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shortcut", ["nearest", "late", "one line"])
def test_a_shortcut_leaves_out_no_more_than_its_bound(shortcut):
    """Against eight rounds of images, where the bound is large enough to show above rounding."""
    random = np.random.default_rng(0)
    lines = Lines(*jnp.asarray(random.uniform([-1, 0.1, -1, 0.1, 0.05], [4, 4, 4, 4, 8], (20_000, 5)).T))

    @jax.jit
    def error_and_bound(lines):
        wedge, outline = scale_finite(lines), outline_of(lines)
        value, log_bound = {
            "nearest": lambda: (doob.nearest_exit_probability(lines), doob.log_nearest_remainder(outline)),
            "late": lambda: (doob.exit_probability(lines, 8), doob.log_late_remainder(outline)),
            "one line": lambda: (
                images.one_line_exit_probability(wedge),
                images.log_one_line_remainder(outline),
            ),
        }[shortcut]()
        error = abs(value - images.compact_exit_probability(in_a_loop, wedge, 8))
        return error, jnp.where(outline.gamma > 0.2, jnp.exp(log_bound), jnp.inf)

    error, bound = map(np.asarray, error_and_bound(lines))
    shows = (bound > 1e-13) & (bound < 0.1)
    assert shows.sum() > 1000
    assert 0.05 < (error[shows] / bound[shows]).max() <= 1


def test_the_image_rule_matches_plain_autodiff_to_second_order():
    def derivatives(function):
        def of_four(x):
            return function(Wedge(*x, x.sum(), 0.0, 0.0), 2, 2)

        return jax.jit(jax.vmap(lambda x: jnp.vstack([jax.grad(of_four)(x), jax.hessian(of_four)(x)])))(
            points
        )

    points = np.array(
        [[0.3, 1.0, 0.0, 0.8], [1.5, 0.4, -1.2, 0.7], [-0.2, 1.0, 2.0, 0.5], [0.0, 1.0, 1.0, 1.0]]
    )
    assert_allclose(derivatives(images.upper_exit), derivatives(images.upper_exit.fun), atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_log_of_a_subnormal_number_does_not_depend_on_flushing(dtype):
    info = np.finfo(dtype)
    x = np.array([1, 2, 3, 12345, 2**info.nmant - 1, 2**info.nmant], dtype) * info.smallest_subnormal
    assert_allclose(special.log(x), np.log(x.astype(float)), rtol=2 * info.eps)
    edges = np.array([0, -0.0, -1, np.nan, np.inf], dtype)
    assert_allclose(special.log(edges), [-np.inf, -np.inf, np.nan, np.nan, np.inf], equal_nan=True)
