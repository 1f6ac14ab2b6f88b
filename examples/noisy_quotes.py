"""Fit a volatility, with its error bar, to each expiry on a sheet of noisy double-no-touch quotes.

An option pays 1 at expiry if the spot has touched neither barrier. The quotes are made up: the prices for
known volatilities, plus noise, rounded to a tenth of a cent and never below 0. One is missing.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import wedgejax

RATE, DIVIDEND = 0.03, 0.01
EXPIRIES = np.array([1, 2, 3, 6, 9, 12]) / 12
TRUTH = 0.12 - 0.04 * np.exp(-3 * EXPIRIES)
WIDTHS = np.array([0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2])  # from the spot to each barrier, in logs


def prices(volatility: ArrayLike, expiry: ArrayLike, widths: np.ndarray = WIDTHS) -> Array:
    drift = RATE - DIVIDEND - jnp.square(volatility) / 2
    alive = wedgejax.survival(0, widths, 0, widths, expiry, drift=drift, sigma=volatility)
    return jnp.exp(-RATE * expiry) * alive


@jax.jit
@jax.vmap
def fit_each_expiry(expiry: Array, quotes: Array, noise: Array) -> wedgejax.Fit:
    return wedgejax.fit(
        lambda volatility: prices(volatility, expiry), 0.2, quotes, noise=noise, bounds=(0.01, 1)
    )


def plot(quotes: np.ndarray, result: wedgejax.Fit, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    months = 12 * EXPIRIES
    widths = np.linspace(0.005, 0.2, 80)
    curves = prices(np.asarray(result.params)[:, None], EXPIRIES[:, None], widths)
    for month, row, curve in zip(months, quotes, curves, strict=True):
        (line,) = left.plot(100 * widths, curve, label=f"{month:.0f}")
        left.plot(100 * WIDTHS, row, "o", color=line.get_color(), markersize=4)
    left.set(title="Quotes and fitted prices", xlabel="distance to each barrier (%)", ylabel="price")
    left.legend(title="months")
    right.plot(months, 100 * TRUTH, color="gray", linestyle="--", label="true")
    errors = 196 * result.standard_errors
    right.errorbar(
        months, 100 * result.params, errors, fmt="o", markersize=4, capsize=4, label="fitted, 95% interval"
    )
    right.set(title="Volatility", xlabel="expiry (months)", ylabel="% a year")
    right.legend(loc="lower right")
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=0.02, help="a quote's deviation (%(default)s)")
    parser.add_argument("--plot", nargs="?", const="noisy_quotes.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    if not 0.001 <= args.noise <= 0.1:
        parser.error("--noise must be between 0.001 and 0.1")
    jax.config.update("jax_enable_x64", True)

    exact = np.asarray(prices(TRUTH[:, None], EXPIRIES[:, None]))
    quotes = np.maximum(exact + np.random.default_rng(0).normal(0, args.noise, exact.shape), 0).round(3)
    quotes[2, 4] = np.nan
    print(f"Fitting {np.isfinite(quotes).sum()} quotes, of which {(quotes == 0).sum()} are 0 ...", flush=True)
    result = fit_each_expiry(EXPIRIES, quotes, np.where(np.isnan(quotes), np.inf, args.noise))

    print("months    true  fitted  standard error")
    for row in zip(12 * EXPIRIES, TRUTH, result.params, result.standard_errors, strict=True):
        print("{:6.0f}  {:6.2%}  {:6.2%}  {:14.2%}".format(*row))
    if args.plot:
        plot(quotes, result, args.plot)
    if not (result.converged.all() and (abs(result.params - TRUTH) < 4 * result.standard_errors).all()):
        sys.exit("Check failed: a fit did not converge, or lies over four standard errors from the truth.")
    print("Check passed.")


if __name__ == "__main__":
    main()
