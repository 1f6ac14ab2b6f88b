"""From what a user passes to standard Brownian motion in corridors, each with its own questions."""

import math
import operator
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax import _arguments
from wedgejax._arguments import Numbers
from wedgejax._formulas.wedge import in_units_of
from wedgejax._numerics.floats import at_least
from wedgejax.piecewise._corridor import running_sum

_PER_KNOT = ("times", "lower", "upper")
PER_SEGMENT = ("drift", "segment_sigma")
_ALONG = _PER_KNOT + PER_SEGMENT
POSITIONS = "x", "low", "high"
Monitoring = Literal["continuous", "discrete"]
Named = dict[str, Array]


def check(values: dict[str, Any]) -> tuple[dict[str, Numbers], tuple[int, ...], np.dtype]:
    """The arrays that were given, promoted and valid as far as can be seen; the result's shape and type."""
    optional = "t", "after", "segment_sigma"
    arrays, dtype = _arguments.promote(
        {name: x for name, x in values.items() if x is not None or name not in optional}
    )
    shape = shape_of(arrays)
    _check_lengths(arrays)
    _check_times(arrays["times"], arrays.get("t"))
    _arguments.require_order(arrays)
    if "after" in arrays and "t" not in arrays:
        last = arrays["times"][..., -1]
        arrays["after"] = _arguments.require_at_most("after", arrays["after"], "the last knot", last)
    for name, sign, wrong in (("lower", 1, "positive"), ("upper", -1, "negative")):
        if not _arguments.is_hidden(bound := arrays[name]):
            gap = _arguments.of_constant(lambda x, sign=sign: -sign * (x[..., 0] if x.ndim else x), bound)
            advice = "it is the boundary's own position"
            _arguments.warn_of_start_outside(f"{name} is {wrong} at time 0", gap, arrays["x0"], sign, advice)
    return arrays, shape, dtype


def own_axes(arrays: Mapping[str, Numbers]) -> dict[str, int]:
    """How many of each argument's last axes are no part of the batch."""
    return {name: int(name in _ALONG) for name in arrays}


def shape_of(arrays: Mapping[str, Numbers]) -> tuple[int, ...]:
    """That of the result."""
    return _arguments.broadcast_shape(
        {name: x.shape[:-1] if name in _ALONG else x.shape for name, x in arrays.items()}
    )


def is_continuous(monitoring: Any) -> bool:
    if not isinstance(monitoring, str) or monitoring not in ("continuous", "discrete"):
        raise ValueError(f'monitoring must be "continuous" or "discrete", not {monitoring!r}')
    return monitoring == "continuous"


def _check_lengths(arrays: Mapping[str, Numbers]) -> None:
    times = arrays["times"]
    if not times.ndim or times.shape[-1] < 2:
        raise ValueError(f"times must hold at least two knots, but has shape {times.shape}")
    knots = times.shape[-1]
    for name in arrays.keys() & _ALONG:
        allowed, each = ((knots,), "knot") if name in _PER_KNOT else ((knots - 1, 1), "segment")
        if arrays[name].ndim and (length := arrays[name].shape[-1]) not in allowed:
            raise ValueError(
                f"{name} has length {length}, but times has {knots} knots: give one value for each {each}"
            )
    if knots > 2 and arrays["sigma"].shape[-1:] == (knots - 1,):
        message = (
            f"sigma has as many entries as there are segments, but it gives a batch of {knots - 1} results."
            " For one volatility in each segment, use segment_sigma."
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
    if backwards := _arguments.first_where(operator.lt, later, earlier):
        raise ValueError(f"times must be in order, but {backwards[0]} follows {backwards[1]}")
    if (
        t is not None
        and not _arguments.is_hidden(t)
        and (late := _arguments.first_where(operator.gt, t, last))
    ):
        raise ValueError(f"t must not be past the last knot, but {late[0]} is past {late[1]}")


class Layout(NamedTuple):
    """A result's axes, sorted into those along which the corridors vary and those with only questions."""

    shape: tuple[int, ...]
    batch: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], arrays: Named) -> "Layout":
        shapes = [
            x.shape[:-1] if name in _ALONG else x.shape for name, x in arrays.items() if _is_of_corridor(name)
        ]
        return cls(shape, jnp.broadcast_shapes((1,) * len(shape), *shapes))

    @property
    def corridors(self) -> int:
        return math.prod(self.batch)

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.shape)), key=lambda axis: self.batch[axis] == 1)

    def split(self, arrays: Named) -> tuple[Named, Named]:
        """The corridors and their questions, with one row for each corridor."""
        knots = arrays["times"].shape[-1]

        def rows(name: str, x: Array) -> Array:
            own = (knots - (name in PER_SEGMENT),) if name in _ALONG else ()
            return jnp.broadcast_to(x, self.batch + own).reshape(self.corridors, *own)

        corridors = {name: rows(name, x) for name, x in arrays.items() if _is_of_corridor(name)}
        return corridors, {name: self.to_rows(x) for name, x in arrays.items() if name not in corridors}

    def to_rows(self, x: Array) -> Array:
        return jnp.broadcast_to(x, self.shape).transpose(self._order).reshape(self.corridors, -1)

    def from_rows(self, rows: Array) -> Array:
        return rows.reshape([self.shape[axis] for axis in self._order]).transpose(np.argsort(self._order))


def _is_of_corridor(name: str) -> bool:
    return name in (*_ALONG, "x0", "sigma", "new_knot")


def mistakes(given: Named, questions: Named) -> Array:
    """Which of one corridor's questions have no answer, for input that could not be checked in advance."""
    times = given["times"]
    wrong = (times[0] != 0) | ~(jnp.diff(times) >= 0).all() | ~jnp.isfinite(times[-1])
    wrong |= jnp.stack([jnp.isnan(x).any() for x in given.values()]).any()
    wrong |= questions.get("t", times[-1:]) > times[-1]
    for value in questions.values():
        wrong |= jnp.isnan(value)
    return wrong


class Clock(NamedTuple):
    """Time as the variance that has built up. Boundaries that are straight in time are straight in it too."""

    times: Array
    variances: Array
    rates: Array | None  # in each segment; None if it keeps time

    @classmethod
    def of(cls, given: Named) -> "Clock":
        if "segment_sigma" not in given:
            return cls(given["times"], given["times"], None)
        rates = given["segment_sigma"] ** 2
        return cls(given["times"], running_sum(rates * jnp.diff(given["times"])), rates)

    @property
    def paces(self) -> Array:
        """The time for each unit of variance, after each knot."""
        return jnp.ones_like(self.times) if self.rates is None else 1 / jnp.append(self.rates, self.rates[-1])

    def _segment(self, t: Array) -> Array:
        return jnp.clip(jnp.searchsorted(self.times, t) - 1, 0, len(self.times) - 2)

    def rate(self, t: Array) -> Array:
        """At a knot, from the left."""
        return jnp.ones_like(t) if self.rates is None else self.rates[self._segment(t)]

    def variance(self, t: Array) -> Array:
        if self.rates is None:
            return t
        index = self._segment(t)
        index += (t == self.times[index + 1]).astype(index.dtype)  # so that a knot maps to a knot exactly
        later = self.variances[index] + self.rate(t) * (t - self.times[index])
        return jnp.where(later > self.variances[-1], self.variances[-1], later)


class Knots(NamedTuple):
    times: Array
    lower: Array
    upper: Array
    drift: Array


def standardise(given: Named, questions: Named) -> tuple[Knots, Named, Clock]:
    """One corridor and its questions, for a path from 0 with unit variance."""
    x0, sigma, clock = given["x0"], given["sigma"], Clock.of(given)
    scaled = dict(questions)
    if "t" in questions:
        scaled["t"] = clock.variance(questions["t"])
    if "after" in questions:
        scaled["after"] = clock.variance(at_least(questions["after"], -1))
    for name in POSITIONS:
        if name in questions:
            scaled[name] = in_units_of(sigma, questions[name] - x0)
    lower, upper = (in_units_of(sigma, given[name] - x0) for name in ("lower", "upper"))
    drift = given["drift"] / sigma if clock.rates is None else given["drift"] / (sigma * clock.rates)
    return Knots(clock.variances, lower, upper, drift), scaled, clock
