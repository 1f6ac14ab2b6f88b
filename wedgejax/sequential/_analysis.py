"""Inference for a trial that has stopped, by the stagewise ordering."""

from math import inf
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import (
    Real,
    broadcast_shape,
    first_where,
    holds_anywhere,
    is_hidden,
    of_constant,
    place_of_first,
    require,
)
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial, differentiated_as
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held
from wedgejax._numerics.floats import capped, spoilt
from wedgejax.sequential import _stagewise
from wedgejax.sequential._design import Design, is_two_sided, with_values
from wedgejax.sequential._inputs import checked_look, is_interim
from wedgejax.sequential._table import room_for

_ROUNDING = 1e-4  # z counts as a stop if it is this close to a bound, as bounds are printed to four decimals
# From this many trials of one design, it pays to compile a second program that runs the recursion once for
# all of them.
_MANY = 100


class Analysis(NamedTuple):
    """The result of `analyse`: a p-value, and an estimate and confidence limits for the drift.

    Each field has the broadcast shape of `look`, `z`, `level` and the design's batch.
    """

    p_value: Array
    estimate: Array
    low: Array
    high: Array


@shielded
def analyse(
    design: Design, look: int | Real, z: Real, level: Real = 0.95, *, forced: bool = False
) -> Analysis:
    """Inference for a trial that stopped at this `look` with this `z`, by the stagewise ordering.

    An outcome counts as more extreme if it stops above at an earlier look, or has a greater z at the same
    one. A futility bound that is not binding is ignored.

    Args:
        design: With the information that the looks really had, as `monitor` gives it.
        look: Counted from 0.
        z: At or beyond a bound, to within 1e-4, unless the look is the last.
        level: Of the two-sided confidence interval.
        forced: Whether any z counts as a stop, as when the trial is ended from outside, or more data come in
            after the decision.

    Returns:
        The named tuple `(p_value, estimate, low, high)`. The p-value is two-sided if the design is. The
        estimate is median-unbiased, and it and the limits are values of `drift`.

    Examples:
        >>> from wedgejax import sequential
        >>> result = sequential.analyse(sequential.design(3, 0.05, sides=2), 1, 2.8)
        >>> print("{:.4f} {:.2f} ({:.2f}, {:.2f})".format(*result))
        0.0052 3.43 (1.02, 5.83)
    """
    *bounds, z, level = with_values(design, z=z, level=level)
    level = require("level", level, "between 0 and 1", lambda x: (x <= 0) | (x >= 1))
    look = checked_look(look, bounds[0].shape[-1] - 1, z.dtype)
    batch = bounds[2].shape[:-1]
    shape = broadcast_shape({"design": batch, "look": look.shape, "z": z.shape, "level": level.shape})
    z = z if forced else _require_stop(*bounds, look, z)

    fractions, lower, upper = bounds
    obeyed = lower if design.binding else np.full(lower.shape[-1:], -inf, z.dtype)
    room, trials = room_for(fractions), (look, z, level)
    if batch or not all(isinstance(x, int) for x in shape) or np.prod(shape) < _MANY:
        results = _stagewise.each_alone(room, fractions, obeyed, upper, *trials)
    else:
        results = _together(room, (fractions, obeyed, upper), trials)
    return Analysis(*_finish(results, is_two_sided(design)))


def _require_stop(*arrays: Any) -> Any:
    """z, or an error if the trial would not have stopped there. A traced z becomes NaN instead.

    The arrays are the design's fractions, lower bounds and upper bounds, and then `look` and z.
    """

    def goes_on(fractions: Any, lower: Any, upper: Any, look: Any, z: Any) -> Any:
        is_here = (np.arange(fractions.shape[-1], dtype=z.dtype) == look[..., None]) & is_interim(fractions)
        return (is_here & (lower + _ROUNDING < z[..., None]) & (z[..., None] < upper - _ROUNDING)).any(-1)

    look, z = arrays[-2:]
    if any(map(is_hidden, arrays)):
        return spoilt(goes_on(*arrays), z)
    flags = of_constant(goes_on, *arrays)
    if wrong := first_where(lambda flag, *_: flag, flags, z, look):
        raise ValueError(
            f"z is {wrong[1]}{place_of_first(flags)}, at which the trial would not have stopped at look"
            f" {wrong[2]:.0f}. If it was stopped all the same, pass forced=True"
        )
    return z


def _together(room: int, design: tuple[Any, ...], trials: tuple[Any, ...]) -> Array:
    """The results for many trials of one design. Those beyond the shared tables are solved one by one."""
    results, is_missed = _stagewise.on_shared_paths(room, *held(design), *held(trials))
    if holds_anywhere(is_missed) is not False:
        alone = _stagewise.where_wanted(room, is_missed, *held(design), *held(trials))
        results = jnp.where(is_missed[..., None], alone, results)
    return differentiated_as(results, Partial(_alone, room), *design, *trials)


def _alone(room: int, _: Array, *arrays: Array) -> Array:
    return _stagewise.each_alone(room, *arrays)


@hurried_jit
def _finish(results: Array, is_two_sided: Any) -> tuple[Array, ...]:
    """The fields of `Analysis`, from the results of `_stagewise`."""
    log_below, log_above, *drifts = jnp.moveaxis(results, -1, 0)
    log_p = jnp.where(is_two_sided, jnp.minimum(log_below, log_above) + np.log(2).item(), log_above)
    return capped(jnp.exp(log_p), 1), *drifts
