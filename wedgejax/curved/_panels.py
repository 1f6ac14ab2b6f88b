"""Intervals of time, and how to spread them evenly over the work that a problem needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import at_least, slack


class Panel(NamedTuple):
    """One interval of time or, along a last axis, several.

    After a kink the exit density goes like the root of the time since then. So a panel's own coordinate s,
    which runs from 0 to 1, is linear in the root of the time since its `origin`: the last break, or 0.
    """

    origin: Array
    start: Array
    end: Array

    @property
    def length(self) -> Array:
        """The length, which stays positive even where rounding has made the ends equal."""
        return at_least(self.end - self.start, slack(self.end) / 16)

    @property
    def middle(self) -> Array:
        return self.start + self.length / 2

    def roots(self) -> tuple[Array, Array]:
        """The root of the time since the origin at the start, and how much it grows over the panel."""
        age = self.start - self.origin
        first = jnp.where(age > 0, jnp.sqrt(jnp.where(age > 0, age, 1)), 0)
        return first, self.length / (first + jnp.sqrt(age + self.length))

    def elapsed(self, s: Array | np.ndarray, back: Array | np.ndarray) -> Array:
        """The time from s - back to s, with all its digits however short it is."""
        first, growth = self.roots()
        return growth * back * (2 * first + growth * (2 * s - back))

    def time(self, s: Array | np.ndarray) -> Array:
        return self.start + self.elapsed(s, s)

    def pace(self, s: Array | np.ndarray) -> Array:
        """The derivative of the time in s."""
        first, growth = self.roots()
        return 2 * growth * (first + growth * s)

    def coordinate(self, t: Array) -> Array:
        """The s of a time. It is 0 before the panel and 1 after it, unless only rounding took it there."""
        first, growth = self.roots()
        is_late = t > self.end + 2 * slack(self.end)
        inside = jnp.where(is_late | (t <= self.start), self.start + self.length, t)
        s = (inside - self.start) / (first + jnp.sqrt(inside - self.origin)) / growth
        return jnp.where(t > self.start, s, 0)

    def as_columns(self) -> "Panel":
        """The same panels, to broadcast against coordinates on a further axis."""
        return Panel(*(x[..., None] for x in self))

    def sampling_times(self, s: np.ndarray) -> Array:
        """The times at s as (panel, s), kept from rounding onto a break and so to the wrong side of a jump."""
        panels = self.as_columns()
        times = panels.time(s.astype(self.start.dtype))
        margin = jnp.minimum(slack(times), panels.length / 2)
        inside = jnp.clip(times, panels.start + margin, panels.end - margin)
        return times + lax.stop_gradient(inside - times)


def interpolate(x: Array, known: Array, values: Array) -> Array:
    """Linear interpolation. `jnp.interp` would compile a loop, and takes intervals below 1e-32 for empty."""
    index = (x[:, None] > known[1:-1]).sum(1)
    step = known[index + 1] - known[index]
    share = jnp.clip((x - known[index]) / jnp.where(step > 0, step, 1), 0, 1)
    return values[index] + share * (values[index + 1] - values[index])


def spread(count: int, edges: Array, work: Array, breaks: Array, end: Array) -> Panel:
    """So many panels from 0 to `end`, with equal shares of the work that lies between each two `edges`.

    Every arc between the sorted `breaks` gets whole panels, and at least one. Under differentiation the
    panels keep their shares of their arc, and so follow a break that moves.
    """
    zero = jnp.zeros(1, edges.dtype)
    corners = jnp.concatenate([zero, jnp.where(breaks < end, jnp.where(breaks > 0, breaks, 0), end), end[None]])
    fixed = lax.stop_gradient(corners)
    done = jnp.concatenate([zero, work.cumsum()])
    done_at_corners = interpolate(fixed, edges, done)

    arcs = jnp.concatenate([zero, (jnp.diff(fixed) > 0).astype(zero.dtype).cumsum()])
    ranks = arcs + jnp.round((count - arcs[-1]) * done_at_corners / done_at_corners[-1])
    rank = np.arange(count, dtype=zero.dtype)
    arc = (rank[:, None] >= ranks[1:-1]).sum(1)
    times = interpolate(interpolate(rank, ranks, done_at_corners), done, edges)

    origin = corners[arc]
    length = corners[arc + 1] - origin
    share = lax.stop_gradient(jnp.clip((times - origin) / length, 0, 1))
    start = origin + jnp.where(rank == ranks[arc], 0, share) * length
    return Panel(origin, start, jnp.append(start[1:], end))
