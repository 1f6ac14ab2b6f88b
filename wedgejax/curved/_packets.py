"""Gaussian packets, the one building block of the method.

Without boundaries, the paths that are at one place at one time spread into a Gaussian, called a packet. The
density of the surviving paths is the sum of the packets from the starts, minus a packet from each boundary at
each earlier time, whose mass is that of the exits there. A quadrature rule in time makes the number of
packets finite.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from wedgejax._numerics.floats import times_table
from wedgejax._numerics.special import ROOT_TWO_PI, gauss_legendre
from wedgejax.curved._panels import Panel

# Gauss–Legendre nodes between two neighbouring packets. The rule is then exact for the derivative of a
# series.
_GAP_NODES = 6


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


def positive(noise: Array) -> Array:
    """The noise, made non-negative. Its series can dip below 0 near a jump that is not among the breaks."""
    return abs(noise)


def normal_density(gap: Array, variance: Array) -> Array:
    """The density of a packet at this distance from its mean."""
    sharpness = lax.rsqrt(variance)
    return jnp.exp(-((gap * sharpness) ** 2) / 2) * (sharpness / ROOT_TWO_PI)


def normal_tail(gap: Array, variance: Array) -> Array:
    """The share of a packet that lies more than this far above its mean."""
    return erfc(gap * lax.rsqrt(2 * variance)) / 2
