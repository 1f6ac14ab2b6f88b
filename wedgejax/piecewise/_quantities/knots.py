"""Knots that a question adds to one corridor: where its window opens, or where its positions are read off."""

import jax.numpy as jnp
from jax import Array

from wedgejax._numerics.floats import at_least, row_of
from wedgejax.piecewise._inputs import PER_SEGMENT, Named


def _knot_at(given: Named, time: Array, later: Array, is_continuous: bool) -> Named:
    """A knot at this time that leaves the boundaries unchanged, in the segment that ends at knot `later`."""
    first, last = row_of(given["times"], later - 1), row_of(given["times"], later)
    share = (time - first) / jnp.where(last > first, last - first, 1)

    def position(bound: Array, absent: float) -> Array:
        ends = row_of(bound, later - 1), row_of(bound, later)
        has_line = jnp.isfinite(ends[0]) & jnp.isfinite(ends[1]) & is_continuous
        start, end = (jnp.where(has_line, x, 0) for x in ends)
        # Interpolate from the nearer end, so that both ends are exact and a level line stays exactly level.
        on_line = jnp.where(share < 0.5, start + (end - start) * share, end - (end - start) * (1 - share))
        return jnp.where(has_line, on_line, jnp.where(time == last, ends[1], absent))

    return {
        "times": time,
        "lower": position(given["lower"], -jnp.inf),
        "upper": position(given["upper"], jnp.inf),
    }


def split(given: Named, time: Array, is_continuous: bool) -> Named:
    """The arguments with a knot at this time. If none is needed, the last one is repeated."""
    times = given["times"]
    index = jnp.arange(len(given["times"]) + 1)
    is_new = (time > 0) & (time < times[-1]) & (time != times).all()
    place = jnp.where(is_new, (times < time).sum(), len(times))
    later = jnp.minimum(place, len(times) - 1)
    new = _knot_at(given, jnp.where(is_new, time, times[-1]), later, is_continuous)

    def with_room(x: Array) -> Array:
        """x with one more entry: a repeat of the one before the new knot."""
        return jnp.where(index[: len(x) + 1] < place, jnp.append(x, x[-1]), jnp.append(x[0], x))

    knots = {name: jnp.where(is_new & (index == place), x, with_room(given[name])) for name, x in new.items()}
    return given | knots | {name: with_room(given[name]) for name in PER_SEGMENT if name in given}


def cut_short(given: Named, time: Array, is_continuous: bool) -> Named:
    """The arguments up to this time, with any jump at it. The knots after it become padding."""
    times = given["times"]
    time = at_least(time, 0)
    index = jnp.arange(len(given["times"]))
    first, last = (times < time).sum(), (times <= time).sum() - 1  # of the knots at it
    end = _knot_at(given, time, jnp.clip(first, 1, len(times) - 1), is_continuous)
    # The final knot slides along the boundary as the time changes, even if the time is that of an existing
    # knot. The later knots of a jump at that time keep their own positions.
    is_end = (index >= first) & (time > 0) & ((index == first) | (last <= first))
    final = jnp.maximum(last, first)
    knots = {}
    for name in ("lower", "upper"):
        padded = jnp.where(index < final, given[name], row_of(given[name], final))
        knots[name] = jnp.where(is_end, end[name], padded)
    return given | knots | {"times": jnp.where(index < first, times, time)}
