"""How a design shares out an error among its looks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from wedgejax._arguments import Numbers, Real, as_real, promote, require
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import spoilt
from wedgejax._numerics.special import log_normal_tail, rise


class Spending:
    """A spending function that has a log, as an early look may spend less than the smallest float."""

    def logs(self, fractions: Array, total: Array) -> Array:
        """The logs of the errors that are spent by these positive fractions."""
        raise NotImplementedError

    @shielded
    def __call__(self, fractions: Real, total: Real) -> Array:
        arrays, dtype = promote({"fractions": fractions, "total": total})
        t = jnp.asarray(require("fractions", arrays["fractions"], "at least 0", lambda x: x < 0))
        total = require("total", arrays["total"], "between 0 and 1", lambda x: (x <= 0) | (x >= 1))
        logs = self.logs(jnp.where((t == 0) | (t > 1), 1, t), jnp.asarray(total))
        return jnp.where(t == 0, 0, jnp.exp(logs)).astype(dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LikeOBrienFleming(Spending):
    def logs(self, fractions: Array, total: Array) -> Array:
        return math.log(2) + log_normal_tail(-ndtri(total / 2) / jnp.sqrt(fractions))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LikePocock(Spending):
    def logs(self, fractions: Array, total: Array) -> Array:
        return jnp.log(total * jnp.log1p((math.e - 1) * fractions))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KimDeMets(Spending):
    rho: Any

    def logs(self, fractions: Array, total: Array) -> Array:
        return jnp.log(total) + jnp.asarray(self.rho, total.dtype) * jnp.log(fractions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HwangShihDeCani(Spending):
    gamma: Any

    def logs(self, fractions: Array, total: Array) -> Array:
        gamma = jnp.asarray(self.gamma, total.dtype)
        return jnp.log(total * fractions) + _log_mean_decay(gamma * fractions) - _log_mean_decay(gamma)


def _log_mean_decay(x: Array) -> Array:
    """log((1 - exp(-x))/x), which is smooth at 0."""
    is_small = abs(x) < float(jnp.finfo(x.dtype).eps) ** (1 / 6)
    size = jnp.where(is_small, 1, abs(x))
    by_series = x * (x / 24 - x**3 / 2880 - 0.5)
    return jnp.where(is_small, by_series, jnp.log(rise(size) / size) + jnp.where(x < 0, -x, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cumulative(Spending):
    """A user's own errors, one for each look."""

    errors: Any

    def logs(self, fractions: Array, total: Array) -> Array:
        shares = jnp.asarray(self.errors / self.errors[-1], total.dtype)
        return jnp.where(shares == 0, -jnp.inf, jnp.log(jnp.where(shares == 0, 1, shares) * total))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WangTsiatis:
    delta: Any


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
    r"""For `efficacy`: bounds $c\,t^{\delta - 1/2}$. O'Brien and Fleming's have 0, and Pocock's 1/2."""
    return WangTsiatis(_parameter("delta", delta, "finite", lambda x: abs(x) == np.inf))


def _parameter(name: str, value: Real, what: str, is_wrong: Any) -> Numbers:
    """A spending function's parameter as one checked number."""
    number = as_real(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}; use jax.vmap for several")
    return require(name, number, what, is_wrong)


def checked(name: str, rule: Any, fractions: Numbers, total: Numbers, sides: int = 1) -> Spending:
    """The `Spending` for a built-in rule, a user's function or an array. Wrong traced errors become NaN."""
    if isinstance(rule, Spending):
        return rule
    if isinstance(rule, WangTsiatis | str):
        raise TypeError(f"{name} must be a spending function or an array of cumulative errors, not {rule!r}")
    errors = as_real(name, rule(jnp.asarray(fractions), jnp.asarray(total)) if callable(rule) else rule)
    if errors.shape != fractions.shape:
        raise ValueError(
            f"{name} must give one error for each of {len(fractions)} looks, not shape {errors.shape}"
        )
    with jax.ensure_compile_time_eval():  # constants can then be checked under `jit` too
        errors = jnp.asarray(errors, fractions.dtype)
        slack = float(jnp.finfo(fractions.dtype).eps) ** (1 / 3)
        increments = jnp.diff(errors, prepend=0)
        rises = require(f"what {name} spends at each look", increments, "at least 0", lambda x: x < 0)
        # With two sides, an array may count the errors of one or of both.
        share = require(
            f"the last error of {name}, over the total,",
            errors[-1] / total,
            "1",
            lambda x: (abs(x - 1) > slack) & (abs(x / sides - 1) > slack),
        )
        return Cumulative(spoilt(jnp.isnan(rises.sum() + share), errors))


@hurried_jit
def log_increments(spending: Spending, fractions: Array, total: Array) -> Array:
    """The logs of what each look spends."""
    logs = spending.logs(fractions, total)
    earlier = jnp.append(-jnp.inf, logs[:-1])
    is_idle = logs <= earlier
    gain = jnp.where(is_idle, 1, logs - earlier)
    return jnp.where(is_idle, -jnp.inf, logs + jnp.log(rise(jnp.where(gain > 1000, 1000, gain))))
