"""Panels of time, and how to place them so that each has an equal share of the survey's work."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import at_least, slack, times_table
from wedgejax.curved._loops import in_order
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

    @property
    def breaks(self) -> Array:
        """The start of each panel that follows a break, and 0 for the others and for those not in use."""
        return jnp.where((self.root == 0) & (self.start > jnp.roll(self.start, 1, -1)), self.start, 0)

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

    def holding(self, times: Array, used: Array) -> tuple[Array, "Panel"]:
        """For each time, the index of its panel among those in use, and that panel."""
        index = jnp.minimum((times[:, None] > self.start[1:]).sum(1, np.int32), used - 1)
        return index, Panel(*(x[index] for x in self))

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


class Layout(NamedTuple):
    """Where the panels lie. It has no derivatives."""

    starts: Array  # (panel,): those past `count` repeat the last
    used: Array  # (): the panels in use
    end: Array  # ()

    def panels(self, breaks: Array) -> Panel:
        """The panels. Under differentiation each keeps its share of its arc, and so follows a break."""
        edges = jnp.concatenate(
            [0 * self.end[None], jnp.where(breaks < self.end, breaks, self.end), self.end[None]]
        )
        fixed = lax.stop_gradient(edges)
        arc = (self.starts[:, None] >= fixed[1:-1]).sum(1)
        share = (self.starts - fixed[arc]) / at_least(
            fixed[arc + 1] - fixed[arc], jnp.finfo(fixed.dtype).tiny
        )
        moves = edges - fixed
        starts = self.starts + (moves[arc] * (1 - share) + moves[arc + 1] * share)
        has_next = np.arange(1, 1 + len(starts), dtype=np.int32) < self.used
        return Panel.between(starts, jnp.where(has_next, jnp.roll(starts, -1), self.end), edges[arc])


panels_of = hurried_jit(Layout.panels)


def is_late(t: Any, horizon: Any) -> Any:
    return t > horizon + slack(horizon)


def interpolate(x: Array, known: Array, values: Array) -> Array:
    """Piecewise-linear interpolation at x, through points whose `known` coordinates do not decrease.

    `jnp.interp` treats intervals shorter than 1e-32 as empty.
    """
    index = jnp.searchsorted(known[1:-1], x, method="compare_all" if len(known) < 300 else "scan")
    step = jnp.maximum(known[index + 1] - known[index], jnp.finfo(x.dtype).tiny)
    return values[index] + jnp.clip((x - known[index]) / step, 0, 1) * (values[index + 1] - values[index])


def graded(room: int, breaks: Array, splits: Array, end: Array) -> Array:
    """The sorted times at which panels must start: the breaks, and some around those that are close.

    A panel's coordinate removes the singularity at the last break, but not one at a break just before that.
    So there the panels grow geometrically. `splits` are the breaks at which two switches coincide. An error
    estimate could not ask for these panels, since a derivative may need them although the value does not.
    """
    if not len(breaks):
        return breaks
    breaks = jnp.where(breaks < end, breaks, end)
    before, after = jnp.diff(breaks, prepend=0), jnp.diff(breaks, append=end)
    gaps = jnp.where((breaks[:, None] == splits).any(1), 0, jnp.stack([before, after]))
    least = (1e-6 if end.dtype == np.float64 else 1e-4) * jnp.minimum(after, breaks)
    (since, until), steps = jnp.maximum(gaps, least)[..., None], np.array([30, 30**2, 30**3], end.dtype)
    # The derivative in the earlier of two very close breaks has an error like the root of the next panel.
    finest = jnp.maximum(gaps[0], least / 3e4)[:, None] * np.array([30, 3000], end.dtype)
    delays = jnp.hstack([jnp.where(finest < 10 * since, finest, jnp.inf), since * steps, -until * steps[1:]])
    is_wanted = (2 * delays < after[:, None]) & (-2 * delays < before[:, None]) & (breaks < end)[:, None]
    is_wanted &= abs(delays) > 16 * slack(breaks)[:, None]
    is_wanted &= (after > 0).sum() + is_wanted.sum() < 3 * room // 4
    marks = jnp.append(breaks, jnp.where(is_wanted, breaks[:, None] + delays, end))
    return marks[in_order(marks)][:room]


def spread(room: int, is_fixed: bool, times: Array, work: Array, marks: Array, end: Array) -> Layout:
    """Panels from 0 to `end`, with about one unit of work each. `work` is cumulative over `times`.

    Every interval between the sorted `marks` gets whole panels, and at least one. If that takes more panels
    than there is room for, or their number `is_fixed`, all the room is shared out.
    """
    edges = jnp.concatenate([0 * end[None], marks, end[None]])
    at_edges = interpolate(edges, times, work)
    is_real, own_work = jnp.diff(edges) > 0, jnp.diff(at_edges)
    least = is_real.astype(end.dtype).cumsum()
    extra = (own_work if is_fixed else jnp.maximum(jnp.ceil(own_work - 1.1), 0)).cumsum()
    spare = jnp.maximum(room - least[-1], 0)
    ranks = jnp.pad(
        least + jnp.where(is_fixed | (extra[-1] > spare), jnp.round(spare * (extra / extra[-1])), extra),
        (1, 0),
    )
    count = jnp.clip(jnp.nan_to_num(ranks[-1]), 1, room)

    rank = jnp.minimum(np.arange(room, dtype=end.dtype), count - 1)
    part = (rank[:, None] >= ranks[1:-1]).sum(1)
    share = (rank - ranks[part]) / (ranks[part + 1] - ranks[part])
    starts = jnp.clip(
        interpolate(at_edges[part] + share * own_work[part], work, times), edges[part], edges[part + 1]
    )
    return Layout(jnp.where(share > 0, starts, edges[part]), count.astype(np.int32), end)
