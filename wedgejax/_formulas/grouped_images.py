"""The image series for densities and bridges, which needs no normal integrals.

When the start or the end is near a line, images of opposite sign almost cancel. So they are summed in groups,
each in a closed form that tends to 0 with the gap to that line, and the sum keeps its relative accuracy.
"""

import jax.numpy as jnp
from jax import Array

from wedgejax._formulas.wedge import Gaps, Wedge
from wedgejax._numerics.special import exp, rise


def upper_flux(wedge: Wedge, rounds: int) -> Array:
    """t·f/φ(q2), where f is the exit density through the upper line and q2 is that line's gap at the end.

    In the notation of `images`, t·f is Σ ±c·E. The images are summed in pairs, whose distances c lie on
    either side of a multiple of the start width L0.
    """
    width = wedge.start_width
    by_upper = wedge.upper_gap <= wedge.lower_gap
    gap = jnp.where(by_upper, wedge.upper_gap, wedge.lower_gap)
    pairs = jnp.zeros_like(gap)
    for n in range(rounds):
        centre = jnp.where(by_upper, 2.0 * n + 2, 2.0 * n + 1)
        depth = jnp.where(by_upper, 2.0 * n + 2, 2.0 * n) * ((n + 1) * width - gap)
        fall = rise(2 * centre * gap * wedge.end_width)
        pairs += exp(-wedge.end_width * depth) * ((centre * width + gap) * fall - 2 * gap)
    return jnp.where(by_upper, gap - pairs, pairs)


def bridge(start: Gaps, end: Gaps, rounds: int) -> Array:
    """The survival of a bridge. The images are grouped in fours, about the line nearest to each end."""
    start_width, end_width = start[0] + start[1], end[0] + end[1]
    starts_low, ends_low = start[0] < start[1], end[0] < end[1]
    first = jnp.where(starts_low, *start)
    last = jnp.where(ends_low, *end)
    same_line = starts_low == ends_low
    one_line = rise(2 * first * last)
    groups = jnp.zeros_like(one_line)
    for n in range(rounds):
        centre = jnp.where(same_line, 2.0 * n + 2, 2.0 * n + 1)
        before = rise(2 * first * (centre * end_width - last))
        after = rise(2 * last * (centre * start_width - first))
        depth = jnp.where(
            same_line,
            ((n + 1) * start_width - first) * ((n + 1) * end_width - last),
            n * (((n + 1) * start_width - first) * end_width - last * start_width),
        )
        groups += exp(-2 * depth) * (before * after - (1 - before) * (1 - after) * one_line * (2 - one_line))
    return jnp.where(same_line, one_line - groups, groups)
