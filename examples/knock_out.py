"""Price knock-out calls and puts: curved barriers, rebates at the hit, daily monitoring, and Greeks.

A call pays the share less the strike, on the paths that stay alive and end above the strike. That is two
values of `position_probability`: one for the cash, and one for the share, under which the drift is higher by
the variance. A rebate is `discounted_exit`.
"""

import argparse
import functools
import sys
from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import wedgejax
from wedgejax import piecewise


class Option(NamedTuple):
    """An option without dividends, on the barriers lower·exp(-widening·t) and upper·exp(widening·t)."""

    lower: Any = 0.0
    upper: Any = inf
    widening: Any = 0.0
    sign: Any = 1.0  # 1 for a call, and -1 for a put
    strike: Any = 1000.0
    rebate: Any = 0.0
    volatility: Any = 0.2
    spot: Any = 1000.0
    rate: Any = 0.05
    expiry: Any = 0.5


# Calls between curved barriers, by the series of Kunitomo and Ikeda in 60 digits: see tests/examples.
WIDENINGS = 0.1, 0.0, -0.1
BY_SERIES = {
    (500, 1500): (67.78, 66.13, 62.75),
    (600, 1400): (64.63, 60.06, 52.50),
    (700, 1300): (55.20, 45.65, 33.45),
}
# From QuantLib 1.44's AnalyticDoubleBarrierEngine and AnalyticBarrierEngine. The first loses its digits at
# lower volatilities: for the third option it gives 9.16869 at 1%, and 0 at 0.5%.
QUANTLIB = {
    "double-out call": (Option(850, 1150), 10.221494319659115),
    "double-out put": (Option(850, 1150, sign=-1, strike=1025), 18.58232933464984),
    "double-out call, 3% volatility": (Option(990, 1026, volatility=0.03), 1.6250553660705407),
    "down-and-out put, rebate": (Option(900, sign=-1, rebate=10), 7.886489725705184),
    "up-and-out call, rebate, 1%": (Option(upper=1026, rebate=10, volatility=0.01), 14.222964768493599),
}
# Down-and-out calls that are checked 50 times, by backward induction on a grid: see tests/examples.
DAILY = Option(np.array([85, 95, 99.0]), strike=100, volatility=0.3, spot=100, rate=0.1, expiry=0.2)
BY_INDUCTION = 6.32224, 4.906789, 2.336387


def _payoff(option: Option, probability: Any) -> Array:
    """The value of the option's payoff, from probability(low, high, drift) for the log of the spot."""
    edge = jnp.log(option.strike)
    is_call = option.sign > 0
    drifts = option.rate + jnp.array([0.5, -0.5]) * option.volatility**2
    share, cash = probability(jnp.where(is_call, edge, -inf), jnp.where(is_call, inf, edge), drifts)
    return option.sign * (option.spot * share - option.strike * jnp.exp(-option.rate * option.expiry) * cash)


@jax.jit
def price(option: Option) -> Array:
    """The price with barriers that are watched all the time."""
    lines = option.widening, -jnp.log(option.lower), option.widening, jnp.log(option.upper), option.expiry
    path = {"x0": jnp.log(option.spot), "sigma": option.volatility}
    value = _payoff(option, lambda *x: wedgejax.position_probability(*lines, *x[:2], drift=x[2], **path))
    drift = option.rate - option.volatility**2 / 2
    return value + option.rebate * wedgejax.discounted_exit(*lines, option.rate, drift=drift, **path)


def price_with_checks(option: Option, checks: int) -> Array:
    """The price with barriers that are checked at even times."""
    times = option.expiry * np.linspace(0, 1, checks + 1)
    shifts = option.widening * times
    corridor = times, jnp.log(option.lower) - shifts, jnp.log(option.upper) + shifts
    path = {"x0": jnp.log(option.spot), "sigma": option.volatility, "monitoring": "discrete"}

    def probability(low: Array, high: Array, drifts: Array) -> Array:
        return piecewise.position_probability(*corridor, low=low, high=high, drift=drifts[:, None], **path)

    drift = option.rate - option.volatility**2 / 2
    hit_by_each_check = piecewise.exit_probability(*corridor, times, drift=drift, **path)
    rebate = option.rebate * jnp.exp(-option.rate * times) @ jnp.diff(hit_by_each_check, prepend=0)
    return _payoff(option, probability) + rebate


@jax.jit
def greeks(option: Option) -> dict[str, Array]:
    """The price and its Greeks, per unit of spot, of volatility and of time in years.

    The barriers move on as time passes. Gamma is a difference of exact deltas, as a Hessian would take far
    longer to compile.
    """

    def shifted(shift: Array) -> Array:
        growth = jnp.exp(option.widening * shift[2])
        barriers = {"lower": option.lower / growth, "upper": option.upper * growth}
        market = {"spot": option.spot + shift[0], "volatility": option.volatility + shift[1]}
        return price(option._replace(**barriers, **market, expiry=option.expiry - shift[2]))

    step = 1e-4 * option.spot
    values, slopes = jax.vmap(jax.value_and_grad(shifted))(step * np.outer([0, -2, -1, 1, 2], [1, 0, 0]))
    delta, vega, theta = slopes[0]
    gamma = np.array([1.0, -8, 8, -1]) @ slopes[1:, 0] / (12 * step)
    return {"price": values[0], "delta": delta, "gamma": gamma, "vega": vega, "theta": theta}


def for_each(function: Any, option: Option) -> Any:
    """The results for an option whose fields broadcast. Taken one by one, all shapes share a program."""
    fields = np.broadcast_arrays(*(np.asarray(x, float) for x in option))
    results = [function(Option(*one)) for one in zip(*(x.ravel() for x in fields), strict=True)]
    return jax.tree.map(lambda *x: np.reshape(x, fields[0].shape), *results)


def plot(spots: np.ndarray, curves: dict[str, np.ndarray], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    figure.suptitle("A call struck at 1000, knocked out at 800 and 1200 with a rebate of 10")
    for axes, name in zip(figure.subplots(1, 3), ("price", "delta", "vega"), strict=True):
        axes.plot(spots, curves[name].T, label=[f"widening {x:.0%} a year" for x in WIDENINGS])
        axes.set(xlabel="spot", ylabel=name)
    figure.axes[1].legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", nargs="?", const="knock_out.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    print("barriers " + "".join(f"{f'widening {x:.0%}':>18}" for x in WIDENINGS) + "  (by series)")
    levels = np.array(list(BY_SERIES))
    calls = for_each(price, Option(levels[:, :1], levels[:, 1:], WIDENINGS))
    for ((lower, upper), expected), row in zip(BY_SERIES.items(), calls, strict=True):
        cells = (f"{ours:10.4f} ({theirs:5.2f})" for ours, theirs in zip(row, expected, strict=True))
        print(f"{lower}, {upper}" + "".join(cells), flush=True)

    print(f"\n{'':32}{'wedgejax':>16}{'QuantLib':>16}")
    options, expected = zip(*QUANTLIB.values(), strict=True)
    prices = for_each(price, Option(*zip(*options, strict=True)))
    for name, ours, theirs in zip(QUANTLIB, prices, expected, strict=True):
        print(f"{name:32}{ours:16.10f}{theirs:16.10f}")
    quiet = for_each(price, Option(990, 1026, volatility=[0.01, 0.002, 1e-3, 1e-4, 1e-6]))
    print("The third at 1%, 0.2%, 0.1%, 0.01% and 0.0001%:", *quiet.round(6), flush=True)

    # Without `jit`, the slower method for corridors is compiled only if it turns out to be needed.
    daily = for_each(functools.partial(price_with_checks, checks=50), DAILY)
    print("\nDown-and-out calls that are checked daily (by induction)")
    for lower, ours, theirs in zip(DAILY.lower, daily, BY_INDUCTION, strict=True):
        print(f"{lower:.0f} {ours:10.6f} ({theirs})", flush=True)

    spots = np.linspace(801, 1199, 17)
    option = Option(800, 1200, np.array(WIDENINGS)[:, None], rebate=10, spot=spots)
    curves = for_each(greeks, option)
    curves = {name: curves[name] for name in ("price", "delta", "gamma", "vega", "theta")}
    print("\nGreeks on 800 and 1200, with a rebate of 10\nwidening" + "".join(f"{x:>12}" for x in curves))
    for index, widening in enumerate(WIDENINGS):
        print(f"{widening:8.0%}" + "".join(f"{x[index, 8]:12.4f}" for x in curves.values()))
    carry = option.rate * (spots * curves["delta"] - curves["price"])
    residual = curves["theta"] + (option.volatility * spots) ** 2 / 2 * curves["gamma"] + carry
    if args.plot:
        plot(spots, curves, args.plot)

    checks = {
        "the series": abs(calls - list(BY_SERIES.values())).max() < 0.005,
        "QuantLib's prices": abs(prices - expected).max() < 1e-9,
        "the limit of no volatility": abs(quiet[-1] - 1000 * -np.expm1(-0.025)) < 1e-9,
        "the daily prices": abs(daily - BY_INDUCTION).max() < 1e-6,
        "the Black-Scholes equation": abs(residual).max() < 1e-8,
    }
    if failed := [name for name, passed in checks.items() if not passed]:
        sys.exit(f"Check failed: {', '.join(failed)}.")
    print("Check passed.")


if __name__ == "__main__":
    main()
