"""Treat values that differ only by rounding as equal, without changing their derivatives.

A user may write 0.1 + 0.2 for a knot at 0.3. Taken literally, the difference would make a tiny segment, or
cause a look to be missed. So soon after a kink, the density's slope would also be almost infinite.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.rules import with_derivatives_of
from wedgejax._numerics.floats import slack


def join_knots(given: dict[str, Array]) -> dict[str, Array]:
    """One corridor's arguments, with knots that are a few roundings apart put in one place."""
    times = lax.stop_gradient(given["times"])
    is_tied = jnp.append(False, abs(jnp.diff(times)) <= slack(times[1:]))

    def joined(bound: Array) -> Array:
        """The boundary, without the jumps whose height is only a rounding."""
        fixed = lax.stop_gradient(jnp.where(jnp.isfinite(bound), bound, 0))
        earlier = jnp.roll(bound, 1)
        size = abs(fixed) + abs(jnp.roll(fixed, 2)) + abs(jnp.roll(fixed, -1))
        is_same = is_tied & (abs(bound - earlier) <= slack(size))
        return jnp.where(is_same, with_derivatives_of(earlier, bound), bound)

    first_of_tie = jnp.where(is_tied, last_where(~is_tied, times, 0), times)
    bounds = {name: joined(given[name]) for name in ("lower", "upper")}
    return given | bounds | {"times": with_derivatives_of(first_of_tie, given["times"])}


def last_where(condition: Array, x: Array, start: Any, reverse: bool = False) -> Array:
    """For each row of x, the last one before it for which the condition holds; else `start`.

    This loop compiles faster than `cummax` and a gather would, and its derivative needs no scatter.
    """

    def keep(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(*row, last), last

    return lax.scan(keep, jnp.full_like(x[0], start), (condition, x), reverse=reverse)[1]


def may_have_ties(times: np.ndarray | None) -> bool:
    """False if the times are known, and no two count as the same."""
    return times is None or not (np.diff(times) > slack(times[..., 1:])).all()


def snap(t: Array, times: Array) -> Array:
    """Each t, replaced by a knot's time if it is within a few roundings of one. A negative t may be -inf."""
    knots, fixed = lax.stop_gradient((times, t))
    nearest = knots[jnp.maximum(count_up_to(knots, fixed + slack(fixed)) - 1, 0)]
    return jnp.where(abs(fixed - nearest) <= slack(nearest), with_derivatives_of(nearest, t), t)


def count_up_to(times: Array, t: Array) -> Array:
    """How many of the times are at most each t."""
    method = "compare_all" if len(times) <= 64 else "scan"
    return jnp.searchsorted(times, t, "right", method=method).astype(jnp.int32)
