"""Measure the error of `curved.solve`, or time `curved.invert`, or a book of barriers beside `piecewise`.

The error is that at a traced call's tolerance. The truth is a solve to 1e-11 in float64, in which every kink
is declared.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import seconds, start

from wedgejax import calibrate, curved, piecewise

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import curved_families
from tests.support.curved_families import in_type

PILLARS = np.array([0, 1, 2, 3, 5, 7, 10.0])
HAZARD, HORIZON = 0.03, PILLARS[-1]


def errors(count: int) -> None:
    exits = jax.jit(partial(curved_families.exits, curved.solve))
    random = np.random.default_rng(0)
    draws = [curved_families.draw(random) for _ in range(count)]

    print(
        "| family | float64: median | largest | float32: median | largest | largest share of `error` | NaN |"
    )
    print("| --- " * 7 + "|")
    for name in draws[0]:
        problems = [draw[name] for draw in draws]
        truths = np.array([exits(in_type(p, float, declared=1), 1e-11)[0] for p in problems])
        cells, shares = [], []
        for dtype, tolerance in (np.float64, 1e-7), (np.float32, 1e-4):
            found = [exits(in_type(p, dtype), tolerance) for p in problems]
            misses = abs(np.array([x for x, _ in found]) - truths).max((1, 2))
            cells += [f"{np.nanmedian(misses):.0e}", f"{np.nanmax(misses):.0e}"]
            shares.append(misses / np.array([error for _, error in found]))
        print(
            f"| {name} | {' | '.join(cells)} | {np.nanmax(shares):.2f} | {np.isnan(shares).sum()} |",
            flush=True,
        )


def constant(hazard: Array) -> curved.Boundaries:
    return curved.invert(lambda t: -jnp.expm1(-hazard * t), None, HORIZON)


def stepped(hazards: Array) -> curved.Boundaries:
    totals = jnp.append(0, jnp.cumsum(hazards * np.diff(PILLARS)))
    return curved.invert(lambda t: -jnp.expm1(-jnp.interp(t, PILLARS, totals)), None, HORIZON)


def hazard_miss(lower: Callable[[Array], Array]) -> str:
    """The largest relative miss of the constant hazard."""
    law, times = curved.solve(lower, np.inf, HORIZON, tolerance=1e-7), np.linspace(0.05, HORIZON, 200)
    return f"the hazard is off by {abs(law.exit_density(times) / law.survival(times) / HAZARD - 1).max():.0e}"


def row(job: str, call: Callable[[], object], remark: Callable[[], str] = str, repeats: int = 8) -> None:
    first, later = seconds(call, repeats=1)[0], seconds(call, repeats=repeats)[0]
    print(f"| {job} | {first:.1f} s | {1e3 * later:,.1f} ms | {remark()} |", flush=True)


def inverse() -> None:
    print("| job | first call | later calls | |\n" + "| --- " * 4 + "|")
    row("a constant hazard", lambda: constant(HAZARD))
    barrier, jitted = constant(HAZARD), jax.jit(constant)
    row("`solve` on its result", lambda: curved.solve(barrier.lower, np.inf, HORIZON))
    row("a constant hazard, jitted", lambda: jitted(HAZARD), lambda: hazard_miss(jitted(HAZARD).lower))
    solved = jax.jit(lambda t: curved.solve(barrier.lower, np.inf, t))
    row("`solve` on its result, jitted", lambda: solved(HORIZON))

    hazards = np.random.default_rng(0).uniform(0.005, 0.08, (3000, 6))
    slopes, batch = jax.jit(jax.grad(lambda p: stepped(p).lower(6.0))), jax.jit(jax.vmap(stepped))
    row("a gradient in six hazards, jitted", lambda: slopes(hazards[0]))

    def memory() -> str:
        sizes = batch.lower(hazards).compile().memory_analysis()
        return f"{(sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 1e6:.0f} MB"

    row("3,000 curves of six hazards, jitted", lambda: batch(hazards), memory, repeats=1)

    knots = np.linspace(0, HORIZON, 41)

    @jax.jit
    def by_knots(hazard: float) -> Array:
        def model(later: Array) -> Array:
            return piecewise.exit_probability(knots, jnp.append(later[0], later), np.inf, knots[1:])

        later = calibrate(model, -2 * np.sqrt(knots[1:]), -jnp.expm1(-hazard * knots[1:])).params
        return jnp.append(later[0], later)

    def miss() -> str:
        return hazard_miss(partial(jnp.interp, xp=knots, fp=by_knots(HAZARD)))

    row("a constant hazard by `calibrate` on 40 knots, jitted", lambda: by_knots(HAZARD), miss, repeats=1)


def book() -> None:
    """Time 100 barriers under four volatilities. In the mixed book, half have no upper barrier."""
    random, pillars = np.random.default_rng(0), np.array([0, 1, 3, 6, 12]) / 12
    lower, upper, sigmas = (
        *random.uniform(0.05, 0.4, (2, 100)) * [[-1], [1]],
        np.array([0.18, 0.2, 0.23, 0.21]),
    )

    def by_corridors(lower: Array, upper: Array, sigmas: Array) -> Array:
        steps = {"drift": 0.02 - sigmas**2 / 2, "segment_sigma": sigmas}
        return piecewise.survival(pillars, lower[:, None], upper[:, None], **steps).sum()

    def by_curves(lower: Array, upper: Array, sigmas: Array) -> Array:
        def sigma(t: Array) -> Array:
            return sigmas[(t[:, None] > pillars[1:-1]).sum(1)]

        solve = partial(curved.solve, t=1.0, drift=lambda t: 0.02 - sigma(t) ** 2 / 2, sigma=sigma)
        return jax.vmap(solve)(lower, upper).survival().sum()

    print("| job | first call | later calls | |\n" + "| --- " * 4 + "|")
    for name, prices in {"piecewise": by_corridors, "curved": by_curves}.items():
        for job, function in {"prices": prices, "their gradients": jax.grad(prices, (0, 1, 2))}.items():
            call = partial(jax.jit(function), lower)
            double, mixed = (
                partial(call, x, sigmas) for x in (upper, np.where(np.arange(100) % 2, upper, np.inf))
            )
            row(f"`{name}`: {job}", double, lambda f=mixed: f"mixed: {1e3 * seconds(f)[0]:,.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="?", choices=["errors", "inverse", "book"], default="errors")
    parser.add_argument("--count", type=int, default=100, help="of problems in each family (%(default)s)")
    args = parser.parse_args()
    start()
    {"errors": partial(errors, args.count), "inverse": inverse, "book": book}[args.job]()


if __name__ == "__main__":
    main()
