"""How far apart must the lines be for a given exit probability?"""

import math
from collections.abc import Callable
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._arguments import Real, forever, is_forever
from wedgejax._choice import either_side
from wedgejax._choice.edges import any_nan
from wedgejax._engine import roots
from wedgejax._engine.elementwise import over_batch
from wedgejax._engine.task import Arrays, Program
from wedgejax._formulas import estimate
from wedgejax._formulas.wedge import Lines, in_units_of, standardise
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import first_of, slack
from wedgejax._numerics.special import log, log1m, rise
from wedgejax._questions.checked import checked


def _lines(factor: Array, *problem: Array) -> Lines:
    """The standard lines for (a1, b1, a2, b2, t, x0, drift, sigma), with the first four times the factor."""
    return standardise(*(in_units_of(1 / factor, x) for x in problem[:4]), *problem[4:])


def _log_survival(factor: Array, *problem: Array) -> Array:
    return either_side.log_survival(_lines(factor, *problem))


def _possible_factors(problem: Arrays) -> tuple[Array, Array]:
    """The least and the greatest factor for which the start is inside and, for t = inf, some path stays."""
    a1, b1, a2, b2, t, x0, drift, sigma = problem
    low = jnp.zeros_like(b1)
    high = jnp.full_like(b1, inf)
    for a, b, sign in ((a1, b1, 1), (a2, b2, -1)):
        # Each constraint is a triple (applies, rate, offset), and asks that factor·rate + offset > 0.
        starts_inside = b < inf, b, sign * x0
        outruns_drift = (b < inf) & (t == inf), a, sign * drift
        for applies, rate, offset in (starts_inside, outruns_drift):
            low = jnp.where(applies & (rate > 0), jnp.maximum(low, -offset / rate), low)
            high = jnp.where(applies & (rate < 0), jnp.minimum(high, -offset / rate), high)
        # A line that is at 0 at time t is there for every factor. A huge factor would magnify the rounding
        # error in that position and create a false root, so the factor is capped.
        ends_at_zero = (abs(a * t + b) <= slack(b)) & (b > 0) & (b < inf)
        farthest = sigma * jnp.sqrt(t) / (b * float(jnp.finfo(t.dtype).eps) ** 0.75)
        high = jnp.where(ends_at_zero, jnp.minimum(high, farthest), high)
    return low, high


def _guess(program: Program, log_target: Array, low: Array, high: Array, problem: Arrays) -> Array:
    """A starting factor for the search.

    It comes from the exponent of the probability of meeting the likelier line alone. Unless the batch is
    small, a few steps on the cheap model in `estimate` then improve it.
    """
    a1, b1, a2, b2, t = problem[:5]
    sigma = problem[-1]

    def depth(a: Array, b: Array) -> Array:
        a, b = abs(a), abs(b)
        return jnp.where(b == inf, inf, jnp.where(a < b / t, (a + b / t) ** 2 * t / 2, 2 * a * b))

    square = -log(rise(-log_target) / 2) / jnp.minimum(depth(a1, b1), depth(a2, b2))
    guess = jnp.minimum(low + jnp.nan_to_num(sigma * jnp.sqrt(square), nan=1, posinf=1), (low + high) / 2)
    if program.is_small:
        return guess
    target = roots.straighten(-jnp.maximum(log_target, math.log(estimate.LEAST_SURVIVAL)))[0]

    def residual(factor: Array) -> Array:
        return roots.straighten(-log1m(estimate.exit_probability(_lines(factor, *problem))))[0] - target

    # Without a horizon the model is exact. After two more steps, the search need only confirm the root.
    better = roots.improve(guess, residual, slope=2, steps=roots.ROUGH_STEPS + 2 * is_forever(t))
    return jnp.where((low < better) & (better < high), better, guess)


def _solve(program: Program, log_target: Array, *problem: Array) -> Arrays:
    """The critical factor, and the least factor that leaves any chance of survival."""
    target = roots.straighten(-log_target)[0]
    sharpness = roots.sharpness_at(target)

    def step(search: roots.Search) -> roots.Search:
        factor = search.trial
        reached, growth = jax.jvp(lambda factor: _log_survival(factor, *problem), [factor], [factor])
        value, slope = roots.straighten(-reached)
        # Log survival is concave in the factor. If a line crosses 0, it rises to a maximum and falls again.
        # The wanted root is on the rising side, so a trial below the target on the falling side gets a NaN
        # residual.
        residual = jnp.where((growth < 0) & (value < target), jnp.nan, value - target)
        return roots.advance(search, residual, -slope * growth / reached, sharpness)

    low, high = _possible_factors(problem)
    t = problem[4]
    wanted = (low < high) & (log_target < 0) & (log_target > -inf) & (t > 0) & ~any_nan(*problem)
    search = roots.start(_guess(program, log_target, low, high, problem), low, high, wanted)
    return lax.while_loop(lambda search: search.goes_on, step, search).root, low


def _endless(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function, whose arguments end with t, x0, drift and sigma, with `forever` in place of that t."""
    *others, t, x0, drift, sigma = arguments
    return function(*others, forever(t.dtype), x0, drift, sigma)


@checked
def critical_scale(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real,
    level: Real,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The factor on all four line parameters that brings `exit_probability` down to `level`.

    The other arguments are those of `survival`, and `x0` and `drift` are not scaled. A bracketed Newton
    iteration finds the factor, and derivatives come from the implicit function theorem. If a line crosses 0
    there may be two factors, and this is the lesser.

    Returns:
        The factor; inf for level 0, and NaN where no factor is found, as when the lines meet by `t`.

    Examples:
        The CUSUM test of Brown, Durbin and Evans, with the lines ±c·(1 + 2t):

        >>> print(wedgejax.critical_scale(2, 1, 2, 1, 1.0, [0.10, 0.05, 0.01]).round(3))
        [0.85  0.948 1.143]
    """
    level = jnp.asarray(level)
    problem = tuple(map(jnp.asarray, (a1, b1, a2, b2, t, x0, drift, sigma)))
    solve: Any = Partial(_endless, _solve) if is_forever(t) else _solve
    log_survival: Any = Partial(_endless, _log_survival) if is_forever(t) else _log_survival
    log_target = jnp.where(level == 1, -inf, log1m(jnp.where(level == 1, 0, level)))
    factor, least = over_batch(solve, log_target, *problem, results=[float, float])
    settled, edge = first_of((any_nan(level, *problem), jnp.nan), (level == 0, inf), (level == 1, least))
    factor = roots.as_root(log_survival, jnp.where(settled, 1, factor), log_target, *problem)
    return jnp.where(settled, edge, factor)
