"""What a design does under a drift, and what its data say of the drift."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import (
    Numbers,
    Real,
    as_real,
    broadcast_shape,
    first_where,
    is_hidden,
    promote,
    require,
)
from wedgejax._engine.secant import root
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import capped, has_nan, spoilt
from wedgejax._numerics.special import log_sum
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._design import Design, Stopping, is_two_sided, log_exits, one_design_log_exits
from wedgejax.sequential._recursion import times_root

FARTHEST = 100  # that a limit for the drift can be from the naive estimate, in its standard errors


class Analysis(NamedTuple):
    """The result of `analyse`. All but the first are values of the drift."""

    p_value: Array
    estimate: Array
    low: Array
    high: Array


def _checked(design: Design, **values: Any) -> list[Any]:
    """The design's fractions and bounds, and then the finite values, in one type."""
    if not isinstance(design, Design):
        raise TypeError(f"design must be a sequential.Design, not {type(design).__name__}")
    own = {name: getattr(design, name) for name in ("fractions", "lower", "upper")}
    arrays, _ = promote(own | values)
    broadcast_shape({"design": arrays["upper"].shape[:-1]} | {name: arrays[name].shape for name in values})
    finite = [require(name, arrays[name], "finite", lambda x: abs(x) == np.inf) for name in values]
    return [arrays[name] for name in own] + finite


def _checked_look(look: Any, last: int, dtype: np.dtype) -> Numbers:
    """The look as a float, so that a wrong one can be NaN."""

    def is_wrong(x: Numbers) -> Numbers:
        return ~((x >= 0) & (x <= last) & (x % 1 == 0))

    return require("look", as_real("look", look).astype(dtype), f"a whole number from 0 to {last}", is_wrong)


@shielded
def stopping(design: Design, drift: Real) -> Stopping:
    """The chance of stopping at each look, below and above. It obeys a futility bound, binding or not.

    Examples:
        >>> from wedgejax import sequential
        >>> trial = sequential.design(3, 0.05, sides=2)
        >>> print(sequential.stopping(trial, trial.drift).upper.round(3))
        [0.034 0.527 0.34 ]
    """
    return Stopping(*map(jnp.exp, log_exits(*_checked(design, drift=drift))))


@hurried_jit
def mean_fraction(fractions: Array, log_lower: Array, log_upper: Array) -> Array:
    """The mean information at the stop over the greatest, from the log chances of a stop at each look."""
    return 1 - ((1 - fractions) * (jnp.exp(log_lower) + jnp.exp(log_upper))).sum(-1)


@shielded
def expected_fraction(design: Design, drift: Real) -> Array:
    """The mean information at the stop, over the greatest. Times `inflation`, it is over a fixed test's."""
    arrays = _checked(design, drift=drift)
    return mean_fraction(arrays[0], *log_exits(*arrays))


@shielded
def conditional_power(design: Design, look: int | Real, z: Real, drift: Real) -> Array:
    """The chance of a later upper stop, if the trial goes on from `z` at a `look` before the last.

    Examples:
        >>> from wedgejax import sequential
        >>> trial = sequential.design(3, 0.05, sides=2)
        >>> print(sequential.conditional_power(trial, 1, 1.5, [0, trial.drift]).round(3))
        [0.092 0.709]
    """
    *bounds, z, drift = _checked(design, z=z, drift=drift)
    look = _checked_look(look, bounds[0].shape[-1] - 2, z.dtype)
    broadcast_shape({"look": look.shape, "z": z.shape, "drift": drift.shape})
    return _conditional_power(*bounds, look, z, drift)


@functools.partial(hurried_jit, level=1)
@functools.partial(jnp.vectorize, signature="(k),(k),(k),(),(),()->()")
def _conditional_power(
    fractions: Array, lower: Array, upper: Array, look: Array, z: Array, drift: Array
) -> Array:
    """The chance of an upper stop after this look, from the later looks as a trial of their own.

    That trial is padded with looks that no path reaches, so that one program serves every `look`.
    """
    count = len(fractions)
    index = jnp.nan_to_num(look).astype(np.int32)
    places = index + np.arange(1, count, dtype=np.int32)
    later = jnp.minimum(places, count - 1)
    beyond = jnp.maximum(places - (count - 1), 0).astype(z.dtype)
    times = fractions[later] - fractions[index] + beyond
    score = z * jnp.sqrt(fractions[index])

    def from_here(bound: Array) -> Array:
        """The later z bounds, for the increments of the score."""
        return times_root(times_root(bound[later], fractions[later]) - score, 1 / times)

    lower, upper = from_here(lower), from_here(upper)
    logs = log_exits(times, jnp.where(later == count - 1, upper, lower), upper, drift)[1]
    return spoilt(jnp.isnan(look), capped(jnp.exp(logs).sum(), 1))


@shielded
def analyse(design: Design, look: int | Real, z: Real, level: Real = 0.95) -> Analysis:
    """Inference for a trial that stopped at this `look` with this `z`, by the stagewise ordering.

    An outcome counts as more extreme if it stops above at an earlier look, or has a greater z at the same
    one. A futility bound that is not binding is ignored.

    Args:
        design: With the information that the looks really had.
        look: Counted from 0.
        z: At or beyond a bound, unless the look is the last.
        level: Of the two-sided confidence interval.

    Returns:
        The named tuple `(p_value, estimate, low, high)`. The p-value is two-sided if the design is. The
        estimate is median-unbiased, and it and the limits are values of `drift`.

    Examples:
        >>> from wedgejax import sequential
        >>> result = sequential.analyse(sequential.design(3, 0.05, sides=2), 1, 2.8)
        >>> print("{:.4f} {:.2f} ({:.2f}, {:.2f})".format(*result))
        0.0052 3.43 (1.02, 5.83)
    """
    *bounds, z, level = _checked(design, z=z, level=level)
    level = require("level", level, "between 0 and 1", lambda x: (x <= 0) | (x >= 1))
    look = _checked_look(look, bounds[0].shape[-1] - 1, z.dtype)
    broadcast_shape({"look": look.shape, "z": z.shape, "level": level.shape})
    *results, goes_on = _analyse(design.binding, *bounds, look, z, level)
    if not (is_hidden(goes_on) or is_hidden(z)) and (wrong := first_where(lambda x, *_: x, goes_on, z, look)):
        raise ValueError(f"z is {wrong[1]}, at which the trial would not have stopped at look {wrong[2]:.0f}")
    return Analysis(*results)


@functools.partial(hurried_jit, level=1, static_argnums=0)
@functools.partial(jnp.vectorize, excluded={0}, signature="(k),(k),(k),(),(),()->(),(),(),(),()")
def _analyse(
    is_binding: bool, fractions: Array, lower: Array, upper: Array, look: Array, z: Array, level: Array
) -> tuple[Array, ...]:
    """The fields of `Analysis`, and whether the trial would have gone on."""
    looks = np.arange(len(fractions), dtype=z.dtype)
    goes_on = ((looks == look) & (lower < z) & (z < upper))[:-1].any()
    is_wrong = goes_on | has_nan(fractions, lower, upper, look, z, level)
    # With both bounds at z in that look, the upper exits are the outcomes that are more extreme.
    cut = [jnp.where(looks < look, x, z) for x in (lower if is_binding else -jnp.inf, upper)]
    error = 1 / jnp.sqrt(jnp.where(looks == look, fractions, 0).sum())
    logs, drifts = as_scalar_code(_by_stages, [(2,), (3,)], fractions, *cut, z * error, error, level)
    log_p = jnp.where(is_two_sided(lower, upper), logs.min() + jnp.log(2), logs[1])
    return spoilt(is_wrong, capped(jnp.exp(log_p), 1)), *spoilt(is_wrong, drifts), goes_on


def _by_stages(
    fractions: Array, lower: Array, upper: Array, naive: Array, error: Array, level: Array
) -> list[Array]:
    """The logs of the lower and the upper total without drift; and the estimate and the two limits."""

    def log_totals(drift: Array) -> Array:
        return log_sum(jnp.stack(one_design_log_exits(fractions, lower, upper, drift), 1))

    def drift_with(log_odds: Array) -> Array:
        """The drift at which an upper exit has these log odds."""

        def residual(errors: Array) -> Array:
            below, above = log_totals(naive + error * errors)
            return above - below - log_odds

        return naive + error * root(residual, log_odds / 1.8, 1.8, -FARTHEST, FARTHEST)

    log_odds = jnp.log((1 + level) / (1 - level))
    return [log_totals(0 * naive), lax.map(drift_with, np.array([0, -1, 1], level.dtype) * log_odds)]
