"""The examples, run as a user runs them."""

import importlib
import re

import jax
import mpmath
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import optimize
from scipy.stats import norm

from tests.support import ROOT, oracle
from tests.support.comparisons import assert_allclose

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]
TABLE = "subject,rt,response,coh\nZoë,0.512,1,0.25\nZoë,1.25,0,0\nAl,0.75,1,-0.5\n"


@pytest.fixture(scope="module")
def example():
    """Imports an example by name."""
    # With 64-bit integers, the L-BFGS of optax does not run under strict promotion.
    with pytest.MonkeyPatch.context() as patch, jax.numpy_dtype_promotion("standard"):
        patch.syspath_prepend(ROOT / "examples")
        yield importlib.import_module


@pytest.fixture
def run(example, tmp_path, capsys):
    """Runs an example with --plot, and returns what it printed."""

    def run(name, *options):
        picture = tmp_path / "picture.png"
        picture.unlink(missing_ok=True)
        example(name).main([*options, "--plot", str(picture)])
        assert np.ptp(imread(picture)[..., :3], axis=-1).max() > 0.5, "the picture has no coloured line"
        return capsys.readouterr().out

    return run


def row(output, label):
    """The numbers on the line that starts with a label."""
    line = re.search(rf"^ *{label} (.*)", output, re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", line)]


def test_inverse_passage(run):
    output = run("inverse_passage")
    assert "Check passed" in output
    assert_allclose(row(output, "O'Brien–Fleming z")[-1], norm.isf(0.0125), atol=1e-5)


def test_term_structure(run):
    output = run("term_structure")
    assert "Check passed" in output
    assert_allclose(row(output, "12")[:2], 11, atol=0.5)


@pytest.mark.unoptimised(False)  # it runs for longer than it compiles
@pytest.mark.parametrize("options", [(), ("--variability",)])
def test_leak_and_conflict(run, options):
    output = run("leak_and_conflict", *options)
    assert ("\nsv " in output) == bool(options)
    assert "Check passed" in output
    estimate, error, truth = row(output, "v")
    assert abs(estimate - truth) < 3 * error < truth / 4


def test_group_sequential(run):
    output = run("group_sequential", "--looks", "5")
    assert "Check passed" in output
    # The efficacy bounds are those of rpact 4.4.0 and gsDesign 3.9.0.
    assert [row(output, look)[2] for look in "04"] == [4.8769, 2.031]
    events, inflation = row(output, "The plan needs")
    schoenfeld = 4 * ((norm.isf(0.025) + norm.isf(0.1)) / np.log(0.7)) ** 2
    assert -0.2 < events - inflation * schoenfeld < 1.2
    assert_allclose(row(output, "4")[-1], np.exp(-2.031 / np.sqrt(events / 4)), atol=6e-4)


def test_attention(run):
    assert "Check passed" in run("attention", "--trials", "500")


def test_sequential_trial(run):
    output = run("sequential_trial", "--size", "0.05", "--power", "0.95", "--effect", "1")
    assert "Check passed" in output
    a = 2 * np.log(10)  # Whitehead's formula
    assert_allclose(row(output, "Stop on"), [a, 0.25, -a, 0.75], atol=5e-5)
    assert_allclose(row(output, "0")[1], (2 * 1.644854) ** 2, atol=5e-3)

    def truth(function, c, d, effect):
        """By ball arithmetic, for lines that have all but met."""
        return oracle.solve(function, (effect - d, c, -effect - d, c, 0.99 * c / d), gradient=False)[0]

    def duration(d):
        c = optimize.brentq(lambda c: truth(oracle.exit_upper, c, d, -0.1) - 0.05, 10, 40, xtol=1e-12)
        return truth(oracle.mean_exit_time, c, d, 0)

    least = optimize.minimize_scalar(duration, bounds=(0.03, 0.05), options={"xatol": 1e-8}).fun
    assert row(output, "At effect 0") == [round(least, 6), round((norm.isf(0.05) / 0.1) ** 2, 2)]


@pytest.mark.parametrize("error_rate", [0.01, 1e-4])
def test_andersons_test_is_found_where_the_optimum_is_flattest(example, error_rate):
    """No other slope does as well, with its intercept from a root finder."""
    trial = example("sequential_trial")
    best, _ = trial.best_anderson(error_rate)

    def duration(d):
        c = optimize.brentq(
            lambda c: trial.Anderson(c, d, c / d).error_rate() - error_rate, 10, 200, xtol=1e-13
        )
        return float(trial.Anderson(c, d, c / d).duration())

    untruncated = optimize.minimize_scalar(duration, bounds=(0.03, 0.05), options={"xatol": 1e-10})
    assert_allclose(best.error_rate(), error_rate, rtol=1e-10)
    assert_allclose(best.duration(), untruncated.fun, rtol=1e-10)
    assert_allclose(best.d, untruncated.x, rtol=1e-6)


def test_a_design_meets_its_error_rates_across_the_usual_range(example):
    trial = example("sequential_trial")
    for size in (1e-6, 0.001, 0.025, 0.2):
        for effect in (1e-3, 0.5, 40.0):
            assert all(trial.design(size, power, effect)[1] for power in (0.5, 0.8, 0.9, 0.999))
            assert_allclose(trial.design(size, 1 - size, effect)[0], trial.whitehead(size, effect), rtol=1e-8)


def test_double_no_touch(run, example):
    output = run("double_no_touch")
    assert "Check passed" in output
    assert row(output, "narrowing")[0] < row(output, "flat")[0] == 7.23 < row(output, "widening")[0]
    # The Black–Scholes equation does not involve vega, so compare it with a difference of prices.
    options = example("double_no_touch")
    flat = options.Barriers(np.full((4, 1), 85.0), np.full((4, 1), 115.0))
    prices = options.price(flat, 100.0, 0.2 + 1e-6 * np.arange(-1, 3))[0]
    assert_allclose(row(output, "flat")[3], (prices[2] - prices[0]) / 2e-6, atol=5e-5)


def kunitomo_ikeda_call(lower, upper, widening, volatility):
    """Their series for spot and strike 1000, a rate of 5% and half a year, with digits to spare."""
    with mpmath.workdps(60):
        low, high = (mpmath.log(mpmath.mpf(x) / 1000) for x in (lower, upper))
        variance, end, price = mpmath.mpf(volatility) ** 2, high + widening / 2, 0
        for sign, factor in ((1, 1), (-1, -mpmath.exp(-0.025))):
            drift = 0.05 + sign * variance / 2
            for n in range(-8, 9):
                shift, slope = 2 * n * (high - low), drift + widening
                images = (
                    (1, shift, shift * (slope - 2 * n * widening) + 4 * n * widening * low),
                    (-1, 2 * low - shift, (2 * low - shift) * (slope + 2 * n * widening)),
                )
                for parity, start, weight in images:
                    z = [(start + drift / 2 - x) / mpmath.sqrt(variance / 2) for x in (0, end)]
                    mass = (
                        mpmath.ncdf(z[0]) - mpmath.ncdf(z[1])
                        if start < 0
                        else mpmath.ncdf(-z[1]) - mpmath.ncdf(-z[0])
                    )
                    price += factor * parity * mpmath.exp(weight / variance) * mass
        return float(1000 * price)


def daily_call(barrier):
    """Down and out, at 50 checks in 0.2 years. Spot and strike are 100, the rate 10% and volatility 30%."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    low, high, step = np.log(barrier), np.log(100) + 1.4, 0.2 / 50
    logs, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
    mean, deviation = (0.1 - 0.3**2 / 2) * step, 0.3 * step**0.5
    z = (logs + mean - np.log(100)) / deviation
    value = np.exp(logs + 0.1 * step) * norm.cdf(z + deviation) - 100 * norm.cdf(z)  # one check before expiry
    value = np.linalg.matrix_power(norm.pdf(logs, logs[:, None] + mean, deviation) * weights, 48) @ value
    return np.exp(-0.02) * (norm.pdf(logs, np.log(100) + mean, deviation) * weights) @ value


def test_knock_out(run, example):
    assert "Check passed" in run("knock_out")
    options = example("knock_out")
    assert_allclose(options.BY_INDUCTION, [daily_call(x) for x in options.DAILY.lower], atol=5e-7, rtol=0)
    for barriers, prices in options.BY_SERIES.items():
        expected = [kunitomo_ikeda_call(*barriers, x, 0.2) for x in options.WIDENINGS]
        assert_allclose(prices, expected, atol=0.005, rtol=0)
    rows = [(850, 1150, -0.1, 0.2), (900, 1100, -0.1, 0.2), (900, 1100, 0.1, 0.2)]
    rows += [(990, 1026, 0, 0.01), (990, 1026, 0, 0.002)]
    *barriers, volatility = zip(*rows, strict=True)
    prices = options.for_each(options.price, options.Option(*barriers, volatility=volatility))
    assert_allclose(prices, [kunitomo_ikeda_call(*row) for row in rows], rtol=1e-10)


def test_confidence_bands(run):
    output = run("confidence_bands")
    assert "Check passed" in output
    assert row(output, "1.0") == [1.2238, 1.3581, 1.6276]


def test_reaction_times_give_the_same_fit_from_a_file(run, example, tmp_path):
    simulated = run("reaction_times")
    assert "Check passed" in simulated
    lines = ["Zeit;Taste;Stärke"] + [
        f"{1000 * time};{'Rechts' if upper else 'Links'};{strength}".replace(".", ",")
        for time, upper, strength in zip(*example("reaction_times").simulate(0.02), strict=True)
    ]
    file = tmp_path / "trials.csv"
    file.write_text("\n".join(lines), "utf-16")
    options = ["--time=zeit", "--milliseconds", "--response=TASTE", "--upper=rechts", "--strength=stärke"]
    from_file = run("reaction_times", "--csv", str(file), *options)
    for name in ("v", "a", "z", "collapse", "non-decision"):
        assert row(from_file, name) == row(simulated, name)[:-1]
    assert row(run("reaction_times", "--csv", str(file), *options, "--unbiased"), "z") == [0.5, 0.5]


def saved(tmp_path, times, correct):
    file = tmp_path / "trials.csv"
    file.write_text("rt,correct\n" + "".join(f"{t},{x}\n" for t, x in zip(times, correct, strict=True)))
    return ["--csv", str(file), "--unbiased"]


def test_trials_without_errors_get_the_fit_that_exists(example, capsys, tmp_path):
    """With one response only, a collapse cannot be told from a drift."""
    times = 0.28 + np.random.default_rng(0).wald(0.7 / 6, 0.7**2, 168)
    example("reaction_times").main(saved(tmp_path, times, [1] * 168))
    output = capsys.readouterr().out
    assert "No maximum was found with collapsing bounds" in output
    v, error = row(output, "v")
    assert abs(v - 6) < 3 * error


@pytest.mark.parametrize("seed", range(3))
def test_no_random_start_beats_the_fit_of_a_few_trials(example, capsys, tmp_path, seed):
    module, random = example("reaction_times"), np.random.default_rng(seed)
    times = np.append(0.26 + random.wald(0.17, 0.4, 165), random.uniform(0.2, 1.2, 3))
    trials = module.Trials(times, random.random(168) < 0.95, np.ones(168))
    module.main(saved(tmp_path, times, trials.upper))
    points = random.uniform([0, 1, 0.5, 0, 0], [6, 3, 0.5, 1.5, 0.35], (30, 5))
    best = max(module.fit(x, np.arange(5) != 2, trials, 0.02, None).log_likelihood for x in points)
    assert row(capsys.readouterr().out, "log-likelihood")[1] > best - 1e-3


def test_reaction_times_with_a_deadline(example, capsys):
    example("reaction_times").main(["--deadline", "1.5"])
    assert "Check passed" in capsys.readouterr().out


def test_standard_errors_match_the_scatter_of_the_scores(example):
    """The information identity, with differences of densities in place of the Hessian."""
    times = example("reaction_times")
    trials = times.simulate(0.02)
    fit = times.fit(times.TRUTH, np.full(5, True), trials, 0.02)
    up, down = (
        [times.log_density(p, trials, 0.02) for p in fit.params + h * np.eye(5)] for h in (1e-6, -1e-6)
    )
    scores = np.subtract(up, down) / 2e-6
    assert_allclose(fit.errors, np.sqrt(np.linalg.inv(scores @ scores.T).diagonal()), rtol=0.1)


@pytest.mark.parametrize(
    ("name", "function", "spoil"),
    [
        ("sequential_trial", "whitehead", lambda test: test._replace(a=1.000001 * test.a)),
        ("double_no_touch", "greeks", lambda greeks: greeks | {"gamma": 1.000001 * greeks["gamma"]}),
        ("confidence_bands", "critical_values", lambda values: values + 1e-9),
        ("reaction_times", "simulate", lambda trials: trials._replace(time=trials.time + 0.1)),
    ],
)
def test_an_example_notices_a_wrong_answer(example, monkeypatch, name, function, spoil):
    module = example(name)
    right = getattr(module, function)
    monkeypatch.setattr(module, function, lambda *arguments: spoil(right(*arguments)))
    with pytest.raises(SystemExit, match="Check failed"):
        module.main([])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sequential_trial", "--size 0.5", "--size must"),
        ("sequential_trial", "--power 0.01", "--power must"),
        ("sequential_trial", "--effect nan", "--effect must"),
        ("sequential_trial", "--error-rate 0.5", "--error-rate must"),
        ("group_sequential", "--hazard-ratio 1", "--hazard-ratio must"),
        ("term_structure", "--noise 0", "--noise must"),
        ("leak_and_conflict", "--milliseconds", "--milliseconds needs --csv"),
        ("reaction_times", "--guesses 1", "--guesses must"),
        ("reaction_times", "--deadline 0", "--deadline must"),
        ("reaction_times", "--skip-missing", "--skip-missing needs --csv"),
    ],
)
def test_a_bad_option_is_named(example, capsys, name, options, message):
    with pytest.raises(SystemExit):
        example(name).main(options.split())
    assert message in capsys.readouterr().err


def test_a_fault_in_a_file_ends_the_example_with_a_message(example, tmp_path):
    file = tmp_path / "trials.csv"
    with pytest.raises(SystemExit, match=r"trials\.csv: cannot read it"):
        example("reaction_times").main(["--csv", str(file)])
    file.write_text(TABLE, "utf-8")
    with pytest.raises(SystemExit, match=r"trials\.csv: subject is never 'Bo'\. It has: Zoë, Al"):
        example("reaction_times").main(["--csv", str(file), "--where", "subject", "Bo"])
