"""Run an optimiser to the targets: keep the best point, and start again when stuck."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wedgejax._arguments import is_traced
from wedgejax._calibration.misfit import Misfit, is_no_worse
from wedgejax._calibration.optimizers import update, widened
from wedgejax._calibration.trust_region import Factors, Linear, gauss_newton, matrices, natural_unit
from wedgejax._jax.marks import as_one_function
from wedgejax._jax.tracing import evaluate, trace
from wedgejax._jax.types import as_loop_state
from wedgejax._numerics.floats import either, once

# A search that is stuck short of its targets starts again, from four guesses at each of these distances.
DISTANCES = (1, 2, 4, 0.5, 3, 8, 0.25, 1.5, 6, 0.1, 12, 0.75, 16, 0.03, 24, 5)  # in the log of a parameter
GUESSES = 4 * len(DISTANCES)
ECHOES = 8  # a best fit is believed when this many guesses have led to the same loss
TINY = 64  # entries in a Jacobian

_Function = Callable[[Array], Array]  # of the parameters, flattened to one vector


class _Search(NamedTuple):
    init: Array
    point: Array  # the next to be tried
    state: Any  # the optimiser's
    best: Array
    best_values: Array
    is_leading: Array | bool  # whether the best point comes from the latest start
    restarts: Array
    echoes: Array
    steps: Array
    done: Array


def _start(init: Array, misfit: Misfit, state: Any) -> _Search:
    unknown, none = jnp.full_like(misfit.target, jnp.nan), jnp.zeros((), jnp.int32)
    return _Search(init, init, state, init, unknown, none == 0, none, none, none, none != 0)


def _record(search: _Search, misfit: Misfit, values: Array, max_steps: int) -> _Search:
    """Take note of the model's values at `search.point`. A later start must clearly beat an earlier one."""
    loss, best_loss = misfit.loss(values), misfit.loss(search.best_values)
    is_better = jnp.where(search.is_leading, is_no_worse(loss, best_loss), ~_is_about(best_loss, loss))
    is_met, on_target = misfit.is_met(values), misfit.is_met_in_both_tails(values)
    is_best = on_target | jnp.where(is_met == misfit.is_met(search.best_values), is_better, is_met)
    hopeless = jnp.isnan(misfit.target).any() | jnp.isnan(search.init).any()
    done = on_target | hopeless | (search.steps >= max_steps)
    search = either(is_best, search._replace(best=search.point, best_values=values, is_leading=True), search)
    return search._replace(done=done, steps=jnp.where(done, search.steps, search.steps + 1))


def _is_about(loss: Array, least: Array) -> Array:
    """Whether `loss` is at most `least`, to half the digits."""
    return loss <= least * (1 + float(jnp.finfo(loss.dtype).eps) ** 0.5)


def _guess(init: Array, index: Array) -> Array:
    """Points around `init`, in opposite pairs: by turns of the same signs, and of any."""
    directions = np.random.default_rng(0).normal(size=(GUESSES // 2, init.size))
    directions /= np.sqrt((directions**2).mean(1, keepdims=True))
    moves = np.outer(DISTANCES, [1, -1, 1, -1]).reshape(-1, 1) * directions.repeat(2, 0)
    is_own = np.arange(GUESSES, dtype=np.int32)[:, None] == index  # on explicit axes, a gather needs a layout
    move = jnp.where(is_own, moves.astype(init.dtype), 0).sum(0)
    keeps_sign = (index % 4 < 2) & (init != 0)
    return jnp.where(keeps_sign, init * jnp.exp(move), init + natural_unit(init) * jnp.sinh(move))


def _restart_if(
    stuck: Array,
    search: _Search,
    misfit: Misfit,
    first_state: Callable[[Array], Any],
    is_free: Array | bool = True,
) -> _Search:
    point = jnp.where(is_free, _guess(search.init, search.restarts), search.init)
    enough = misfit.is_met(search.best_values) | (search.restarts == GUESSES) | (search.echoes == ECHOES)
    fresh = search._replace(
        point=point, state=first_state(point), is_leading=False, restarts=search.restarts + 1, done=enough
    )
    return either(stuck & ~search.done, fresh, search)


@functools.partial(jax.jit, static_argnums=0)
def _default_step(
    is_tiny: bool, search: _Search, misfit: Misfit, values: Array, jacobian: Array, max_steps: int
) -> _Search:
    """For one tiny problem, compiling takes far longer than solving, and one function compiles soonest."""
    call = as_one_function if is_tiny else operator.call
    trial, stacked = call(_linearised, search, misfit, values, jacobian)
    factors: Any = jnp.linalg.svd(stacked, full_matrices=False)
    return call(_take_in, search, misfit, values, trial, factors, max_steps)


def _linearised(search: _Search, misfit: Misfit, values: Array, jacobian: Array) -> tuple[Linear, Array]:
    residual, slopes = jax.jvp(misfit.residual, (values,), (jnp.ones_like(values),))
    parts = residual, slopes[:, None] * jacobian.astype(slopes.dtype), misfit.penalty(values)
    trial = Linear(search.point, *(once(part.astype(search.point.dtype)) for part in parts))
    return trial, matrices(search.state, trial)


def _take_in(
    search: _Search, misfit: Misfit, values: Array, trial: Linear, factors: Factors, max_steps: int
) -> _Search:
    optimizer, point = gauss_newton(values.size), search.point
    updates, state = optimizer.update(None, search.state, point, trial=trial, factors=factors)
    search = _record(search, misfit, values, max_steps)
    is_echo = _is_about(state.base.loss, misfit.loss(search.best_values).astype(point.dtype))
    is_echo &= state.is_stuck & jnp.logical_not(search.is_leading) & (state.base.penalty == 0)
    search = search._replace(
        point=optax.apply_updates(point, updates),
        state=state,
        echoes=search.echoes + is_echo.astype(jnp.int32),
    )
    return _restart_if(state.is_stuck, search, misfit, optimizer.init)


def linearise(function: _Function, point: Array, outputs: int) -> tuple[Array, Array]:
    """The value and the Jacobian. Reverse mode pays only for many parameters and fewer outputs."""
    if point.size > max(outputs, 16):
        return jax.jacrev(lambda point: (function(point),) * 2, has_aux=True)(point)[::-1]
    # `jacfwd` would compile a dozen small programs of its own when it is not under `jit`.
    along = jax.vmap(lambda direction: jax.jvp(function, [point], [direction]), out_axes=(None, 1))
    return along(np.eye(point.size, dtype=point.dtype))


@jax.jit
def _default_start(init: Array, misfit: Misfit) -> _Search:
    return _start(init, misfit, gauss_newton(misfit.target.size).init(init))


def _until_done(advance: Callable[[_Search], _Search], search: _Search) -> _Search:
    return lax.while_loop(lambda search: ~search.done, advance, as_loop_state(search))


def search_by_default(model: _Function, init: Array, misfit: Misfit, max_steps: int, eager: bool) -> _Search:
    def advance(search: _Search) -> _Search:
        values, jacobian = linearise(model, search.point, misfit.target.size)
        is_tiny = not is_traced(jacobian) and jacobian.size <= TINY and len(jacobian.devices()) == 1
        return _default_step(is_tiny, search, misfit, values, jacobian, max_steps)

    search = _default_start(init, misfit)
    if not eager:
        return _until_done(advance, search)
    while not jax.device_get(search.done):  # a `while_loop` would compile the model again on every call
        search = advance(search)
    return search


@jax.numpy_dtype_promotion("standard")  # optax mixes its integer counters with floats
def search_with(
    optimizer: Any, is_free: Array, model: _Function, params: Any, misfit: Misfit, max_steps: int
) -> _Search:
    """The optimiser sees the parameters in their own structure, which its masks and labels may refer to."""
    dtype, params = ravel_pytree(params)[0].dtype, widened(params)
    init, unravel = ravel_pytree(params)

    def loss(params: Any) -> tuple[Array, Array]:
        values = model(ravel_pytree(params)[0].astype(dtype))
        return misfit.loss(values).astype(init.dtype), values

    def advance(search: _Search) -> _Search:
        params = unravel(search.point)
        (value, values), grad = jax.value_and_grad(loss, has_aux=True)(params)
        grad = jax.tree.map(jnp.nan_to_num, grad)
        updates, state = update(optimizer, search.state, params, value, grad, lambda params: loss(params)[0])
        point = ravel_pytree(optax.apply_updates(params, updates))[0]
        # An optimiser without a line search may step to where there is no gradient to lead it back.
        is_flat = ~jnp.where(is_free, ravel_pytree(grad)[0], 0).any() & (misfit.penalty(values) > 0)
        strayed = misfit.lost(values) > misfit.lost(search.best_values)
        strayed |= is_flat & (misfit.penalty(values) > misfit.penalty(search.best_values))
        point = jnp.where(strayed, (search.point + search.best) / 2, point)
        search = _record(search, misfit, values, max_steps)._replace(point=point, state=state)
        return _restart_if(
            is_flat & ~strayed, search, misfit, lambda point: optimizer.init(unravel(point)), is_free
        )

    start = jax.jit(_start)(init, misfit, optimizer.init(params))
    jaxpr, constants, end = trace(
        functools.partial(_until_done, advance), start, owner=None
    )  # it is never differentiated
    end = jax.tree.unflatten(jax.tree.structure(end), evaluate(jaxpr, constants, *jax.tree.leaves(start)))
    return end._replace(best=end.best.astype(dtype))
