"""Lower an objective along the surface on which the targets are met.

This is a feasible-point method for equality constraints. Each step lies in the tangent space of the surface,
within a trust region, and Newton corrections then lead back to the surface. So every accepted point meets the
targets, even if the search is cut short, and two points can be compared by their objective alone. The Hessian
of the Lagrangian along the surface is estimated by symmetric rank-one (SR1) updates, so the model's second
derivatives need not be compiled.

Optimistix 0.1 has no constraints. `slsqp-jax` has them, but SLSQP meets them only at convergence, and it
would not replace `search`, which copes with starts at which the model is flat.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Linear
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.misfit import Misfit
from wedgejax._calibration.problem import Problem, iterate
from wedgejax._calibration.steps import column_lengths, length_of, natural_unit, product, within_unit_ball
from wedgejax._calibration.trust_region import POOR, REPAIRS, resized
from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import either

# The length of the first step, which goes in a fixed direction. Without it, a descent that starts at a
# maximum or at a point of symmetry would find no gradient there, and stay.
NUDGE = 0.01
FIRST_RADIUS = 0.1
# The largest factor by which one step may reduce a parameter's effect on the targets. Without this limit a
# step could land on a plateau.
FADING = 30
FUTILE = 30  # steps in a row that gain nothing, after which the search ends


class Visit(NamedTuple):
    """The problem linearised at one point. Derivatives and moves are scaled by `Descent.unit`."""

    point: Array  # (parameters,)
    values: Array  # (targets,): the model's values
    objective: Array  # (): a first-order estimate of the objective after the correction
    gradient: Array  # (parameters,): the gradient of the objective
    normals: Array  # (targets, parameters): the Jacobian of the targets' residual
    correction: Array  # (parameters,): the Newton step back to the surface
    multipliers: Array  # (targets,): Lagrange multipliers, fitted over the parameters that lie on no bound

    @property
    def slope(self) -> Array:
        """The gradient of the Lagrangian, with 0 where that is only the rounding error of its terms."""
        terms = jnp.vstack([self.gradient, -self.multipliers[:, None] * self.normals])
        rounding = 64 * jnp.finfo(terms.dtype).eps * abs(terms).sum(0)
        return jnp.where(abs(terms.sum(0)) <= rounding, 0, terms.sum(0))

    @property
    def effects(self) -> Array:
        """Each parameter's largest effect on any target, as a share of the largest effect on that target."""
        greatest = natural_unit(abs(self.normals).max(1, keepdims=True))
        return (abs(self.normals) / greatest).max(0)

    @property
    def rounding(self) -> Array:
        """A generous bound on the objective's rounding error."""
        return jnp.finfo(self.point.dtype).eps ** 0.75 * (abs(self.objective) + abs(self.gradient).sum())


class Descent(NamedTuple):
    """The state of a descent, between two samples of the model."""

    point: Array  # (parameters,): the next point to try
    base: Visit  # the last point that was accepted
    unit: Array  # (parameters,): the scale in which each parameter's moves are measured
    first_objective: Array  # (): the objective at the first point that was accepted
    hessian: Array  # (parameters, parameters): the estimated Hessian of the Lagrangian, along the surface
    radius: Array  # (): the trust-region radius
    step: Array  # (parameters,): the step on trial, from the base along the tangent
    is_cut: Array  # (): whether a bound cut that step short
    accepted: Array  # (): the number of points accepted so far
    repairs: Array  # (): the number of Newton corrections of this step so far
    last_move: Array  # (): the length of the step, or of its last correction
    futile: Array  # (): the number of steps in a row that gained nothing
    converged: Array  # (): whether the base is a minimum
    steps: Array  # (): the number of steps so far, including those of earlier searches
    done: Array  # ()

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.step.dtype).eps)

    def move_to(self, point: Array) -> Array:
        """The move from the base to this point, scaled by `unit`."""
        return jnp.where(jnp.isinf(point), 0, point - self.base.point) / self.unit


def descend(problem: Problem, misfit: Misfit, start: Sample, steps: Array) -> Descent:
    """The final state of a descent from a sample that meets the targets. Steps count on from `steps`."""
    box = problem.box.fixing(problem.is_frozen, start.point)
    first = _start(misfit, problem.point, start, steps)
    return iterate(problem.model_and_objective, _advance, first, misfit, box, problem.max_steps)


@hurried_jit
def _start(misfit: Misfit, init: Array, sample: Sample, steps: Array) -> Descent:
    """The descent that has yet to visit the point of this sample."""
    point, values, jacobian = sample
    zero = jnp.zeros((), point.dtype)
    none = jnp.zeros((), jnp.int32)
    vector = jnp.zeros_like(point)
    normals = jnp.zeros((values.size, point.size), point.dtype)
    base = Visit(point, values, zero, vector, normals, vector, normals[:, 0])
    # A parameter may have come close to 0 by chance, and in units of its own size it would then barely move.
    unit = jnp.maximum(natural_unit(point), NUDGE * natural_unit(init))
    # A parameter may be so small that a change of its own size has almost no effect. Its size then says as
    # little about its scale as 0 would, so its unit is raised, to 1 at most.
    if jacobian is not None:
        effects = column_lengths(jacobian).astype(point.dtype) * unit
        is_idle = (effects > 0) & (effects < float(jnp.finfo(point.dtype).eps) ** (1 / 3) * effects.max())
        unit = jnp.where(
            is_idle, jnp.clip(unit * (effects.max() / effects), unit, jnp.maximum(unit, 1)), unit
        )
    return Descent(
        point=point,
        base=base,
        unit=unit,
        first_objective=zero,
        hessian=jnp.outer(vector, vector),
        radius=zero + FIRST_RADIUS,
        step=vector,
        is_cut=none > 0,
        accepted=none,
        repairs=none,
        last_move=zero + jnp.inf,
        futile=none,
        converged=none > 0,
        steps=steps,
        done=~misfit.is_met(values),
    )


def _inverse(normals: Array, is_held: Array) -> Array:
    """The pseudo-inverse of the constraint Jacobian in the free parameters. Redundant targets count once."""
    free = jnp.nan_to_num(jnp.where(is_held, 0, normals), posinf=0, neginf=0)
    sizes = natural_unit(abs(free).max(1))
    rounding = float(jnp.finfo(free.dtype).eps) ** 0.75
    return jnp.linalg.pinv(free / sizes[:, None], rtol=rounding) / sizes


def _tangent(normals: Array, is_held: Array) -> Array:
    """The projector onto the moves that keep the targets met, to first order, and move no held parameter."""
    free = jnp.where(is_held, 0, np.eye(is_held.size, dtype=normals.dtype))
    return free - product(free, _inverse(normals, is_held), normals, free)


def _visit(sample: Sample, misfit: Misfit, box: Box, unit: Array) -> Visit:
    """The `Visit` for a sample whose last value is the objective."""
    point = sample.point
    values = sample.values[:-1].astype(misfit.target.dtype)
    linear = Linear.of(misfit, Sample(point, values, sample.jacobian[:-1]))
    gradient = sample.jacobian[-1].astype(point.dtype) * unit
    normals = linear.jacobian * unit
    inverse = _inverse(normals, box.touches(point))
    correction = jnp.where(box.touches(point), 0, -product(inverse, linear.residual))
    objective = sample.values[-1].astype(point.dtype) + product(gradient, correction)
    multipliers = product(gradient, inverse)
    return Visit(point, values, objective, gradient, normals, correction, multipliers)


@hurried_jit
def _advance(descent: Descent, sample: Sample, misfit: Misfit, box: Box, max_steps: int) -> Descent:
    """The descent after one sample: with its point corrected further, or else with a new step."""
    visit = _visit(sample, misfit, box, descent.unit)
    is_met = misfit.is_met(visit.values)
    is_finite = jnp.isfinite(visit.objective) & jnp.isfinite(visit.normals).all()

    # Newton corrections go on for as long as each is shorter than the last. Once the targets are met, a
    # correction is worth another sample only if it is under a quarter of the last.
    size = length_of(visit.correction)
    is_closing = is_finite & (size < descent.last_move * jnp.where(is_met, 0.25, 1)) & (size > 0)
    needs_more = is_closing & (descent.repairs < REPAIRS) & (~is_met | (size > descent.eps**0.75))
    corrected = box.clip(visit.point + descent.unit * visit.correction)
    repairing = descent._replace(point=corrected, repairs=descent.repairs + 1, last_move=size)

    stepping = _next_step(_judge(descent, visit, is_finite & is_met, box), box)
    descent = either(needs_more, repairing, stepping)
    done = descent.done | (descent.steps >= max_steps)
    return descent._replace(done=done, steps=jnp.where(done, descent.steps, descent.steps + 1))


def _gain(descent: Descent, visit: Visit) -> Array:
    """How far the objective is lower at the visit than at the base."""
    base = descent.base
    by_values = base.objective - visit.objective
    # Near a flat minimum the difference of the objectives is lost in rounding. The trapezoidal rule on the
    # gradients of the Lagrangian still resolves it.
    by_slopes = -product(base.slope + visit.slope, descent.move_to(visit.point)) / 2
    return jnp.where(abs(by_values) > base.rounding, by_values, by_slopes)


def _rank_one_update(descent: Descent, visit: Visit, is_usable: Array) -> Array:
    """The SR1 update: the term that makes the Hessian satisfy the secant equation from base to visit."""
    move = descent.move_to(visit.point)
    surprise = visit.slope - descent.base.slope - product(descent.hessian, move)
    overlap = product(surprise, move)
    # If `surprise` and `move` are nearly orthogonal, the update would be huge, and mostly noise.
    is_telling = is_usable & (abs(overlap) > descent.eps**0.5 * length_of(surprise) * length_of(move))
    return jnp.where(is_telling & (descent.accepted > 0), jnp.outer(surprise, surprise / overlap), 0)


def _judge(descent: Descent, visit: Visit, is_on_surface: Array, box: Box) -> Descent:
    """The descent with the visit accepted or rejected, and the Hessian and trust-region radius updated."""
    base, step, eps = descent.base, descent.step, descent.eps
    gain = _gain(descent, visit)
    has_faded = (FADING * visit.effects < base.effects) & (base.effects > eps**0.5)
    is_usable = is_on_surface & ~has_faded.any()
    is_unjudged = descent.accepted < 2  # the start and the nudge are accepted even without a gain
    is_accepted = is_on_surface & is_unjudged | is_usable & (gain > 0)

    forecast = -product(base.slope + product(descent.hessian, step) / 2, step)
    agreement = jnp.where(is_usable, gain / forecast, 0)
    keeps_size = (agreement > POOR) | is_accepted & (descent.is_cut | is_unjudged)
    radius = resized(descent.radius, length_of(step), agreement, keeps_size)

    first = jnp.where(descent.accepted == 0, visit.objective, descent.first_objective)
    is_futile = is_accepted & (gain <= eps * (abs(base.objective) + abs(first - base.objective)))

    new_base = either(is_accepted, visit, base)
    hessian = descent.hessian + _rank_one_update(descent, visit, is_usable)
    # Project the Hessian onto the new tangent space. Otherwise, as the surface turns, curvature estimated
    # normal to it would swamp the small curvature of a flat direction along it.
    tangent = _tangent(new_base.normals, box.low == box.high)
    return descent._replace(
        base=new_base,
        first_objective=first,
        hessian=product(tangent, hessian, tangent),
        radius=radius,
        accepted=descent.accepted + is_accepted.astype(np.int32),
        futile=jnp.where(is_futile & ~descent.is_cut, descent.futile + 1, 0),
    )


def _nudge(descent: Descent, tangent: Array, slope: Array) -> Array:
    """The first step: a short one along the tangent, in a fixed direction or its opposite, but not uphill."""
    count = len(slope)
    zigzag = np.random.default_rng(0).uniform(0.5, 1, count) * (-1) ** np.arange(count)
    nudge = jnp.minimum(NUDGE, descent.radius) * product(tangent, jnp.asarray(zigzag, slope.dtype))
    return jnp.where(product(slope, nudge) > 0, -nudge, nudge)


def _tangent_step(descent: Descent, is_held: Array) -> tuple[Array, Array, Array]:
    """The trust-region step in the tangent space, a full Newton step, and the projected gradient.

    The Newton step serves only to measure the distance to the minimum, so its sign does not matter.
    """
    base, radius, eps = descent.base, descent.radius, descent.eps
    tangent = _tangent(base.normals, is_held)
    slope = product(tangent, base.slope)
    hessian = product(tangent, descent.hessian, tangent)

    # The projected Hessian is 0 outside the tangent space. Those directions get a curvature of 1, or they
    # would be confused with flat directions inside it.
    size = natural_unit(jnp.maximum(abs(hessian).max(), abs(slope).max() / radius))
    across = np.eye(is_held.size, dtype=slope.dtype) - tangent
    curvatures, axes = jnp.linalg.eigh(hessian / size + across)
    slopes = product(slope, axes)
    # Along an eigenvector with no curvature, a slope that is only rounding error would take up the whole
    # step.
    rounding = 16 * eps * length_of(jnp.where(is_held, 0, base.slope))
    slopes = jnp.where(abs(slopes) > rounding, slopes / size, 0)

    parts, _ = within_unit_ball(slopes / radius, curvatures, 0 * size)
    step = jnp.where(descent.accepted == 1, _nudge(descent, tangent, slope), radius * product(axes, parts))
    whole = product(axes, slopes / jnp.maximum(abs(curvatures), eps**2))
    return jnp.where(is_held, 0, step), whole, slope


def _next_step(descent: Descent, box: Box) -> Descent:
    """The descent with a new step along the tangent from its base, or marked as done."""
    base, unit, eps = descent.base, descent.unit, descent.eps
    step, whole, slope = box.feasible_step(base.point, -base.slope, functools.partial(_tangent_step, descent))
    point, is_cut = box.advance(base.point, unit * (step + base.correction))
    step = jnp.where(is_cut, descent.move_to(point), step)

    # There are two signs of a minimum: the full Newton step is tiny, or the radius has shrunk because steps
    # fail on a gradient that is only noise.
    distance = abs(whole * unit / jnp.maximum(natural_unit(base.point), unit)).max()
    has_shrunk = descent.radius <= eps**0.25
    is_noise = (length_of(slope) <= eps**0.6 * abs(base.gradient).sum()) & has_shrunk
    stands_still = ~is_cut & ~(length_of(step) > 4 * eps)
    is_stalled = (descent.futile >= FUTILE) | ~(descent.radius > eps) | stands_still
    is_over = (distance <= eps**0.65) | is_noise | is_stalled
    is_over &= (descent.accepted > 1) | has_shrunk  # before the nudge, a maximum would pass for a minimum

    return descent._replace(
        point=point,
        step=step,
        is_cut=is_cut,
        repairs=0 * descent.repairs,
        last_move=length_of(step),
        converged=(descent.accepted > 0) & ((distance <= eps**0.25) | is_noise),
        done=is_over | (descent.accepted == 0),
    )
