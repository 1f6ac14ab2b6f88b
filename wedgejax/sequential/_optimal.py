"""The design with the least expected information, as the solution of a Bayes decision problem.

Each wrong decision has a price, which acts as a Lagrange multiplier for its error rate. Backward induction
gives the best bounds for given prices, and `calibrate` finds the prices at which those bounds have the
required error rates. Expected costs are taken under zero drift, so a cost under the drift μ is weighted by
the likelihood ratio exp(μ·score - μ²·t/2). All costs are in units of the price of a false rejection.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from wedgejax._arguments import Real, holds_anywhere, promote, require
from wedgejax._calibration.calibrate import calibrate
from wedgejax._engine.secant import root
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import at_most, spoilt
from wedgejax._numerics.special import exp, log_normal_density, log_normal_tail, log_sum
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._design import Design, unchecked
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import checked_plan
from wedgejax.sequential._planning import design, fixed_size_drift
from wedgejax.sequential._stopping import mean_fraction
from wedgejax.sequential._table import ROOM, Table

WIDEST = 20  # the farthest that a bound can be from the score at which both decisions cost the same


class _Later(NamedTuple):
    """The next look, as backward induction needs it."""

    time: Array  # (): its information fraction
    low: Array  # (): its lower bound, as a score
    high: Array  # (): its upper bound, as a score
    costs: Table  # the expected cost of continuing, for scores between those bounds


def _best_bounds(fractions: Array, drift: Array, effects: Array, log_prices: Array) -> list[Array]:
    """The lower and the upper z, for the prices of a false rejection and of a false acceptance."""

    def log_ratio(mean: Array, time: Array, scores: Array) -> Array:
        """The log likelihood ratio of this drift to none."""
        return mean * (scores - mean * time / 2)

    def log_accepting(time: Array, scores: Array) -> Array:
        """The log of the cost of accepting the null now. Rejecting it costs 1, whose log is 0."""
        return log_prices[1] - log_prices[0] + log_ratio(drift, time, scores)

    def even_score(time: Array) -> Array:
        """The score at which both decisions cost the same."""
        return -log_accepting(time, 0 * time) / drift

    def going_on(time: Array, later: _Later, scores: Array) -> Array:
        """The expected cost of continuing to the next look, and of deciding optimally from there on."""
        length = later.time - time
        spread = jnp.sqrt(later.time - time)
        log_sampling = log_ratio(effects[:, None] * drift, time, scores) - log_prices[0]
        sampling = length * jnp.exp(at_most(log_sampling, 80)).mean(0)
        rejecting = jnp.exp(log_normal_tail((later.high - scores) / spread))
        log_below = log_normal_tail((scores + drift * length - later.low) / spread)
        between = later.costs.integrate(lambda x: exp(log_normal_density((x[:, None] - scores) / spread)))
        return sampling + rejecting + jnp.exp(log_accepting(time, scores) + log_below) + between / spread

    def step_back(later: _Later, inputs: tuple[Array, Array]) -> tuple[_Later, Array]:
        """A look with its costs, from the one after it; and its two z bounds."""
        time, length = inputs
        middle = even_score(time)

        def bound(sign: Array) -> Array:
            """The score, above (1) or below (-1), at which going on costs as much as stopping."""

            def log_regret(distance: Array) -> Array:
                score = middle + sign * distance
                log_stopping = jnp.where(sign > 0, 0, log_accepting(time, score))
                return jnp.log(going_on(time, later, score[None])[0]) - log_stopping

            distance = root(log_regret, jnp.full_like(time, 0.3), 1, 0, WIDEST)
            return middle + sign * jnp.where(distance > float(jnp.finfo(time.dtype).eps) ** 0.5, distance, 0)

        low, high = both = lax.map(bound, np.array([-1, 1], time.dtype))
        curvature = 1 / length + 1 / (later.time - time)
        costs = Table.of(functools.partial(going_on, time, later), low, high, curvature)
        return _Later(time, low, high, costs), both / jnp.sqrt(time)

    end = fractions[-1]
    final = even_score(fractions[-1])
    inputs = fractions[:-1], jnp.diff(fractions, prepend=0)[:-1]
    last = _Later(end, final, final, Table.point(0 * end))
    _, bounds = lax.scan(step_back, last, inputs, reverse=True)
    return [jnp.append(x, final) for x in bounds.T]


class _Problem(NamedTuple):
    fractions: Array  # (looks,)
    alpha: Array  # (): the type I error
    beta: Array  # (): the type II error
    effects: Array  # (effects,): the multiples of the drift over which the information is averaged
    inflation: Array | None  # (), or None if it is optimised too


@functools.partial(hurried_jit, level=1)
def _evaluate(problem: _Problem, unknowns: Array) -> tuple[Design, Array, Array]:
    """The best design for some prices, the logs of its two errors, and its mean information.

    The unknowns are the logs of the two prices and, if it is free, of inflation - 1. Each is measured from a
    first guess: the prices of a fixed-size test, and an inflation of 1.25.
    """
    fractions, alpha, beta, effects, inflation = problem
    inflation = 1 + jnp.exp(unknowns[2]) / 4 if inflation is None else inflation
    fixed = fixed_size_drift(alpha, beta)
    drift = fixed * jnp.sqrt(inflation)
    log_densities = log_normal_density(ndtri(jnp.stack([alpha, beta])))
    log_prices = unknowns[:2] - jnp.log(fixed * inflation) - log_densities
    bounds = as_scalar_code(_best_bounds, [fractions.shape] * 2, fractions, drift, effects, log_prices)

    multiples = jnp.append(np.arange(2, dtype=drift.dtype), effects)  # 0 and 1 give the two errors
    lower, upper = log_exits(ROOM, fractions, *bounds, drift * multiples)
    mean = inflation * mean_fraction(fractions, lower[2:], upper[2:]).mean()
    errors = log_sum(jnp.stack([upper[0], lower[1]], 1))
    return unchecked((True, None), (fractions, *bounds, drift, inflation)), errors, mean


@shielded
def optimal(
    looks: int | Real,
    alpha: Real = 0.025,
    power: Real = 0.9,
    *,
    effects: Real = (0, 1),
    inflation: Real | None = None,
) -> Design:
    """The one-sided design with binding futility whose mean information at the stop is least.

    Args:
        looks: A count of equal steps, or rising information in any unit.
        alpha: The type I error.
        power: The chance of an upper stop, at the design's `drift`.
        effects: The multiples of that drift over which the information is averaged.
        inflation: The ratio of the greatest information to that of a fixed-size test. By default it is
            optimised too.

    Returns:
        A `Design`. When traced, it holds NaN if the input is wrong or the search has not converged.

    Examples:
        >>> from wedgejax import sequential
        >>> best = sequential.optimal(2, 0.05, inflation=1.1)
        >>> print(best.lower.round(3), best.upper.round(3))
        [0.454 1.707] [2.065 1.707]
    """
    optional = {} if inflation is None else {"inflation": inflation}
    arrays = checked_plan(looks, "looks", alpha=alpha, power=power, **optional)
    fractions = arrays["looks"]
    alpha = arrays["alpha"]
    beta = 1 - arrays["power"]
    effects = promote({"effects": effects})[0]["effects"]
    effects = require("effects", effects, "finite", lambda x: ~(abs(x) < np.inf))
    if effects.ndim > 1 or not effects.size:
        raise ValueError(f"effects must be one number or a list of them, but has shape {effects.shape}")

    if len(fractions) == 1 and inflation is None:
        return design(fractions, alpha, arrays["power"])
    if inflation is not None:
        inflation = require(
            "inflation", arrays["inflation"], "above 1 and finite", lambda x: ~((x > 1) & (x < np.inf))
        )
    parts: Any = fractions, alpha, beta, effects.reshape(-1).astype(fractions.dtype), inflation
    problem = _Problem(*parts)

    found = calibrate(
        lambda unknowns: _evaluate(problem, unknowns)[1],
        np.zeros(3 if inflation is None else 2, fractions.dtype),
        jnp.log(jnp.stack([alpha, beta])),
        log=True,
        minimize=(lambda unknowns: _evaluate(problem, unknowns)[2]) if inflation is None else None,
    )
    if holds_anywhere(~found.converged):
        raise ValueError(
            "no optimal design was found for these looks, alpha and power. If you gave an inflation, it may"
            " be so large that the first look alone has more than the power asked for: lower it, or leave it"
            " out"
        )
    best = _evaluate(problem, found.params)[0]
    return jax.tree.map(lambda x: spoilt(~found.converged, x), best)
