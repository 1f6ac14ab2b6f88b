"""Alpha and beta spending functions, and the other rules that set a design's bounds."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from wedgejax._arguments import Numbers, Real, as_real, is_hidden, promote, require
from wedgejax._jax.settings import shielded
from wedgejax._numerics.special import log_normal_tail, log_of, rise

_Class = TypeVar("_Class", bound=type)


def _pytree(cls: _Class) -> _Class:
    """Register a dataclass as a pytree that carries its class.

    With `register_dataclass`, the trees of two classes with as many fields compare equal in jax 0.10, and
    `jit` then sometimes runs the program of one spending function for another.
    """
    jax.tree_util.register_pytree_node(
        cls, lambda x: (tuple(vars(x).values()), cls), lambda _, fields: cls(*fields)
    )
    return cls


class Spending:
    """A spending function. It works in logs, as an early look may spend less than the smallest float."""

    def logs(self, fractions: Array, total: Array) -> Array:
        """The log of the cumulative error spent by each of these fractions, which must be positive."""
        raise NotImplementedError

    def log_increments(self, fractions: Array, total: Array) -> Array:
        """The logs of what each look spends."""
        logs = self.logs(fractions, total)
        earlier = jnp.append(-jnp.inf, logs[:-1])
        is_idle = logs <= earlier
        return _log_gained(logs, jnp.where(is_idle, 0, logs - jnp.where(is_idle, 0, earlier)))

    @shielded
    def __call__(self, fractions: Real, total: Real) -> Array:
        arrays, dtype = promote({"fractions": fractions, "total": total})
        t = jnp.asarray(require("fractions", arrays["fractions"], "at least 0", lambda x: x < 0))
        total = require("total", arrays["total"], "between 0 and 1", lambda x: (x <= 0) | (x >= 1))
        logs = self.logs(jnp.where((t == 0) | (t > 1), 1, t), jnp.asarray(total))
        return jnp.where(t == 0, 0, jnp.exp(logs)).astype(dtype)


def _log_gained(logs: Array, gains: Array) -> Array:
    """The log of each increment of a cumulative sum, from the sum's `logs` and their increments, `gains`."""
    is_idle = gains <= 0
    gains = jnp.where(is_idle, 1, jnp.where(gains > 1000, 1000, gains))
    return jnp.where(is_idle, -jnp.inf, logs + jnp.log(rise(gains)))


@_pytree
@dataclasses.dataclass(frozen=True)
class LikeOBrienFleming(Spending):
    def logs(self, fractions: Array, total: Array) -> Array:
        return math.log(2) + log_normal_tail(-ndtri(total / 2) / jnp.sqrt(fractions))


@_pytree
@dataclasses.dataclass(frozen=True)
class LikePocock(Spending):
    def logs(self, fractions: Array, total: Array) -> Array:
        return jnp.log(total * jnp.log1p((math.e - 1) * fractions))


@_pytree
@dataclasses.dataclass(frozen=True)
class KimDeMets(Spending):
    rho: Any  # ()

    def logs(self, fractions: Array, total: Array) -> Array:
        return jnp.log(total) + jnp.asarray(self.rho, total.dtype) * jnp.log(fractions)

    def log_increments(self, fractions: Array, total: Array) -> Array:
        """The logs of what each look spends, from the ratios of successive fractions.

        With a small `rho`, differences of the cumulative errors would be lost to cancellation.
        """
        gains = jnp.asarray(self.rho, total.dtype) * jnp.log1p(jnp.diff(fractions) / fractions[:-1])
        return _log_gained(self.logs(fractions, total), jnp.append(jnp.inf, gains))


@_pytree
@dataclasses.dataclass(frozen=True)
class HwangShihDeCani(Spending):
    gamma: Any  # ()

    def logs(self, fractions: Array, total: Array) -> Array:
        gamma = jnp.asarray(self.gamma, total.dtype)
        return jnp.log(total * fractions) + _log_mean_decay(gamma * fractions) - _log_mean_decay(gamma)

    def log_increments(self, fractions: Array, total: Array) -> Array:
        """The logs of what each look spends, in a closed form that avoids cancellation.

        The error spent from t to t + s is exp(-gamma·t) times the error spent from 0 to s.
        """
        lengths = jnp.diff(fractions, prepend=0)
        decays = jnp.asarray(self.gamma, total.dtype) * (fractions - lengths)
        return jnp.where(
            lengths == 0, -jnp.inf, self.logs(jnp.where(lengths == 0, 1, lengths), total) - decays
        )


def _log_mean_decay(x: Array) -> Array:
    """log((1 - exp(-x))/x), which is smooth at 0."""
    is_small = abs(x) < float(jnp.finfo(x.dtype).eps) ** (1 / 6)
    size = jnp.where(is_small, 1, abs(x))
    by_series = x * (x / 24 - x**3 / 2880 - 0.5)
    return jnp.where(is_small, by_series, jnp.log(rise(size) / size) + jnp.where(x < 0, -x, 0))


@_pytree
@dataclasses.dataclass(frozen=True)
class Cumulative(Spending):
    """A user's own errors, one for each look."""

    errors: Any  # (looks,): the cumulative error, which is rescaled to end at the total

    def logs(self, fractions: Array, total: Array) -> Array:
        return log_of(jnp.log(total), jnp.asarray(self.errors / self.errors[-1], total.dtype))

    def log_increments(self, fractions: Array, total: Array) -> Array:
        shares = jnp.diff(self.errors, prepend=0) / self.errors[-1]
        return log_of(jnp.log(total), jnp.asarray(shares, total.dtype))


@dataclasses.dataclass(frozen=True)
class Function(Spending):
    """A user's own function, for a search that calls it with many totals."""

    function: Callable[[Array, Array], Any]

    def logs(self, fractions: Array, total: Array) -> Array:
        return Cumulative(jnp.asarray(self.function(fractions, total))).logs(fractions, total)


@_pytree
@dataclasses.dataclass(frozen=True)
class WangTsiatis:
    delta: Any  # ()


@_pytree
@dataclasses.dataclass(frozen=True)
class ZBounds:
    values: Any  # (looks - 1,), or () for the same z at every look but the last


def lan_demets(kind: str = "obrien-fleming") -> Spending:
    r"""Lan and DeMets's spending functions `f(fractions, total)`, whose bounds are like the classical ones.

    Args:
        kind: `"obrien-fleming"` for $2\Phi(\Phi^{-1}(\text{total}/2)/\sqrt t)$, or `"pocock"` for
            $\text{total}\cdot\log(1 + (e - 1)t)$.

    Examples:
        >>> print(wedgejax.sequential.lan_demets("pocock")([0.5, 1], 0.025).round(4))
        [0.0155 0.025 ]
    """
    if not isinstance(kind, str) or kind not in ("obrien-fleming", "pocock"):
        raise ValueError(f'kind must be "obrien-fleming" or "pocock", not {kind!r}')
    return LikePocock() if kind == "pocock" else LikeOBrienFleming()


def kim_demets(rho: Real) -> Spending:
    r"""The spending function $\text{total}\cdot t^\rho$, for a positive `rho`."""
    return KimDeMets(_parameter("rho", rho, "positive and finite", lambda x: (x <= 0) | (x == np.inf)))


def hwang_shih_decani(gamma: Real) -> Spending:
    r"""The spending function $\text{total}\cdot(1 - e^{-\gamma t})/(1 - e^{-\gamma})$; linear for 0."""
    return HwangShihDeCani(_parameter("gamma", gamma, "finite", lambda x: abs(x) == np.inf))


def wang_tsiatis(delta: Real) -> WangTsiatis:
    r"""For `efficacy`: bounds $c\,t^{\delta - 1/2}$. `delta` is 0 for O'Brien–Fleming, 1/2 for Pocock."""
    return WangTsiatis(_parameter("delta", delta, "finite", lambda x: abs(x) == np.inf))


def z_bounds(values: Real) -> ZBounds:
    """For `efficacy` or `futility`: a z for each look but the last, or one for all; ±inf for none.

    As `efficacy` it leaves the rest of `alpha` to the last look.

    Examples:
        Haybittle and Peto's rule, with a stop for futility if z is negative at the second look:

        >>> from wedgejax.sequential import design, z_bounds
        >>> trial = design(3, efficacy=z_bounds(3), futility=z_bounds([-jnp.inf, 0]))
        >>> print(trial.lower.round(3), trial.upper.round(3))
        [ -inf 0.    1.975] [3.    3.    1.975]
    """
    z = as_real("values", values)
    if z.ndim > 1:
        raise ValueError(
            f"values must be one z or a list of them, but has shape {z.shape}; use jax.vmap for several"
        )
    return ZBounds(z if is_hidden(z) else require("values", z, "z values or ±inf", lambda x: x != x))


def _parameter(name: str, value: Real, what: str, is_wrong: Any) -> Numbers:
    """A spending function's parameter as one checked number."""
    number = as_real(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}; use jax.vmap for several")
    return require(name, number, what, is_wrong)


DEFAULT = lan_demets("obrien-fleming")
