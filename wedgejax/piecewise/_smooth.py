"""Curved boundaries, as the limit of ever finer chords."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import (
    Numbers,
    Real,
    as_real,
    check_count,
    holds_anywhere,
    is_hidden,
    promote,
    require,
    warn,
)
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held
from wedgejax._numerics.floats import at_most, capped, floored
from wedgejax.piecewise import _chords, _functions
from wedgejax.piecewise._functions import survival
from wedgejax.piecewise._summaries import exit_quantile, mean_exit_time

Boundary = Callable[[Array], Real] | Real

_LEVELS = np.array([3, 4, 6, 8, 12, 16]) / 16  # the numbers of chords, as shares of the largest
# The powers of the chord length h in the error expansion. A chord lies O(h²) off the curve, which gives a
# density at the boundary a further error of O(h³). The kinks add O(h^3.5): the square of that offset, divided
# by the distance √h that a path diffuses along one chord.
_POWERS = np.array([2, 3, 3.5, 4, 4.5])
_WHOLE_POWERS = np.arange(2, 7)
_MARGIN = 2  # the error estimate is this multiple of the spread of the extrapolations
# The limits on the default number of chords, and the number for each unit of weight.
_FEWEST, _MOST, _FOR_EACH_WEIGHT = 96, 288, 64
# The boundaries count as rough if the estimates disagree by more than _ROUGH/chords times the change that the
# last refinement made.
_ROUGH = 5
# An extrapolation that has failed can leave the range of its quantity.
_RANGES: dict[tuple[float, float], tuple[Any, ...]] = {
    (0, 1.0): (survival, _functions.exit_probability, _functions.position_probability),
    (-np.inf, 0): (
        _functions.log_survival,
        _functions.log_exit_probability,
        _functions.log_position_probability,
    ),
    (0, np.inf): (_functions.exit_density, _functions.position_density, mean_exit_time, exit_quantile),
}


class Estimate(NamedTuple):
    """The result of `smooth`. Both fields have the shape of the quantity's result."""

    value: Array
    error: Array
    """An estimate of the absolute error of `value`."""


def _weights(counts: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Richardson's weights, which cancel as many powers of the chord length as the levels allow."""
    terms = (counts.min() / counts[:, None]) ** np.append(0, powers[: len(counts) - 1])
    return np.linalg.inv(terms)[0]


@jax.jit
def _chords_needed(weights: Array) -> Array:
    """The default number of chords in the finest set: a multiple of 16, to keep `_LEVELS` exact."""
    return jnp.clip(16 * jnp.round(_FOR_EACH_WEIGHT / 16 * weights.sum(-1).max()), _FEWEST, _MOST)


@functools.partial(jax.jit, static_argnums=0)
def _ranks(most: int, chords: Array) -> list[Array]:
    """The ranks in [0, 1] of the knots: a set for each level, and then the finest shifted by half a chord.

    Each set is padded to the same length with its last rank, so that one compiled program serves them all.
    """
    index = jnp.arange(most + 3, dtype=chords.dtype)
    sets = [index / jnp.round(chords * float(level)) for level in _LEVELS] + [(index - 0.5) / chords]
    return [jnp.where(ranks > 1 - 0.25 / chords, 1, jnp.maximum(ranks, 0)) for ranks in sets]


@jax.jit
def _edges(t: Array, breaks: Array) -> Array:
    """The ends of the smooth arcs up to each time, along a last axis."""
    ends = jnp.broadcast_to(jnp.sort(breaks.ravel()), (*t.shape, breaks.size))
    edges = jnp.concatenate([jnp.zeros_like(t)[..., None], ends, t[..., None]], -1)
    return at_most(edges, t[..., None])


@shielded
def smooth(
    lower: Boundary,
    upper: Boundary,
    t: Real,
    *,
    quantity: Callable[..., Array] = survival,
    chords: int | None = None,
    breaks: Real = (),
    **keywords: Any,
) -> Estimate:
    """A quantity at time `t` for smooth boundaries, extrapolated from several sets of chords.

    The chords are shorter on the scales of time at which the curves bend, and towards both ends. The error
    estimate compares extrapolations of different orders. Where they disagree, as at a kink or a jump that is
    not among the `breaks`, it grows to cover the chords' own scatter.

    Args:
        lower: A function that maps an array of times to the lower boundary's positions, or a constant such
            as -inf. To differentiate in what it closes over, write it with `jax.numpy`.
        upper: The same for the upper boundary.
        t: The horizon. Each element of an array gets chords of its own, and the functions then get times
            with those axes in front.
        quantity: Any function of this module that takes `(times, lower, upper)`.
        chords: The number of chords in the finest set, for each arc between breaks. By default it is
            from 96 to 288, by how much the curves bend.
        breaks: The times of kinks and jumps, which become knots.
        **keywords: For `quantity`, such as `side`, `x`, `x0`, `sigma` or a constant `drift`.

    Returns:
        The named tuple `(value, error)`. A plain call warns if the error passes a hundredth of the value.

    Examples:
        >>> lower, upper = lambda t: -1 - jnp.exp(-t), lambda t: 1 + jnp.exp(-t)
        >>> value, error = wedgejax.piecewise.smooth(lower, upper, 1.0)
        >>> print(f"{value:.4f} {error < 1e-8}")
        0.7078 True
    """
    chords = None if chords is None else check_count("chords", chords, 16)
    arrays = promote({"t": t, "breaks": breaks} if np.shape(breaks) != (0,) else {"t": t})[0]
    t = require("t", arrays["t"], "finite and at least 0", lambda x: (x < 0) | (x == np.inf))
    breaks = require("breaks", arrays.get("breaks", np.zeros(0, t.dtype)), "at least 0", lambda x: x < 0)
    if breaks.ndim > 1:
        raise ValueError(f"breaks must be a list of times, but has shape {breaks.shape}")
    if not t.size:
        return Estimate(jnp.asarray(t), jnp.asarray(t))
    edges = _edges(t, breaks)
    surveyed = _chords.survey_times(lax.stop_gradient(edges))
    curves = [as_real(name, x(surveyed)) for name, x in (("lower", lower), ("upper", upper)) if callable(x)]
    path = [as_real(name, keywords.get(name, x)) for name, x in (("x0", 0), ("drift", 0), ("sigma", 1))]
    weights = _chords.weigh(*held((edges, curves, *path)))

    finest: Numbers = _chords_needed(weights) if chords is None else np.asarray(chords, edges.dtype)
    most = chords or (_FEWEST if holds_anywhere(finest > _FEWEST) is False else _MOST)

    def chords_at(ranks: Array) -> tuple[Any, ...]:
        times, inside = _chords.knots(ranks, weights, edges)
        return times, *(x(inside) if callable(x) else None for x in (lower, upper))

    def evaluate(corridor: tuple[Any, ...]) -> Array:
        times, low, high = corridor
        return quantity(times, lower if low is None else low, upper if high is None else high, **keywords)

    corridors = [chords_at(ranks) for ranks in _ranks(most, finest)]
    if is_hidden(weights):  # under `jit`, each call would be compiled again
        results = [*lax.map(evaluate, jax.tree.map(lambda *x: jnp.stack(x), *corridors))]
    else:
        results = [evaluate(corridor) for corridor in corridors]
    estimate, is_poor = _extrapolate(most, finest, results)
    if holds_anywhere(is_poor):
        warn(
            "smooth's estimated error passes a hundredth of its value. If a boundary has a kink or a jump,"
            " give its time in breaks. Otherwise increase chords."
        )
    low, high = next((x for x, quantities in _RANGES.items() if quantity in quantities), (-np.inf, np.inf))
    return estimate._replace(value=capped(floored(estimate.value, low), high))


@functools.partial(jax.jit, static_argnums=0)
def _extrapolate(most: int, chords: Array, results: list[Array]) -> tuple[Estimate, Array]:
    """The estimate from the results for the sets of `_ranks`, and where it deserves a warning."""
    *values, staggered = results
    counts = np.round(most * _LEVELS)
    finest = values[-1]

    def extrapolate(levels: slice, powers: np.ndarray = _POWERS) -> Array:
        weights = _weights(counts[levels], powers).astype(finest.dtype)
        changes = jnp.stack([jnp.where(value == finest, 0, value - finest) for value in values[levels]])
        return finest + jnp.tensordot(weights, changes, 1, precision="highest")

    # Each order amplifies the errors of the values, and single precision cannot afford the higher ones.
    is_double = finest.dtype == np.float64
    first = 0 if is_double else 3
    value = extrapolate(slice(first, None))
    amplified = abs(_weights(counts[first:], _POWERS)).sum() * (1e-12 if is_double else 1e-5)
    # The error is estimated from three other extrapolations, as any one may agree with the value by chance.
    rivals = [extrapolate(slice(first + 1, None)), extrapolate(slice(first, -1))]
    rivals.append(extrapolate(slice(first, None), _WHOLE_POWERS))
    spread = abs(jnp.stack(rivals) - value).max(0)

    # For smooth boundaries, changing the order of extrapolation or shifting the knots changes the result much
    # less than refining does. If it does not, the error expansion cannot be trusted.
    shift, refinement = abs(staggered - finest), abs(finest - values[-2])
    is_rough = jnp.maximum(spread, shift) > _ROUGH / chords.astype(finest.dtype) * refinement
    scatter = abs(value - finest) + 2 * shift + abs(jnp.stack(values) - finest).max(0)
    noise = float(amplified) * abs(value)
    error = jnp.where(is_rough, jnp.maximum(spread, scatter), _MARGIN * spread) + noise
    error = lax.stop_gradient(jnp.where(jnp.isinf(value), 0, error))
    return Estimate(value, error), error > abs(value) / 100
