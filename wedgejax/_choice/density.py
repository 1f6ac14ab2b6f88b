"""Densities and bridges.

Both series are cheap here, so every element gets both and one is selected. Gathering the elements for each
series would cost more than it saves.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._arguments import Real
from wedgejax._choice import edges
from wedgejax._choice.plan import ROUNDS, plan_for
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.task import Program
from wedgejax._formulas import grouped_images, sines
from wedgejax._formulas.wedge import Gaps, Lines, Wedge, bridge_gaps, free_position, scale_finite
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import capped
from wedgejax._numerics.special import Scaled, log, log_add, log_normal_density


def log_upper_density(lines: Lines) -> Array:
    return elementwise(_log_upper_density, edges.log_upper_density, *lines)


def log_exit_density(lines: Lines) -> Array:
    """The log density of exits through either line."""
    return log_add(log_upper_density(lines), log_upper_density(lines.mirrored()))


def bridge_survival(*arguments: Real) -> Array:
    """The survival of a bridge, from (a1, b1, a2, b2, t, x, x0, sigma)."""
    return elementwise(_bridge_survival, edges.bridge, *arguments)


def log_position_density(*arguments: Real) -> Array:
    """The log density of the paths, from the arguments of `bridge_survival` and then the drift."""
    return elementwise(_log_position_density, Partial(edges.position_density, none=-math.inf), *arguments)


def _log_upper_density(_: Program, *arguments: Array) -> Array:
    return log_density_inside(Lines(*arguments))


def log_density_inside(lines: Lines) -> Array:
    """The log density of exits through the upper line, without the edge cases."""
    wedge = scale_finite(lines)
    return log_normal_density(wedge.upper_end) + (upper_flux(wedge).log - log(lines.t))


def _bridge_survival(_: Program, *arguments: Array) -> Array:
    return capped(bridge(*bridge_gaps(*arguments)).value, 1)


def _log_position_density(_: Program, *arguments: Array) -> Array:
    return free_position(*arguments[4:]).log + bridge(*bridge_gaps(*arguments[:-1])).log


def upper_flux(wedge: Wedge) -> Scaled:
    """t·f/φ(q2), where f is the exit density through the upper line and q2 is that line's gap at the end."""
    return _both_series(wedge.gamma, grouped_images.upper_flux, sines.upper_flux, wedge)


def bridge(start: Gaps, end: Gaps) -> Scaled:
    """The survival of a bridge."""
    gamma = (start[0] + start[1]) * (end[0] + end[1]) / 4
    return _both_series(gamma, grouped_images.bridge, sines.bridge, start, end)


def _both_series(
    gamma: Array, by_images: Callable[..., Array], by_sines: Callable[..., Scaled], *arguments: Gaps | Wedge
) -> Scaled:
    """The result of the images or of the sines, whichever suits γ."""
    plan = plan_for(gamma)
    use_sines = gamma < plan.two_rounds_from
    # Far outside their regime the sines overflow, and `where` would pass that on to a derivative as NaN.
    harmless = jax.tree.map(lambda x: jnp.where(use_sines, x, 1), arguments)
    exponent, factor = by_sines(*harmless, plan.sine_terms)
    images = by_images(*arguments, ROUNDS)
    return Scaled(jnp.where(use_sines, exponent, 0), jnp.where(use_sines, factor, images))
