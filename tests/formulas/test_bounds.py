"""Each bound against true remainders of the paper's series, and the term counts that follow."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from examples import convergence
from tests.support import paper
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax import bounds

TERMS = np.arange(1, 6)
DIGITS = 80
NOISE = 1e-60  # in the remainders


def random_wedges(seed, count, slopes):
    """With γ from 0.05 to 4, and any share of it from α. `slopes` gives a1 and a2 from their sum."""
    rng = np.random.default_rng(seed)
    gamma, width = np.exp(rng.uniform(np.log([[0.05], [0.3]]), np.log([[4], [5]]), (2, count)))
    share, start = rng.beta(0.5, 0.5, (2, count))
    alpha = gamma * (-3 * share if slopes == "converging" else share)
    spread = 4 * alpha / width
    t = width**2 / 4 / (gamma - alpha)
    a1 = spread * rng.beta(0.5, 0.5, count) if slopes == "positive" else rng.normal(0, 2 / np.sqrt(t))
    return np.stack([a1, start * width, spread - a1, (1 - start) * width, t], 1)


def between(low, high):
    """Ψ for real limits, with relative accuracy in both tails, where the weights are huge."""
    return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)


def sine_sum(a1, b1, a2, b2, t, terms):
    """The alternative series for slopes of any sign, with its integrals in closed form."""
    start_width, end_width = (b1 + b2) / mp.sqrt(t), ((a1 + a2) * t + b1 + b2) / mp.sqrt(t)
    gamma, start, end = start_width * end_width / 4, b1 / (b1 + b2), (a1 * t + b1) / mp.sqrt(t)
    # φ·exp(2γ(u - w)²) is exp(constant + linear·u - root²·u²).
    root, constant = mp.sqrt(end_width**2 / 2 - 2 * gamma), 2 * gamma * start**2 - end**2 / 2
    total = 0
    for n in range(1, terms + 1):
        centre = (end_width * end - 4 * gamma * start + 1j * mp.pi * n) / (2 * root)
        limits = (-centre, root - centre) if centre.real < 0 else (centre - root, centre)
        integral = mp.exp(constant + centre**2) * (mp.erfc(limits[0]) - mp.erfc(limits[1])) / root
        total += mp.sinpi(n * start) * mp.exp(-((mp.pi * n) ** 2) / (8 * gamma)) * integral.imag
    return total * end_width * mp.sqrt(mp.pi / gamma) / 2


@functools.cache
def remainders(slopes):
    """α, β, and the true errors of the two series after each of TERMS."""
    wedges, images, sines = random_wedges(0, 16, slopes), [], []
    with mp.workdps(DIGITS), pytest.MonkeyPatch.context() as patch:
        patch.setattr(paper, "psi", between)
        for wedge in wedges:
            row = [*map(mp.mpf, wedge)]
            exact = paper.anderson(*row, int(np.sqrt(20 / sum(bounds.alpha_beta(*wedge)))) + 1)
            images.append([float(abs(paper.anderson(*row, int(n)) - exact)) for n in TERMS])
            sines.append([float(abs(sine_sum(*row, int(n)) - exact)) for n in TERMS])
    return *bounds.alpha_beta(*wedges.T[..., None]), np.array(images), np.array(sines)


def assert_bounds(remainder, bound, sharpness):
    """It holds everywhere, and somewhere the remainder reaches the share `sharpness` of it."""
    assert (remainder <= bound + NOISE).all()
    assert (remainder > sharpness * bound + NOISE).any()


@pytest.mark.parametrize("slopes", ["positive", "any", "converging"])
def test_our_bounds_hold_for_any_slopes(slopes):
    alpha, beta, images, sines = remainders(slopes)
    assert_bounds(images, bounds.image_remainder(alpha + beta, TERMS), 0.01)
    assert_bounds(sines, bounds.sine_remainder(alpha + beta, TERMS), 0.01)


def test_the_papers_bounds_hold_for_positive_slopes():
    alpha, beta, images, sines = remainders("positive")
    assert_bounds(images, bounds.paper_r1(alpha, beta, TERMS), 1e-4)
    assert_bounds(sines, bounds.paper_r2(alpha, beta, TERMS), 1e-4)


def test_all_bounds_hold_for_an_infinite_horizon():
    wedges = random_wedges(1, 100, "positive")[:, :4]
    wedges = wedges[bounds.alpha_beta(*wedges.T)[0] > 0.02]
    alpha, beta = bounds.alpha_beta(*wedges.T[..., None])
    images, sines = np.empty((2, len(wedges), len(TERMS)))
    with mp.workdps(DIGITS):
        for i, wedge in enumerate(wedges):
            row = [*map(mp.mpf, wedge)]
            exact = paper.doob(*row, 35)
            images[i] = [abs(paper.doob(*row, int(n)) - exact) for n in TERMS]
            sines[i] = [abs(paper.ycart_drouilhet(*row, int(n)) - exact) for n in TERMS]
    assert_bounds(images, bounds.image_remainder(alpha, TERMS), 0.1)
    assert_bounds(sines, bounds.sine_remainder(alpha, TERMS), 0.1)
    assert_bounds(images, bounds.paper_r1(alpha, beta, TERMS), 1e-3)
    assert_bounds(sines, bounds.paper_r2(alpha, beta, TERMS), 1e-3)


def test_the_papers_formulas():
    a, b, t, n = 0.375, 1.0, 2.0, 3  # as in the last line of each proof
    alpha, beta = bounds.alpha_beta(0.25, 0.75, 0.5, 1.25, t)
    early = np.sqrt(2 / (np.pi * t)) * (a * t + b) / (4 * a * b + b**2 / t) / (n - 1)
    assert_allclose(
        bounds.paper_r1(alpha, beta, n), early * np.exp(-((n - 1) ** 2) * (8 * a * b + 2 * b**2 / t))
    )
    assert_allclose(bounds.paper_r1(alpha, 0.1, n), np.exp(-8 * (n - 1) ** 2 * a * b) / (4 * (n - 1) * a * b))
    decay = np.pi**2 / (8 * (a * b + b**2 / t))
    tail = np.exp(-decay * n**2) / (2 * decay * n)
    assert_allclose(bounds.paper_r2(alpha, beta, n), np.sqrt(2 * np.pi / (a * b)) * np.exp(2 * a * b) * tail)
    assert_array_equal(bounds.paper_prefers_alternative([0.9, 1, 0.9], [0.9, 0.9, 1]), [True, False, False])


def test_domains():
    assert (
        bounds.paper_r1(1, 1, 1) == bounds.paper_r2(0, 1, 5) == bounds.alpha_beta(1, 1, 1, 1, 0)[1] == np.inf
    )
    for bound in (bounds.paper_r1, bounds.paper_r2):
        assert np.isnan(bound([-1, 1, 1, np.nan], [2, -0.5, 1, 1], [3, 3, -1, 3])).all()
    for bound in (bounds.image_remainder, bounds.sine_remainder):
        assert np.isnan(bound([-1, 1, np.nan], [3, -1, 3])).all()


@pytest.mark.parametrize("name", ["paper_r1", "paper_r2", "image_remainder", "sine_remainder"])
def test_least_terms_is_the_first_count_that_suffices(name):
    bound = getattr(bounds, name)
    parameters = np.exp(np.random.default_rng(2).uniform(-8, 5, (2 if "paper" in name else 1, 500)))
    suffices = bound(*parameters[..., None], np.arange(1, 38)) <= 1e-16
    expected = np.where(suffices.any(1), suffices.argmax(1) + 1, np.inf)
    assert 0 < np.isinf(expected).sum() < 250
    least = functools.partial(bounds.least_terms, bound, tolerance=1e-16, limit=37)
    assert_array_equal(least(*parameters), expected)
    assert_array_equal(jax.jit(least)(*parameters), expected)
    assert np.isnan(least(*-parameters)).all()


@pytest.mark.parametrize("mistake", [{"tolerance": 0}, {"tolerance": np.nan}, {"limit": 0}, {"limit": 2.5}])
def test_a_mistake_in_least_terms_names_its_argument(mistake):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(mistake))} "):
        bounds.least_terms(bounds.image_remainder, 1.0, **{"tolerance": 1e-8} | mistake)


def test_gradient():
    slope = jax.grad(bounds.image_remainder)(jnp.array(0.5), 2)
    assert_allclose(slope, -64 * np.exp(-16), rtol=1e-14)


@pytest.mark.parametrize(("dtype", "sine_terms"), [("float64", 6), ("float32", 2)])
def test_plan(dtype, sine_terms):
    plan = bounds.plan(dtype)
    assert plan.tolerance == np.finfo(dtype).eps / 2
    assert_allclose(
        [plan.one_round_from, 4 * plan.two_rounds_from], np.log(2 / plan.tolerance) / 8, rtol=1e-14
    )
    assert bounds.image_remainder(plan.two_rounds_from, 2) <= plan.tolerance
    assert plan.sine_terms == sine_terms
    below = np.linspace(1e-3, plan.two_rounds_from, 100)
    assert bounds.sine_remainder(below, sine_terms).max() <= plan.tolerance
    assert bounds.sine_remainder(plan.two_rounds_from, sine_terms - 1) > plan.tolerance


def test_the_example(tmp_path, capsys):
    convergence.main(["--plot", str(tmp_path / "counts.png")])
    assert "Check passed." in capsys.readouterr().out
    assert (tmp_path / "counts.png").stat().st_size > 10_000
