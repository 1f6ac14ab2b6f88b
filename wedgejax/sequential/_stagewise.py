"""Tail probabilities in the stagewise ordering, and the drifts at which they take given values.

Set both bounds to the observed z at the look where the trial stopped. The upper exits are then the outcomes
more extreme than the observed one, and the lower exits are all the others. The result for a trial is five
numbers on a last axis: the logs of the total lower and upper exit probabilities under zero drift, the
median-unbiased estimate of the drift, and its lower and upper confidence limits.
"""

import functools
from collections.abc import Callable
from math import inf

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from wedgejax._engine.problems import each_problem
from wedgejax._engine.secant import root_and_rest
from wedgejax._engine.summation import sum_over
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import has_nan, row_of, spoilt
from wedgejax._numerics.special import log_sum
from wedgejax.sequential._batches import GROUP, as_scalar_code
from wedgejax.sequential._exits import one_design_log_exits
from wedgejax.sequential._inputs import look_index
from wedgejax.sequential._recursion import REACH, UNDERFLOW, Side, Step, steps
from wedgejax.sequential._table import Table

_SHARED = 12  # the shared tables are valid while |z|, and |mean of z| at each drift found, are at most this

_Total = Callable[[Array, Array], Array]  # from a drift and a sign, the chance of an exit below (-1) or above


def _cut(lower: Array, upper: Array, look: Array, z: Array) -> tuple[Array, Array]:
    """The lower and the upper bounds, with both set to z from this look on."""
    is_earlier = np.arange(len(upper), dtype=z.dtype) < look
    return jnp.where(is_earlier, lower, z), jnp.where(is_earlier, upper, z)


def _drifts(total: _Total, fractions: Array, lower: Array, upper: Array, look: Array, level: Array) -> Array:
    """The estimate and the two confidence limits, from the bounds of `_cut`; NaN if a search fails."""
    roots = jnp.sqrt(fractions)
    index = look_index(look)
    # At a drift of ±`farthest` all paths leave by one side, so these two drifts bracket every solution.
    sizes = jnp.where(jnp.isinf(jnp.stack([lower, upper])), 0, abs(jnp.stack([lower, upper])))
    farthest = ((sizes.max(0) + UNDERFLOW) / roots).max()
    error = lax.stop_gradient(1 / row_of(roots, index))

    def solve(question: tuple[Array, Array]) -> Array:
        """The drift at which the chance on the side of `sign` is the normal tail beyond `quantile`."""
        sign, quantile = question

        def clip(guess: Array, look: tuple[Array, ...]) -> tuple[Array, None]:
            low, high, root = look
            return jnp.clip(guess, (low - sign * quantile) / root, (high - sign * quantile) / root), None

        def residual(errors: Array) -> tuple[Array, Array]:
            """The residual at `errors` standard errors from the guess.

            It compares normal quantiles, which are nearly linear in the drift, so that the search needs few
            steps.
            """
            chance = jnp.clip(total(guess + error * errors, sign), jnp.finfo(level.dtype).tiny, 1 - 1e-6)
            return (sign * (ndtri(chance) + quantile),) * 2

        # The starting guess is the drift that would be the solution if a single look decided the outcome.
        guess = lax.stop_gradient(lax.scan(clip, 0 * level, (lower, upper, roots), reverse=True)[0])
        limit = 2 * farthest / error
        errors, miss = root_and_rest(residual, 0 * guess, 1, -limit, limit, is_rough=True)
        return spoilt(~(abs(miss) < 0.01), guess + error * errors)

    signs, quantile = np.array([-1, 1, -1], level.dtype), -ndtri((1 - level) / 2)
    return lax.map(solve, (signs, np.array([0, 1, 1], level.dtype) * quantile))


def _alone(
    room: int, fractions: Array, lower: Array, upper: Array, look: Array, z: Array, level: Array
) -> list[Array]:
    """The result for one trial, with the recursion run again for each drift that is tried."""
    bounds = _cut(lower, upper, look, z)

    def log_totals(drift: Array) -> Array:
        return log_sum(jnp.stack(one_design_log_exits(room, fractions, *bounds, drift), 1))

    def total(drift: Array, sign: Array) -> Array:
        below, above = log_totals(drift)
        return jnp.exp(jnp.where(sign < 0, below, above))

    results = jnp.concatenate([log_totals(0 * z), _drifts(total, fractions, *bounds, look, level)])
    return [spoilt(has_nan(fractions, lower, upper, look, z, level), results)]


@functools.partial(hurried_jit, level=1, static_argnums=0)
@functools.partial(jnp.vectorize, excluded={0}, signature="(k),(k),(k),(),(),()->(m)")
def each_alone(room: int, *arrays: Array) -> Array:
    """The results, from the fractions, the lower and the upper bounds, and then `look`, z and `level`."""
    return as_scalar_code(Partial(_alone, room), [(5,)], *arrays)[0]


def _in_rows(
    function: Callable[..., list[Array]], arrays: tuple[Array, ...], is_wanted: Array | None = None
) -> Array:
    """function(*arrays) for each trial. Trials share all arrays but the last three: `look`, z, `level`."""
    trials = jnp.broadcast_arrays(*arrays[-3:])
    rows = [x[None] for x in arrays[:-3]] + [x.ravel() for x in trials]
    flags = None if is_wanted is None else is_wanted.ravel()
    types = (((5,), trials[0].dtype),)
    (results,) = each_problem(lambda _, *row: function(*row), types, rows, flags, GROUP, may_be_scalar=True)
    return results.reshape(*trials[0].shape, 5)


@functools.partial(hurried_jit, level=1, static_argnums=0)
def where_wanted(room: int, is_wanted: Array, *arrays: Array) -> Array:
    """`each_alone` for some trials of one design, and zeros for the others."""
    return _in_rows(Partial(_alone, room), arrays, is_wanted)


def _on_tables(room: int, *arrays: Array) -> list[Array]:
    """The result for one trial, from the tables of the running paths before each look."""
    lows, widths, pieces, values, starts, fractions, lower, upper, look, z, level = arrays
    bounds = _cut(lower, upper, look, z)

    def total(drift: Array, sign: Array) -> Array:
        def at_look(k: Array) -> Array:
            paths = Table(row_of(lows, k), row_of(widths, k), row_of(pieces, k), values, k * room)
            step = Step(paths, row_of(starts, k), row_of(fractions, k))
            bound = jnp.where(sign < 0, row_of(bounds[0], k), row_of(bounds[1], k))
            excess = sign * (bound - drift * jnp.sqrt(step.end))
            return jnp.exp(step.towards(sign, bound).log_exit(drift, sign, excess))

        return sum_over(at_look, look_index(look) + 1)

    totals = lax.map(functools.partial(total, 0 * z), np.array([-1, 1], z.dtype))
    return [jnp.concatenate([jnp.log(totals), _drifts(total, fractions, *bounds, look, level)])]


@functools.partial(hurried_jit, level=1, static_argnums=0)
def on_shared_paths(
    room: int, fractions: Array, lower: Array, upper: Array, *trials: Array
) -> tuple[Array, Array]:
    """The results for many trials of one design, and a flag for each whose result is not to be trusted.

    The tables of continuing paths depend on neither the drift nor z, so they are computed once, over a fixed
    range of scores. A trial is flagged if it needs scores beyond that range, if a probability underflows, or
    if its input is invalid.
    """

    # A table covers the paths under both sides' drifts, up to the bounds. So drifts of ±`far` make it cover
    # the whole range between the clipped bounds.
    far, reach = _SHARED / jnp.sqrt(fractions[0]), _SHARED + REACH
    sides = Side(-far, jnp.clip(lower, -reach, reach)), Side(far, jnp.clip(upper, -reach, reach))
    paths, starts, _ = steps(room, fractions, *sides)
    values = paths.values.reshape(-1, paths.values.shape[-1])
    shared = paths.low, paths.width, paths.pieces, values, starts, fractions, lower, upper
    results = _in_rows(Partial(_on_tables, room), (*shared, *trials))
    look, z, _ = trials
    means = results[..., 2:] * jnp.sqrt(fractions[look_index(look)])[..., None]
    is_near = (abs(means) <= _SHARED).all(-1) & (abs(z) <= _SHARED) & (results[..., :2] > -inf).all(-1)
    return results, ~is_near | jnp.isnan(look)
