"""The derivative of a window's probability in its opening time, where that lies on a knot.

Elsewhere the window opens at a knot of its own, which carries the derivative. Here it shares the knot.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from wedgejax import _arguments
from wedgejax._jax.rules import Partial, Tangents, with_rule
from wedgejax._jax.settings import shielded
from wedgejax.piecewise import _inputs
from wedgejax.piecewise._solve import solve


@shielded
def exits_in_window(as_log: bool, monitoring: str, panels: int | None, **values: Any) -> Array:
    options: dict[str, Any] = {"monitoring": monitoring, "panels": panels}
    if _arguments.check_side_name(values["side"]):
        options["side"] = values.pop("side")
    result = solve("exit_probability", as_log, **options, **values)
    if values["after"] is None or monitoring == "discrete" or not _arguments.is_traced(result):
        return result
    arrays: dict[str, Any] = _inputs.check(values)[0]
    after, _ = jnp.asarray(arrays.pop("after")), arrays.pop("t", None)
    gaps = after[..., None] - arrays["times"]
    is_first = (gaps == 0) & (jnp.cumsum(gaps == 0, -1) == 1)
    lag, time = jnp.where(is_first, gaps, 0).sum(-1), jnp.where(is_first.any(-1), after, 0)
    rule = Partial(_less_density, as_log, tuple(options.items()), tuple(arrays))
    return with_rule(rule, result, result, lag, time, *map(jnp.asarray, arrays.values()))


def _less_density(
    as_log: bool,
    options: Any,
    names: Sequence[str],
    value: Array,
    inputs: Sequence[Array],
    tangents: Tangents,
) -> Array:
    change = jnp.zeros_like(value) if tangents[0] is None else tangents[0]
    if tangents[1] is None:
        return change
    arrays: dict[str, Any] = dict(zip(names, inputs[3:], strict=True))
    log_density = solve("exit_density", True, t=inputs[2], **dict(options), **arrays)
    scale = jnp.where(value == -jnp.inf, jnp.inf, value) if as_log else 0
    return change - (tangents[1] * jnp.exp(log_density - scale)).astype(value.dtype)
