"""The chance of an outcome that is more extreme than a trial's, and the drifts at which it has given values.

With both bounds at z in the trial's last look, the upper exits are the outcomes that are more extreme, and
the lower exits are all the others. The result for a trial is five numbers on a last axis: the logs of those
two totals without drift, the estimate, and the two limits.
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
from wedgejax.sequential._recursion import REACH, UNDERFLOW, Side, Step, steps
from wedgejax.sequential._table import Table

_SHARED = 12  # the greatest size of z, and of its mean at a limit, for which the shared paths serve

_Total = Callable[[Array, Array], Array]  # from a drift and a sign, the chance of an exit below (-1) or above


def _cut(lower: Array, upper: Array, look: Array, z: Array) -> tuple[Array, Array]:
    is_earlier = np.arange(len(upper), dtype=z.dtype) < look
    return jnp.where(is_earlier, lower, z), jnp.where(is_earlier, upper, z)


def _drifts(total: _Total, fractions: Array, lower: Array, upper: Array, look: Array, level: Array) -> Array:
    """The estimate and the two limits, from the bounds once they are cut. A search that fails gives NaN."""
    roots = jnp.sqrt(fractions)
    index = jnp.nan_to_num(look).astype(np.int32)
    # At these drifts all paths leave by one side, so the solutions lie between them.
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
            """In normal quantiles it is nearly a straight line."""
            chance = jnp.clip(total(guess + error * errors, sign), jnp.finfo(level.dtype).tiny, 1 - 1e-6)
            return (sign * (ndtri(chance) + quantile),) * 2

        # If one look alone decided the matter, this would be the answer.
        guess = lax.stop_gradient(lax.scan(clip, 0 * level, (lower, upper, roots), reverse=True)[0])
        limit = 2 * farthest / error
        errors, miss = root_and_rest(residual, 0 * guess, 1, -limit, limit, is_rough=True)
        return spoilt(~(abs(miss) < 0.01), guess + error * errors)

    signs, quantile = np.array([-1, 1, -1], level.dtype), -ndtri((1 - level) / 2)
    return lax.map(solve, (signs, np.array([0, 1, 1], level.dtype) * quantile))


def _alone(
    room: int, fractions: Array, lower: Array, upper: Array, look: Array, z: Array, level: Array
) -> list[Array]:
    """The result for one trial, whose paths are followed anew for each drift."""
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
    """The results of a function of arrays that all trials share, and then of `look`, z and `level`."""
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

        return sum_over(at_look, jnp.nan_to_num(look).astype(np.int32) + 1)

    totals = lax.map(functools.partial(total, 0 * z), np.array([-1, 1], z.dtype))
    return [jnp.concatenate([jnp.log(totals), _drifts(total, fractions, *bounds, look, level)])]


@functools.partial(hurried_jit, level=1, static_argnums=0)
def on_shared_paths(
    room: int, fractions: Array, lower: Array, upper: Array, *trials: Array
) -> tuple[Array, Array]:
    """The results for trials of one design; and for which of them they are not to be trusted.

    The running paths depend on neither the drift nor z, so they are found once, out to a fixed distance.
    """

    # A table reaches as far as the paths go under either side's drift, or else to the bound.
    far, reach = _SHARED / jnp.sqrt(fractions[0]), _SHARED + REACH
    sides = Side(-far, jnp.clip(lower, -reach, reach)), Side(far, jnp.clip(upper, -reach, reach))
    paths, starts, _ = steps(room, fractions, *sides)
    values = paths.values.reshape(-1, paths.values.shape[-1])
    shared = paths.low, paths.width, paths.pieces, values, starts, fractions, lower, upper
    results = _in_rows(Partial(_on_tables, room), (*shared, *trials))
    look, z, _ = trials
    means = results[..., 2:] * jnp.sqrt(fractions[jnp.nan_to_num(look).astype(np.int32)])[..., None]
    is_near = (abs(means) <= _SHARED).all(-1) & (abs(z) <= _SHARED) & (results[..., :2] > -inf).all(-1)
    return results, ~is_near | jnp.isnan(look)
