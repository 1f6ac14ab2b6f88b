"""Check what a user gives as `efficacy` or `futility`, and put it in the form that the recursion needs."""

from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Numbers, as_real, first_where, is_hidden
from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import spoilt
from wedgejax.sequential._spending import Cumulative, Spending, WangTsiatis, ZBounds

Rule = Spending | WangTsiatis | ZBounds

_FOR_Z = "To give z values, wrap them in z_bounds(...)"
# The total error at which a user's function is checked, if the real one is not yet known.
_USUAL_TOTAL = 0.025


def checked(name: str, rule: Any, fractions: Numbers, total: Numbers | None, sides: int = 1) -> Rule:
    """The checked rule, in the dtype of the fractions. A user's function or array becomes a `Spending`."""
    if isinstance(rule, Spending):
        return rule
    if isinstance(rule, ZBounds):
        return ZBounds(_z_values(name, rule.values, fractions))
    if isinstance(rule, WangTsiatis) and name == "efficacy":
        return WangTsiatis(rule.delta.astype(fractions.dtype))
    if rule is None:
        raise TypeError(f"{name} must not be None. For no stop before the last look, pass z_bounds(inf)")
    if isinstance(rule, WangTsiatis | str):
        kinds = "a spending function such as lan_demets(), an array of cumulative errors, or z_bounds(...)"
        raise TypeError(f"{name} must be {kinds}, not {rule!r}")
    if callable(rule):
        total = np.asarray(_USUAL_TOTAL, fractions.dtype) if total is None else total
        rule = rule(jnp.asarray(fractions), jnp.asarray(total))
    return _cumulative(name, as_real(name, rule), fractions, total, sides)


def _z_values(name: str, values: Numbers, fractions: Numbers) -> Array:
    """One z for each look but the last. An infinite one gets the sign that stops no path."""
    count = len(fractions) - 1
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"z_bounds for {name} must have one z, or one for each of the {count} looks before the"
            f" last, but has {len(values)}. The last bound follows from alpha"
        )
    values = jnp.broadcast_to(jnp.asarray(values, fractions.dtype), count)
    return jnp.where(jnp.isinf(values), inf if name == "efficacy" else -inf, values)


def _cumulative(
    name: str, errors: Numbers, fractions: Numbers, total: Numbers | None, sides: int
) -> Cumulative:
    """The rule that spends these cumulative errors. Invalid ones raise an error, or become NaN if traced."""
    if errors.shape != fractions.shape:
        raise ValueError(
            f"{name} must give one error for each of {len(fractions)} looks, but has the shape"
            f" {errors.shape}. Each is the cumulative error spent up to that look. {_FOR_Z}"
        )
    with jax.ensure_compile_time_eval():  # constants can then be checked under `jit` too
        errors = jnp.asarray(errors, fractions.dtype)
        is_no_chance = (errors < 0) | (errors > 1)
        falls = jnp.diff(errors, prepend=0) < 0
        slack = float(jnp.finfo(fractions.dtype).eps) ** (1 / 3)
        # With two sides, an array may count the errors of one or of both.
        share = jnp.ones_like(errors[-1]) if total is None else errors[-1] / total
        misses_total = (abs(share - 1) > slack) & (abs(share / sides - 1) > slack)
    if not is_hidden(errors):
        if wrong := first_where(lambda x, _: x, is_no_chance, errors):
            raise ValueError(
                f"{name} must hold probabilities between 0 and 1, the cumulative error spent by each look,"
                f" but holds {wrong[1]}. {_FOR_Z}"
            )
        if wrong := first_where(lambda x, _: x, falls, np.arange(len(errors))):
            raise ValueError(
                f"the error that {name} spends must not decrease, but it falls at look {wrong[1]}, counting"
                " from 0. Give the cumulative error up to each look, not the error of that look alone"
            )
    if not is_hidden(misses_total) and misses_total:
        whole = "alpha" if name == "efficacy" else "1 - power"
        raise ValueError(
            f"the last error of {name} must equal {whole}, but is {np.asarray(errors)[-1]:.6g}. The errors"
            f" are cumulative: scale them to end at {whole}"
        )
    return Cumulative(spoilt(is_no_chance.any() | falls.any() | misses_total | jnp.isnan(share), errors))


@hurried_jit
def per_look(rule: Rule, fractions: Any, total: Array) -> Array:
    """One number for each look, whose meaning depends on the rule.

    For a spending function it is the log of the error that the look spends. For `z_bounds` it is the bound,
    with a placeholder of 0 at the last look. For `wang_tsiatis` it is the bound divided by the smallest one.
    """
    if isinstance(rule, ZBounds):
        return jnp.append(rule.values, 0 * total)
    if isinstance(rule, WangTsiatis):
        shape = fractions ** (rule.delta - 0.5)
        return shape / jax.lax.stop_gradient(shape.min())
    return rule.log_increments(fractions, total)
