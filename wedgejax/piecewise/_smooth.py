"""Curved boundaries, as the limit of ever finer chords."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real, check_count, promote, require
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import at_most
from wedgejax.piecewise._functions import survival

Boundary = Callable[[Array], Real] | Real

_LEVELS = np.array([3, 4, 6, 8, 12, 16]) / 16  # the numbers of chords, as shares of the largest
# A chord of length h lies h² off the curve, which moves a density at the boundary by h³ more. Its
# kinks add h^3.5, the square of that offset over the distance √h that a path diffuses along it.
_POWERS = np.array([2, 3, 3.5, 4, 4.5])
_ROUGH = 5  # divided by `chords`: a share of the last refinement that smooth boundaries disagree by less than


class Estimate(NamedTuple):
    """The result of `smooth`."""

    value: Array
    error: Array
    """An estimate of the absolute error of `value`."""


def _weights(counts: np.ndarray) -> np.ndarray:
    """Richardson's weights, which cancel as many powers of the chord length as the levels allow."""
    terms = (counts.min() / counts[:, None]) ** np.append(0, _POWERS[: len(counts) - 1])
    return np.linalg.inv(terms)[0]


def _knots(shares: np.ndarray, edges: Array, length: int) -> tuple[Array, Array]:
    """The knots at these shares of each piece, and where to read the boundaries: just inside at a break.

    The last knot is repeated up to `length`, so that one compiled program serves all sets.
    """
    pieces = len(edges) - 1
    piece, share = np.divmod(np.minimum(np.arange(length), pieces * len(shares) - 1), len(shares))
    share = (np.sin(np.pi / 2 * shares[share]) ** 2).astype(edges.dtype)
    low, high = edges[piece], edges[piece + 1]
    times = jnp.where(share == 1, high, at_most(low + (high - low) * share, high))
    inwards = (share == 0).astype(edges.dtype) - ((share == 1) & (piece < pieces - 1))
    return times, at_most(times * (1 + 4 * jnp.finfo(edges.dtype).eps * inwards), edges[-1])


@shielded
def smooth(
    lower: Boundary,
    upper: Boundary,
    t: Real,
    *,
    quantity: Callable[..., Array] = survival,
    chords: int = 96,
    breaks: Real = (),
    **keywords: Any,
) -> Estimate:
    """A quantity at time `t` for smooth boundaries, extrapolated from several sets of chords.

    The chords are shorter towards both ends, where the result is most sensitive to them. The error estimate
    compares extrapolations of different orders. Where they disagree, as at a kink or a jump that is not among
    the `breaks`, it grows to cover the chords' own scatter.

    Args:
        lower: A function that maps an array of times to the lower boundary's positions, or a constant such
            as -inf. To differentiate in what it closes over, write it with `jax.numpy`.
        upper: The same for the upper boundary.
        t: The horizon, a single number.
        quantity: Any function of this module that takes `(times, lower, upper)`.
        chords: The number of chords in the finest set, for each piece between breaks.
        breaks: The times of kinks and jumps, which become knots.
        **keywords: For `quantity`, such as `side`, `x`, `x0`, `sigma` or a constant `drift`.

    Returns:
        The named tuple `(value, error)`.

    Examples:
        >>> lower, upper = lambda t: -1 - jnp.exp(-t), lambda t: 1 + jnp.exp(-t)
        >>> value, error = wedgejax.piecewise.smooth(lower, upper, 1.0, chords=16)
        >>> print(f"{value:.4f} {error < 1e-4}")
        0.7078 True
    """
    counts = np.round(check_count("chords", chords, 16) * _LEVELS)
    arrays = promote({"t": t, "breaks": breaks} if np.shape(breaks) != (0,) else {"t": t})[0]
    t = require("t", arrays["t"], "finite and at least 0", lambda x: (x < 0) | (x == np.inf))
    breaks = require("breaks", arrays.get("breaks", np.zeros(0, t.dtype)), "at least 0", lambda x: x < 0)
    if t.ndim:
        raise ValueError(f"t must be a single number, but has shape {t.shape}; use jax.vmap for several")
    if breaks.ndim > 1:
        raise ValueError(f"breaks must be a list of times, but has shape {breaks.shape}")
    edges = at_most(jnp.hstack([0 * t, jnp.sort(breaks.ravel()), t]), t)

    def evaluate(shares: np.ndarray) -> Array:
        times, inside = _knots(shares, edges, (len(edges) - 1) * (chords + 2))
        boundaries = (boundary(inside) if callable(boundary) else boundary for boundary in (lower, upper))
        return quantity(times, *boundaries, **keywords)

    values = [evaluate(np.arange(count + 1) / count) for count in counts]
    staggered = evaluate(np.clip(np.arange(-0.5, chords + 1) / chords, 0, 1))

    def extrapolate(levels: slice) -> Array:
        weights = _weights(counts[levels]).astype(values[0].dtype)
        finest = values[-1]
        changes = jnp.stack([jnp.where(value == finest, 0, value - finest) for value in values[levels]])
        return finest + jnp.tensordot(weights, changes, 1, precision="highest")

    # Each order amplifies the errors of the values, and single precision cannot afford the higher ones.
    double = values[0].dtype == np.float64
    first = 0 if double else 3
    value, others = extrapolate(slice(first, None)), [slice(first + 1, None), slice(first, -1)]
    noise = abs(_weights(counts[first:])).sum() * (1e-12 if double else 1e-5)
    spread = jnp.stack([abs(extrapolate(levels) - value) for levels in others]).max(0)
    # On smooth boundaries, neither the order nor the place of the knots matters as much as their number.
    finest, shift = values[-1], abs(staggered - values[-1])
    is_rough = jnp.maximum(spread, shift) > _ROUGH / chords * abs(finest - values[-2])
    scatter = abs(value - finest) + 2 * shift + abs(jnp.stack(values) - finest).max(0)
    error = jnp.where(is_rough, jnp.maximum(spread, scatter), spread) + float(noise) * abs(value)
    return Estimate(value, jax.lax.stop_gradient(jnp.where(jnp.isinf(value), 0, error)))
