"""The public functions of the decision model, which mirror those of `wedgejax`."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax import _arguments
from wedgejax._arguments import Numbers, Real, Side
from wedgejax._jax.settings import shielded
from wedgejax._questions.sampling import Exit
from wedgejax.decision import _law, _model, _windows


def survival(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real = inf,
    *,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The probability of no response by `t`.

    Evidence starts at `z·a`. At decision time s the lower bound is at `collapse·s` and the upper one at `a -
    collapse·s`. The decision is made when the evidence reaches a bound, and the response follows after a
    delay. All arguments broadcast. The variability between trials is as in Stan's `wiener`, and costs nothing
    where it is left at 0. With `sz`, results have a relative accuracy of 1e-8.

    Args:
        v: The mean drift, positive towards the upper bound.
        a: The whole distance between the bounds at the start.
        z: The mean start, as the share of `a` that lies below it.
        collapse: The speed at which each bound moves inwards.
        t: The time, delay included.
        sigma: The standard deviation of the evidence after one unit of time.
        non_decision_time: The shortest delay between the decision and the response.
        sv: The standard deviation of the drift, which is normally distributed across trials.
        sz: The width of the range of starts. The start is uniform on z ± sz/2, which must lie within [0, 1].
        st: The width of the range of delays. The delay is uniform from `non_decision_time` to
            `non_decision_time + st`.

    Examples:
        >>> print(f"{wedgejax.decision.survival(0, 2, 0.5, 0, 1.3, non_decision_time=0.3):.6f}")
        0.370777
    """
    return _answer(_log_survival, False, **locals())


def log_survival(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real = inf,
    *,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The log of `survival`."""
    return _answer(_log_survival, True, **locals())


def exit_probability(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real = inf,
    *,
    side: Side | None = None,
    after: Real | None = None,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The probability of a response by `t`, with the `side` and `after` of `wedgejax.exit_probability`."""
    return _answer(_law.log_probability, False, **locals())


def log_exit_probability(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real = inf,
    *,
    side: Side | None = None,
    after: Real | None = None,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The log of `exit_probability`."""
    return _answer(_law.log_probability, True, **locals())


def exit_density(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real | None = None,
    *,
    side: Side | None = None,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The derivative of `exit_probability` in `t`."""
    return _answer(_law.log_density, False, **locals())


def log_exit_density(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real | None = None,
    *,
    side: Side | None = None,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The log of `exit_density`: the log-likelihood of a response time and its side."""
    return _answer(_law.log_density, True, **locals())


def exit_quantile(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    p: Real | None = None,
    *,
    side: Side | None = None,
    conditional: bool = False,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The least time at which `exit_probability` reaches `p`; inf if it never does.

    If `conditional`, `p` is a share of the responses on `side`, as a quantile–probability plot needs.

    Examples:
        The median times of errors and of correct responses:

        >>> medians = wedgejax.decision.exit_quantile(1, 2, 0.5, 0, 0.5, side=[0, 1], conditional=True, sv=1)
        >>> print(medians.round(3))
        [0.658 0.499]
    """
    return _quantile(**locals())


def mean_exit_time(
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real = inf,
    *,
    side: Side | None = None,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Array:
    """The mean of the lesser of the response time and `t`, delay included; inf where the mean is infinite.

    With a `side` it is the mean time of the responses on that side by `t`, and NaN if there are none.

    Examples:
        >>> print(f"{wedgejax.decision.mean_exit_time(0, 2, 0.5, 0, non_decision_time=0.3, st=0.2):.4f}")
        1.4000
    """
    return _mean(**locals())


def sample_exit(
    key: Array,
    v: Real,
    a: Real,
    z: Real = 0.5,
    collapse: Real = 0,
    t: Real = inf,
    *,
    shape: int | Sequence[int] | None = None,
    sigma: Real = 1,
    non_decision_time: Real = 0,
    sv: Real = 0,
    sz: Real = 0,
    st: Real = 0,
) -> Exit:
    """Exact draws `(time, side)`, as from `wedgejax.sample_exit`. No response by `t` gives `(inf, 0)`."""
    return _sample(**locals())


class _Checked(NamedTuple):
    """The checked arguments of a public function. Every array broadcasts to `shape`."""

    model: _model.Model  # mirrored where needed, so that the requested side is the upper one
    delay: Numbers  # the non-decision time
    shape: tuple[int, ...]
    dtype: np.dtype
    after: Numbers | None  # with the non-decision time subtracted, like the model's time


def _check(values: dict[str, Any], side: Any = None) -> _Checked:
    """A public function's arguments, checked and turned into a model."""
    values = {name: x for name, x in values.items() if name != "after" or x is not None}
    if missing := [name for name in ("t", "p") if name in values and values[name] is None]:
        raise TypeError(f"{missing[0]} is missing. Pass it by name, or by position after collapse")
    is_named = _arguments.check_side_name(side)
    arrays, dtype = _arguments.promote(values if is_named else values | {"side": side})
    shape = _arguments.broadcast_shape({name: x.shape for name, x in arrays.items()})
    _arguments.require_order(arrays)
    for name in _model.VARIABILITIES:
        if _model.is_zero(arrays[name]):
            del arrays[name]
    delay, side = arrays.pop("non_decision_time"), arrays.pop("side", side)
    t = arrays.pop("p") if "p" in arrays else arrays.pop("t") - delay
    after = arrays.pop("after") - delay if "after" in arrays else None
    model = _model.from_wedge(_model.with_starts_inside(_model.as_wedge(arrays)), t)
    return _Checked(model.facing(side), delay, shape, dtype, after)


def _log_survival(model: _model.Model, _: bool) -> Array:
    return _law.log_survival(model)


@shielded
def _answer(
    law: Callable[[_model.Model, bool], Array], as_log: bool, side: Any = None, **values: Any
) -> Array:
    """The value of `law`, which returns a log, at a public function's arguments; or its log if `as_log`."""
    model, _, _, dtype, after = _check(values, side)
    by_side = side is not None
    logs = law(model, by_side) if after is None else _windows.log_window(model, after, by_side)
    return _arguments.cast_floats(logs if as_log else jnp.exp(logs), dtype)


@shielded
def _quantile(side: Any, conditional: Any, **values: Any) -> Array:
    model, delay, _, dtype, _ = _check(values, side)
    time = _law.quantile(model, side is not None, _arguments.check_flag("conditional", conditional))
    return _arguments.cast_floats(time + delay, dtype)


@shielded
def _mean(side: Any, **values: Any) -> Array:
    model, delay, _, dtype, _ = _check(values, side)
    return _arguments.cast_floats(_windows.mean_time(model, side is not None) + delay, dtype)


@shielded
def _sample(key: Any, shape: Any, **values: Any) -> Exit:
    model, delay, least, dtype, _ = _check(values)
    time, side = _law.draw(_arguments.check_key(key), model, _arguments.check_shape(shape, least))
    return _arguments.cast_floats(Exit(time + delay, side), dtype)
