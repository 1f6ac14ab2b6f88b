"""Check what the user gives, and sample the user's functions.

The functions are only evaluated, never differentiated in time by the solver. They are called outside the
compiled programs, so a plain call with a new function does not compile those again.
"""

import functools
from collections.abc import Callable, Mapping
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import (
    Numbers,
    Real,
    as_real,
    first_where,
    is_hidden,
    of_constant,
    promote,
    require,
    warn_of_start_outside,
)
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.types import any_traced
from wedgejax._numerics.floats import spoilt
from wedgejax.curved._process import FAR, Curves, Setting, earliest, signed, where_present

Curve = Real | Callable[[Array], Real]

CURVES = "lower", "upper", "drift", "sigma"
_FOR_BATCHES = "For a batch of problems, put the call to solve under jax.vmap"


class Problem(NamedTuple):
    """The arguments of `solve`, checked and in one floating type."""

    curves: Mapping[str, Any]  # a function or a number for each of `CURVES`
    setting: Setting
    breaks: Array  # (break,): sorted
    span: Array  # (): the time to cover, which is the horizon without its derivative, but never 0
    has_nan: Array  # (): whether a traced number was invalid

    def sample(self, times: Array, shape: tuple[int, ...]) -> Curves:
        """The curves at these times, in that shape. A traced value that is bad input becomes NaN."""
        values = [_values(name, self.curves[name], times) for name in CURVES]
        curves, appears = _stack(values, self.setting.is_present, shape)
        refuse_jumps(appears, times)
        return curves


def refuse_jumps(jumps: Numbers, times: Numbers) -> None:
    """Raise an error if a boundary is known to jump. The flags have the shape (side, time)."""
    if is_hidden(jumps) or not first_where(lambda x: x, jumps):
        return
    side, index = np.argwhere(np.asarray(jumps))[0]
    raise ValueError(
        f"{CURVES[side]} jumps near t = {np.asarray(times)[index]:.4g}, but a curved boundary must be"
        " continuous. Use wedgejax.piecewise, in which a repeated time makes a jump"
    )


def _call(name: str, function: Callable[[Array], Real], times: Array) -> Any:
    values = function(times)
    shape = as_real(f"the result of {name}", values).shape
    if shape not in ((), times.shape):
        raise ValueError(
            f"{name} must return one number for each time, but gave the shape {shape} for times of shape"
            f" {times.shape}. {_FOR_BATCHES}"
        )
    return values


def _is_bad(name: str, x: Any) -> Any:
    """Which of these values a curve must not take."""
    is_infinite = (abs(x) == inf) & (name in ("drift", "sigma"))
    return (x != x) | is_infinite | (x <= 0) & (name == "sigma")


def _values(name: str, curve: Any, times: Array) -> Numbers:
    """A curve at these times, or an error if one of the values can be read and is bad input."""
    values = as_real(name, _call(name, curve, times)).astype(times.dtype) if callable(curve) else curve
    is_timed = callable(curve) and not is_hidden(times)
    test = functools.partial(_is_bad, name)
    if not is_hidden(values) and (wrong := first_where(test, values)):
        what = {"drift": "finite", "sigma": "positive and finite"}.get(name, "a number")
        when = first_where(lambda _, x: test(x), times, values) if is_timed else None
        raise ValueError(
            f"{name} must be {what}, not {wrong[0]}" + (f" (its value at t = {when[0]:.4g})" if when else "")
        )
    return values


@functools.partial(hurried_jit, static_argnums=2)
def _stack(values: list[Any], is_present: Array, shape: tuple[int, ...]) -> tuple[Curves, Array]:
    """The curves, and flags of shape (side, time) for where a boundary has appeared or disappeared."""
    values = [spoilt(_is_bad(name, x), x) for name, x in zip(CURVES, values, strict=True)]
    lower, upper, drift, sigma = (x.reshape(shape) if x.ndim else jnp.broadcast_to(x, shape) for x in values)
    bounds = jnp.stack([lower, upper])
    appears = (abs(bounds) == inf) == is_present.reshape(2, *[1] * len(shape))
    return Curves(spoilt(appears, where_present(is_present, bounds)), drift, sigma**2), appears.reshape(2, -1)


@hurried_jit
def _span(t: Numbers) -> tuple[Array, Array]:
    """The time to cover, and the earliest time as an array of shape (1,)."""
    span = lax.stop_gradient(jnp.where(t > 0, t, float(jnp.finfo(t.dtype).eps)))
    return span, earliest(span)[None]


@hurried_jit
def _begin(numbers: dict[str, Any], first: list[Any], time: Array) -> tuple[Setting, Array, Array]:
    """The setting, the sorted breaks and whether any number is NaN, given the curves at the earliest time."""
    lower, upper, _, sigma = (x.reshape(()) for x in first)
    starts, weights, breaks = (jnp.ravel(numbers[name]) for name in ("x0", "weights", "breaks"))
    bounds, weights = jnp.stack([lower, upper]), weights / weights.sum()
    gaps = signed(bounds[:, None] - starts)
    is_outside = gaps.min(0) <= FAR * sigma * jnp.sqrt(time)
    is_above = gaps[1] <= gaps[0]
    setting = Setting(
        starts=starts,
        weights=jnp.where(is_outside, 0, weights),
        at_once=jnp.where(is_outside & jnp.stack([~is_above, is_above]), weights, 0).sum(1),
        is_present=jnp.isfinite(bounds),
        leak=numbers["leak"],
        horizon=numbers["t"],
    )
    has_nan = jnp.isnan(jnp.hstack([bounds, starts, weights, breaks, setting.leak, setting.horizon])).any()
    return setting, jnp.sort(breaks), has_nan


def _check_shapes(numbers: Mapping[str, Numbers]) -> None:
    for name, x in numbers.items():
        if name in ("x0", "weights", "breaks"):
            what, is_right = "one number or a list of them", x.ndim <= 1 and (x.size or name == "breaks")
        else:
            what, is_right = "one number" + " or a function of time" * (name in CURVES), not x.ndim
        if not is_right:
            advice = (
                "Give solve the latest time, and pass the others to the methods of its result"
                if name == "t"
                else _FOR_BATCHES
            )
            raise ValueError(f"{name} must be {what}, but has the shape {x.shape}. {advice}")
    if numbers["weights"].size != numbers["x0"].size:
        sizes = f"size {numbers['weights'].size} while x0 has size {numbers['x0'].size}"
        raise ValueError(f"weights must have one entry for each start in x0, but has {sizes}")


def _check_values(numbers: dict[str, Numbers]) -> None:
    """Refuse bad numbers. Those that are traced become NaN."""
    for name in ("t", "weights"):
        numbers[name] = require(
            name, numbers[name], "finite and at least 0", lambda x: ~(x >= 0) | (x == inf)
        )
    for name in ("x0", "leak"):
        numbers[name] = require(name, numbers[name], "finite", lambda x: ~(abs(x) < inf))
    require("breaks", numbers["breaks"], "a list of times", lambda x: x != x)
    if not is_hidden(numbers["weights"]) and not first_where(lambda x: x > 0, numbers["weights"]):
        raise ValueError("weights must not all be 0: give at least one start a positive weight")


def _numbers(given: dict[str, Any], functions: Mapping[str, Any]) -> dict[str, Numbers]:
    """The arguments that are numbers, checked, and promoted together with the functions' results."""
    if given["weights"] is None:
        given["weights"] = np.ones(as_real("x0", given["x0"]).shape, int)
    if not as_real("breaks", given["breaks"]).size:
        given["breaks"] = np.zeros(0, int)  # an empty list would count as float64
    _check_shapes({name: as_real(name, x) for name, x in given.items()})
    # If t is a Python number this time is weakly typed, so each function's result has the dtype of its own
    # parameters.
    time = jnp.reshape(given["t"] / 2, 1)
    results = {f"the result of {name}": _call(name, function, time) for name, function in functions.items()}
    numbers = {name: x for name, x in promote(given | results)[0].items() if name in given}
    _check_values(numbers)
    if not any_traced((numbers["breaks"], numbers["t"])):  # ignored breaks can be dropped, to save panels
        breaks = np.unique(jax.device_get(numbers["breaks"]))
        numbers["breaks"] = breaks[(breaks > 0) & (breaks < jax.device_get(numbers["t"]))]
    return numbers


def _warn_of_wrong_signs(first: list[Numbers], x0: Numbers) -> None:
    """Warn if a boundary starts on the wrong side of 0, as when `lower` is given as a distance."""
    for name, value, sign, wrong in zip(CURVES, first, (1, -1), ("positive", "negative"), strict=False):
        if not is_hidden(value):
            gap = of_constant(lambda x, sign=sign: -sign * x, value)
            warn_of_start_outside(
                f"{name} is {wrong} at time 0",
                gap,
                x0,
                sign,
                "give the boundary's position, not its distance",
            )


def read(**given: Any) -> Problem:
    """The problem, from the arguments of `solve`."""
    functions = {name: given.pop(name) for name in CURVES if callable(given[name])}
    numbers = _numbers(given, functions)
    curves = {name: functions[name] if name in functions else numbers.pop(name) for name in CURVES}
    span, time = _span(numbers["t"])
    first = [_values(name, curves[name], time) for name in CURVES]
    _warn_of_wrong_signs(first, numbers["x0"])
    setting, breaks, has_nan = _begin(numbers, first, time)
    return Problem(curves, setting, breaks, span, has_nan)
