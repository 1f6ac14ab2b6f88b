"""`calibrate` itself: its arguments and its result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wedgejax._arguments import as_real, check_count, is_traced, promote, require, rounded
from wedgejax._calibration.implicit import as_solution
from wedgejax._calibration.misfit import Misfit
from wedgejax._calibration.optimizers import movable
from wedgejax._calibration.reverse import by_reverse
from wedgejax._calibration.search import search_by_default, search_with
from wedgejax._jax.settings import on_their_mesh, shielded
from wedgejax._jax.tracing import evaluate, is_reverse_only, trace
from wedgejax._jax.types import has_typed_layout, unsplit, varying_alike


class Calibration(NamedTuple):
    """The result of `calibrate`."""

    params: Any
    """The best parameters found, in the structure of `init`."""
    converged: Array
    """Whether every target is met within the tolerance."""
    error: Array
    """The largest relative miss of a target probability."""
    steps: Array
    """The number of optimiser steps taken."""


def _hoist(
    model: Callable[[Any], Any], point: Array, unravel: Callable[[Array], Any]
) -> tuple[Callable[..., Array], list[Any], Any]:
    """The model as a function of a vector and of all that it closes over; those values; its output's shapes.

    `jax.closure_convert` would leave traced integers behind, such as a code for the side.
    """
    jaxpr, constants, output = trace(lambda point: model(unravel(point)), point, owner=model)
    leaves = jax.tree.leaves(output)
    if not sum(x.size for x in leaves) or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves):
        raise TypeError(f"model must return at least one probability, and only real floats, not {output}")
    dtype = np.result_type(np.float32, *(x.dtype for x in leaves))

    def flat(point: Array, *constants: Array) -> Array:
        results = evaluate(jaxpr, [*constants], point)
        return jnp.concatenate([unsplit(jnp.asarray(x, dtype)).ravel() for x in results])

    function = functools.partial(by_reverse, flat) if is_reverse_only(jaxpr) else flat
    return lambda point, constants: function(point, *constants), constants, output


def _set_functions_aside(init: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The numbers in `init`, with None for each function among its leaves, and a way to put those back."""
    leaves, structure = jax.tree.flatten(init)
    numbers = [None if callable(x) else jnp.asarray(promote({"init": x})[0]["init"]) for x in leaves]

    def complete(params: Any) -> Any:
        values = iter(jax.tree.leaves(params))
        return jax.tree.unflatten(structure, [x if callable(x) else next(values) for x in leaves])

    return jax.tree.unflatten(structure, numbers), complete


def _flat_target(target: Any, output: Any, log: bool) -> Array:
    """The target, checked, and flattened like the model's output."""
    structure: Any = jax.tree.structure(output)
    outputs = jax.tree.leaves(output)
    try:
        # Any sequence or array will do for a model that returns a plain list or tuple.
        parts = structure.flatten_up_to(type(output)(target) if type(output) in (list, tuple) else target)
    except (TypeError, ValueError):
        raise ValueError(f"target must have the structure of the model's output, {structure}") from None
    flat, dtype = [], np.result_type(np.float32, *(x.dtype for x in outputs))
    for part, like in zip(parts, outputs, strict=True):
        part = as_real("target", part)
        if log:
            part = require("target", part, "at most 0 with log=True", lambda x: x > 0)
        else:
            part = rounded("target", promote({"target": part})[0]["target"], dtype)
        try:
            shape = np.broadcast_shapes(part.shape, like.shape)
            flat.append(jnp.broadcast_to(unsplit(part), shape).reshape(like.size))
        except (TypeError, ValueError):
            raise ValueError(f"target has shape {part.shape}, but the model returns {like.shape}") from None
    return jnp.concatenate([part.astype(dtype) for part in flat])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _default_tolerance(target: Array, log: bool, dtype: np.dtype) -> Array:
    """Two thirds of the digits; but p is known no better than log p, which rounds in a far tail."""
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


def _search(
    optimizer: Any,
    unravel: Callable[[Array], Any],
    max_steps: int,
    model: Callable[..., Array],
    is_free: Any,
    point: Array,
    misfit: Misfit,
    constants: list[Any],
) -> tuple[Array, ...]:
    """The best point, and the other fields of a `Calibration`."""
    values = functools.partial(model, constants=constants)
    if optimizer is None:
        eager = not any(map(is_traced, jax.tree.leaves((point, misfit, constants))))
        search = search_by_default(values, point, misfit, max_steps, eager)
    else:
        search = search_with(optimizer, is_free, values, unravel(point), misfit, max_steps)
    return *_verdict(misfit, search.best, search.best_values), search.steps


@jax.jit
def _verdict(misfit: Misfit, best: Array, values: Array) -> tuple[Array, Array, Array]:
    error = misfit.misses(values).max()
    return jnp.where(jnp.isnan(error), jnp.nan, best), misfit.is_met(values), error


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
) -> Calibration:
    r"""Find parameters for which `model` returns `target`.

    It minimises the squared differences of $\operatorname{asinh}(\operatorname{logit} p)$, which treats both
    tails alike, and starts again from other points if it gets stuck. It works under `jit` and `vmap`.
    Derivatives of `params`, in the target and in whatever `model` closes over, come from the implicit
    function theorem. With more targets than parameters they are those of the best fit. Otherwise they hold
    only if the targets are met, and are the least change that keeps to them.

    Args:
        model: Maps parameters to one probability, or to an array or a pytree of them.
        init: The first parameters, as any pytree. Their sizes set the scale of the first steps.
            Functions among its leaves, as in an Equinox module, stay as they are.
        target: The probabilities to reach, shaped like the model's output.
        log: Whether the model and the target are log probabilities.
        optimizer: An optax optimiser. What it freezes never moves, and has no derivative. The default takes
            Gauss–Newton steps in a trust region, with a dense Jacobian: use `vmap` for many problems.
        tolerance: The relative miss to allow. By default 3.7e-11 in float64 and 2.4e-5 in float32, or
            $8\varepsilon\,|\log p|$ where the rounding error of $\log p$ makes that larger.
        max_steps: The most steps to take.

    Returns:
        The named tuple `(params, converged, error, steps)`. Targets that cannot be met give the best fit
        found, with `converged` False.

    Examples:
        >>> fit = wedgejax.calibrate(lambda c: wedgejax.survival(2 * c, c, 2 * c, c, 1.0), 1.0, 0.95)
        >>> print(f"{fit.params:.3f} {fit.converged}")
        0.948 True
    """
    if not callable(model):
        raise TypeError(f"model must be a function of the parameters, not {type(model).__name__}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}")
    max_steps = min(check_count("max_steps", max_steps, 0), np.iinfo(np.int32).max)
    init, complete = _set_functions_aside(init)
    point, unravel = ravel_pytree(jax.tree.map(unsplit, init))
    if not point.size:
        raise ValueError("init must hold at least one parameter")
    is_free = None if optimizer is None else movable(optimizer, init)
    hoist = functools.partial(_hoist, model, unravel=lambda point: complete(unravel(point)))
    traced = hoist(point)

    def solve() -> tuple[Array, ...]:
        # A trace holds only for the layout that it was made for.
        is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
        start = jax.reshard(point, jax.P()) if is_explicit else point
        misfit = _misfit(_flat_target(target, traced[2], log), tolerance, bool(log), point.dtype)
        start, *_ = varying_alike([start, *jax.tree.leaves(misfit), *traced[1]])
        hoisted, constants, _ = hoist(start) if has_typed_layout(start) else traced
        search: Any = functools.partial(_search, optimizer, unravel, max_steps, hoisted)
        search = jax.jit(search) if any(map(has_typed_layout, constants)) else search
        best, *others = search(*lax.stop_gradient((is_free, start, misfit, constants)))

        def residual(point: Array, inputs: tuple[Misfit, Any]) -> Array:
            return inputs[0].residual(hoisted(point, inputs[1]))

        return as_solution(residual, best, (misfit, constants), is_free), *others

    best, *others = on_their_mesh([point, *traced[1], *jax.tree.leaves(target)], solve)
    return Calibration(complete(unravel(best)), *others)
