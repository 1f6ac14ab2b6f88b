"""Estimate the smoothness of the user's functions from samples at unevenly spaced times."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax.curved._process import Curves, Setting


def _windows(x: Array, size: int) -> list[Array]:
    """Sliding windows along the last axis, as `size` arrays: the i-th holds element i of every window."""
    return [x[..., i : x.shape[-1] - size + 1 + i] for i in range(size)]


def rounding(x: Array, times: Array) -> Array:
    """The rounding error in the difference of successive samples, from their values and from their times."""
    slopes = jnp.diff(x) / jnp.diff(times)
    return 8 * float(jnp.finfo(x.dtype).eps) * (abs(x[..., 1:]) + abs(slopes) * times[1:])


def cubic_misfits(x: Array, times: Array, breaks: Array) -> tuple[Array, Array]:
    """For the five samples around each one: the time L that they span, and L⁴·|fourth derivative|.

    The latter is set to 0 where rounding could explain it, across a break, and for the two samples at either
    end.
    """
    when = jnp.stack(_windows(times, 5))
    length = when[-1] - when[0]
    weights = 24 / ((when[:, None] - when) / length + np.eye(5, dtype=x.dtype)[..., None]).prod(1)
    runs = _windows(x, 5)
    misfit = abs(sum(weight * (run - runs[2]) for weight, run in zip(weights, runs, strict=True)))
    scale = abs(runs[2]) + abs(runs[-1] - runs[0]) * (when[-1] / length)
    noise = 8 * float(jnp.finfo(x.dtype).eps) * scale * sum(abs(weight) for weight in weights)
    has_break = ((when[0] <= breaks[:, None]) & (breaks[:, None] <= when[-1])).any(0)
    misfit = jnp.where((misfit > noise) & ~has_break, misfit - noise, 0)
    return jnp.pad(length, 2, constant_values=1), jnp.pad(misfit, [(0, 0), (2, 2)])


def jumps(setting: Setting, times: Array, curves: Curves) -> Array:
    """Flags of shape (side, time) for the steps in which a boundary jumps.

    A jump is a change far larger than the slopes of the two steps before and the two after can explain.
    """
    steps = jnp.diff(times)
    first, second, slope, third, fourth = _windows(jnp.diff(curves.bounds) / steps, 5)
    low = jnp.minimum(jnp.minimum(first, second), jnp.minimum(third, fourth))
    high = jnp.maximum(jnp.maximum(first, second), jnp.maximum(third, fourth))
    excess = (jnp.maximum(slope - high, low - slope) - 30 * (high - low)) * steps[2:-2]

    eps = float(jnp.finfo(times.dtype).eps)
    bounds, noise, time = (x[..., 2:-3] for x in (curves.bounds, curves.noise, times))
    scale = abs(bounds - setting.starts[0]) + jnp.sqrt(noise * time)
    least = math.sqrt(eps) * scale + 64 * eps * (abs(bounds) + abs(second) * time)
    return jnp.pad(excess > least, [(0, 0), (2, 3)])
