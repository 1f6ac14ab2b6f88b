"""`fit` itself: its arguments and its result."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from wedgejax._arguments import first_where, is_hidden, require
from wedgejax._calibration.box import Box
from wedgejax._calibration.covariance import inverse_of_square
from wedgejax._calibration.implicit import as_sample, as_solution
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.plateau import checked_status
from wedgejax._calibration.problem import Model, Problem, solve
from wedgejax._calibration.regression import regress
from wedgejax._calibration.search import search
from wedgejax._calibration.squares import Squares, outlook
from wedgejax._calibration.status import MESSAGES, Status
from wedgejax._calibration.steps import natural_unit
from wedgejax._calibration.trees import flatten, leaves_like
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import is_traced

_OUTPUT = "the model's output"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. It is a pytree, but not a tuple, so it cannot be unpacked."""

    params: Any
    """The best parameters found, in the structure of `init`."""
    standard_errors: Any
    """The square roots of the covariance's diagonal, in the structure of `init`."""
    converged: Array
    """Shape `()`: whether `params` is a local optimum, however large the residuals."""
    covariance: Array
    """Shape `(parameters, parameters)`: the covariance of the flattened parameters.

    A parameter that the data cannot determine has a variance of inf.
    """
    residuals: Any
    """The model's values minus the observations, in the structure of `observed`."""
    steps: Array
    """Shape `()`: the number of optimiser steps taken."""
    status: Any = None
    """Shape `()`: why the search ended, as an integer that is 0 if it converged. See also `message`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. If it comes from a release that had no `status`, infer that from `converged`."""
        vars(self).update({"status": _implied_status(state["converged"])} | state)

    @property
    def message(self) -> Any:
        """Why the search ended, as a sentence; for a batch, an array of them."""
        if is_traced(self.status) or is_traced(self.converged):
            return "The search is being traced. Read the message outside jit, vmap and grad."
        status = _implied_status(self.converged) if self.status is None else self.status
        messages = np.array([MESSAGES[code] for code in sorted(MESSAGES)])[jax.device_get(status)]
        return messages if messages.ndim else str(messages)


def _implied_status(converged: Any) -> np.ndarray:
    """The status of a result that records only whether it converged."""
    return np.where(converged, Status.CONVERGED, Status.UNKNOWN).astype(np.int32)


@shielded
def fit(
    model: Callable[[Any], Any],
    init: Any,
    observed: Any,
    *,
    noise: Any = None,
    bounds: tuple[Any, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
) -> Fit:
    r"""Fit a model to noisy data by least squares, with standard errors.

    It minimises $\sum ((\text{model} - \text{observed}) / \text{noise})^2$, and works under `jit` and `vmap`.
    Derivatives of the result, in the data and in whatever `model` closes over, come from the conditions for
    an optimum. A parameter that lies on a bound stays on it.

    Args:
        model: Maps parameters to real numbers: one, or an array or a pytree of them.
        init: The starting parameters, as for `calibrate`.
        observed: The data, shaped like the model's output, or with extra leading axes for repeated
            measurements.
        noise: The observations' standard deviations, which broadcast. A noise of inf leaves its observation
            out, even if that is NaN. By default all have equal weight, and their variance is estimated from
            the residuals.
        bounds: `(low, high)`, each a number or a pytree like `init`. The model is never called outside them.
        optimizer: An optax optimiser, as for `calibrate`.
        max_steps: The most steps to take.

    Returns:
        A `Fit`. The covariance is that of the model linearised at `params`, and takes no account of bounds.

    Examples:
        A volatility from three no-touch probabilities, each good to about 0.01:

        >>> model = lambda sigma: wedgejax.survival(0, 0.2, 0, 0.2, jnp.array([0.25, 0.5, 1]), sigma=sigma)
        >>> result = wedgejax.fit(model, 0.1, [0.90, 0.69, 0.38], noise=0.01)
        >>> print(f"{result.params:.4f} ± {result.standard_errors:.4f} {result.converged}")
        0.1990 ± 0.0015 True
    """
    method = functools.partial(_fit, observed, noise)
    return solve(method, (observed, noise), model, init, None, bounds, optimizer, max_steps)


def _fit(observed: Any, noise: Any, problem: Problem, unflatten: Callable[[Array], Any]) -> Fit:
    parts = leaves_like("observed", observed, problem.model.shapes, _OUTPUT)
    model = _repeated(problem.model, parts)
    goal, is_wrong = _squares(model, parts, noise)
    problem = dataclasses.replace(problem, model=model).spoilt_if(is_wrong)

    fixed_problem, fixed_goal = problem.without_derivatives(), lax.stop_gradient(goal)
    if problem.optimizer is None:
        best, steps, status = regress(fixed_problem, fixed_goal)
    else:
        best, steps = search(fixed_problem, fixed_goal)
        box = fixed_problem.box_at(best.point)
        status = _status(fixed_goal, best, box, fixed_problem.point, steps >= problem.max_steps)
    status = checked_status(fixed_problem, fixed_goal, best, status)
    point = as_solution(problem, goal, best.point)
    sample, box = as_sample(model, best, point), problem.box_at(best.point)
    point, errors, matrix, misses, status, converged = _summary(
        noise is None, goal, sample, box, problem.point, status
    )
    residuals = _like_observed(observed, model.shapes, misses)
    return Fit(unflatten(point), unflatten(errors), converged, matrix, residuals, steps, status)


@hurried_jit
def _status(goal: Squares, sample: Sample, box: Box, init: Array, is_out_of_steps: Array) -> Array:
    """The status of a search by the user's optimiser, which ended with this sample."""
    status = outlook(goal.reduced(sample), box, init).status
    return jnp.where(is_out_of_steps & (status <= Status.STALLED), Status.OUT_OF_STEPS, status)


def _repeated(model: Model, observed: list[Any]) -> Model:
    """The model, with each output broadcast to the shape of its observations, which may repeat it."""
    outputs, structure = jax.tree.flatten(model.shapes)
    places = []
    shapes = []
    start = 0
    for output, part in zip(outputs, observed, strict=True):
        own = start + np.arange(output.size).reshape(output.shape)
        try:
            places.append(np.broadcast_to(own, part.shape if part.size >= own.size else own.shape))
        except ValueError:
            if part.size != own.size or np.squeeze(own).shape != tuple(n for n in part.shape if n != 1):
                raise ValueError(
                    f"observed has shape {part.shape}, but {_OUTPUT} has {own.shape}. Give it the same shape,"
                    " with any repeated measurements along extra leading axes"
                ) from None
            places.append(own.reshape(part.shape))
        shapes.append(jax.ShapeDtypeStruct(places[-1].shape, output.dtype))
        start += output.size
    index = np.concatenate([x.ravel() for x in places])
    function = model.function if len(index) == start else functools.partial(_taken, model.function, index)
    return Model(function, model.constants, jax.tree.unflatten(structure, shapes))


def _taken(function: Callable[..., Array], index: np.ndarray, *arguments: Array) -> Array:
    return function(*arguments)[index]


def _squares(model: Model, observed: list[Any], noise: Any) -> tuple[Squares, Any]:
    """The goal for these data, and whether they are invalid. Invalid data raise an error unless traced."""
    shapes = [x.shape for x in jax.tree.leaves(model.shapes)]
    values = flatten("observed", observed, shapes, _OUTPUT, model.dtype)
    parts = leaves_like("noise", 1.0 if noise is None else noise, model.shapes, "observed")
    given = flatten("noise", parts, shapes, "observed", model.dtype)
    deviations: Any = require("noise", given, "positive", lambda x: ~(x > 0))

    def is_missing(value: Any, deviation: Any) -> Any:
        return ~(abs(value) < np.inf) & (deviation != np.inf)

    can_be_read = not (is_hidden(values) or is_hidden(deviations))
    if can_be_read and (wrong := first_where(is_missing, values, deviations)):
        raise ValueError(f"observed must be finite, not {wrong[0]}; to leave one out, give it a noise of inf")
    return Squares(values, deviations), (is_missing(values, deviations) | ~(deviations > 0)).any()


@functools.partial(hurried_jit, static_argnums=0)
def _summary(
    estimates_noise: bool, goal: Squares, sample: Sample, box: Box, init: Array, status: Array
) -> tuple[Array, ...]:
    """The parameters, standard errors, covariance, residuals and status, and whether the fit converged."""
    dtype = sample.point.dtype
    jacobian = goal.over_noise(sample.jacobian.astype(sample.values.dtype).T).T.astype(dtype)
    matrix, sizes, infinite, rank = inverse_of_square(
        jacobian, (box.low < box.high) & ~jnp.isinf(sample.point)
    )
    units = 1 / sizes
    if estimates_noise:
        spare = (goal.is_counted.sum() - rank).astype(dtype)  # degrees of freedom
        infinite = jnp.where((spare > 0) | (infinite != 0), infinite, jnp.sign(matrix))
        residual = goal.residual(sample.values).astype(dtype)
        largest = natural_unit(abs(lax.stop_gradient(residual)).max())
        matrix *= ((residual / largest) ** 2).sum() / jnp.maximum(spare, 1)
        units = largest / sizes

    # Scale by the units only after the square root: in float32 a variance can overflow or underflow although
    # its standard error does not.
    variances = jnp.diag(matrix)
    errors = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0) * units
    matrix = matrix * units[:, None] * units
    matrix = jnp.triu(matrix) + jnp.triu(matrix, 1).T
    infinite = lax.stop_gradient(jnp.where(infinite == 0, 0, infinite * jnp.inf))
    results = sample.point, errors + jnp.diag(infinite), matrix + infinite, sample.values - goal.observed
    status = jnp.where(jnp.isnan(init).any(), Status.BAD_INPUT, status)
    is_lost = status >= Status.VALUE_NOT_FINITE
    return *(jnp.where(is_lost, jnp.nan, x) for x in results), status, status == Status.CONVERGED


def _like_observed(observed: Any, shapes: Any, vector: Array) -> Any:
    """The vector in the structure of the model's output, or of the observations where that differs."""
    outputs, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([math.prod(x.shape) for x in outputs])
    parts = [part.reshape(x.shape) for part, x in zip(jnp.split(vector, ends[:-1]), outputs, strict=True)]
    tree = jax.tree.unflatten(structure, parts)
    if type(tree) in (list, tuple) and type(observed) in (list, tuple):
        return type(observed)(tree)
    return jnp.asarray(tree) if type(tree) in (list, tuple) and np.ndim(observed) else tree
