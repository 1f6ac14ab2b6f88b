"""One descent of a sum of squares in the trust region, and the units in which it measures its steps.

It first tries whole Gauss–Newton steps, and keeps to them for as long as the model proves to be linear. They
depend on no unit or origin. After that a step may change each parameter by a share of its size at the start.
Measuring by the columns of the Jacobian alone (Moré, 1978) would carry four of NIST's regressions to worse
minima. But a size that says nothing of its parameter would hold the search back, so such a size grows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._calibration import trust_region
from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Linear
from wedgejax._calibration.squares import Reduced
from wedgejax._calibration.steps import natural_unit, product
from wedgejax._numerics.floats import either

REACH = 0.1  # the share of its size by which the first short step may change each parameter
STARVED = 10  # how many times more a parameter could gain alone than a step did, for its size to grow


class Descent(NamedTuple):
    """A descent between two trials. Gains are shares of the sum of squares."""

    region: trust_region.State  # in which residuals are in units of the base's length
    base: Reduced  # at the last point that was accepted
    sizes: Array  # (parameter,)
    is_whole: Array  # whether the step on trial is a whole one
    failed_gain: Array  # that was promised by the last step that clearly went uphill; inf after progress
    gain: Array  # that the step on trial promises


def start(point: Array) -> Descent:
    """The descent that has yet to try this point."""
    region = trust_region.start(point, point.size + 1)
    zero, far = jnp.zeros_like(region.radius), jnp.full_like(region.radius, np.inf)
    no, (_, residual, jacobian, *_) = zero > 0, region.base
    base = Reduced(point, far, jnp.zeros_like(point), residual, jacobian, zero, no, zero + 1, no)
    return Descent(region, base, natural_unit(point), is_whole=~no, failed_gain=far, gain=far)


def _length(base: Reduced, trial: Reduced) -> Array:
    """The unit of residuals."""
    return natural_unit(jnp.where(base.length < np.inf, base.length, trial.length))


def _is_linear(descent: Descent, trial: Reduced, linear: Linear) -> Array:
    """Whether the step gained what it promised, and left the Jacobian as it was."""
    before = descent.region.base
    has_gained = before.loss - linear.loss >= 0.99 * descent.gain - before.loss_rounding
    return has_gained & (abs(trial.norms - descent.base.norms) <= 0.01 * descent.base.norms).all()


def _failed_gain(descent: Descent, linear: Linear) -> Array:
    before = descent.region.base
    went_uphill = (linear.loss < np.inf) & (linear.loss > before.loss + 4 * before.loss_rounding)
    has_progressed = linear.loss < before.loss * (1 - float(jnp.finfo(before.loss.dtype).eps) ** 0.5)
    earlier = jnp.where(has_progressed, np.inf, descent.failed_gain)
    return jnp.where(went_uphill, jnp.minimum(descent.gain, earlier), earlier)


def _units(base: Reduced, length: Array, sizes: Array, is_whole: Array) -> Array:
    """The sizes, unless a parameter's effect would then be lost in the rounding of the others'."""
    effects = sizes * (base.norms / length)
    effects = jnp.maximum(effects, float(jnp.finfo(effects.dtype).eps) ** 0.5 * effects.max())
    return jnp.where(base.norms > 0, jnp.where(is_whole, 1, effects) * (length / base.norms), sizes)


def update(descent: Descent, trial: Reduced, box: Box) -> tuple[Array, Descent, Array, Array]:
    """The next point; the descent after this trial; whether it was accepted; and whether the descent ends."""
    region, eps = descent.region, float(jnp.finfo(trial.point.dtype).eps)
    linear = trial.in_units_of(_length(descent.base, trial))
    is_repairing, (repaired, repairing) = trust_region.repair(region, linear, box)
    is_repairing &= ~descent.is_whole
    is_whole = descent.is_whole & ((descent.base.length == np.inf) | _is_linear(descent, trial, linear))
    is_accepted, radius = trust_region.judge(region, linear)
    is_accepted &= ~is_repairing & (is_whole | ~descent.is_whole)
    base = either(is_accepted, trial, descent.base)
    failed_gain = _failed_gain(descent, linear)

    # A step that was too short for its gain to show must grow, or the region could never recover.
    has_prospects = (base.residual[:-1] ** 2).sum() > region.base.loss_rounding + eps
    is_unhindered = is_accepted & (failed_gain == np.inf) & has_prospects
    is_too_short = is_unhindered & (region.damping > eps) & (descent.gain <= region.base.loss_rounding + eps)
    radius = jnp.minimum(jnp.where(is_too_short, 4 * region.radius, radius), 1 / eps)
    radius = jnp.where(is_whole, 1 / eps, jnp.where(descent.is_whole, REACH * len(base.point) ** 0.5, radius))
    cosines = product(base.residual, base.jacobian)
    is_starved = (cosines**2 > STARVED * descent.gain + eps ** (2 / 3)) & ~box.blocks(base.point, -cosines)
    sizes = jnp.where(is_starved & is_accepted & ~descent.is_whole, 4 * region.unit, descent.sizes)

    length = _length(base, trial)
    unit = _units(base, length, sizes, is_whole)
    point, region = trust_region.propose(
        region._replace(base=base.in_units_of(length), unit=unit, radius=radius), box
    )

    # Within the rounding error, steps go on for as long as their gains keep halving.
    gain, blur = region.base.gain(region.step), region.base.rounding**2
    is_level = (gain <= eps**1.2) | (gain <= blur) & (descent.gain <= blur) & (gain > descent.gain / 2)
    may_grow = is_unhindered & (region.damping > eps) & (radius < 1 / eps)
    is_over = (is_level | (point == base.point).all()) & ~region.is_cut & ~may_grow | (base.length == np.inf)
    stepping = point, Descent(region, base, sizes, is_whole, failed_gain, gain)
    point, descent = either(is_repairing, (repaired, descent._replace(region=repairing)), stepping)
    return point, descent, is_accepted, is_over & ~is_repairing
