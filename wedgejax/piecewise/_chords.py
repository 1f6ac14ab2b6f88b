"""Where to put the knots along a curve.

Richardson extrapolation needs every set of knots to be the image of evenly spaced ranks in [0, 1] under one
smooth map. An arc is the smooth part of a curve between two breaks. Let u be the log-odds of the share of its
arc that has passed at a given time. The map is the inverse of

    rank(u) = Σ_j weight_j · (2/π)·atan(exp((u - u_j)/2)).

The term at u_j = 0 alone gives share = sin²(π·rank/2), which crowds the knots towards both ends, as the
square-root singularities there require. The other terms crowd them at each scale u_j on which the curve
bends. A chord of length h lies h²·g″/8 off a curve g, so the weights are proportional to √(|g″|/g)·dt.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import at_most

ODDS = np.arange(-40, 10.5, 0.5)  # the u_j, at which the curve is surveyed
BASE = 1.0  # the weight of the term at u = 0, which is all that a straight line gets
# The number of Newton steps, and the largest step in u. The error that remains is a smooth function of the
# rank, so it does not harm the extrapolation.
_STEPS, _STRIDE = 3, 4


def _times(odds: Array | np.ndarray, edges: Array) -> Array:
    """The times with these log-odds in each arc between the edges, as (..., arc, time)."""
    low = edges[..., :-1, None]
    high = edges[..., 1:, None]
    share = jax.nn.sigmoid(odds)
    return jnp.where(share == 1, high, at_most(low + (high - low) * share, high))


def _inside(times: Array, edges: Array) -> Array:
    """The times, kept a few roundings off each break, so that a curve is read on the right side of a jump."""
    step = 4 * float(jnp.finfo(edges.dtype).eps)
    low, high = edges[..., :-1, None], edges[..., 1:, None]
    inwards = jnp.where(times <= low * (1 + step), step, jnp.where(times >= high * (1 - step), -step, 0))
    horizon = edges[..., -1:, None]
    return at_most(times * (1 + jnp.where(times == horizon, 0, inwards)), horizon)


def _in_one_row(x: Array) -> Array:
    """x, with its last two axes joined."""
    return x.reshape(*x.shape[:-2], -1)


@jax.jit
def survey_times(edges: Array) -> Array:
    """The times at which `weigh` needs the curves, along a last axis."""
    return _in_one_row(_inside(_times(ODDS.astype(edges.dtype), edges), edges))


@jax.jit
def weigh(edges: Array, curves: list[Array], x0: Array, drift: Array, sigma: Array) -> Array:
    """The weights of the terms, as (..., arc, term), from the curves' positions at `survey_times`.

    A batch of curves or of paths shares its knots.
    """
    edges, curves, x0, drift, sigma = jax.tree.map(
        lambda x: x.astype(edges.dtype), (edges, curves, x0, drift, sigma)
    )
    times = survey_times(edges)
    arcs = *edges.shape[:-1], edges.shape[-1] - 1, len(ODDS)
    weights = jnp.zeros(arcs, edges.dtype)
    spread = sigma.mean() * jnp.sqrt(times)
    for curve in curves:
        distance = curve - x0.mean() - drift.mean() * times
        z = jnp.nan_to_num(distance / spread, nan=jnp.inf, posinf=jnp.inf, neginf=jnp.inf)
        # Discount the times at which the curve is many more standard deviations away than it will be later,
        # as few of the paths that matter are near it then.
        excess = z**2 - lax.cummin(z**2, z.ndim - 1, reverse=True)
        bend = _off_chord(times, distance, arcs) / (abs(distance) + spread)
        own = jnp.nan_to_num(jnp.sqrt(jnp.minimum(2 * bend, 1)) * jnp.exp(-excess / 8), nan=0)
        weights = jnp.maximum(weights, _greatest_for_each(own, times.shape).reshape(arcs))
    return weights + BASE * (ODDS == 0).astype(edges.dtype)


def _off_chord(times: Array, positions: Array, arcs: tuple[int, ...]) -> Array:
    """How far each position lies from the chord between its neighbours in the same arc; else NaN."""
    t, x = (y.reshape(*y.shape[:-1], *arcs[-2:]) for y in (times, positions))
    share = (t[..., 1:-1] - t[..., :-2]) / (t[..., 2:] - t[..., :-2])
    off = abs(x[..., 1:-1] - x[..., :-2] - share * (x[..., 2:] - x[..., :-2]))
    ends = [(0, 0)] * (off.ndim - 1) + [(1, 1)]  # which have only one neighbour
    return _in_one_row(jnp.pad(jnp.where(off < jnp.inf, off, jnp.nan), ends))


def _greatest_for_each(x: Array, shape: tuple[int, ...]) -> Array:
    """The maximum of x over each axis that broadcasting has added to `shape`, or stretched from length 1."""
    x = x.max(tuple(range(x.ndim - len(shape))))
    return x.max(tuple(axis for axis, length in enumerate(shape) if length == 1), keepdims=True)


@jax.jit
def knots(ranks: Array, weights: Array, edges: Array) -> tuple[Array, Array]:
    """The times of the knots with these ranks in each arc, and the times at which to read the curves."""
    odds = jnp.vectorize(functools.partial(_odds_at, ranks), signature="(j)->(k)")(weights)
    times = _times(odds, edges)
    return _in_one_row(times), _in_one_row(_inside(times, edges))


def _odds_at(ranks: Array, weights: Array) -> Array:
    """The inverse of rank(u), by Newton's method on tan(π·rank/2), whose log is all but linear in u."""
    centres = ODDS.astype(ranks.dtype)
    inner = jnp.where((ranks > 0) & (ranks < 1), ranks, 0.5)

    def straightened(rank: Array) -> Array:
        return jnp.log(jnp.tan(np.pi / 2 * rank))

    def rank_at(odds: Array) -> Array:
        terms = jnp.arctan(jnp.exp((odds[:, None] - centres) / 2))
        return (terms * weights).sum(1) * (2 / np.pi / weights.sum())

    def improve(_: int, odds: Array) -> Array:
        value, slope = jax.jvp(lambda odds: straightened(rank_at(odds)), [odds], [jnp.ones_like(odds)])
        return odds - jnp.clip((value - straightened(inner)) / slope, -_STRIDE, _STRIDE)

    table = jnp.asarray(centres[::2])
    odds = lax.fori_loop(0, _STEPS, improve, jnp.interp(inner, rank_at(table), table))
    return jnp.where(ranks == 0, -jnp.inf, jnp.where(ranks == 1, jnp.inf, odds))
