"""Fit a term structure of volatility to double-no-touch quotes, and price knock-outs with rebates under it.

The volatility is constant from each pillar to the next. The log of the spot is then a diffusion between level
boundaries, whose drift and sigma jump at the pillars. The quotes are made up: the prices for known
volatilities, plus noise. One is missing.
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
from wedgejax import curved, piecewise

SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
PILLARS = np.array([1, 3, 6, 12]) / 12
TRUTH = np.array([0.08, 0.10, 0.13, 0.11])
WIDTHS = np.array([0.03, 0.05, 0.08, 0.12, 0.18])  # from the spot to each barrier of a quote, in logs
STRIKE, LOWER, UPPER, REBATE = 100.0, 85.0, 120.0, 2.0  # of a call that expires at the last pillar


def log_spot(
    volatilities: Array, lower: ArrayLike, upper: ArrayLike, x0: Array, tilt: ArrayLike
) -> curved.Law:
    """The law between two barriers. The `tilt` is -1/2 with cash as the unit, and 1/2 with the share."""

    def sigma(t: Array) -> Array:
        return volatilities[(t[:, None] > PILLARS[:-1]).sum(1)]

    def drift(t: Array) -> Array:
        return RATE - DIVIDEND + tilt * sigma(t) ** 2

    return curved.solve(lower, upper, PILLARS[-1], x0=x0, drift=drift, sigma=sigma, breaks=PILLARS)


def no_touch(volatilities: Array) -> Array:
    """The price of 1, paid at a pillar if neither barrier was touched, as (pillar, width)."""
    laws = jax.vmap(lambda width: log_spot(volatilities, -width, width, jnp.zeros(()), -0.5))(WIDTHS)
    return np.exp(-RATE * PILLARS[:, None]) * laws.survival(PILLARS[:, None])


def knock_out(market: Array) -> Array:
    """The price of the call, from the spot and the volatilities. The rebate is paid at the hit."""
    spot, expiry = market[0], PILLARS[-1]
    barriers = np.log(LOWER), np.log(UPPER)
    laws = jax.vmap(lambda tilt: log_spot(market[1:], *barriers, jnp.log(spot), tilt))(np.array([0.5, -0.5]))
    share, cash = laws.position_probability(expiry, np.log(STRIKE), np.inf)
    call = spot * np.exp(-DIVIDEND * expiry) * share - STRIKE * np.exp(-RATE * expiry) * cash
    return call + REBATE * laws[1].discounted_exit(expiry, RATE)


price_and_slopes = jax.jit(jax.value_and_grad(knock_out))


def greeks(spot: float, volatilities: ArrayLike) -> np.ndarray:
    """The price, delta, gamma and the vegas. A difference of deltas saves compiling a Hessian for gamma."""
    step = 1e-4 * spot
    (_, below), (price, slopes), (_, above) = (
        price_and_slopes(np.append(spot + shift, volatilities)) for shift in (-step, 0, step)
    )
    return np.hstack([price, slopes[0], (above[0] - below[0]) / (2 * step), slopes[1:]])


def with_one_volatility(sigma: float) -> float:
    """The same call from the wedge's own series, as a check."""
    lines, drift = (
        (0, np.log(SPOT / LOWER), 0, np.log(UPPER / SPOT), PILLARS[-1]),
        RATE - DIVIDEND - sigma**2 / 2,
    )
    edge, drifts = np.log(STRIKE / SPOT), drift + np.array([sigma**2, 0])
    chances = wedgejax.position_probability(*lines, edge, np.inf, drift=drifts, sigma=sigma)
    values = np.array([SPOT, -STRIKE]) * np.exp(-np.array([DIVIDEND, RATE]) * PILLARS[-1])
    return float(values @ chances + REBATE * wedgejax.discounted_exit(*lines, RATE, drift=drift, sigma=sigma))


def made_up_quotes(noise: float) -> np.ndarray:
    """They come from `piecewise`, so that the fit is a check of one method against another."""
    steps = {"drift": RATE - DIVIDEND - TRUTH**2 / 2, "segment_sigma": TRUTH}
    alive = piecewise.survival(
        np.append(0, PILLARS), -WIDTHS[:, None], WIDTHS[:, None], PILLARS[:, None], **steps
    )
    quotes = np.exp(-RATE * PILLARS[:, None]) * np.random.default_rng(0).normal(alive, noise)
    quotes[1, 2] = np.nan
    return quotes


def plot(result: wedgejax.Fit, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    term, price, vega = figure.subplots(1, 3)
    months = 12 * np.append(0, PILLARS)
    term.stairs(100 * TRUTH, months, baseline=None, color="gray", linestyle="--", label="true")
    middles, errors = (months[1:] + months[:-1]) / 2, 196 * result.standard_errors
    term.errorbar(middles, 100 * result.params, errors, fmt="o", capsize=4, label="fitted, 95% interval")
    term.set(xlabel="months", ylabel="volatility, % a year")
    term.legend()
    spots = np.linspace(LOWER + 0.1, UPPER - 0.1, 40)
    curves = np.array([greeks(spot, result.params) for spot in spots])
    price.plot(spots, curves[:, 0])
    price.set(xlabel="spot", ylabel="price of the knock-out call")
    vega.plot(spots, curves[:, 3:], label=[f"to month {month:.0f}" for month in months[1:]])
    vega.set(xlabel="spot", ylabel="vega")
    vega.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=0.005, help="a quote's deviation (%(default)s)")
    parser.add_argument(
        "--plot", nargs="?", const="term_structure.png", metavar="FILE", help="save a picture"
    )
    args = parser.parse_args(argv)
    if not 0 < args.noise <= 0.05:
        parser.error("--noise must be above 0, and at most 0.05")
    jax.config.update("jax_enable_x64", True)

    quotes = made_up_quotes(args.noise)
    print(f"Fitting {np.isfinite(quotes).sum()} quotes ...", flush=True)
    noise = np.where(np.isnan(quotes), np.inf, args.noise)
    result = wedgejax.fit(no_touch, np.full(len(PILLARS), 0.2), quotes, noise=noise, bounds=(0.01, 1))
    price, delta, gamma, *vegas = greeks(SPOT, result.params)
    print("months    true  fitted  standard error      vega")
    for row in zip(12 * PILLARS, TRUTH, result.params, result.standard_errors, vegas, strict=True):
        print("{:6.0f}  {:6.2%}  {:6.2%}  {:14.2%}  {:8.4f}".format(*row))
    print(f"The call on {LOWER:g} and {UPPER:g}: price {price:.4f}, delta {delta:.4f}, gamma {gamma:.4f}")
    if args.plot:
        plot(result, args.plot)

    flat, nearby = (
        greeks(SPOT, np.full(len(PILLARS), 0.1)),
        [with_one_volatility(0.1 + h) for h in (-1e-6, 1e-6)],
    )
    checks = {
        "the fit": result.converged and (abs(result.params - TRUTH) < 4 * result.standard_errors).all(),
        "the price with one volatility": abs(flat[0] - np.mean(nearby)) < 1e-6,
        "the sum of the vegas": abs(flat[3:].sum() - (nearby[1] - nearby[0]) / 2e-6) < 1e-5,
    }
    if failed := [name for name, passed in checks.items() if not passed]:
        sys.exit(f"Check failed: {', '.join(failed)}.")
    print("Check passed.")


if __name__ == "__main__":
    main()
