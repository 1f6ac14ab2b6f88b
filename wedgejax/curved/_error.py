"""An estimate of the largest error of any probability, from the solution itself."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import FAR, Curves, Setting, where_present
from wedgejax.curved._times import within_panels

_MOST_WORK = 10  # the work per panel at which a feature that the survey saw could fall between the nodes


def _misfits(series: Array, is_seam: Array) -> Array:
    """An estimate of the error of each panel's series.

    `is_seam` marks the panels at whose start the function is known to be continuous.

    A kink between the last node and a panel's end does not affect the last coefficients. It shows only as a
    mismatch with the next panel's series.
    """
    ends = polynomials.at_constants(series, np.array([0, 1]))
    steps = jnp.where(is_seam[:, 1:], abs(ends[:, 1:, 0] - ends[:, :-1, 1]), 0)
    at_seams = jnp.pad(steps, [(0, 0), (1, 0)]) + jnp.pad(steps, [(0, 0), (0, 1)])
    return polynomials.tail(series) + polynomials.NODES[0].item() * at_seams


def estimate(
    setting: Setting, work: Array, panels: Panel, curves: Curves, density: Array, residuals: Array
) -> Array:
    """The sum of the estimates of each source of error, given the survey's total work and the residuals."""
    exits = within_panels(panels, density).sum(-1)  # (side, panel)
    left = setting.weights.sum() - (exits[0] + exits[1]).cumsum()
    alive = abs(left + exits[0] + exits[1])

    # `room` is the squared length against which errors in the drift and the noise are measured: the variance
    # so far, plus a term for the starting gap, since paths far from a boundary are insensitive to them.
    variances = abs(curves.noise[:, 0]) * panels.length
    first_gap = where_present(
        setting.is_present, abs(curves.bounds[:, :1, 0] - setting.starts), jnp.inf
    ).min()
    room = variances.cumsum() + (first_gap / FAR) ** 2

    is_seam = (panels.root > 0) | (np.arange(6)[:, None] < 2)  # a boundary is continuous even at a break
    misfits = _misfits(
        jnp.concatenate([curves.bounds, curves.drift[None], curves.noise[None], density]), is_seam
    )
    by_panel = (
        8 * sum(misfits[side] * abs(exits[side]) for side in (0, 1)) / jnp.sqrt(variances)
        + 0.6 * alive * panels.length * (misfits[2] / jnp.sqrt(room) + misfits[3] / room)
        + 0.2 * (misfits[4] + misfits[5]) * panels.length
    )
    dropped = jnp.where(panels.end[-1] < setting.horizon, abs(left[-1]), 0)
    unseen = jnp.minimum(work / len(left) / _MOST_WORK, 1) ** polynomials.TERMS
    rounding = 16 * float(jnp.finfo(work.dtype).eps)
    return by_panel.sum() + abs(residuals).max() + dropped + unseen + rounding
