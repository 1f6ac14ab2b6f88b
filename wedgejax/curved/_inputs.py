"""Check what the user gives, and sample the user's functions.

A plain call evaluates the functions outside the compiled programs, so a new function compiles none again.
"""

import functools
from collections.abc import Callable, Mapping
from math import inf
from typing import Any, NamedTuple, NoReturn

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
from wedgejax._jax.types import any_traced, held, is_known, is_outside_any_trace
from wedgejax._numerics.floats import spoilt
from wedgejax.curved._equation import Form
from wedgejax.curved._loops import ANY_LAW
from wedgejax.curved._panels import is_late
from wedgejax.curved._process import FAR, Curves, Setting, earliest, signed, where_present

Curve = Real | Callable[[Array], Real]

CURVES = "lower", "upper", "drift", "sigma"
_EARLY_TIMES = 15
_FOR_EVER = "t=inf needs numbers for lower, upper, drift and sigma, and two boundaries or a positive leak"
_FOR_BATCHES = "For a batch of problems, put the call to solve under jax.vmap"


class Trials(NamedTuple):
    """The constants that trials add to the drift of a problem that they share."""

    drifts: Numbers  # (...): the mean for each trial
    sv: Numbers | None  # ()
    has_one_ratio: bool  # whether one solve serves all drifts


class Problem(NamedTuple):
    """The arguments of `solve`, checked and in one floating type."""

    functions: Mapping[str, Callable[[Array], Real]]  # those of the `CURVES` that are functions
    numbers: Mapping[str, Numbers]  # and the others
    form: Form
    setting: Setting
    breaks: Numbers  # (break,): those that were given
    tolerance: Numbers  # ()
    span: Array  # (): the time to cover. It is finite and positive, and has no derivative
    onset: Array  # (): the earliest time at which the boundaries can be told from the starts
    has_nan: Array  # (): whether a traced number was invalid
    may_be_endless: bool  # whether the horizon may be inf
    is_eager: bool  # whether all values are known, so that Python can run the loops
    trials: Trials | None = None

    def sample(self, times: Array, rate_times: Array | None = None) -> Curves:
        """The curves at these times, or the two rates at their own. A bad traced value becomes NaN."""
        rate_times = times if rate_times is None else rate_times
        curves, all_times = {**self.functions, **self.numbers}, (times, times, rate_times, rate_times)
        values = [values_of(name, curves[name], x) for name, x in zip(CURVES, all_times, strict=True)]
        samples, appears = _stack(values, self.setting.is_present, len(times), len(rate_times))
        if not is_hidden(appears) and not is_hidden(times) and first_where(lambda x: x, appears):
            side, index = np.argwhere(np.asarray(appears))[0]
            refuse_jump(side, np.asarray(times)[index])
        return samples

    def at_one_time(self, time: Array) -> Array:
        """The values of the `CURVES` at a time of shape (1,), with no check."""
        curves = {**self.numbers, **{name: function(time) for name, function in self.functions.items()}}
        return jnp.hstack([jnp.asarray(curves[name], time.dtype) for name in CURVES])

    def without_derivatives(self) -> "Problem":
        functions = {name: functools.partial(_held, function) for name, function in self.functions.items()}
        arrays = {
            name: held(getattr(self, name))
            for name in ("numbers", "setting", "breaks", "tolerance", "trials")
        }
        return self._replace(functions=functions, **arrays)


def _held(function: Callable[[Array], Real], times: Array) -> Any:
    return held(function(times))


def refuse_jump(side: int, time: Any) -> NoReturn:
    raise ValueError(
        f"{CURVES[side]} jumps near t = {time:.4g}, but a curved boundary must be continuous. Use"
        " wedgejax.piecewise, in which a repeated time makes a jump"
    )


def require_within(t: Numbers, horizon: Numbers, name: str, owner: str, maker: str) -> None:
    """Refuse a time past the horizon of a result, if both can be read."""
    if is_hidden(t) or is_hidden(horizon):
        return
    if late := first_where(lambda t, end: is_late(t.astype(end.dtype), end), t, horizon):
        raise ValueError(
            f"{name} must be at most {late[1]}, the horizon of {owner}, not {late[0]}."
            f" For later times, call {maker} with a larger t"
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
    is_infinite = (abs(x) == inf) & (name in ("drift", "sigma", "rate"))
    return (x != x) | is_infinite | (x <= 0) & (name == "sigma")


def values_of(name: str, curve: Any, times: Array) -> Numbers:
    """A curve at these times, or an error if one of the values can be read and is bad input."""
    values = as_real(name, _call(name, curve, times)).astype(times.dtype) if callable(curve) else curve
    is_timed = callable(curve) and not is_hidden(times)
    test = functools.partial(_is_bad, name)
    if not is_hidden(values) and (wrong := first_where(test, values)):
        what = {"drift": "finite", "rate": "finite", "sigma": "positive and finite"}.get(name, "a number")
        when = first_where(lambda _, x: test(x), times, values) if is_timed else None
        raise ValueError(
            f"{name} must be {what}, not {wrong[0]}" + (f" (its value at t = {when[0]:.4g})" if when else "")
        )
    return values


def _is_present(bound: Any) -> Any:
    """Whether a boundary is near enough for its square to be a float. A farther one counts as absent."""
    return ~(abs(bound) > float(jnp.finfo(bound.dtype).max) ** 0.5 / 16)


@functools.partial(hurried_jit, small=ANY_LAW, static_argnums=(2, 3))
def _stack(values: list[Any], is_present: Array, count: int, rate_count: int) -> tuple[Curves, Array]:
    """The curves, and flags of shape (side, time) for where a boundary has appeared or disappeared."""
    lower, upper, drift, sigma = (spoilt(_is_bad(name, x), x) for name, x in zip(CURVES, values, strict=True))
    bounds = jnp.stack([jnp.broadcast_to(x, count) for x in (lower, upper)])
    appears = jnp.where(is_present[:, None], abs(bounds) == inf, _is_present(bounds))
    rates = (jnp.broadcast_to(x, rate_count) for x in (drift, sigma**2))
    return Curves(spoilt(appears, where_present(is_present, bounds)), *rates), appears


def _settling_time(numbers: dict[str, Any]) -> Array:
    """A time after which paths leave constant boundaries at a constant rate; NaN if there is none.

    The other modes of the forward equation decay faster than the slowest by at least |leak|, and by at least
    3π²·sigma²/(2·width²). With a leak, the paths must also come from their start.
    """
    lower, upper, drift, sigma, leak = (numbers[name] for name in (*CURVES, "leak"))
    has_both = _is_present(lower) & _is_present(upper)
    by_width = jnp.where(has_both, 1.5 * (np.pi * sigma / (upper - lower)) ** 2, 0)
    places = jnp.hstack([numbers["x0"], *(jnp.where(_is_present(x), x, 0) for x in (lower, upper))])
    farthest = abs(drift - leak * places).max() / (sigma * jnp.sqrt(abs(leak)))
    constants = -0.8 * np.log(jnp.finfo(leak.dtype).eps).item()
    time = 1 / jnp.maximum(
        by_width / constants, jnp.nan_to_num(abs(leak) / (constants + 2 * jnp.log1p(farthest)))
    )
    return spoilt(~has_both & ~(leak > 0), jnp.maximum(time, jnp.finfo(leak.dtype).eps ** 4))


@functools.partial(hurried_jit, static_argnums=1)
def _span(numbers: dict[str, Any], has_sv: bool) -> tuple[Array, Array]:
    """The time to cover, and some very early times, each 100 times the last."""
    t = numbers["t"]
    span = jnp.where(t > 0, t, float(jnp.finfo(t.dtype).eps))
    # With `sv` a law has no exponential tail, so its panels must last until the paths are gone.
    endless = (4 if has_sv else 1) * _settling_time(numbers) if numbers.keys() >= {*CURVES} else jnp.nan
    span = jnp.where(t == inf, endless, span)
    span = lax.stop_gradient(span)
    return span, jnp.minimum(earliest(span) * 100 ** np.arange(_EARLY_TIMES, dtype=t.dtype), span / 100)


@hurried_jit
def _begin(numbers: dict[str, Any], early: list[Any], times: Array) -> tuple[Setting, Array, Array]:
    """The setting, the onset and whether any number is NaN, from the curves at the early times of `_span`."""
    lower, upper, _, sigma = (jnp.broadcast_to(x, times.shape) for x in lax.stop_gradient(early))
    starts, weights = (jnp.ravel(numbers[name]) for name in ("x0", "weights"))
    weights /= weights.sum()
    deviations = sigma * jnp.sqrt(times)
    gaps = signed(jnp.stack([lower, upper])[..., None] - starts)  # (side, time, start)
    z = gaps / deviations[:, None]

    # A boundary may begin at a start, if it is ever more deviations away towards time 0. That is judged at
    # the first time at which the deviation is well above the rounding of the start.
    rounding = float(jnp.finfo(times.dtype).eps) * abs(lax.stop_gradient(starts)).max()
    index = jnp.minimum((deviations < 30 * rounding).sum(), len(times) - 2)
    is_touched = z[:, 0] <= FAR
    begins_there = (
        is_touched & (gaps[:, 0] >= -4 * rounding) & (z[:, index] > 1.02 * jnp.maximum(z[:, index + 1], 2))
    )
    is_reached = is_touched & ~begins_there
    is_outside, is_above = is_reached.any(0), is_reached[1] & ~(is_reached[0] & (gaps[0, 0] < gaps[1, 0]))
    setting = Setting(
        starts=jnp.where(is_outside, starts[is_outside.argmin()], starts),
        weights=jnp.where(is_outside, 0, weights),
        at_once=jnp.where(is_outside & jnp.stack([~is_above, is_above]), weights, 0).sum(1),
        is_present=_is_present(jnp.stack([lower[0], upper[0]])),
        leak=numbers["leak"],
        horizon=numbers["t"],
    )
    onset = jnp.where(
        begins_there.any() & (index > 0),
        jnp.minimum((100 * rounding / sigma[index]) ** 2, times[-1]),
        times[0],
    )
    all_numbers = (
        lower,
        upper,
        starts,
        weights,
        numbers["breaks"],
        setting.leak,
        setting.horizon,
        numbers["tolerance"],
        times,
    )
    return setting, onset, jnp.isnan(jnp.hstack([*all_numbers])).any()


def _check_shapes(numbers: Mapping[str, Numbers]) -> None:
    for name, x in numbers.items():
        if name == "drift" and "sv" in numbers:  # only `solve` takes a drift for each trial
            continue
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
    numbers["t"] = require("t", numbers["t"], "at least 0", lambda x: ~(x >= 0))
    numbers["weights"] = require(
        "weights", numbers["weights"], "finite and at least 0", lambda x: ~(x >= 0) | (x == inf)
    )
    numbers["tolerance"] = require(
        "tolerance", numbers["tolerance"], "between 0 and 1", lambda x: ~((x > 0) & (x < 1))
    )
    if "sv" in numbers:
        numbers["sv"] = require(
            "sv", numbers["sv"], "finite and at least 0", lambda x: ~(x >= 0) | (x == inf)
        )
    for name in ("x0", "leak"):
        numbers[name] = require(name, numbers[name], "finite", lambda x: ~(abs(x) < inf))
    require("breaks", numbers["breaks"], "a list of times", lambda x: x != x)
    if not is_hidden(numbers["weights"]) and not first_where(lambda x: x > 0, numbers["weights"]):
        raise ValueError("weights must not all be 0: give at least one start a positive weight")


def read_numbers(given: dict[str, Any], functions: Mapping[str, Any]) -> dict[str, Numbers]:
    """The arguments that are numbers, checked, and promoted together with the functions' results."""
    if given["weights"] is None:
        given["weights"] = np.ones(as_real("x0", given["x0"]).shape, int)
    if not as_real("breaks", given["breaks"]).size:
        given["breaks"] = np.zeros(0, int)  # an empty list would count as float64
    tolerance = given.pop("tolerance")
    _check_shapes(
        {
            name: as_real(name, x)
            for name, x in (given | {"tolerance": 0 if tolerance is None else tolerance}).items()
        }
    )
    if functions and not is_hidden(t := as_real("t", given["t"])) and first_where(lambda t: t == inf, t):
        raise ValueError(f"t must be finite if {next(iter(functions))} is a function. {_FOR_EVER}")
    # If t is a Python number this time is weakly typed, so each function's result has the dtype of its own
    # parameters.
    time = jnp.reshape(given["t"] / 2, 1)
    results = {f"the result of {name}": _call(name, function, time) for name, function in functions.items()}
    numbers = {name: x for name, x in promote(given | results)[0].items() if name in given}
    usual = 1e-4 if numbers["t"].dtype != np.float64 else 1e-9 if is_outside_any_trace() else 1e-7
    numbers["tolerance"] = as_real("tolerance", usual if tolerance is None else tolerance).astype(
        numbers["t"].dtype
    )
    _check_values(numbers)
    numbers["breaks"] = numbers["breaks"].reshape(-1)
    if not any_traced((numbers["breaks"], numbers["t"])):  # ignored breaks can be dropped, to save panels
        breaks = np.unique(jax.device_get(numbers["breaks"]))
        numbers["breaks"] = breaks[(breaks > 0) & (breaks < jax.device_get(numbers["t"]))]
    return numbers


def _warn_of_wrong_signs(first: list[Numbers], x0: Numbers) -> None:
    """Warn if a boundary starts on the wrong side of 0, as when `lower` is given as a distance."""
    for name, value, sign, wrong in zip(CURVES, first, (1, -1), ("positive", "negative"), strict=False):
        if not is_hidden(value):
            gap = of_constant(lambda x, sign=sign: -sign * x.reshape(-1)[:1], value)
            warn_of_start_outside(
                f"{name} is {wrong} at time 0",
                gap,
                x0,
                sign,
                "give the boundary's position, not its distance",
            )


def _sides(numbers: Mapping[str, Numbers]) -> tuple[int, ...]:
    """The sides that may have a boundary, and at least one."""

    def is_absent(name: str) -> bool:
        return (
            name in numbers and not is_hidden(numbers[name]) and not first_where(_is_present, numbers[name])
        )

    return tuple(side for side in (0, 1) if not is_absent(CURVES[side])) or (1,)


def _trials(numbers: Mapping[str, Numbers], functions: Mapping[str, Any]) -> Trials | None:
    """The trials, or None if the problem has only one drift."""

    def is_zero(x: Numbers) -> bool:
        return not is_hidden(x) and first_where(lambda x: x != 0, x) is None

    sv = None if is_zero(numbers["sv"]) else numbers["sv"]
    drifts = numbers.get("drift", np.zeros((), numbers["t"].dtype))
    if sv is None and not drifts.ndim:
        return None
    has_one_ratio = is_zero(numbers["leak"]) and "sigma" not in functions and numbers["x0"].size == 1
    return Trials(require("drift", drifts, "finite", lambda x: ~(abs(x) < inf)), sv, has_one_ratio)


def read(**given: Any) -> Problem:
    """The problem, from the arguments of `solve`."""
    functions = {name: given.pop(name) for name in CURVES if callable(given[name])}
    numbers = read_numbers(given, functions)
    trials = _trials(numbers, functions)
    if trials is None:
        return problem_of(numbers, functions)
    problem = problem_of(
        numbers | ({} if "drift" in functions else {"drift": np.zeros((), trials.drifts.dtype)}),
        functions,
        trials.sv is not None,
    )
    has_nan = problem.has_nan if trials.sv is None else problem.has_nan | (trials.sv != trials.sv)
    return problem._replace(trials=trials, has_nan=has_nan, is_eager=problem.is_eager and is_known(trials))


def problem_of(numbers: dict[str, Numbers], functions: Mapping[str, Any], has_sv: bool = False) -> Problem:
    span, times = _span(numbers, has_sv)
    early = [values_of(name, {**functions, **numbers}[name], times) for name in CURVES]
    if not is_hidden(span) and first_where(lambda x: x != x, span):
        raise ValueError(f"t must be finite, since paths may stay for ever. {_FOR_EVER}")
    setting, onset, has_nan = _begin(numbers, early, times)
    if is_hidden(setting.at_once) or first_where(lambda x: x > 0, setting.at_once):
        _warn_of_wrong_signs(early, numbers["x0"])
    constants = {name: numbers[name] for name in CURVES if name in numbers}
    may_be_endless = not functions and (
        is_hidden(t := numbers["t"]) or first_where(lambda t: t == inf, t) is not None
    )
    is_eager = is_known((early, numbers, setting))
    limits = numbers["breaks"], numbers["tolerance"], span, onset
    return Problem(
        functions, constants, Form(_sides(constants)), setting, *limits, has_nan, may_be_endless, is_eager
    )
