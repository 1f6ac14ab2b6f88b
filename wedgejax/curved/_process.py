"""The process and its boundaries as arrays: what the survey, the equation and the questions work on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._jax.hurried import hurried_jit
from wedgejax.curved._panels import Panel

FAR = 8  # standard deviations, beyond which a boundary takes no paths
SAMPLES = 1024  # the even steps at which the user's functions are checked, so that no wider bump is missed


class Curves(NamedTuple):
    """The functions of time, as samples or as a series for each panel. An absent boundary is 0."""

    bounds: Array  # (side, ...), with the lower side first
    drift: Array  # (...): here "..." is (time,) for samples, or (panel, term)
    noise: Array  # (...): the square of sigma


class Setting(NamedTuple):
    """All that does not change with time."""

    starts: Array  # (start,): the starting positions. One that is outside has the place of another
    weights: Array  # (start,): the share of the paths at each, but 0 for a start that is outside
    at_once: Array  # (side,): the share of the paths that start on or beyond each boundary
    is_present: Array  # (side,): whether there is such a boundary
    leak: Array  # ()
    horizon: Array  # (): the `t` of `solve`


class Shared(NamedTuple):
    """What the trials of one problem share, if each adds its own constant to the drift. See `_sharing`."""

    ratios: Array  # (panel, side, term in the drift, term)
    # (3, panel, term): over the time, a free path's mean for a drift of 1, its mean, and its variance.
    moments: Array
    information: Array  # (panel,): ∫ dt/sigma² up to each end, which is how well a path shows its drift
    middle: Array  # (): of the range of the series in the drift
    half: Array  # (): its half-width
    reach: Array  # (): how many times `sv` it extends beyond the trials' drifts
    drifts: Array  # (...): each trial's constant. These axes are batch axes of the `Law` too
    sv: Array | None  # ()


class Solution(NamedTuple):
    """The arrays of a `Law`. Any batch axes come before those that are named here."""

    setting: Setting
    panels: Panel  # (panel,). They end before the horizon if no paths are left by then, or if that is inf
    used: Array  # (): the panels in use. The others repeat the last, but have no exits
    curves: Curves  # (..., panel, term)
    density: Array | None  # (side, panel, term): the series of the exit density, unless it is `shared`
    # (): whether paths outlast the panels, and then leave at a constant rate. None for a finite horizon.
    has_tail: Array | None
    error: Array  # (): the estimate of the largest absolute error of any probability
    is_refused: Array  # (): whether the answers must be NaN
    shared: Shared | None = None


def earliest(span: Array) -> Array:
    """A tiny positive time, used in place of 0. By then a path has moved by at most a rounding error."""
    return float(jnp.finfo(span.dtype).eps) ** 2 * jnp.minimum(span, 1)


@hurried_jit
def even_times(span: Array) -> Array:
    """`SAMPLES` evenly spaced times. They avoid round shares of the span, at which a function may jump."""
    return span * ((np.arange(SAMPLES) + 0.5**0.5) / SAMPLES).astype(span.dtype)


def signed(x: Array) -> Array:
    """x, which has the sides along its first axis, with the sign changed for the lower one."""
    return x * np.array([-1, 1], x.dtype).reshape(2, *[1] * (x.ndim - 1))


def where_present(is_present: Array, x: Array, otherwise: float = 0) -> Array:
    """x, which has the sides along its first axis, with another value for an absent one."""
    return jnp.where(is_present.reshape(2, *[1] * (x.ndim - 1)), x, otherwise)
