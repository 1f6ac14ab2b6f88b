"""Lower an objective along the surface on which the targets are met.

Each step runs along the tangent to that surface, within a trust region, and Newton's method then leads back
to the surface. So every point that is accepted meets the targets, even if the search is cut short, and the
objective alone decides between two. The curvature along the surface is learnt by symmetric rank-one updates,
which spares compiling the model's second derivatives.

Optimistix 0.1 has no constraints. `slsqp-jax` has, but SLSQP meets them only in the limit, and would be a
second search beside the one that copes with flat starts.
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

NUDGE = 0.01  # the length of the first step, in a fixed direction. It leaves a maximum or a symmetric start
FIRST_RADIUS = 0.1
FADING = 30  # the most by which one step may lessen a parameter's effect, lest it land on a plateau
FUTILE = 30  # steps in a row that gain nothing, after which the search ends


class Visit(NamedTuple):
    """The problem at one point. Gradients and moves are in units of each parameter."""

    point: Array
    values: Array
    objective: Array  # to first order, what it will be after the correction
    gradient: Array  # of the objective
    normals: Array  # the Jacobian of the targets' residual
    correction: Array  # Newton's step to the surface
    multipliers: Array  # Lagrange's, for the parameters that lie on no bound

    @property
    def slope(self) -> Array:
        """The gradient of the Lagrangian, with 0 where that is only the rounding error of its terms."""
        terms = jnp.vstack([self.gradient, -self.multipliers[:, None] * self.normals])
        rounding = 64 * jnp.finfo(terms.dtype).eps * abs(terms).sum(0)
        return jnp.where(abs(terms.sum(0)) <= rounding, 0, terms.sum(0))

    @property
    def effects(self) -> Array:
        """Each parameter's greatest effect on any target, relative to the others'."""
        greatest = natural_unit(abs(self.normals).max(1, keepdims=True))
        return (abs(self.normals) / greatest).max(0)

    @property
    def rounding(self) -> Array:
        """A generous bound on the objective's rounding error."""
        return jnp.finfo(self.point.dtype).eps ** 0.75 * (abs(self.objective) + abs(self.gradient).sum())


class Descent(NamedTuple):
    """The state of a descent, between two samples of the model."""

    point: Array  # the next to be tried
    base: Visit  # the last that was accepted
    unit: Array  # of length, for each parameter
    first_objective: Array  # at the first point that was accepted
    hessian: Array  # of the Lagrangian, along the surface
    radius: Array  # of the trust region
    step: Array  # along the tangent, from the base
    is_cut: Array  # whether a bound cut it short
    accepted: Array  # the number of points so far
    repairs: Array  # corrections of this step so far
    last_move: Array  # the length of the step or of its last correction
    futile: Array  # steps in a row that gained nothing
    converged: Array
    steps: Array
    done: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.step.dtype).eps)

    def move_to(self, point: Array) -> Array:
        """The move from the base to this point, in units."""
        return jnp.where(jnp.isinf(point), 0, point - self.base.point) / self.unit


def descend(problem: Problem, misfit: Misfit, start: Sample, steps: Array) -> Descent:
    """The finished descent from a sample that meets the targets, which took so many steps to find."""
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
    if jacobian is not None:  # a start so small that it has no effect says no more of its scale than 0 does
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
    """The pseudo-inverse of the normals in the free parameters. Targets that repeat each other count once."""
    free = jnp.nan_to_num(jnp.where(is_held, 0, normals), posinf=0, neginf=0)
    sizes = natural_unit(abs(free).max(1))
    rounding = float(jnp.finfo(free.dtype).eps) ** 0.75
    return jnp.linalg.pinv(free / sizes[:, None], rtol=rounding) / sizes


def _tangent(normals: Array, is_held: Array) -> Array:
    """The projection on the moves that keep to the targets and leave the held parameters alone."""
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

    # Corrections go on while they shrink. Once the targets are met, they must shrink fast to be worth a step.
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
    # Near a flat minimum the objective's rounding hides the gain, which the slopes still show.
    by_slopes = -product(base.slope + visit.slope, descent.move_to(visit.point)) / 2
    return jnp.where(abs(by_values) > base.rounding, by_values, by_slopes)


def _rank_one_update(descent: Descent, visit: Visit, is_usable: Array) -> Array:
    """What to add to the Hessian, for it to give the change in slope from the base to the visit."""
    move = descent.move_to(visit.point)
    surprise = visit.slope - descent.base.slope - product(descent.hessian, move)
    overlap = product(surprise, move)
    # If the two are nearly at right angles, the update would be huge, and mostly noise.
    is_telling = is_usable & (abs(overlap) > descent.eps**0.5 * length_of(surprise) * length_of(move))
    return jnp.where(is_telling & (descent.accepted > 0), jnp.outer(surprise, surprise / overlap), 0)


def _judge(descent: Descent, visit: Visit, is_on_surface: Array, box: Box) -> Descent:
    """The descent with the visit accepted or rejected, its curvature learnt, and the region resized."""
    base, step, eps = descent.base, descent.step, descent.eps
    gain = _gain(descent, visit)
    has_faded = (FADING * visit.effects < base.effects) & (base.effects > eps**0.5)
    is_usable = is_on_surface & ~has_faded.any()
    is_unjudged = descent.accepted < 2  # the start and the nudge need gain nothing
    is_accepted = is_on_surface & is_unjudged | is_usable & (gain > 0)

    forecast = -product(base.slope + product(descent.hessian, step) / 2, step)
    agreement = jnp.where(is_usable, gain / forecast, 0)
    keeps_size = (agreement > POOR) | is_accepted & (descent.is_cut | is_unjudged)
    radius = resized(descent.radius, length_of(step), agreement, keeps_size)

    first = jnp.where(descent.accepted == 0, visit.objective, descent.first_objective)
    is_futile = is_accepted & (gain <= eps * (abs(base.objective) + abs(first - base.objective)))

    new_base = either(is_accepted, visit, base)
    hessian = descent.hessian + _rank_one_update(descent, visit, is_usable)
    # As the surface turns, curvature that was learnt across it would swamp that of a flat direction along it.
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
    """The step within the region; the whole way to the quadratic model's least; and the tangent slope."""
    base, radius, eps = descent.base, descent.radius, descent.eps
    tangent = _tangent(base.normals, is_held)
    slope = product(tangent, base.slope)
    hessian = product(tangent, descent.hessian, tangent)

    # The other directions get a curvature of their own, so that none is taken for a flat one.
    size = natural_unit(jnp.maximum(abs(hessian).max(), abs(slope).max() / radius))
    across = np.eye(is_held.size, dtype=slope.dtype) - tangent
    curvatures, axes = jnp.linalg.eigh(hessian / size + across)
    slopes = product(slope, axes)
    # Along a flat axis, a slope that is only rounding would draw the whole step.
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

    # At a minimum either the quadratic model's is close by, or steps fail on a slope that is only noise.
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
