"""Panels of time, and how to place them so that each has an equal share of the survey's work."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import at_least, slack, times_table
from wedgejax.curved._polynomials import TIMES_S


class Panel(NamedTuple):
    """One interval of time or, along a last axis, several.

    After a kink the exit density behaves like the square root of the time since the kink. So a panel's own
    coordinate s, which runs from 0 to 1, is linear in the square root of the time since the last break, or
    since 0. The shapes below are for several panels. For one, each array is a scalar.
    """

    start: Array  # (panel,): the time at which it starts
    end: Array  # (panel,): the time at which it ends
    root: Array  # (panel,): that square root at the start, which is 0 for the first panel after a break
    growth: Array  # (panel,): its increase over the panel. Positive even if rounding has made the ends equal

    @classmethod
    def between(cls, start: Array, end: Array, last_break: Array) -> Self:
        age, length = start - last_break, at_least(end - start, slack(end) / 16)
        root = jnp.where(age > 0, jnp.sqrt(jnp.where(age > 0, age, 1)), 0)
        return cls(start, end, root, length / (root + jnp.sqrt(age + length)))

    @property
    def length(self) -> Array:
        return self.growth * (2 * self.root + self.growth)

    def elapsed(self, s: Array | np.ndarray, back: Array | np.ndarray) -> Array:
        """The time from s - back to s, with all its digits however short it is."""
        return self.growth * back * (2 * self.root + self.growth * (2 * s - back))

    def time(self, s: Array | np.ndarray) -> Array:
        return self.start + self.elapsed(s, s)

    def pace(self, s: Array | np.ndarray) -> Array:
        """The derivative of the time in s."""
        return 2 * self.growth * (self.root + self.growth * s)

    def paced(self, series: Array) -> Array:
        """The series of a rate times `pace`, which is the rate per unit of s. It has one more term."""
        _, _, root, growth = self.as_columns()
        longer = jnp.pad(series, [(0, 0)] * (series.ndim - 1) + [(0, 1)])
        return 2 * growth * (root * longer + growth * times_table(series, TIMES_S))

    def coordinate(self, t: Array) -> Array:
        """The coordinate s of a time: 0 before the panel and 1 after it.

        A time that is past the end only by rounding is not clipped, so it keeps its derivative.
        """
        is_outside = (t <= self.start) | (t > self.end + 2 * slack(self.end))
        since = jnp.where(is_outside, self.length, t - self.start)
        s = since / (self.root + jnp.sqrt(self.root**2 + since)) / self.growth
        return jnp.where(t > self.start, s, 0)

    def as_columns(self) -> "Panel":
        """The same panels, to broadcast against coordinates on a further axis."""
        return Panel(*(x[..., None] for x in self))

    def sampling_times(self, s: np.ndarray) -> Array:
        """The times at s, as (panel, s).

        They are kept strictly inside their panels, or rounding could sample the wrong side of a jump at a
        break.
        """
        panels = self.as_columns()
        times = panels.time(s.astype(self.start.dtype))
        margin = jnp.minimum(slack(times), panels.length / 2)
        inside = jnp.clip(times, panels.start + margin, panels.end - margin)
        return times + lax.stop_gradient(inside - times)


def interpolate(x: Array, known: Array, values: Array) -> Array:
    """Piecewise-linear interpolation at x, through increasing points that start at (0, 0).

    `jnp.interp` treats intervals shorter than 1e-32 as empty, and its search compiles to four times as many
    kernels.
    """
    steps = jnp.maximum(jnp.diff(known), jnp.finfo(x.dtype).tiny)
    shares = jnp.clip((x[:, None] - known[:-1]) / steps, 0, 1)
    return jnp.matmul(shares, jnp.diff(values), precision="highest")


def spread(count: int, times: Array, work: Array, breaks: Array, end: Array) -> Panel:
    """`count` panels from 0 to `end`, with equal shares of the work. `work` is cumulative over `times`.

    Every arc between the sorted `breaks` gets whole panels, and at least one. Under differentiation the
    panels keep their shares of their arc, and so follow a break that moves.
    """
    zero = jnp.zeros_like(end)
    breaks = jnp.where(breaks < end, jnp.where(breaks > 0, breaks, 0), end)
    arcs = (jnp.diff(breaks, prepend=zero, append=end) > 0).astype(end.dtype).cumsum()  # that are not empty
    work_at_breaks = interpolate(lax.stop_gradient(breaks), times, work)
    ranks = arcs[:-1] + jnp.round((count - arcs[-1]) * jnp.where(breaks < end, work_at_breaks / work[-1], 1))

    rank = np.arange(count, dtype=end.dtype)
    arc = (rank[:, None] >= ranks).sum(1)

    def over_arc(at_breaks: Array, at_end: Array) -> tuple[Array, Array]:
        """For each panel, a quantity at the start of its arc, and how much it grows over the arc."""
        first = jnp.append(zero, at_breaks)[arc]
        return first, jnp.append(at_breaks, at_end)[arc] - first

    first_rank, panels_in_arc = over_arc(ranks, zero + count)
    work_before, work_in_arc = over_arc(work_at_breaks, work[-1])
    last_break, length = over_arc(breaks, end)
    start = interpolate(work_before + (rank - first_rank) / panels_in_arc * work_in_arc, work, times)
    share = jnp.where(rank == first_rank, 0, jnp.clip((start - last_break) / length, 0, 1))
    start = last_break + lax.stop_gradient(share) * length
    return Panel.between(start, jnp.append(start[1:], end), last_break)
