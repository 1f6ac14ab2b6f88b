"""`calibrate` itself: its arguments and its result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from wedgejax._arguments import as_real, holds_anywhere, promote, require, rounded, warn
from wedgejax._calibration import minimum
from wedgejax._calibration.implicit import as_solution
from wedgejax._calibration.misfit import Misfit
from wedgejax._calibration.problem import Model, Problem, solve
from wedgejax._calibration.search import search
from wedgejax._calibration.trees import flatten, leaves_like
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded


class Calibration(NamedTuple):
    """The result of `calibrate`."""

    params: Any
    """The best parameters found, in the structure of `init`."""
    converged: Array
    """Shape `()`: whether every target is met within the tolerance and, with `minimize`, at a minimum."""
    error: Array
    """Shape `()`: the largest relative error of any probability against its target."""
    steps: Array
    """Shape `()`: the number of optimiser steps taken."""


def _flat_target(target: Any, model: Model, log: bool) -> Array:
    """The target, checked, and flattened like the model's output."""

    def checked(part: Any) -> Any:
        if log:
            return require("target", part, "at most 0 with log=True", lambda x: x > 0)
        return rounded("target", promote({"target": part})[0]["target"], model.dtype)

    whose = "the model's output"
    shapes = [x.shape for x in jax.tree.leaves(model.shapes)]
    parts = [*map(checked, leaves_like("target", target, model.shapes, whose))]
    return flatten("target", parts, shapes, whose, model.dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _default_tolerance(target: Array, log: bool, dtype: np.dtype) -> Array:
    """The relative tolerance of each target: eps^(2/3), or the rounding error of log p if that is larger."""
    eps = float(max(jnp.finfo(dtype).eps, jnp.finfo(target.dtype).eps))
    depth = -(target if log else jnp.log(target))
    return jnp.maximum(eps ** (2 / 3), 8 * eps * jnp.where(depth < jnp.inf, depth, 0))


def _checked_tolerance(tolerance: Any) -> Array:
    value = require("tolerance", as_real("tolerance", tolerance), "at least 0", lambda x: ~(x >= 0))
    if value.ndim:
        raise ValueError(f"tolerance must be one number, not an array of shape {value.shape}")
    return jnp.asarray(value)


def _misfit(target: Array, tolerance: Any, log: bool, dtype: np.dtype) -> Misfit:
    if tolerance is None:
        return Misfit(target, _default_tolerance(target, log, dtype), log)
    return Misfit(target, _checked_tolerance(tolerance).astype(target.dtype), log)


@hurried_jit
def _verdict(misfit: Misfit, point: Array, values: Array, is_least: Any) -> tuple[Array, Array, Array, Array]:
    """The parameters, whether they converged, their error, and which targets of exactly 0 or 1 are missed."""
    misses = jnp.where(jnp.isnan(point).any(), jnp.nan, misfit.misses(values))
    error = misses.max()
    converged = (misses <= misfit.tolerance).all() & is_least
    is_certain = (misfit.target == 0) | (misfit.target == (-jnp.inf if misfit.log else 1))
    is_missed = is_certain & (misses > misfit.tolerance)
    return jnp.where(jnp.isnan(error), jnp.nan, point), converged, error, is_missed


def _calibrate(
    target: Any, log: bool, tolerance: Any, problem: Problem, unflatten: Callable[[Array], Any]
) -> Calibration:
    if problem.objective is not None and problem.objective.size != 1:
        raise TypeError(f"minimize must return one number, not {problem.objective.shapes}")
    target = _flat_target(target, problem.model, log)
    misfit = _misfit(target, tolerance, log, problem.point.dtype)
    # `jnp.isnan` would compile a program even for a NumPy array, so the test for NaN is `!=`.
    problem = problem.spoilt_if((target != target).any())

    fixed_problem = problem.without_derivatives()
    fixed_misfit = lax.stop_gradient(misfit)
    is_least: Any
    if problem.objective is None:
        (point, values, _), steps = search(fixed_problem, fixed_misfit)
        multipliers, is_least = None, np.True_
    else:
        least, steps = minimum.minimize(fixed_problem, fixed_misfit)
        point, values, multipliers, _, is_least = least

    point, converged, error, is_missed = _verdict(fixed_misfit, point, values, is_least)
    if target.size > point.size and holds_anywhere(is_missed):
        warn(
            "target holds a probability of exactly 0 or 1 that the model did not reach. Errors are measured"
            " in log odds, so that target outweighs all the others. Move it inside (0, 1) or, for noisy"
            " data, use wedgejax.fit."
        )
    params = unflatten(as_solution(problem, misfit, point, multipliers))
    return Calibration(params, converged, error, steps)


@shielded
def calibrate(
    model: Callable[[Any], Any],
    init: Any,
    target: Any,
    *,
    log: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float | None = None,
    max_steps: int = 500,
    minimize: Callable[[Any], Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
) -> Calibration:
    r"""Find parameters for which `model` returns `target`.

    It minimises the squared differences of $\operatorname{asinh}(\operatorname{logit} p)$, which treats both
    tails alike, and starts again from other points if it gets stuck. It works under `jit` and `vmap`.
    Derivatives of `params`, in the target and in whatever `model` closes over, come from the implicit
    function theorem. With more targets than parameters they are those of the best fit. Otherwise they hold
    only if the targets are met, and give the smallest change in `params` that keeps the targets met.

    Args:
        model: Maps parameters to one probability, or to an array or a pytree of them.
        init: The starting parameters, as any pytree. Their sizes set the scale of the first steps.
            Functions among its leaves, as in an Equinox module, stay as they are.
        target: The probabilities to reach, shaped like the model's output.
        log: Whether the model and the target are log probabilities.
        optimizer: An optax optimiser. A parameter that it freezes never moves, and has no derivative. The
            default takes Gauss–Newton steps in a trust region, with a dense Jacobian: use `vmap` for many
            problems.
        tolerance: The relative error to allow. By default 3.7e-11 in float64 and 2.4e-5 in float32, or
            $8\varepsilon\,|\log p|$ where the rounding error of $\log p$ makes that larger.
        max_steps: The most steps to take.
        minimize: Maps parameters to one number, the objective. The result is then its local minimum among the
            parameters that meet the targets, and has that minimum's derivatives.
        bounds: `(low, high)`, each a number or a pytree like `init`. The model is never called outside them.

    Returns:
        The named tuple `(params, converged, error, steps)`. Targets that cannot be met give the best fit
        found, with `converged` False. For noisy data, use `fit`.

    Examples:
        >>> fit = wedgejax.calibrate(lambda c: wedgejax.survival(2 * c, c, 2 * c, c, 1.0), 1.0, 0.95)
        >>> print(f"{fit.params:.3f} {fit.converged}")
        0.948 True
    """
    method = functools.partial(_calibrate, target, bool(log), tolerance)
    return solve(method, (target, tolerance), model, init, minimize, bounds, optimizer, max_steps)
