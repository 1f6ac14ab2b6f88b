"""Run an optimiser towards a goal, from one start after another."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wedgejax._calibration import trust_region
from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Goal, Linear, is_no_worse, loss_of
from wedgejax._calibration.jacobians import Sample, linearise
from wedgejax._calibration.misfit import Misfit
from wedgejax._calibration.optimizers import update, widened
from wedgejax._calibration.problem import Problem, iterate
from wedgejax._calibration.restarts import GUESSES, Best, guess
from wedgejax._calibration.steps import column_lengths, length_of
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.tracing import repeatable
from wedgejax._jax.types import as_loop_state
from wedgejax._numerics.floats import either

STALL = 20  # a user's optimiser that has converged is stopped after this many steps with an unchanged loss


class Search(NamedTuple):
    """The state of a search, between two samples of the model."""

    init: Array  # (parameters,): the first starting point
    point: Array  # (parameters,): the next point to try
    state: Any  # the state of the optimiser or of the trust region
    best: Best  # of `Sample`s
    steps: Array  # ()
    done: Array  # ()


def search(problem: Problem, goal: Goal, steps: Any = 0) -> tuple[Sample, Array]:
    """The best sample found, and the steps taken, counted on from `steps`. Nothing may carry derivatives.

    Without an optimiser the goal must be a `Misfit`, as `fit` has a default search of its own.
    """
    if problem.optimizer is None:
        start = _default_start(problem.point, steps, problem.model.size, problem.model.dtype)
        end = iterate(problem.model, _default_step, start, goal, problem.box, problem.max_steps)
    else:
        end = _search_with_optimizer(problem, goal, steps)
    return end.best.found, end.steps


def _start(init: Array, steps: Any, state: Any, outputs: int, dtype: np.dtype, has_jacobian: bool) -> Search:
    """The search that has yet to try `init`, with the optimiser in this state."""
    jacobian = jnp.full((outputs, init.size), jnp.nan, dtype) if has_jacobian else None
    best = Best.first(Sample(init, jnp.full(outputs, jnp.nan, dtype), jacobian))
    return Search(init, init, state, best, jnp.asarray(steps, np.int32), done=~best.is_leading)


def _record(search: Search, goal: Goal, sample: Sample, is_last: Array, max_steps: int) -> Search:
    """The search, with this sample kept as the best if it `is_last` or is better.

    A sample from a later start than the best point's must be better by more than rounding.
    """
    loss, best_loss = loss_of(goal, sample.values), loss_of(goal, search.best.found.values)
    is_better = jnp.where(search.best.is_leading, is_no_worse(loss, best_loss), ~_is_about(best_loss, loss))
    is_met = goal.is_met(sample.values)
    is_best = is_last | jnp.where(is_met == goal.is_met(search.best.found.values), is_better, is_met)
    done = is_last | jnp.isnan(search.init).any() | (search.steps >= max_steps)
    steps = jnp.where(done, search.steps, search.steps + 1)
    return search._replace(best=search.best.taking(is_best, sample), done=done, steps=steps)


def _is_about(loss: Array, least: Array) -> Array:
    """Whether `loss` is at most `least`, to a relative tolerance of √eps."""
    return loss <= least * (1 + float(jnp.finfo(loss.dtype).eps) ** 0.5)


def _restart_if(
    is_stuck: Array, is_as_good: Any, search: Search, goal: Goal, point: Array, state: Any
) -> Search:
    """The search, restarted from this point and state if it is stuck. It ends instead if the goal is met."""
    is_over = is_stuck & ~search.done
    best, is_enough = search.best.restarted(is_over, is_as_good, most=GUESSES + 1)
    done = search.done | is_enough | is_over & goal.is_met(best.found.values)
    point, state = either(is_over, (point, state), (search.point, search.state))
    return search._replace(point=point, state=state, best=best, done=done)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _default_start(init: Array, steps: Any, outputs: int, dtype: np.dtype) -> Search:
    return _start(init, steps, trust_region.start(init, outputs), outputs, dtype, has_jacobian=True)


@hurried_jit
def _default_step(search: Search, sample: Sample, goal: Misfit, box: Box, max_steps: int) -> Search:
    """The search after the trust region has taken in one sample."""
    point, state = trust_region.update(search.state, Linear.of(goal, sample), box)
    is_stuck = state.is_stuck() & ~search.done  # under `vmap`, a finished search is still stepped
    search = _record(search, goal, sample, goal.is_reached(sample.values), max_steps)
    is_as_good = _is_about(state.base.loss, loss_of(goal, search.best.found.values).astype(point.dtype))
    restarts = search.best.restarts
    is_as_good &= (state.base.penalty == 0) & (restarts > 1)  # the first restart only rescales

    # The first restart stays at the same point, but scales the parameters by the Jacobian's column norms: the
    # search may be stuck only because the sizes in `init` were poor scales.
    units = length_of(state.base.residual) / column_lengths(state.base.jacobian)
    is_measured = (restarts == 0) & (units > 0) & (units < jnp.inf) & (state.base.penalty == 0)
    restarts += (is_stuck & (restarts == 0) & ~is_measured.any()).astype(jnp.int32)
    search = search._replace(point=point, state=state, best=search.best._replace(restarts=restarts))
    fresh = jnp.where(is_measured.any(), state.base.point, guess(search.init, restarts - 1, box))
    fresh_state = trust_region.start(fresh, sample.values.size)
    fresh_state = fresh_state._replace(unit=jnp.where(is_measured, units, fresh_state.unit))
    return _restart_if(is_stuck, is_as_good, search, goal, fresh, fresh_state)


@jax.numpy_dtype_promotion("standard")  # optax mixes its integer counters with floats
def _search_with_optimizer(problem: Problem, goal: Goal, steps: Any) -> Search:
    """The finished search by a user's optimiser.

    The optimiser sees the parameters in their own structure, which its masks and labels may refer to.
    """
    optimizer, model, dtype = problem.optimizer, problem.model, problem.point.dtype
    init, unravel = ravel_pytree(widened(problem.unravel(problem.point)))
    box, free_box = widened((problem.box, problem.box.fixing(problem.is_frozen, problem.point)))
    function = model.forward(problem.point) if goal.needs_jacobian else model.at

    def loss(params: Any) -> Array:
        point = box.clip(ravel_pytree(params)[0])  # a line search may reach outside
        return loss_of(goal, function(point.astype(dtype))).astype(init.dtype)

    def evaluate(point: Array) -> tuple[Sample, Array]:
        """The sample, and the gradient of the loss."""
        if goal.needs_jacobian:
            sample = linearise(function, point.astype(dtype), model.size)
            return sample, -2 * Linear.of(goal, sample).downhill
        values, pull_back = jax.vjp(function, point.astype(dtype))
        return Sample(point.astype(dtype), values, None), pull_back(jax.grad(loss_of, 1)(goal, values))[0]

    def advance(search: Search) -> Search:
        """The search after one update of the optimiser."""
        sample, gradient = evaluate(search.point)
        state, idle = search.state  # `idle` counts the steps in a row that left the loss unchanged
        best = search.best.found
        value = loss_of(goal, sample.values)
        gradient = jnp.nan_to_num(gradient.astype(init.dtype))
        gradient = jnp.where(box.blocks(search.point, -gradient), 0, gradient)
        # An optimiser without a line search may step to where there is no gradient to lead it back.
        is_flat = ~jnp.where(problem.is_frozen, 0, gradient).any()
        has_strayed = goal.lost(sample.values) > goal.lost(best.values)
        has_strayed |= is_flat & (goal.penalty(sample.values) > goal.penalty(best.values))

        # A restart point also passes through the optimiser's update, which may project it onto constraints of
        # its own.
        is_stuck = is_flat & ~has_strayed
        origin = unravel(jnp.where(is_stuck, guess(init, search.best.restarts, free_box), search.point))
        params, state = update(optimizer, state, origin, value.astype(init.dtype), unravel(gradient), loss)
        point = box.clip(jnp.where(has_strayed, (search.point + best.point) / 2, ravel_pytree(params)[0]))

        own_box = jax.tree.map(lambda x: x.astype(dtype), free_box)
        is_converged, is_exact = goal.judge(sample, own_box, problem.point)
        is_level = abs(value - loss_of(goal, best.values)) <= 16 * jnp.finfo(value.dtype).eps * value
        idle = jnp.where(is_level, idle + 1, 0)
        is_last = is_exact | is_converged & ~is_flat & (idle > STALL)
        is_last &= goal.is_met(sample.values) | _is_about(value, loss_of(goal, best.values))
        search = _record(search, goal, sample, is_last, problem.max_steps)
        search = search._replace(point=point, state=(state, idle))
        fresh_state = optimizer.init(unravel(point)), 0 * idle
        return _restart_if(is_stuck, False, search, goal, point, fresh_state)

    def run(init: Array) -> Search:
        state = optimizer.init(unravel(init)), jnp.zeros((), jnp.int32)
        start = _start(init, steps, state, model.size, model.dtype, goal.needs_jacobian)
        start = start._replace(best=Best.first(start.best.found._replace(point=problem.point)))
        return lax.while_loop(lambda search: ~search.done, advance, as_loop_state(start))

    return repeatable(run, init)(init)
