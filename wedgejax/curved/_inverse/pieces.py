"""From the gaps at the nodes to boundaries that are continuous from time 0 on.

Before a side's first exits its gap is not determined, as any distant boundary would do. There it stays level,
or else shrinks to 0 like a power of time if the later gaps show that the boundary begins at the start.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import at_least
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import Form
from wedgejax.curved._inverse import nodes, targets
from wedgejax.curved._inverse.equation import Equation, nearest_starts
from wedgejax.curved._inverse.march import Gaps
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import Setting

# A gap's power of time is below 1/2, or the paths would leave at once. A small one is taken for a slope.
_POWERS = 0.3, 0.48


class Continued(NamedTuple):
    """The gaps, continued back to time 0."""

    values: Array  # (side, panel, node)
    is_early: Array  # (side, panel): whether they were continued there
    powers: Array  # (side,): 0 for a level gap

    @classmethod
    def of(cls, equation: Equation, gaps: Gaps, tolerance: Array) -> "Continued":
        values, is_closed, exits = gaps.values.swapaxes(0, 1), ~gaps.is_open.T, equation.wanted.ends.T
        times, rank = nodes.times(equation.panels), np.arange(len(gaps.values), dtype=np.int32)
        # On the first panel that is open the gap comes in from infinity, to make up for the closed ones.
        is_negligible = (is_closed & (exits <= targets.noise(tolerance))) | (
            jnp.roll(is_closed, 1, 1) & (exits <= tolerance / 100)
        )
        last = jnp.where(is_negligible & (rank < equation.used), rank, 0).max(1)
        places = jnp.stack([last, jnp.minimum(last + 1, equation.used - 1)])
        (before, after), ends = values[np.arange(len(last)), places], times[places, -1]
        # The gap of a closed boundary is only a guess, which may be too small.
        anchors = at_least(before[:, -1], jnp.where(places[1] > last, after[:, 0], 0))
        slopes = lax.stop_gradient(jnp.log(after[:, -1] / anchors) / jnp.log(ends[1] / ends[0]))
        powers = jnp.clip(jnp.nan_to_num(slopes), *_POWERS)

        # The gap must keep its number of deviations, even if the variance has not grown like the time.
        is_early = last[:, None] >= rank
        by_time = (times / ends[0][:, None, None]) ** powers[:, None, None]
        by_variance = jnp.sqrt(equation.free / equation.free[last, -1][:, None, None])
        is_safe = (~is_early[..., None] | (by_time > 0.95 * by_variance)).all((1, 2))
        powers = jnp.where((slopes > _POWERS[0]) & is_safe, powers, 0)
        early = anchors[:, None, None] * jnp.where(
            powers[:, None, None] > 0, by_time, at_least(by_variance, 1)
        )
        return cls(jnp.where(is_early[..., None], early, values), is_early, powers)


class Pieces(NamedTuple):
    """Both boundaries. The axis called `side` here has the lower and the upper one."""

    panels: Panel
    origins: Array  # (side,): the nearest start, or ∓inf if there is no boundary
    series: Array  # (side, panel, term): the position less the origin, and on the first panel less a power
    sizes: Array  # (side,): that power of time, at the end of the first panel
    powers: Array  # (side,)

    @classmethod
    def blank(cls, room: int, dtype: np.dtype) -> "Pieces":
        by_panel, by_side = jnp.zeros(room, dtype), jnp.zeros(2, dtype)
        series = jnp.zeros((2, room, polynomials.TERMS), dtype)
        return cls(Panel(*[by_panel] * 4), by_side, series, by_side, by_side)

    @classmethod
    def of(cls, form: Form, setting: Setting, equation: Equation, gaps: Continued) -> "Pieces":
        leak, panels, times = setting.leak, equation.panels, nodes.times(equation.panels)
        origins, signed = nearest_starts(form, setting), form.signs(leak)[:, None, None] * gaps.values
        positions = origins[:, None, None] * jnp.expm1(-leak * times) + equation.pushed + signed
        sizes = signed[:, 0, -1]
        first = sizes[:, None, None] * (times[0] / times[0, -1]) ** gaps.powers[:, None, None]
        rest = positions - jnp.where(np.arange(len(times))[:, None] == 0, first, 0)
        # So few paths leave before the first node that its gap is the least accurate. It is left out.
        series = nodes.joined(nodes.at_starts(positions, (signed[:, 0] - first[:, 0])[:, 0]), rest, first=1)

        def both(x: Array, absent: float = 0) -> Array:
            """x, with a row for a side that has no boundary."""
            missing = [(form.sides[0], 1 - form.sides[-1])] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, missing, constant_values=absent)

        no_boundary = np.inf if form.sides == (0,) else -np.inf
        return cls(panels, both(origins, no_boundary), *map(both, (series, sizes, gaps.powers)))


def position(pieces: Pieces, used: Array, side: int, row: Array, t: Array) -> Array:
    """A boundary's position. As in `_times`, the pieces have one batch axis, along which `row` selects."""
    index = jnp.minimum((t > pieces.panels.start[row, 1:]).sum(dtype=np.int32), used[row] - 1)
    panel = Panel(*(x[row, index] for x in pieces.panels))
    power, is_first = pieces.powers[row, side], (index == 0) & (t > 0)
    share = jnp.where(index == 0, jnp.where(is_first, t / panel.end, 1) ** power, 0)
    rest = polynomials.at(pieces.series[row, side, index], panel.coordinate(t))
    return pieces.origins[row, side] + jnp.where(
        (t <= 0) & (power > 0), 0, rest + pieces.sizes[row, side] * share
    )
