"""Check what a user passes to a function of corridors."""

from collections.abc import Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax import _arguments
from wedgejax._arguments import Numbers
from wedgejax._numerics.floats import has_nan, slack

_PER_KNOT = ("times", "lower", "upper")
PER_SEGMENT = ("drift", "segment_sigma")
ALONG = _PER_KNOT + PER_SEGMENT
MOST_KNOTS = 50_000
POSITIONS = "x", "low", "high"
Monitoring = Literal["continuous", "discrete"]
Named = dict[str, Array]


def check(
    values: dict[str, Any], is_continuous: bool
) -> tuple[dict[str, Numbers], tuple[int, ...], np.dtype]:
    """The checked arguments in one floating type, and the result's shape and dtype.

    Traced values cannot be checked here. `mistakes` checks them at run time.
    """
    optional = "t", "after", "side", "segment_sigma"
    if missing := [name for name in POSITIONS if name in values and values[name] is None]:
        raise TypeError(f"{missing[0]} is missing. Pass it by name, or by position after t")
    side = values.get("side")
    if _arguments.check_side_name(side) and side is not None:
        values = values | {"side": int(side == "upper")}
    arrays, dtype = _arguments.promote(
        {name: x for name, x in values.items() if x is not None or name not in optional}
    )
    shape = shape_of(arrays)

    _check_lengths(arrays)
    _check_times(arrays["times"], arrays.get("t"))
    _arguments.require_order(arrays)
    if "after" in arrays and "t" not in arrays:
        last = arrays["times"][..., -1]
        latest = last + slack(last)
        arrays["after"] = _arguments.require_at_most("after", arrays["after"], "the last knot", latest)
    _warn_of_signs(arrays)
    if not is_continuous:
        _warn_of_first_look(arrays)
    return arrays, shape, dtype


def _at_first_knot(bound: Numbers) -> Numbers:
    return bound[..., 0] if bound.ndim else bound


def _warn_of_signs(arrays: Mapping[str, Numbers]) -> None:
    """Warn if a boundary starts on the wrong side of 0, as when `lower` is given as a distance."""
    for name, sign, wrong in (("lower", 1, "positive"), ("upper", -1, "negative")):
        if not _arguments.is_hidden(arrays[name]):
            gap = _arguments.of_constant(lambda x, sign=sign: -sign * _at_first_knot(x), arrays[name])
            advice = "give the boundary's position, not its distance"
            _arguments.warn_of_start_outside(f"{name} is {wrong} at time 0", gap, arrays["x0"], sign, advice)


def _warn_of_first_look(arrays: Mapping[str, Numbers]) -> None:
    """Warn if the look at time 0 stops every path, as it does between bounds like ±c·√t."""
    lower, upper, x0 = (arrays[name] for name in ("lower", "upper", "x0"))
    if any(map(_arguments.is_hidden, (lower, upper, x0))):
        return
    low, high = (_arguments.of_constant(_at_first_knot, x) for x in (lower, upper))
    if _arguments.first_where(lambda low, high, x0: (low == x0) | (high == x0), low, high, x0):
        _arguments.warn(
            "the start is not between lower and upper at the look at time 0, which stops every path."
            " To leave that look out, give lower=-inf and upper=inf there."
        )


def own_axes(arrays: Mapping[str, Numbers]) -> dict[str, int]:
    """For each argument, its number of non-batch axes: 1 if it runs along the knots, and otherwise 0."""
    return {name: int(name in ALONG) for name in arrays}


def shape_of(arrays: Mapping[str, Numbers]) -> tuple[int, ...]:
    """The shape of the result."""
    return _arguments.broadcast_shape(
        {name: x.shape[:-1] if name in ALONG else x.shape for name, x in arrays.items()}
    )


def is_continuous(monitoring: Any) -> bool:
    if not isinstance(monitoring, str) or monitoring not in ("continuous", "discrete"):
        raise ValueError(f'monitoring must be "continuous" or "discrete", not {monitoring!r}')
    return monitoring == "continuous"


def _check_lengths(arrays: Mapping[str, Numbers]) -> None:
    times = arrays["times"]
    if not times.ndim or times.shape[-1] < 2:
        raise ValueError(
            f"times must hold at least two knots, but has shape {times.shape}. Give a list such as [0, 1]"
        )
    knots = times.shape[-1]
    for name in arrays.keys() & ALONG:
        allowed, each = ((knots, 1), "knot") if name in _PER_KNOT else ((knots - 1, 1), "segment")
        if arrays[name].ndim and (length := arrays[name].shape[-1]) not in allowed:
            raise ValueError(
                f"{name} has length {length}, but times has {knots} knots: give one value for each {each}"
            )
    if knots > MOST_KNOTS:
        raise ValueError(
            f"times has {knots} knots, but the most is {MOST_KNOTS}, because each needs 16 kB of memory."
            " Use fewer knots. To approximate very many discrete looks, use"
            ' monitoring="continuous" with the boundaries moved slightly outward.'
        )
    if knots > 2 and arrays["sigma"].shape[-1:] == (knots - 1,):
        message = (
            f"sigma has as many entries as there are segments, but an array for sigma is a batch, and gives"
            f" {knots - 1} separate results. For one volatility in each segment, use segment_sigma."
        )
        _arguments.warn(message)


def _check_times(times: Numbers, t: Numbers | None) -> None:
    if _arguments.is_hidden(times):
        return
    first, earlier, later, last = _arguments.of_constant(
        lambda x: (x[..., 0], x[..., :-1], x[..., 1:], x[..., -1]), times
    )
    _arguments.require("times", times, "finite", lambda x: abs(x) == np.inf)
    _arguments.require("the first of times", first, "0", lambda x: abs(x) > 0)
    if backwards := _arguments.first_where(lambda x, y: x < y - slack(y), later, earlier):
        raise ValueError(
            f"times must be in order, but {backwards[0]} follows {backwards[1]}. Sort the knots by time"
        )
    if t is None or _arguments.is_hidden(t):
        return
    if late := _arguments.first_where(lambda x, y: x > y + slack(y), t, last):
        raise ValueError(
            f"t must not be past the last knot, but {late[0]} is past {late[1]}."
            " Extend times and the boundaries, or ask about an earlier t"
        )


def mistakes(given: Named, questions: Named) -> Array:
    """A flag for each question about one corridor: whether its input is invalid, so that it must get NaN.

    This is the run-time check for traced input, which `check` cannot read.
    """
    times = given["times"]
    wrong = (times[0] != 0) | ~(jnp.diff(times) >= -slack(times[1:])).all() | ~jnp.isfinite(times[-1])
    wrong |= has_nan(*given.values())
    wrong |= questions.get("t", times[-1:]) > times[-1] + slack(times[-1])
    for value in questions.values():
        wrong |= jnp.isnan(value)
    return wrong
