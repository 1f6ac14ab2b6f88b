"""Each series against the paper's formula, written out in mpmath with its misprints corrected."""

import functools
from math import inf

import jax
import mpmath as mp
import numpy as np
import pytest

from tests.support.comparisons import assert_allclose
from tests.support.paper import (
    alternative,
    alternative_erf,
    anderson,
    doob,
    exponents,
    means,
    psi,
    strip_density_images,
    strip_density_sines,
    wedge_density,
    ycart_drouilhet,
)
from wedgejax import series

ERRATA = (0.25, 0.75, 0.5, 1.25, 2.0)
# Columns are a1, b1, a2, b2 and t. The paper's alternative needs a1 + a2 > 0, which holds in the first eight.
WEDGES = np.array(
    [
        ERRATA,
        (1.0, 1.0, 1.0, 1.0, 1.0),
        (0.1, 0.2, 0.3, 0.1, 0.7),
        (0.0, 0.5, 0.25, 1.5, 3.0),
        (-0.4, 1.0, 0.9, 0.3, 1.5),
        (2.0, 0.05, -0.5, 1.0, 0.5),
        (0.5, 1.0, 0.7, 0.4, 400.0),
        (0.01, 0.3, 0.02, 0.2, 1.0),
        (0.0, 1.0, 0.0, 0.5, 2.0),
        (-0.3, 1.0, -0.2, 0.8, 2.5),
    ]
)
OPENING = WEDGES[:8]
FOREVER = WEDGES[(WEDGES[:, [0, 2]] > 0).all(1), :4]


def in_mpmath(formula):
    """Evaluate at 60 digits, from rows of floats to floats."""

    @functools.wraps(formula)
    def evaluate(rows, *options):
        with mp.workdps(60):
            return np.array([float(formula(*map(mp.mpf, row), *options)) for row in rows])

    return evaluate


def test_the_misprints_give_the_numbers_in_the_manual():
    a1, b1, a2, b2, t = ERRATA
    a, b, d = means(a1, b1, a2, b2)
    printed = anderson(*ERRATA, 5)
    for n in range(1, 6):
        shift, exponent = 2 * b1 + 4 * (n - 1) * b, exponents(a1, b1, a2, b2, n)[1]
        mass = psi((-a1 * t - b1 + shift) / mp.sqrt(t), (a2 * t + b2 + shift) / mp.sqrt(t))
        printed -= (mp.exp(-exponent) - mp.exp(-2 * exponent)) * mass
    assert float(printed) == pytest.approx(0.286895, abs=5e-7)

    x, x0 = 0.5, 0.25
    density = wedge_density(strip_density_images, *ERRATA, x, x0, 5)
    printed = density * mp.exp(((a * x0 + d) ** 2 - (a * x0 - d) ** 2) / (2 * a * b))
    assert [float(density), float(printed)] == pytest.approx([0.181706, 0.178889], abs=5e-7)


def with_points(wedges):
    """Append an end point and a start, in all four pairings of the nearer line."""
    a1, b1, a2, b2, t = wedges.T
    end, start = np.resize([0.3, 0.4, 0.6, 0.7], len(t)), np.resize([0.2, 0.9], len(t))
    return np.column_stack([wedges, end * ((a1 + a2) * t + b1 + b2) - a1 * t - b1, start * (b1 + b2) - b1])


POINTS, STRIPS = with_points(OPENING), with_points(OPENING * [0, 1, 0, 1, 1])[:, [1, 3, 4, 5, 6]]
CASES = {
    "anderson": (anderson, WEDGES),
    "alternative": (alternative, OPENING),
    "alternative_erf": (alternative_erf, OPENING),
    "doob": (doob, FOREVER),
    "ycart_drouilhet": (ycart_drouilhet, FOREVER),
    "strip_density_images": (strip_density_images, STRIPS),
    "strip_density_sines": (strip_density_sines, STRIPS),
    "wedge_density_images": (functools.partial(wedge_density, strip_density_images), POINTS),
    "wedge_density_sines": (functools.partial(wedge_density, strip_density_sines), POINTS),
}
ERROR = {"alternative_erf": 1e-12}  # that of `wofz`; the others are good to 1e-14


def ours(name, arguments, terms):
    function = getattr(series, name)
    if "density" in name:
        return function(*arguments[:-1], x0=arguments[-1], terms=terms)
    return function(*arguments, terms=terms)


@pytest.mark.parametrize("terms", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_partial_sums_are_those_of_the_paper(name, terms):
    formula, rows = CASES[name]
    expected = in_mpmath(formula)(rows, terms)
    assert abs(in_mpmath(formula)(rows, terms + 1) - expected).max() > 1e-8  # a miscount would show
    assert_allclose(ours(name, rows.T, terms), expected, rtol=1e-14, atol=ERROR.get(name, 1e-14))


@pytest.mark.parametrize(
    "name", sorted(CASES.keys() - {"doob", "strip_density_images", "strip_density_sines"})
)
def test_gradients_under_jit_and_vmap(name):
    formula, rows = CASES[name]
    formula = alternative_erf if formula is alternative else formula  # the same sum, without quadrature

    def derivative(*row, index):
        step = mp.mpf(10) ** -20
        ahead, behind = (formula(*row[:index], row[index] + h, *row[index + 1 :], 2) for h in (step, -step))
        return (ahead - behind) / (2 * step)

    expected = [in_mpmath(functools.partial(derivative, index=i))(rows) for i in range(rows.shape[1])]
    gradients = jax.jit(jax.vmap(jax.grad(lambda row: ours(name, row, 2))))(rows)
    assert_allclose(gradients.T, expected, rtol=1e-12, atol=100 * ERROR.get(name, 1e-14))


@pytest.mark.parametrize(
    ("name", "twin", "rows", "first"),
    [
        ("anderson", "alternative", WEDGES, 0.34733203604247786),
        ("doob", "ycart_drouilhet", np.vstack([np.ones(4), FOREVER[:2]]), 0.73000032832264548),
        (
            "wedge_density_images",
            "wedge_density_sines",
            np.vstack([(*ERRATA, 0.5, 0.25), with_points(WEDGES)]),
            0.18170627825134739,
        ),
    ],
)
def test_images_and_sines_have_the_same_limit(name, twin, rows, first):
    """Also for parallel and converging lines. The first values are the errata's, and Kolmogorov's K(1)."""
    images, sines = ours(name, rows.T, 10), ours(twin, rows.T, 12)
    assert_allclose(images, sines, rtol=0, atol=3e-15)
    assert_allclose([images[0], sines[0]], first, rtol=3e-15)


def test_the_limit_of_an_infinite_horizon():
    rows = np.column_stack([np.resize(FOREVER, (8, 4)), np.full(8, inf)])
    expected = in_mpmath(ycart_drouilhet)(rows[:, :4], 2)
    assert_allclose(ours("alternative", rows.T, 2), expected, rtol=0, atol=1e-14)
    assert_allclose(ours("alternative_erf", rows.T, 2), expected, rtol=0, atol=1e-12)


def test_edges():
    rows = np.tile(ERRATA, (8, 1))
    rows[0, 4], rows[1, 4], rows[2, 1], rows[3, 0], rows[4, [0, 2]], rows[5, [0, 2]] = 0, -1, 0, np.nan, -1, 0
    assert_allclose(ours("alternative", rows.T, 2)[:5], [1, 1, 0, np.nan, 0], equal_nan=True)
    assert_allclose(ours("alternative_erf", rows.T, 2)[:6], [1, 1, 0, np.nan, np.nan, np.nan], equal_nan=True)


@pytest.mark.parametrize("name", ["anderson", "alternative_erf"])
def test_float32(name):
    formula, rows = CASES[name]
    with jax.enable_x64(False):
        values = ours(name, rows.T, 2)
    assert values.dtype == np.float32
    assert_allclose(values, in_mpmath(formula)(rows, 2), rtol=0, atol=3e-6)


@pytest.mark.parametrize("terms", [0, 1.5])
def test_terms_must_be_a_positive_integer(terms):
    with pytest.raises((TypeError, ValueError), match=r"^terms "):
        series.anderson(*ERRATA, terms=terms)
