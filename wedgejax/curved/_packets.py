"""Gaussian packets, the one building block of the method.

Without boundaries, the paths that are at one place at one time spread into a Gaussian, called a packet. The
density of the surviving paths is the sum of the packets from the starts, minus a packet from each boundary at
each earlier time, whose mass is that of the exits there. A quadrature rule in time makes the number of
packets finite.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import magnitude, once, row_of, times_table
from wedgejax._numerics.special import ROOT_TWO_PI, gauss_legendre, mills
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import at_constants

# Gauss–Legendre nodes between two neighbouring packets. The rule is then exact for the derivative of a
# series.
_GAP_NODES = 6
BLOCK = 4  # the earlier panels whose packets are taken at once


class Rule(NamedTuple):
    """A quadrature rule over the part of a panel before some time.

    Its nodes are fractions of that part, in the panel's coordinate, measured backwards from its end.
    """

    back: np.ndarray  # (packet,): where the packets set out
    weights: np.ndarray  # (packet,)
    fine: np.ndarray  # (point,): the finer nodes, at which `gathered` needs its rates
    # (point, packet + 1): weights to integrate back to each packet, and to the panel's start.
    sums: np.ndarray


@functools.cache
def graded_rule(count: int, grading: float) -> Rule:
    """Gauss–Legendre nodes in y, for a distance back that is proportional to sinh²(grading·y).

    The square removes a kernel's square-root singularity in the elapsed time. The sinh crowds the nodes near
    0, for a kernel that changes on a much shorter scale than the panel, as it does after a kink or with a
    strong leak.
    """
    y, weights = gauss_legendre(count)
    back = (np.sinh(grading * y) / np.sinh(grading)) ** 2
    weights = weights * grading * np.sinh(2 * grading * y) / np.sinh(grading) ** 2

    # Each integral is a sum over the gaps between packets. For a variance all its terms are positive, whereas
    # a difference of antiderivatives would lose the digits of a small one.
    edges = np.concatenate([[0], back, [1]])
    shares, gap_weights = gauss_legendre(_GAP_NODES)
    gaps = np.diff(edges)[:, None]
    is_before = np.tri(count + 1).T.repeat(_GAP_NODES, 0)
    return Rule(
        back=back,
        weights=weights,
        fine=(edges[:-1, None] + gaps * shares).ravel(),
        sums=(gaps * gap_weights).reshape(-1, 1) * is_before,
    )


def gathered(rule: Rule, panel: Panel, s: Array | np.ndarray, rates: Array, decay: Array) -> Array:
    """∫ rate·exp(-decay·elapsed) ds up to the coordinate s, from each packet's time and the panel's start.

    The rates are those at s·(1 - rule.fine), along a last axis, and count per unit of the coordinate.
    """
    elapsed = panel.elapsed(s, s * rule.fine.astype(s.dtype))
    return s * times_table(rates * jnp.exp(-decay * elapsed), rule.sums)


def _decays(kept: Array, rows: int) -> Array:
    """The leak's factor for each row of some totals. The last is a variance, which decays twice as fast."""
    return jnp.stack([kept] * (rows - 1) + [kept**2])


def over_panels(leak: Array, panels: Panel, rates: Array, s: np.ndarray | None = None) -> Array:
    """What each panel adds, from the series of some rates per unit of its coordinate, with the noise last.

    The rates have the shape (rate, panel, term), and the result (rate, panel). With coordinates `s`, it has a
    further axis for what has been added by each of them.
    """
    rule, stops = graded_rule(40, 2), np.ones(()) if s is None else s
    back = stops[..., None] * rule.back
    panels = panels.as_columns() if s is None else panels.as_columns().as_columns()
    kept = jnp.exp(-leak * panels.elapsed(stops[..., None].astype(leak.dtype), back.astype(leak.dtype)))
    terms = at_constants(rates, stops[..., None] - back) * _decays(kept, len(rates))
    return times_table(terms, rule.weights) * stops.astype(leak.dtype)


def free_moments(kept: Array, added: Array, is_after: bool) -> Array:
    """The means and then the variance of a free path from 0, before or after each step, as (moment, step).

    Each step scales a mean by `kept`, and then adds a column of `added`.
    """

    def advance(before: Array, step: Array) -> tuple[Array, Array]:
        after = before * step[: len(added)] + step[len(added) :]
        return after, after if is_after else before

    return lax.scan(
        advance, jnp.zeros_like(added[:, 0]), jnp.concatenate([_decays(kept, len(added)), added]).T
    )[1].T


def moments(leak: Array, panels: Panel, used: Array, rates: Array, s: np.ndarray) -> tuple[Array, Array]:
    """What some rates have added by each coordinate: since the panel's start, and since time 0.

    The rates are series with the noise last, and the last coordinate is 1. Each result is (rate, panel, s).
    """
    added, stops = over_panels(leak, panels, panels.paced(rates), s), s.astype(leak.dtype)
    is_used = np.arange(len(panels.end), dtype=np.int32)[:, None] < used
    kept = jnp.exp(-leak * jnp.where(is_used, panels.as_columns().elapsed(stops, stops), 0))
    before = free_moments(kept[:, -1], added[..., -1], is_after=False)
    return added, before[..., None] * _decays(kept, len(rates)) + added


def blocks_before(target: Array) -> Array:
    """The number of blocks of panels before this one."""
    return (target + BLOCK - 1) // BLOCK


def in_block(block: Array, target: Array, by_panel: Any) -> tuple[Array, Array, Any]:
    """The indices of a block's panels, which of them count before the `target`, and their rows of a tree.

    The last block is moved back to fit the room. The panels that it then repeats do not count.
    """
    room = len(jax.tree.leaves(by_panel)[0])
    size = min(BLOCK, room)
    first = jnp.minimum(block * BLOCK, room - size)
    sources = first + np.arange(size, dtype=np.int32)
    rows = jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, first, size, allow_negative_indices=False), by_panel
    )
    return sources, (block * BLOCK <= sources) & (sources < target), rows


def carried(leak: Array, ends: Array, totals: Array, sources: Array, target: Array) -> tuple[Array, Array]:
    """What happens to a packet from the end of each panel in `sources` to the start of the panel `target`.

    That is the factor of the leak, as (source,), and the sum of the `totals` between, as (rate, source). Each
    sum is taken afresh, since a difference of running sums would lose the digits of a small one.
    """
    rank = np.arange(len(ends), dtype=np.int32)
    kept = jnp.exp(-leak * jnp.where(rank < target, row_of(ends, jnp.maximum(target - 1, 0)) - ends, 0))
    is_between = (sources < rank[:, None]) & (rank[:, None] < target)
    gained = jnp.matmul(
        totals * _decays(kept, len(totals)), is_between.astype(ends.dtype), precision="highest"
    )
    return kept[sources], gained


def positive(noise: Array) -> Array:
    """The noise, made non-negative. Its series can dip below 0 near a jump that is not among the breaks."""
    return abs(noise)


def normal_density(gap: Array, variance: Array) -> Array:
    """The density of a packet at this distance from its mean."""
    sharpness = lax.rsqrt(variance)
    return jnp.exp(-((gap * sharpness) ** 2) / 2) * (sharpness / ROOT_TWO_PI)


def tail_and_density(z: Array) -> tuple[Array, Array]:
    """The standard normal's share above z, and its density there. `erfc` would take three times as long."""
    density = once(jnp.exp(-(z**2) / 2) / ROOT_TWO_PI)
    tail = density * mills(magnitude(z))
    return jnp.where(z < 0, 1 - tail, tail), density


def normal_tail(gap: Array, variance: Array) -> Array:
    """The share of a packet that lies more than this far above its mean."""
    return tail_and_density(gap * lax.rsqrt(variance))[0]
