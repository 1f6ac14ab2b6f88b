"""Price double-no-touch options with flat and sloping barriers, with their Greeks and an implied barrier.

The option pays a fixed sum at expiry if the spot has touched neither barrier. Under Black–Scholes the log
of the spot is Brownian motion with drift, and a barrier that grows exponentially is a straight line.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import wedgejax

# E. G. Haug, The Complete Guide to Option Pricing Formulas, 2nd edition, page 181, as quoted in QuantLib's
# test-suite/doublebinaryoption.cpp. Each row is for a pair of barriers, and each column for a volatility.
SPOT, CASH, RATE, DIVIDEND, EXPIRY = 100.0, 10.0, 0.05, 0.02, 0.25
VOLATILITIES = (0.1, 0.2, 0.3, 0.5)
HAUG = {
    (80.0, 120.0): (9.8716, 8.9307, 6.3272, 1.9094),
    (85.0, 115.0): (9.7961, 7.2300, 3.7100, 0.4271),
    (90.0, 110.0): (8.9054, 3.6752, 0.7960, 0.0059),
    (95.0, 105.0): (3.6323, 0.0911, 0.0002, 0.0000),
}


class Barriers(NamedTuple):
    """Two barriers, which at time t stand at lower·exp(lower_growth·t) and upper·exp(upper_growth·t)."""

    lower: ArrayLike
    upper: ArrayLike
    lower_growth: float = 0.0
    upper_growth: float = 0.0


SHAPES = {
    "flat": Barriers(85.0, 115.0),
    "widening": Barriers(85.0, 115.0, -0.2, 0.2),
    "narrowing": Barriers(85.0, 115.0, 0.2, -0.2),
}


@jax.jit
def price(barriers: Barriers, spot: ArrayLike, volatility: ArrayLike, now: ArrayLike = 0.0) -> Array:
    """The value at time `now` of an option that is still alive."""
    lower = jnp.log(barriers.lower) + barriers.lower_growth * now
    upper = jnp.log(barriers.upper) + barriers.upper_growth * now
    lines = -barriers.lower_growth, -lower, barriers.upper_growth, upper
    drift = RATE - DIVIDEND - volatility**2 / 2
    alive = wedgejax.survival(*lines, EXPIRY - now, x0=jnp.log(spot), drift=drift, sigma=volatility)
    return CASH * jnp.exp(-RATE * (EXPIRY - now)) * alive


@jax.jit
def greeks(barriers: Barriers, spot: Array, volatility: float) -> dict[str, Array]:
    """The price and its derivatives for each spot, per unit of spot, of volatility and of time in years."""

    def first_order(spot: Array) -> tuple[Array, Array]:
        def shifted(shift: Array) -> tuple[Array, Array]:
            value = price(barriers, spot + shift[0], volatility + shift[1], shift[2])
            return value, value

        return jax.jacfwd(shifted, has_aux=True)(jnp.zeros(3))

    (slopes, value), (curvatures, _) = jax.jvp(first_order, (spot,), (jnp.ones_like(spot),))
    delta, vega, theta = slopes.T
    return {"price": value, "delta": delta, "gamma": curvatures[:, 0], "vega": vega, "theta": theta}


@jax.jit
def implied_upper(quote: float, lower: float, volatility: float) -> tuple[Array, Array]:
    """The flat upper barrier at which the option is worth `quote`, and whether there is one."""

    def share_of_cash(upper: Array) -> Array:
        return price(Barriers(lower, upper), SPOT, volatility) / CASH

    fit = wedgejax.calibrate(share_of_cash, 1.05 * SPOT, quote / CASH)
    return fit.params, fit.converged


def plot(spots: np.ndarray, curves: dict[str, dict[str, Array]], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    figure.suptitle("A double-no-touch option on 85 and 115, at 20% volatility")
    for axes, name in zip(figure.subplots(2, 2).flat, ("price", "delta", "gamma", "vega"), strict=True):
        for shape, curve in curves.items():
            axes.plot(spots, curve[name], label=f"{shape} barriers")
        axes.set(xlabel="spot", ylabel=name)
    figure.axes[0].legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", nargs="?", const="double_no_touch.png", metavar="FILE", help="save a picture"
    )
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    print("barriers" + "".join(f"{f'vol {v:.0%} (Haug)':>18}" for v in VOLATILITIES), flush=True)
    levels = np.array(list(HAUG))
    prices = np.asarray(price(Barriers(levels[:, :1], levels[:, 1:]), SPOT, np.array(VOLATILITIES)))
    for ((lower, upper), published), row in zip(HAUG.items(), prices, strict=True):
        cells = (f"{ours:9.4f} ({theirs:.4f})" for ours, theirs in zip(row, published, strict=True))
        print(f"{lower:3.0f}, {upper:.0f}" + "".join(cells))

    print("\nGreeks on 85 and 115 at 20% volatility; sloping barriers move by 20% a year ...", flush=True)
    volatility = 0.2
    spots = np.arange(341, 460) / 4
    curves = {shape: greeks(barriers, spots, volatility) for shape, barriers in SHAPES.items()}
    names = "price", "delta", "gamma", "vega", "theta"
    print(" " * 9 + "".join(f"{name:>10}" for name in names))
    residuals = []
    for shape, curve in curves.items():
        print(f"{shape:9}" + "".join(f"{curve[name][spots == SPOT][0]:10.4f}" for name in names))
        carry = (RATE - DIVIDEND) * spots * curve["delta"] - RATE * curve["price"]
        residuals.append(curve["theta"] + (volatility * spots) ** 2 / 2 * curve["gamma"] + carry)
    residual = np.abs(residuals).max()
    print(f"They satisfy the Black-Scholes equation to {residual:.0e}.", flush=True)

    quote = HAUG[85.0, 115.0][VOLATILITIES.index(volatility)]
    upper, converged = implied_upper(quote, 85.0, volatility)
    print(f"\nA price of {quote:.4f} with the lower barrier at 85 implies an upper barrier of {upper:.3f}.")
    if args.plot:
        plot(spots, curves, args.plot)

    checks = {
        "Haug's prices": abs(prices - list(HAUG.values())).max() < 1e-4,
        "the Black-Scholes equation": residual < 1e-9,
        "the implied barrier": converged and abs(upper - 115) < 1e-3,
    }
    if failed := [name for name, passed in checks.items() if not passed]:
        sys.exit(f"Check failed: {', '.join(failed)}.")
    print("Check passed.")


if __name__ == "__main__":
    main()
