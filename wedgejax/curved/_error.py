"""An estimate of the largest error of any probability, from the solution itself."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._panels import Panel, interpolate
from wedgejax.curved._process import FAR, Curves, Setting, where_present
from wedgejax.curved._survey import Survey
from wedgejax.curved._times import within_panels


def _misfits(series: Array, is_seam: Array | bool) -> Array:
    """By how much each panel's series may miss its function, which is continuous where a seam starts one.

    A kink between the last node and a panel's end leaves the tail alone, and shows only at the seam.
    """
    ends = polynomials.at_constants(series, np.array([0, 1]))
    steps = jnp.where(is_seam, abs(ends[..., 1:, 0] - ends[..., :-1, 1]), 0)
    none = jnp.zeros_like(ends[..., :1, 0])
    before, after = jnp.concatenate([none, steps], -1), jnp.concatenate([steps, none], -1)
    return polynomials.tail(series) + polynomials.NODES[0].item() * (before + after)


def parts(setting: Setting, survey: Survey, panels: Panel, curves: Curves, density: Array, residuals: Array):
    exits = within_panels(panels, density).sum(-1)  # (side, panel)
    left = setting.weights.sum() - exits.sum(0).cumsum()
    alive = abs(left + exits.sum(0))
    is_seam = panels.origin[1:] == panels.origin[:-1]
    variances = abs(curves.noise[:, 0]) * panels.length

    first_gap = where_present(setting.is_present, abs(curves.bounds[:, :1, 0] - setting.starts), jnp.inf).min()
    room = variances.cumsum() + (first_gap / FAR) ** 2
    done = jnp.append(0, survey.work.cumsum())
    load = jnp.diff(interpolate(jnp.append(panels.start, panels.end[-1]), survey.edges, done))
    return jnp.stack([
        abs(residuals).max(),
        (_misfits(density, is_seam) * panels.length).sum(),
        (_misfits(curves.bounds, True) * abs(exits) / jnp.sqrt(variances)).sum(),
        (alive * _misfits(curves.drift, is_seam) * panels.length / jnp.sqrt(room)).sum(),
        (alive * _misfits(curves.noise, is_seam) * panels.length / room).sum(),
        jnp.where(panels.end[-1] < setting.horizon, abs(left[-1]), 0),
        load.max(),
    ])


def estimate(*arguments) -> Array:
    x = parts(*arguments)
    return x[:6].sum() + jnp.minimum(x[6] / 10, 1) ** 12
