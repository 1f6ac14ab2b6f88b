"""How often, and in how many steps, `calibrate` solves random problems: its default optimiser and L-BFGS.

A problem is solved if every target is hit to a relative 1e-10. The targets come from a hidden wedge, so a
solution exists, and lie between 1e-12 and 1 - 1e-6. All problems of a family have the same start.

Then `fit` takes 2,000 noisy problems in one `vmap`, in both precisions, beside a loop of SciPy's
`least_squares`.
"""

import argparse
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from scipy import optimize
from timing import seconds, start

import wedgejax

Quantity = Callable[..., Array]  # of (a1, b1, a2, b2, t)
OPTIMIZERS = {"default": None, "L-BFGS": optax.lbfgs()}


class Family(NamedTuple):
    """The arguments of `quantity` are fixed + basis @ params, so that families can share a compilation."""

    name: str
    quantity: Quantity
    fixed: np.ndarray
    basis: np.ndarray
    truth: np.ndarray
    init: np.ndarray


def survival_thrice(a1: Array, b1: Array, a2: Array, b2: Array, t: Array) -> Array:
    return wedgejax.survival(a1, b1, a2, b2, t * np.array([0.5, 1, 2]))


def both_sides_twice(a1: Array, b1: Array, a2: Array, b2: Array, t: Array) -> Array:
    return wedgejax.exit_probability(
        a1, b1, a2, b2, t * np.array([[0.5], [2]]), side=np.array([1, 0])
    ).ravel()


def families(rng: np.random.Generator, count: int) -> Iterator[Family]:
    def spread(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    def free(name: str, quantity: Quantity, columns: Sequence[Sequence[int]], *truth: np.ndarray) -> Family:
        """Each parameter takes the place of the arguments that its column lists."""
        basis = np.array([[float(i in column) for column in columns] for i in range(5)])
        fixed = np.where(basis.any(1), 0, wedges)
        return Family(name, quantity, fixed, np.tile(basis, (count, 1, 1)), np.stack(truth, 1), basis.max(0))

    slopes = rng.uniform(-0.5, 2, (2, count))
    intercepts = spread(0.1, 3), spread(0.1, 3)
    wedges = np.stack([slopes[0], intercepts[0], slopes[1], intercepts[1], spread(0.1, 10)], 1)
    lines, horizon = wedges * [1, 1, 1, 1, 0], wedges * [0, 0, 0, 0, 1]
    for name, quantity in (("survival", wedgejax.survival), ("exit", wedgejax.exit_probability)):
        scale = spread(0.01, 30)[:, None]
        yield Family(f"{name}: scale factor", quantity, horizon, lines[..., None], scale, np.ones(1))
        yield free(f"{name}: slope", quantity, [[2]], rng.uniform(-10, 10, count))
        raw = np.where(rng.random(count) < 0.5, spread(1e-12, 10), rng.uniform(0, 15, count))
        yield free(f"{name}: raw intercept", quantity, [[3]], raw)
        yield free(f"{name}: horizon", quantity, [[4]], spread(1e-4, 1e3))
    yield free("slope and intercept, three horizons", survival_thrice, [[0, 2], [1, 3]], *wedges.T[:2])
    yield free(
        "four parameters, two sides, two horizons", both_sides_twice, [[0], [1], [2], [3]], *wedges.T[:4]
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(quantity: Quantity, optimizer: str, init: Array, *problems: Array) -> wedgejax.Calibration:
    def solve_one(fixed: Array, basis: Array, target: Array) -> wedgejax.Calibration:
        return wedgejax.calibrate(
            lambda params: quantity(*(fixed + basis @ params)), init, target, optimizer=OPTIMIZERS[optimizer]
        )

    return jax.vmap(solve_one)(*problems)


def compare_fits(rng: np.random.Generator, count: int = 2000, noise: float = 0.01) -> None:
    """A volatility and a drift from twelve quotes. SciPy gets the same model and Jacobian, jitted."""
    widths = np.repeat([0.05, 0.1, 0.15, 0.2], 3)
    expiries = np.tile([0.25, 0.5, 1], 4)

    def model(params: Array) -> Array:
        return wedgejax.survival(0, widths, 0, 2 * widths, expiries, sigma=params[0], drift=params[1])

    truths = rng.uniform([0.08, -0.05], [0.2, 0.05], (count, 2))
    init = np.array([0.15, 0.0])
    quotes = np.asarray(jax.vmap(model)(truths)) + rng.normal(0, noise, (count, len(widths)))
    ours = jax.jit(jax.vmap(lambda row: wedgejax.fit(model, init, row, noise=noise)))
    values, jacobian = jax.jit(model), jax.jit(jax.jacfwd(model))

    def by_scipy(row: np.ndarray, **options: float) -> np.ndarray:
        return optimize.least_squares(
            lambda x: np.asarray(values(x)) - row, init, lambda x: np.asarray(jacobian(x)), **options
        ).x

    result = ours(quotes)
    with jax.enable_x64(True):
        exact = [by_scipy(row, xtol=1e-15, ftol=1e-15, gtol=1e-15) for row in quotes[:200]]
    own, loop = seconds(lambda: ours(quotes), lambda: [*map(by_scipy, quotes)], repeats=2)
    covered = (abs(result.params - truths) < 1.959964 * result.standard_errors).mean()
    print(
        f"\nfit in {result.params.dtype}: {result.converged.sum()} of {count} converged,"
        f" in at most {result.steps.max()} steps."
    )
    difference = abs(result.params[:200] - np.array(exact)).max()
    print(f"The 95% intervals cover {covered:.1%}. The first 200 are within {difference:.0e} of SciPy's.")
    print(f"It takes {own:.2f} s. SciPy, at its default tolerances, takes {loop / own:.0f} times as long.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000, help="in each family")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    start()

    print("| family |", " | ".join(f"{name}: solved | steps: median, 99%" for name in OPTIMIZERS), "|")
    print("| --- " * 5 + "|")
    for family in families(np.random.default_rng(args.seed), 10 * args.problems):
        hidden = family.fixed + np.einsum("nij,nj->ni", family.basis, family.truth)
        targets = np.asarray(jax.vmap(family.quantity)(*hidden.T))
        in_range = ((targets > 1e-12) & (targets < 1 - 1e-6)).reshape(len(targets), -1).all(1)
        problems = [x[in_range][: args.problems] for x in (family.fixed, family.basis, targets)]
        cells = [family.name]
        for optimizer in OPTIMIZERS:
            fit = solve(family.quantity, optimizer, family.init, *problems)
            median, most = np.quantile(fit.steps, [0.5, 0.99])
            cells += [f"{(fit.error <= 1e-10).sum()} of {fit.error.size}", f"{median:.0f}, {most:.0f}"]
        print("|", " | ".join(cells), "|", flush=True)
    compare_fits(np.random.default_rng(args.seed))
    with jax.enable_x64(False):
        compare_fits(np.random.default_rng(args.seed))


if __name__ == "__main__":
    main()
