"""One trust-region descent of a sum of squares, and the scaling of its parameters.

The descent first tries full Gauss–Newton steps, which depend on no parameter's unit or origin, and keeps to
them for as long as the model behaves linearly. After that the trust region is scaled by each parameter's size
at the start. Scaling by the column norms of the Jacobian alone (Moré, 1978) would carry four of NIST's
regressions to worse minima. But a starting size may be far too small for its parameter, which would hold the
search back, so such a size is increased.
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

REACH = 0.1  # the first restricted step may change each parameter by this share of its size
# A parameter's size is increased if moving it alone promises this many times the gain that the last step
# promised.
STARVED = 10


class Descent(NamedTuple):
    """The state of a descent, between two trials. A gain is a relative reduction of the sum of squares."""

    region: trust_region.State  # the trust region, with residuals divided by their norm at the base
    base: Reduced  # the linearisation at the last point that was accepted
    sizes: Array  # (parameters,): the scale of each parameter in the trust region
    is_whole: Array  # (): whether the step on trial is a full Gauss–Newton step
    # (): the least gain predicted for a step that clearly went uphill; reset to inf by progress.
    failed_gain: Array
    gain: Array  # (): the predicted gain of the step on trial


def start(point: Array) -> Descent:
    """The descent that has yet to try this point."""
    region = trust_region.start(point, point.size + 1)
    zero, far = jnp.zeros_like(region.radius), jnp.full_like(region.radius, np.inf)
    no, (_, residual, jacobian, *_) = zero > 0, region.base
    base = Reduced(point, far, jnp.zeros_like(point), residual, jacobian, zero, no, zero + 1, no)
    return Descent(region, base, natural_unit(point), is_whole=~no, failed_gain=far, gain=far)


def _length(base: Reduced, trial: Reduced) -> Array:
    """The norm by which residuals are divided: that at the base, or at the trial if there is no base yet."""
    return natural_unit(jnp.where(base.length < np.inf, base.length, trial.length))


def _is_linear(descent: Descent, trial: Reduced, linear: Linear) -> Array:
    """Whether the step achieved its predicted gain and kept the Jacobian's column norms, both within 1%."""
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
    """The scale of each parameter for the next step.

    For a full step it gives the Jacobian columns of equal norm. Otherwise it is `sizes`, raised wherever a
    scaled column would be lost in the rounding error of the largest.
    """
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

    # If a step was so short that rounding hides its gain, enlarge the radius. The usual test of the gain
    # would see only noise, and the radius might never grow again.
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

    # Once the predicted gain is below the rounding error, go on only while it halves at each step.
    gain, blur = region.base.gain(region.step), region.base.rounding**2
    is_level = (gain <= eps**1.2) | (gain <= blur) & (descent.gain <= blur) & (gain > descent.gain / 2)
    may_grow = is_unhindered & (region.damping > eps) & (radius < 1 / eps)
    is_over = (is_level | (point == base.point).all()) & ~region.is_cut & ~may_grow | (base.length == np.inf)
    stepping = point, Descent(region, base, sizes, is_whole, failed_gain, gain)
    point, descent = either(is_repairing, (repaired, descent._replace(region=repairing)), stepping)
    return point, descent, is_accepted, is_over & ~is_repairing
