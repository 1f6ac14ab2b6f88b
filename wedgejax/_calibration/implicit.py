"""Derivatives of a solution, from the implicit function theorem and not from the steps that found it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import is_hidden
from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Goal
from wedgejax._calibration.jacobians import Sample, linearise, with_forward_mode
from wedgejax._calibration.problem import Model, Problem
from wedgejax._calibration.steps import natural_unit, product, whiten
from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import Partial, jvp, with_rule
from wedgejax._jax.types import any_traced

_Function = Callable[[Array], Array]
# A function that is 0 at a solution. It takes the model, the goal, a mask of the free parameters, the point
# and the Lagrange multipliers.
_Conditions = Callable[[_Function, Goal, Array, Array, Array], Array]


def as_solution(problem: Problem, goal: Goal, point: Array, multipliers: Array | None = None) -> Array:
    """`point`, which is known to solve the problem, with derivatives by the implicit function theorem.

    A parameter on a bound stays on it, and one that the optimiser froze stays where it is.
    """
    model = problem.model_and_objective
    if not any_traced((goal, problem.box, model.constants)):
        return point
    box = problem.box_at(point)
    frozen = 0 if is_hidden(problem.is_frozen) else np.sum(jax.device_get(problem.is_frozen))
    free = point.size - frozen
    conditions: _Conditions
    if multipliers is not None:
        conditions = _least_objective
    elif goal.needs_jacobian or model.size > free:
        conditions = _least_squares
    else:
        conditions = _targets_met
    is_determined = conditions is not _targets_met or model.size >= free

    unknowns = point if multipliers is None else jnp.concatenate([point, multipliers])
    leaves, structure = jax.tree.flatten((goal, box, model.constants))
    rule = Partial(_implicit_rule, conditions, model.function, structure, bool(is_determined))
    solution = with_rule(rule, unknowns, *map(jnp.asarray, leaves))[: point.size]
    return box.pin(point, solution)


def _targets_met(model: _Function, goal: Goal, _: Array, point: Array, __: Array) -> Array:
    return goal.residual(model(point))


def _free_gradient(function: _Function, is_free: Array, point: Array) -> Array:
    """The gradient of a scalar function, with 0 for each parameter that is not free."""
    (gradient,) = linearise(lambda x: function(x)[None], point, 1).jacobian
    return jnp.where(is_free, gradient, 0)


def _least_squares(model: _Function, goal: Goal, is_free: Array, point: Array, _: Array) -> Array:
    """The gradient of the sum of squared residuals, in the free parameters."""
    return _free_gradient(lambda x: (goal.residual(model(x)) ** 2).sum(), is_free, point)


def _least_objective(model: _Function, goal: Any, is_free: Array, point: Array, multipliers: Array) -> Array:
    """The Lagrangian's gradient in the point and the multipliers. The model's last value is the objective."""

    def lagrangian(unknowns: Array) -> Array:
        values = model(unknowns[: point.size])
        residual = goal.residual(values[:-1].astype(goal.target.dtype)).astype(point.dtype)
        return values[-1].astype(point.dtype) - (unknowns[point.size :] * residual).sum()

    is_free = jnp.concatenate([is_free, jnp.ones_like(multipliers, bool)])
    return _free_gradient(lagrangian, is_free, jnp.concatenate([point, multipliers]))


def _implicit_rule(
    conditions: _Conditions,
    function: Callable[..., Array],
    structure: Any,
    is_determined: bool,
    unknowns: Array,
    inputs: Sequence[Array],
    tangents: Tangents,
) -> Array:
    """The tangent of the unknowns that keeps the conditions at 0; of least norm, if it is not unique."""
    box: Box
    goal, box, constants = jax.tree.unflatten(structure, inputs)
    point = unknowns[: box.low.size]
    is_free = ~box.touches(point)
    function = with_forward_mode(function, point, *constants)

    def vanishing(unknowns: Array, *inputs: Array) -> Array:
        goal, box, constants = jax.tree.unflatten(structure, inputs)
        own, multipliers = jnp.split(unknowns, [point.size])
        own = box.pin(point, own)
        values = conditions(lambda x: function(x, *constants), goal, is_free, own, multipliers)
        return values.astype(point.dtype)

    values, shift = jvp(vanishing, [unknowns, *inputs], [None, *tangents])

    def at_fixed_inputs(unknowns: Array) -> Array:
        return vanishing(unknowns, *inputs)

    def residual(own: Array) -> Array:
        return goal.residual(function(box.pin(point, own), *constants)).astype(point.dtype)

    if conditions is _least_squares:
        jacobian = linearise(residual, point, jax.eval_shape(residual, point).size).jacobian
        return -_solve_whitened(at_fixed_inputs, point, shift, jacobian)
    return -_solve(linearise(at_fixed_inputs, unknowns, values.size).jacobian, shift, is_determined)


def _solve(matrix: Array, shift: Array, is_determined: bool) -> Array:
    """The x of least norm for which matrix·x = shift."""
    # Equilibrate the matrix, or the pseudo-inverse would drop a row or column that is merely small. An
    # underdetermined system gets one scale for all its columns, since separate scales would change which
    # solution has the least norm.
    unit = 1 / natural_unit(abs(lax.stop_gradient(matrix)).max(0 if is_determined else None))
    size = natural_unit(abs(lax.stop_gradient(matrix * unit)).max(1))
    return unit * _pseudo_solve(matrix * unit / size[:, None], shift / size)


def _solve_whitened(gradient: _Function, point: Array, shift: Array, jacobian: Array) -> Array:
    """The x for which H·x = shift, where H is the Hessian of a sum of squares with this gradient.

    H is about 2·JᵀJ for the residuals' Jacobian J, so forming it would square J's condition number. In
    float32 even a line through calendar years would then be wrong. So H is formed in a basis that whitens J.
    """
    sizes, directions, _ = whiten(jacobian)
    basis = directions / sizes[:, None]
    along_basis = linearise(lambda x: gradient(point + product(basis, x)), jnp.zeros_like(point), point.size)
    hessian = product(basis.T, along_basis.jacobian)
    # Where J is almost singular, the model's curvature can make a diagonal entry huge. Small entries are not
    # scaled up, as they are rounding error in a direction that the data do not determine.
    unit = lax.rsqrt(jnp.maximum(abs(jnp.diag(lax.stop_gradient(hessian))), 1))
    solution = _pseudo_solve(hessian * unit * unit[:, None], unit * product(shift, basis))
    return product(basis, unit * solution)


def _pseudo_solve(matrix: Array, vector: Array) -> Array:
    return (jnp.linalg.pinv(matrix, rtol=4 * jnp.finfo(matrix.dtype).eps) * vector).sum(1)


def as_sample(model: Model, known: Sample, point: Array) -> Sample:
    """The `known` sample at `point`, made differentiable in that point and in the model's constants."""
    if not any_traced((point, model.constants)):
        return known
    both = jnp.column_stack([known.values, known.jacobian])
    both = with_rule(Partial(_sample_rule, model.function), both, point, *map(jnp.asarray, model.constants))
    return Sample(point, both[:, 0], both[:, 1:])


def _sample_rule(
    function: Callable[..., Array], both: Array, inputs: Sequence[Array], tangents: Tangents
) -> Array:
    """The tangent of a model's values and Jacobian, side by side, from those of its point and constants."""
    function = with_forward_mode(function, *inputs)

    def sample(point: Array, *constants: Array) -> Array:
        _, values, jacobian = linearise(lambda x: function(x, *constants), point, len(both))
        return jnp.column_stack([values, jacobian.astype(values.dtype)])

    return jvp(sample, inputs, tangents)[1]
