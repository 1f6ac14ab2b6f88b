"""A design as the table of a trial's protocol: its columns, and the text that it prints as."""

import functools
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from wedgejax._arguments import Numbers, is_hidden, require
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.types import any_traced
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import is_interim
from wedgejax.sequential._recursion import times_root
from wedgejax.sequential._table import room_for

_FORMATS = {"look": "d", "fraction": ".4f", "lower": ".4f", "upper": ".4f"}


class Terms(NamedTuple):
    """What the table needs of a `Design`."""

    fractions: Numbers
    lower: Numbers
    upper: Numbers
    drift: Any
    inflation: Any
    binding: bool
    sides: Any
    is_declared_two_sided: bool  # which is known even if the bounds are traced


def _has_futility(design: Terms) -> bool:
    """Whether there may be a lower bound for futility before the last look."""
    if is_hidden(design.lower) or is_hidden(design.fractions):
        return not design.is_declared_two_sided
    is_early = is_interim(np.asarray(design.fractions))
    return bool(((np.isfinite(design.lower) & is_early).any(-1) & (np.asarray(design.sides) == 1)).any())


@functools.partial(hurried_jit, level=1, static_argnums=(0, 1))
def _errors(
    room: int, is_binding: bool, sides: Any, fractions: Any, lower: Any, upper: Any
) -> tuple[Array, Array]:
    """The nominal p-value of each upper bound, and the type I error that is spent by each look."""
    is_both = jnp.asarray(sides)[..., None] == 2
    obeyed = lower if is_binding else jnp.where(is_both, lower, -inf)
    below, above = map(jnp.exp, log_exits(room, fractions, obeyed, upper, jnp.zeros((), upper.dtype)))
    tail = erfc(upper / 2**0.5) / 2
    return jnp.where(is_both, 2 * tail, tail), (above + jnp.where(is_both, below, 0)).cumsum(-1)


def _stopped(design: Terms, side: int) -> Array:
    """The chance of a stop by each look at the design's drift, below (0) or above (1)."""
    drift = jnp.asarray(design.drift, design.upper.dtype)
    logs = log_exits(room_for(design.fractions), design.fractions, design.lower, design.upper, drift)
    return jnp.exp(logs[side]).cumsum(-1)


def columns(
    design: Terms, fractions: Numbers, lower: Numbers, upper: Numbers, greatest: Numbers | None = None
) -> dict[str, Any]:
    """The result of `Design.table`. The design's arrays come promoted to one dtype with `greatest`."""
    nominal, alpha = _errors(room_for(fractions), design.binding, design.sides, fractions, lower, upper)
    table: dict[str, Any] = {
        "look": np.arange(upper.shape[-1]),
        "fraction": fractions,
        "lower": lower,
        "upper": upper,
    }
    table |= {"nominal p": nominal, "alpha spent": alpha}
    if design.drift is not None and _has_futility(design):
        table["beta spent"] = _stopped(design, 0)
    if greatest is not None:
        greatest = require("information", greatest, "positive", lambda x: x <= 0)
        table["information"] = jnp.asarray(fractions) * greatest[..., None]
        table |= {f"{x} effect": times_root(table[x], 1 / table["information"]) for x in ("lower", "upper")}
    return table if any_traced(table) else {name: jax.device_get(x) for name, x in table.items()}


def text(design: Terms, table: dict[str, Any]) -> str:
    """What one design prints as: a title, and a row of its table for each look."""
    title = f"{'Two' if design.sides == 2 else 'One'}-sided design with alpha {table['alpha spent'][-1]:.4g}"
    if design.drift is not None:
        title += f", power {_stopped(design, 1)[-1]:.4g} at drift {design.drift:.4f}"
    if design.inflation is not None:
        title += f", inflation {design.inflation:.4f}"
    if _has_futility(design):
        title += f"; futility is {'binding' if design.binding else 'not binding'}"

    cells = [
        [name, *(format(x, _FORMATS.get(name, "#.4g")) for x in values)] for name, values in table.items()
    ]
    aligned = [[x.rjust(max(map(len, column))) for x in column] for column in cells]
    return "\n".join([title, *map("  ".join, zip(*aligned, strict=True))])
