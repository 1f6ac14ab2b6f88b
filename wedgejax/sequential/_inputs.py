"""Check the looks and the error rates that a user asks for."""

from math import inf
from typing import Any

import jax.numpy as jnp
import numpy as np

from wedgejax._arguments import Numbers, check_count, first_where, is_hidden, of_constant, promote, require
from wedgejax._numerics.floats import spoilt

MOST_LOOKS = 2000  # the time grows as their square
CLOSEST = 1e-4  # the least share of its information that a look must add, for a table to hold its nodes


def as_fractions(name: str, information: Numbers) -> Numbers:
    """Rising information over its last value. When it is traced, a mistake makes all NaN."""
    if not information.ndim or not 0 < information.shape[-1] <= MOST_LOOKS:
        raise ValueError(f"{name} must hold from 1 to {MOST_LOOKS} looks, but has shape {information.shape}")
    information = require(name, information, "positive and finite", lambda x: ~((x > 0) & (x < inf)))

    def is_early(earlier: Any, later: Any) -> Any:
        return later - earlier < CLOSEST * (1 - 1e-2) * later  # or rounding would refuse `CLOSEST` itself

    if is_hidden(information):
        is_wrong = is_early(information[..., :-1], information[..., 1:]).any(-1)
        is_wrong |= jnp.isnan(information).any(-1)
        return spoilt(is_wrong[..., None], information / information[..., -1:])
    if wrong := first_where(is_early, *of_constant(lambda x: (x[..., :-1], x[..., 1:]), information)):
        raise ValueError(
            f"{name} must rise by a share of {CLOSEST} or more, but {wrong[1]} follows {wrong[0]}"
        )
    return of_constant(lambda x: x / x[..., -1:], information)


def checked_plan(looks: Any, **numbers: Any) -> dict[str, Any]:
    """The checked fractions, as `looks`, with `alpha`, `power` and any other single numbers, in one type."""
    is_count = not isinstance(looks, list | tuple) and np.ndim(looks) == 0
    arrays, _ = promote(numbers if is_count else numbers | {"looks": looks})
    if is_count:
        count = min(check_count("looks", looks), MOST_LOOKS + 1)
        arrays["looks"] = np.arange(1, count + 1, dtype=arrays["alpha"].dtype)
    for name, x in arrays.items():
        if x.ndim > (name == "looks"):
            raise ValueError(f"{name} has shape {x.shape}; use jax.vmap for several designs")
    for name in ("alpha", "power"):
        arrays[name] = require(name, arrays[name], "between 0 and 1", lambda x: ~((x > 0) & (x < 1)))
    margin = require("power - alpha", arrays["power"] - arrays["alpha"], "positive", lambda x: x <= 0)
    power = arrays["power"] + 0 * margin  # NaN if a traced margin is wrong
    return arrays | {"looks": as_fractions("looks", arrays["looks"]), "power": power}
