"""Lower an objective along the surface on which the targets are met.

Each step runs along the tangent to that surface, within a trust region, and Newton's method then leads back to
the surface. So every point that is accepted meets the targets, and the objective alone decides between two.
The curvature along the surface is learnt by symmetric rank-one updates, which spares compiling the model's
second derivatives. The `slsqp-jax` package has no such guarantee for a search that is cut short.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Linear
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.misfit import Misfit
from wedgejax._calibration.problem import Problem, iterate
from wedgejax._calibration.steps import length_of, natural_unit, within_unit_ball
from wedgejax._calibration.trust_region import GOOD, POOR, REPAIRS
from wedgejax._numerics.floats import either

NUDGE = 0.01  # the length of the first step, in a fixed direction. It leaves a maximum or a symmetric start
FADING = 30  # the most by which one step may lessen a parameter's effect, lest it land on a plateau
FUTILE = 12  # steps in a row that gain nothing, after which the search ends


class Visit(NamedTuple):
    """The problem at one point. Gradients and moves are in units of each parameter."""

    point: Array
    values: Array
    objective: Array  # to first order, what it will be after the correction
    gradient: Array  # of the objective
    normals: Array  # the Jacobian of the targets' residual
    correction: Array  # Newton's step to the surface
    multipliers: Array  # Lagrange's, for the parameters that lie on no bound

    def slope(self, multipliers: Array) -> Array:
        """The gradient of the Lagrangian, with 0 where that is only the rounding error of its terms."""
        terms = jnp.vstack([self.gradient, -multipliers[:, None] * self.normals])
        rounding = 64 * jnp.finfo(terms.dtype).eps * abs(terms).sum(0)
        return jnp.where(abs(terms.sum(0)) <= rounding, 0, terms.sum(0))

    @property
    def effects(self) -> Array:
        """Of each parameter on the targets."""
        return (abs(self.normals) / natural_unit(abs(self.normals).max(1, keepdims=True))).max(0)


class Descent(NamedTuple):
    point: Array  # the next to be tried
    base: Visit  # the last that was accepted
    unit: Array
    first_objective: Array
    hessian: Array  # of the Lagrangian, along the surface
    radius: Array
    step: Array  # along the tangent, from the base
    is_cut: Array  # whether a bound cut it short
    accepted: Array  # the number of points so far
    repairs: Array  # corrections of this step so far
    last_move: Array  # the length of the step or of its last correction
    futile: Array
    distance: Array  # from the base to the least of the quadratic model, relative to the parameters
    steps: Array
    done: Array

    @property
    def converged(self) -> Array:
        return (self.accepted > 0) & (self.distance <= jnp.finfo(self.distance.dtype).eps ** 0.25)


def descend(problem: Problem, misfit: Misfit, start: Sample, steps: Array) -> Descent:
    """From a sample that meets the targets, which took so many steps to find. It has no derivatives."""
    problem, misfit = problem.without_derivatives(), lax.stop_gradient(misfit)
    assert problem.objective is not None
    box = problem.box.fixing(problem.is_frozen, start.point)
    first = _start(misfit, problem.point, start.point, start.values, steps)
    return iterate(
        problem.model.followed_by(problem.objective), _advance, first, misfit, box, problem.max_steps
    )


@jax.jit
def _start(misfit: Misfit, init: Array, point: Array, values: Array, steps: Array) -> Descent:
    zero, none, vector = jnp.zeros((), point.dtype), jnp.zeros((), jnp.int32), jnp.zeros_like(point)
    normals = jnp.zeros((values.size, point.size), point.dtype)
    base = Visit(point, values, zero, vector, normals, vector, normals[:, 0])
    # A parameter may have come close to 0 by chance.
    unit = jnp.maximum(natural_unit(point), NUDGE * natural_unit(init))
    return Descent(
        point=point,
        base=base,
        unit=unit,
        first_objective=zero,
        hessian=jnp.outer(vector, vector),
        radius=zero + 10 * NUDGE,
        step=vector,
        is_cut=none > 0,
        accepted=none,
        repairs=none,
        last_move=zero + jnp.inf,
        futile=none,
        distance=zero + jnp.inf,
        steps=steps,
        done=~misfit.is_met(values),
    )


def _inverse(normals: Array, is_held: Array) -> Array:
    """The pseudo-inverse of the normals in the free parameters. Targets that repeat each other count once."""
    free = jnp.nan_to_num(jnp.where(is_held, 0, normals), posinf=0, neginf=0)
    sizes = natural_unit(abs(free).max(1))
    return jnp.linalg.pinv(free / sizes[:, None], rtol=float(jnp.finfo(free.dtype).eps) ** 0.75) / sizes


def _product(matrix: Array, other: Array) -> Array:
    return jnp.matmul(matrix, other, precision="highest")


def _visit(sample: Sample, misfit: Misfit, box: Box, unit: Array) -> Visit:
    """From a sample whose last value is the objective."""
    point, values = sample.point, sample.values[:-1].astype(misfit.target.dtype)
    linear = Linear.of(misfit, Sample(point, values, sample.jacobian[:-1]))
    gradient, normals = sample.jacobian[-1].astype(point.dtype) * unit, linear.jacobian * unit
    inverse = _inverse(normals, box.touches(point))
    correction = jnp.where(box.touches(point), 0, -_product(inverse, linear.residual))
    objective = sample.values[-1].astype(point.dtype) + _product(gradient, correction)
    return Visit(point, values, objective, gradient, normals, correction, _product(gradient, inverse))


@jax.jit
def _advance(descent: Descent, sample: Sample, misfit: Misfit, box: Box, max_steps: int) -> Descent:
    """Correct the point further, or else judge the step that led to it and take another."""
    visit, eps = _visit(sample, misfit, box, descent.unit), float(jnp.finfo(sample.point.dtype).eps)
    size, is_met = length_of(visit.correction), misfit.is_met(visit.values)
    is_finite = jnp.isfinite(visit.objective) & jnp.isfinite(visit.normals).all()
    is_closing = is_finite & (size < descent.last_move * jnp.where(is_met, 0.25, 1)) & (size > 0)
    needs_more = is_closing & (descent.repairs < REPAIRS) & (~is_met | (size > eps**0.75))

    corrected = box.clip(visit.point + descent.unit * visit.correction)
    repairing = descent._replace(point=corrected, repairs=descent.repairs + 1, last_move=size)
    judged = _next_step(_judge(descent, visit, is_finite & is_met), box)
    descent = either(needs_more, repairing, judged)
    done = descent.done | (descent.steps >= max_steps)
    return descent._replace(done=done, steps=jnp.where(done, descent.steps, descent.steps + 1))


def _judge(descent: Descent, visit: Visit, is_on_surface: Array) -> Descent:
    """Accept the visit or reject it, learn the curvature from it, and resize the region."""
    base, step, eps = descent.base, descent.step, float(jnp.finfo(descent.step.dtype).eps)
    move = jnp.where(jnp.isinf(visit.point), 0, visit.point - base.point) / descent.unit
    before, after = base.slope(base.multipliers), visit.slope(visit.multipliers)
    forecast = -_product(before + _product(descent.hessian, step) / 2, step)
    # Near a flat minimum the objective's rounding hides the gain, which the slopes still show.
    rounding = eps**0.75 * (abs(base.objective) + abs(base.gradient).sum())
    gain = base.objective - visit.objective
    gain = jnp.where(abs(gain) > rounding, gain, -_product(before + after, move) / 2)

    is_usable = is_on_surface & ~((FADING * visit.effects < base.effects) & (base.effects > eps**0.5)).any()
    is_accepted = is_on_surface & (descent.accepted < 2) | is_usable & (gain > 0)
    length, agreement = length_of(step), jnp.where(is_usable, gain / forecast, 0)
    radius = jnp.where(agreement > GOOD, jnp.maximum(descent.radius, 2 * length), descent.radius)
    keeps_size = (agreement > POOR) | is_accepted & (descent.is_cut | (descent.accepted < 2))

    surprise = after - base.slope(visit.multipliers * 0 + base.multipliers) - _product(descent.hessian, move)
    overlap = _product(surprise, move)
    is_telling = abs(overlap) > eps**0.5 * length_of(surprise) * length_of(move)
    learnt = jnp.where(
        is_usable & is_telling & (descent.accepted > 0), jnp.outer(surprise, surprise / overlap), 0
    )

    first = jnp.where(descent.accepted == 0, visit.objective, descent.first_objective)
    is_futile = ~(gain > eps * (abs(base.objective) + abs(first - base.objective)))
    return descent._replace(
        base=either(is_accepted, visit, base),
        first_objective=first,
        hessian=descent.hessian + learnt,
        radius=jnp.where(keeps_size, radius, length / 2),
        accepted=descent.accepted + is_accepted.astype(np.int32),
        futile=jnp.where(
            is_accepted & ~descent.is_cut, jnp.where(is_futile, descent.futile + 1, 0), descent.futile
        ),
    )


def _next_step(descent: Descent, box: Box) -> Descent:
    """Propose a step along the tangent from the base, or end the search."""
    base, unit, eps = descent.base, descent.unit, float(jnp.finfo(descent.step.dtype).eps)
    slope, is_first = base.slope(base.multipliers), descent.accepted == 1
    nudge = np.random.default_rng(0).uniform(0.5, 1, slope.size) * (-1) ** np.arange(slope.size)

    def step_without(is_held: Array) -> tuple[Array, Array]:
        """The step, and the one to the least of the quadratic model."""
        free = jnp.diag(1 - is_held.astype(unit.dtype))
        tangent = free - _product(
            _product(free, _inverse(base.normals, is_held)), _product(base.normals, free)
        )
        hessian = _product(tangent, _product(descent.hessian, tangent))
        size = natural_unit(jnp.maximum(abs(hessian).max(), abs(slope * free).max() / descent.radius))
        # The other directions get a curvature of their own, so that none is taken for a flat one.
        curvatures, axes = jnp.linalg.eigh(hessian / size + (np.eye(slope.size, dtype=unit.dtype) - tangent))
        slopes = _product(_product(slope / size, tangent), axes)
        slopes = jnp.where(abs(slopes) > 16 * eps * length_of(_product(free, slope / size)), slopes, 0)
        parts, _ = within_unit_ball(slopes / descent.radius, curvatures, 0 * size)
        step = descent.radius * _product(axes, parts)
        aside = jnp.minimum(NUDGE, descent.radius) * _product(tangent, nudge.astype(unit.dtype))
        step = jnp.where(is_first, aside * jnp.where(_product(slope, aside) > 0, -1, 1), step)
        whole = _product(axes, jnp.where(slopes == 0, 0, slopes / jnp.maximum(abs(curvatures), eps**2)))
        return jnp.where(is_held, 0, step), whole

    step, whole = box.feasible_step(base.point, -slope, step_without)
    point, is_cut = box.advance(base.point, unit * (step + base.correction))
    step = jnp.where(is_cut, jnp.where(jnp.isinf(point), 0, point - base.point) / unit, step)
    distance = abs(whole * unit / jnp.maximum(natural_unit(base.point), unit)).max()

    length = length_of(step)
    has_arrived = (distance <= eps**0.65) & ~is_first
    is_stalled = (
        (descent.futile >= FUTILE) | ~(length > 4 * eps) & ~is_cut & ~is_first | ~(descent.radius > eps)
    )
    done = has_arrived | is_stalled | (descent.accepted == 0)
    return descent._replace(
        point=point,
        step=step,
        is_cut=is_cut,
        repairs=0 * descent.repairs,
        last_move=length,
        distance=distance,
        done=done,
    )
