"""Check the looks and the error rates that a user asks for."""

from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import (
    Numbers,
    as_real,
    check_count,
    first_where,
    is_hidden,
    of_constant,
    promote,
    require,
    warn,
)
from wedgejax._numerics.floats import spoilt

MOST_LOOKS = 2000  # the running time grows as the square of the number of looks
# The least share of its information that a look must add to the look before. Closer looks would need more
# quadrature nodes than a table holds.
CLOSEST = 1e-4


def over_last(x: Numbers) -> Numbers:
    """x divided by its last value, which gives exactly 1. On a GPU, x/x can be 0.99999994."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    return xp.where(x == x[..., -1:], 1, x / x[..., -1:])


def is_interim(fractions: Numbers) -> Numbers:
    """Which looks come before the last. A design that was stored from a GPU may end just below 1."""
    return fractions < fractions[..., -1:]


def as_fractions(name: str, information: Numbers) -> Numbers:
    """The information divided by its last value. If it is traced and invalid, the result is all NaN."""
    if not information.ndim or not 0 < information.shape[-1] <= MOST_LOOKS:
        raise ValueError(f"{name} must hold from 1 to {MOST_LOOKS} looks, but has shape {information.shape}")
    information = require(name, information, "positive and finite", lambda x: ~((x > 0) & (x < inf)))

    def is_early(earlier: Any, later: Any) -> Any:
        return later - earlier < CLOSEST * (1 - 1e-2) * later  # or rounding would refuse `CLOSEST` itself

    if is_hidden(information):
        is_wrong = is_early(information[..., :-1], information[..., 1:]).any(-1)
        is_wrong |= jnp.isnan(information).any(-1)
        return spoilt(is_wrong[..., None], over_last(information))
    if wrong := first_where(is_early, *of_constant(lambda x: (x[..., :-1], x[..., 1:]), information)):
        raise ValueError(
            f"{name} must rise by at least {CLOSEST:.2%} from each look to the next, but {wrong[1]} follows"
            f" {wrong[0]}. Give the cumulative information at each look, in order"
        )
    return of_constant(over_last, information)


def checked_looks(looks: Any, name: str = "looks", **numbers: Any) -> dict[str, Any]:
    """The fractions as `looks`, the greatest information as `end`, and the other numbers, in one dtype."""
    is_count = not isinstance(looks, list | tuple) and np.ndim(looks) == 0
    arrays, _ = promote(numbers if is_count else numbers | {name: looks})
    if is_count:
        count = check_count(name, looks)
        if count > MOST_LOOKS:
            raise ValueError(f"{name} must hold from 1 to {MOST_LOOKS} looks, not {count}")
        dtype = next(iter(arrays.values())).dtype
        arrays[name] = np.arange(1, count + 1, dtype=dtype) / dtype.type(count)
    information = arrays.pop(name)
    if information.ndim > 1:
        raise ValueError(
            f"{name} has shape {information.shape}, but must be a count or a flat list; use jax.vmap for"
            " several designs"
        )
    fractions = as_fractions(name, information)
    if is_hidden(information):
        return arrays | {"looks": fractions, "end": information[-1]}
    end = jax.device_get(information)[-1:].reshape(())
    if end < 1 - CLOSEST:
        warn(
            f"{name} ends at {end:.4g}, and that look is taken as the end of the trial. If these are"
            " fractions of a trial that goes on, end them with 1. For a trial that is under way, use"
            " sequential.monitor."
        )
    return arrays | {"looks": fractions, "end": end}


def checked_plan(looks: Any, name: str, **numbers: Any) -> dict[str, Any]:
    """`checked_looks`, with `alpha` and `power` checked too. All `numbers` but `reached` must be scalars."""
    arrays = checked_looks(looks, name, **numbers)
    for other in numbers:
        if arrays[other].ndim > (other == "reached"):
            raise ValueError(
                f"{other} has shape {arrays[other].shape}, which is too many axes for one design; use"
                " jax.vmap for several designs"
            )
    for rate in ("alpha", "power"):
        arrays[rate] = require(rate, arrays[rate], "between 0 and 1", lambda x: ~((x > 0) & (x < 1)))
    margin = require("power - alpha", arrays["power"] - arrays["alpha"], "positive", lambda x: x <= 0)
    return arrays | {"power": arrays["power"] + 0 * margin}  # NaN if a traced margin is wrong


def check_sides(sides: Any) -> None:
    if isinstance(sides, bool) or np.ndim(sides) or sides not in (1, 2):
        raise ValueError(f"sides must be 1 or 2, not {sides!r}")


def look_index(look: Array) -> Array:
    """The result of `checked_look` as an integer index. NaN, which marks a wrong look, becomes 0."""
    return jnp.nan_to_num(look).astype(np.int32)


def checked_look(look: Any, last: int, dtype: np.dtype) -> Numbers:
    """The look as a float, so that a wrong one can be NaN."""

    def is_wrong(x: Numbers) -> Numbers:
        return ~((x >= 0) & (x <= last) & (x % 1 == 0))

    looks = as_real("look", look)
    looks = looks.astype(dtype) if is_hidden(looks) else of_constant(lambda x: x.astype(dtype), looks)
    return require("look", looks, f"a whole number from 0 to {last}", is_wrong)
