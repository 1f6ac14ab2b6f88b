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
from wedgejax._numerics.floats import either, first_of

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


class _Verdict(NamedTuple):
    """What a trial has shown."""

    is_accepted: Array
    is_whole: Array  # whether the next step is a full one too
    base: Reduced
    failed_gain: Array
    radius: Array  # what the gain alone would make of the trust region's radius
    is_unhindered: Array  # whether it was accepted, more can be gained, and no step has failed


def _judged(descent: Descent, trial: Reduced, linear: Linear, is_repairing: Array) -> _Verdict:
    """A full step is accepted only if the model proved linear, and any other by the trust region's test."""
    region, eps = descent.region, float(jnp.finfo(trial.point.dtype).eps)
    is_whole = descent.is_whole & ((descent.base.length == np.inf) | _is_linear(descent, trial, linear))
    has_gained, radius = trust_region.judge(region, linear)
    is_accepted = has_gained & ~is_repairing & (is_whole | ~descent.is_whole)
    base, failed_gain = either(is_accepted, trial, descent.base), _failed_gain(descent, linear)
    has_prospects = (base.residual[:-1] ** 2).sum() > region.base.loss_rounding + eps
    is_unhindered = is_accepted & (failed_gain == np.inf) & has_prospects
    return _Verdict(is_accepted, is_whole, base, failed_gain, radius, is_unhindered)


def _next_radius(descent: Descent, verdict: _Verdict) -> Array:
    region, eps = descent.region, float(jnp.finfo(verdict.radius.dtype).eps)
    # If rounding hides the gain of a step, the usual test sees only noise, and the radius might never grow.
    is_too_short = (region.damping > eps) & (descent.gain <= region.base.loss_rounding + eps)
    cases: list[tuple[Array, Array | float]] = [
        (verdict.is_whole, 1 / eps),
        (descent.is_whole, REACH * len(descent.sizes) ** 0.5),  # the first step that is restricted
        (verdict.is_unhindered & is_too_short, 4 * region.radius),
    ]
    has_case, radius = first_of(*cases)
    return jnp.minimum(jnp.where(has_case, radius, verdict.radius), 1 / eps)


def _next_sizes(descent: Descent, verdict: _Verdict, box: Box) -> Array:
    """The sizes, with those raised that have starved their parameters. See `STARVED`."""
    base, eps = verdict.base, float(jnp.finfo(descent.sizes.dtype).eps)
    cosines = product(base.residual, base.jacobian)
    is_starved = (cosines**2 > STARVED * descent.gain + eps ** (2 / 3)) & ~box.blocks(base.point, -cosines)
    return jnp.where(
        is_starved & verdict.is_accepted & ~descent.is_whole, 4 * descent.region.unit, descent.sizes
    )


def _proposed(descent: Descent, verdict: _Verdict, trial: Reduced, box: Box) -> tuple[Array, Descent]:
    """The next point, and the descent that has it on trial."""
    base, sizes, length = verdict.base, _next_sizes(descent, verdict, box), _length(verdict.base, trial)
    region = descent.region._replace(
        base=base.in_units_of(length),
        unit=_units(base, length, sizes, verdict.is_whole),
        radius=_next_radius(descent, verdict),
    )
    point, region = trust_region.propose(region, box)
    return point, Descent(
        region, base, sizes, verdict.is_whole, verdict.failed_gain, region.base.gain(region.step)
    )


def _is_over(before: Descent, after: Descent, point: Array, verdict: _Verdict) -> Array:
    """Whether the step to this point promises nothing, and no longer one would."""
    region, eps = after.region, float(jnp.finfo(point.dtype).eps)
    # Once the predicted gain is below the rounding error, go on only while it halves at each step.
    blur = region.base.rounding**2
    is_noise = (after.gain <= blur) & (before.gain <= blur) & (after.gain > before.gain / 2)
    is_still = (after.gain <= eps**1.2) | is_noise | (point == after.base.point).all()
    may_grow = verdict.is_unhindered & (region.damping > eps) & (region.radius < 1 / eps)
    return is_still & ~region.is_cut & ~may_grow | (after.base.length == np.inf)


def update(descent: Descent, trial: Reduced, box: Box) -> tuple[Array, Descent, Array, Array]:
    """The next point; the descent after this trial; whether it was accepted; and whether the descent ends."""
    linear = trial.in_units_of(_length(descent.base, trial))
    can_repair, (repaired, repairing) = trust_region.repair(descent.region, linear, box)
    is_repairing = can_repair & ~descent.is_whole
    verdict = _judged(descent, trial, linear, is_repairing)
    point, after = _proposed(descent, verdict, trial, box)
    is_over = _is_over(descent, after, point, verdict) & ~is_repairing
    point, after = either(is_repairing, (repaired, descent._replace(region=repairing)), (point, after))
    return point, after, verdict.is_accepted, is_over
