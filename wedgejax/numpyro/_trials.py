"""The base of the distributions, which adds a delay, a deadline, guesses and an unobserved side."""

import inspect
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import array_equiv, validate_sample

from wedgejax._arguments import (
    Numbers,
    Real,
    Side,
    as_real,
    broadcast_shape,
    first_where,
    holds_anywhere,
    is_hidden,
    promote,
    require,
)
from wedgejax._jax.settings import shielded
from wedgejax._numerics.special import log_add, log_weighted
from wedgejax._questions.sampling import Exit

_ZERO_BY_DEFAULT = "guesses", "sv", "sz", "st"


def as_array(name: str, value: Real) -> Array:
    """The value as floats. A Python number stays weakly typed, so other arguments decide the precision."""
    if type(value) is int or type(value) is float:
        return jnp.asarray(float(value))
    array = as_real(name, value)
    return jnp.asarray(array, None if jnp.issubdtype(array.dtype, np.floating) else float)


def _is_left_out(name: str, value: Any) -> bool:
    """Whether an optional parameter has its default: None, or a Python 0 for one in `_ZERO_BY_DEFAULT`."""
    return value is None or (name in _ZERO_BY_DEFAULT and type(value) in (int, float) and not value)


def _time_and_side(value: Real) -> tuple[Array, Array]:
    pairs = jnp.asarray(promote({"value": value})[0]["value"])
    if pairs.shape[-1:] != (2,):
        raise ValueError(f"value must hold (time, side) on a last axis of 2, but has shape {pairs.shape}")
    return pairs[..., 0], pairs[..., 1]


def _is_censored(time: Array, deadline: Numbers) -> Array:
    """Whether a time is at or past the deadline, in the coarser of their types.

    Otherwise a time of 0.9 in float32, which is below 0.9 in float64, would not count as censored at a
    deadline of 0.9.
    """
    limit = jnp.asarray(promote({"deadline": deadline})[0]["deadline"])
    coarser = min(time.dtype, limit.dtype, key=lambda kind: kind.itemsize)
    return time.astype(coarser) >= limit.astype(coarser)


class _Trials(constraints.ParameterFreeConstraint):
    """The support of a trial: pairs of a time and a side code. At or past the deadline any code is valid.

    The deadline only decides whether a side code is ignored, so the components of a mixture may share this
    support even if their deadlines differ.
    """

    event_dim = 1

    def __init__(self, deadline: Array) -> None:
        self.deadline = deadline

    @shielded
    def __call__(self, value: Real) -> Array:
        time, side = _time_and_side(value)
        return _is_censored(time, self.deadline) | ((time >= 0) & ((abs(side) == 1) | (side == 0)))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, _Trials) and array_equiv(self.deadline, other.deadline, static=static)

    def tree_flatten(self) -> tuple[tuple[Array], Any]:
        return (self.deadline,), (("deadline",), {})


class Constraints(dict[str, Any]):
    """The `arg_constraints` of a distribution, as a descriptor.

    Read from the class, it holds the constraints of the required parameters. Read from an instance, it also
    holds those of the optional parameters that the instance was given.
    """

    def __init__(self, **own: Any) -> None:
        super().__init__(own, non_decision_time=constraints.nonnegative, deadline=constraints.positive)
        self.optional = {"guesses": constraints.unit_interval, "guess_time": constraints.positive}

    def with_optional(self, **optional: Any) -> Self:
        self.optional |= optional
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return *self, *self.optional

    def __get__(self, law: Any, _: type) -> dict[str, Any]:
        if law is None:
            return self
        return self | {name: x for name, x in self.optional.items() if getattr(law, name) is not None}


class TrialLaw(Distribution):
    """The distribution of a trial. A subclass supplies that of the decision, before any delay or guess.

    Its methods get `path`, a dict of the parameters that are not part of the `Timing`.
    """

    pytree_aux_fields: tuple[str, ...] = ("unobserved",)
    _others: tuple[str, ...] = ()  # the parameters that are not arrays. The `shape` of each is all batch
    guesses = guess_time = unobserved = None

    def __init__(self, unobserved: str | None, validate_args: bool | None, **given: Any) -> None:
        if unobserved is not None and not (isinstance(unobserved, str) and unobserved in ("upper", "lower")):
            raise ValueError(f'unobserved must be "upper", "lower" or None, not {unobserved!r}')
        self.unobserved, table = unobserved, type(self).arg_constraints
        for name in table.optional:
            if _is_left_out(name, given[name]):  # None skips the code that an array of zeros would run
                setattr(self, name, None)
                del given[name]
        if "guesses" in given and "guess_time" not in given:
            deadline = as_real("deadline", given["deadline"])
            if not is_hidden(deadline) and first_where(lambda x: x == inf, deadline):
                raise ValueError(
                    "guesses are spread uniformly from time 0 to guess_time, which defaults to the deadline,"
                    " but the deadline is infinite: give guess_time, or a finite deadline"
                )
        with jax.ensure_compile_time_eval():  # constants stay concrete under jit, so they can be checked
            own = {name: (table | table.optional)[name].event_dim for name in given}
            arrays = {name: _with_rank(as_array(name, x), own[name]) for name, x in given.items()}
            shapes = {name: x.shape[: x.ndim - own[name]] for name, x in arrays.items()}
            batch_shape = broadcast_shape({name: getattr(self, name).shape for name in self._others} | shapes)
            for name, array in arrays.items():
                setattr(self, name, _with_rank(array, len(batch_shape) + own[name]))
        super().__init__(batch_shape, (2,), validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, *shapes: Any, **named: Any) -> tuple[tuple[int, ...], ...]:
        """The batch shape and the event shape, from the shapes of the arguments. None stands for no array."""
        table = (
            cls.arg_constraints | cls.arg_constraints.optional | dict.fromkeys(cls._others, constraints.real)
        )
        given = inspect.signature(cls.__init__).bind_partial(None, *shapes, **named).arguments
        batches = {
            name: tuple(shape[: max(len(shape) - table[name].event_dim, 0)])
            for name, shape in given.items()
            if name in table and shape is not None
        }
        return broadcast_shape(batches), (2,)

    def _log_density(self, path: dict[str, Any], t: Array, side: Side) -> Array:
        raise NotImplementedError

    def _log_exit(self, path: dict[str, Any], t: Numbers, side: Side) -> Array:
        raise NotImplementedError

    def _log_survival(self, path: dict[str, Any], t: Numbers) -> Array:
        raise NotImplementedError

    def _draw(self, key: Array, path: dict[str, Any], t: Numbers, shape: tuple[int, ...]) -> Exit:
        raise NotImplementedError

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        with jax.ensure_compile_time_eval():
            return _Trials(jnp.nanmin(self.deadline, initial=inf))  # a scalar broadcasts with any value

    @property
    def mean(self) -> Array:
        raise NotImplementedError(
            "A trial has no mean, because it is a pair (time, side) and may be censored. For the mean time"
            " of a response, use wedgejax.decision.mean_exit_time(..., side=), or average the times of the"
            " responses that sample draws."
        )

    def _parameters(self, **others: Array) -> tuple[dict[str, Any], "Timing"]:
        """The path's parameters with any `others`, and the trial's timing, all in one type."""
        arrays, _ = promote(self.get_args() | others)
        deadline = require("deadline", arrays.pop("deadline"), "positive", lambda x: x <= 0)
        span, share = arrays.pop("guess_time", deadline), arrays.pop("guesses", None)
        if share is not None:
            span = require("guess_time", span, "positive and finite", lambda x: (x <= 0) | (x == inf))
        return arrays, Timing(arrays.pop("non_decision_time"), deadline, share, span)

    def _is_missing(self, time: Array, side: Array) -> Array:
        """Whether each trial counts as no response: it is censored, or on the side that is not observed."""
        censored = _is_censored(time, self.deadline)
        if self.unobserved is None:
            return censored
        is_unobserved = (side == 1) if self.unobserved == "upper" else (side == 0) | (side == -1)
        return censored | is_unobserved & (time >= 0)

    def _trials(self, value: Real) -> tuple[Array, Array]:
        """The times and the sides in `value`, or an error if they do not broadcast with the batch."""
        time, side = _time_and_side(value)
        broadcast_shape({"the batch": self.batch_shape, "value, without its last axis,": time.shape})
        return time, side

    @shielded
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape `sample_shape + batch_shape + (2,)`."""
        path, timing = self._parameters()
        shape = *sample_shape, *self.batch_shape
        key, other = (key, key) if timing.guesses is None else jax.random.split(key)
        time, side = self._draw(key, path, timing.horizon, shape)
        time = time + timing.delay
        if timing.guesses is not None:
            whether, when, which = jax.random.uniform(other, (3, *shape), time.dtype)
            is_guess = whether < timing.guesses
            time = jnp.where(is_guess, when * timing.span, time)
            side = jnp.where(is_guess, jnp.where(which < 0.5, 1, -1), side)
        pairs = jnp.stack([time, side.astype(time.dtype)], axis=-1)
        # Adding the delay may round a time up to the deadline.
        return jnp.where(self._is_missing(time, side)[..., None], jnp.array([inf, 0], time.dtype), pairs)

    @validate_sample
    @shielded
    def log_prob(self, value: Real) -> Array:
        """The log density of a response, or the log probability of none.

        An impossible trial gives -inf, and adds nothing to a gradient.
        """
        with jax.ensure_compile_time_eval():  # with constant data, it is known whether any trial is censored
            time, side = self._trials(value)
            missing = self._is_missing(time, side)
            path, timing = self._parameters(time=time)
            time = path.pop("time")
            # A missing response gets a harmless time and side, since its density is not used. A NaN deadline
            # must give NaN: no time is past it, so it would otherwise act as no deadline at all.
            elapsed = jnp.where(jnp.isnan(timing.horizon), jnp.nan, time - timing.delay)
            elapsed = jnp.where(missing, 0, elapsed)
            side = jnp.where(missing, 1, side)
        response = self._log_density(path, elapsed, side)
        response = timing.mixed(response, lambda span: jnp.where((time >= 0) & (time <= span), 0.5 / span, 0))
        if holds_anywhere(missing) is False:
            return response
        none = self._log_survival(path, timing.horizon)
        shown = 1 if self.unobserved is None else 0.5
        if self.unobserved is not None:
            none = log_add(none, self._log_exit(path, timing.horizon, self.unobserved))
        none = timing.mixed(none, lambda span: 1 - shown * _share(timing.deadline, span))
        return jnp.where(missing, none, response)

    @shielded
    def cdf(self, value: Real) -> Array:
        """The probability of a response on each trial's side, by its time."""
        time, side = self._trials(value)
        path, timing = self._parameters(time=time)
        time = jnp.where(time > timing.deadline, timing.deadline, path.pop("time"))
        log_decided = self._log_exit(path, time - timing.delay, side)
        logs = timing.mixed(log_decided, lambda span: _share(time, span) / 2)
        is_unobserved = ((side == 1) == (self.unobserved == "upper")) & (self.unobserved is not None)
        return jnp.where(is_unobserved, 0, jnp.exp(logs))


class Timing(NamedTuple):
    """The parameters of a trial that do not concern its path. Each broadcasts to the shape of the batch."""

    delay: Numbers  # the non-decision time
    deadline: Numbers
    guesses: Numbers | None  # the share of the trials that are guesses
    span: Numbers  # a guess comes at a time that is uniform on [0, span]

    @property
    def horizon(self) -> Numbers:
        """The deadline less the non-decision time: the latest decision that can give a response."""
        return self.deadline - self.delay

    def mixed(self, log_decided: Array, guessed: Callable[[Any], Array]) -> Array:
        """The log of a probability or density, mixed over decisions and guesses.

        `log_decided` is its log for a decision, and guessed(span) is its value for a guess.
        """
        if self.guesses is None:
            return log_decided
        share = jnp.asarray(self.guesses)
        by_guess = guessed(self.span).astype(share.dtype)
        log_guessed = jnp.where(by_guess > 0, jnp.log(jnp.where(by_guess > 0, by_guess, 1)), -inf)
        return log_weighted((1 - share, log_decided), (share, log_guessed))


def _share(time: Any, span: Any) -> Array:
    """The share of [0, span] that lies before this time."""
    return jnp.where(time < span, jnp.where((time > 0) & (time < span), time, 0) / span, 1)


def _with_rank(array: Array, rank: int) -> Array:
    """The array, with axes of length 1 put in front until it has this many."""
    return array if array.ndim >= rank else array.reshape((1,) * (rank - array.ndim) + array.shape)
