"""Minimise an objective subject to the targets.

Each attempt searches for a point that meets the targets, and then descends along them. If its result is in
doubt, another attempt starts from a new point.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.descent import Descent, descend
from wedgejax._calibration.misfit import Misfit
from wedgejax._calibration.problem import Problem, until_done
from wedgejax._calibration.restarts import Best, guess
from wedgejax._calibration.search import search
from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import either

STARTS = 8
# A minimum at which some parameter has no effect may be a plateau. It is accepted once this many further
# starts have reached the same objective.
ECHOES = 2


class Minimum(NamedTuple):
    """The result of one attempt."""

    point: Array  # (parameters,)
    values: Array  # (targets,): the model's values
    multipliers: Array  # (targets,): the Lagrange multipliers
    objective: Array  # (): inf if the targets were not met
    converged: Array  # ()


class _Attempts(NamedTuple):
    start: Array  # (parameters,): where the next attempt starts
    best: Best  # of `Minimum`s
    steps: Array  # (): the steps of all attempts together
    done: Array  # ()


def minimize(problem: Problem, misfit: Misfit) -> tuple[Minimum, Array]:
    """The best minimum found, and the number of steps taken. Neither argument may carry derivatives."""
    box = problem.box.fixing(problem.is_frozen, problem.point)

    def attempt(attempts: _Attempts) -> _Attempts:
        own = dataclasses.replace(problem, point=attempts.start)
        on_surface, steps = search(own, misfit, attempts.steps)
        descent = descend(own, misfit, on_surface, steps)
        return _take_in(attempts, descent, box, problem.point, problem.max_steps)

    end = until_done(attempt, _none_yet(problem.point, misfit), problem.inputs, misfit)
    return end.best.found, end.steps


@jax.jit
def _none_yet(init: Array, misfit: Misfit) -> _Attempts:
    none, multipliers = jnp.zeros((), np.int32), jnp.zeros(misfit.target.size, init.dtype)
    best = Minimum(init, misfit.target, multipliers, jnp.full((), jnp.inf, init.dtype), none > 0)
    return _Attempts(init, Best.first(best), steps=none, done=none > 0)


@hurried_jit
def _take_in(attempts: _Attempts, descent: Descent, box: Box, init: Array, max_steps: int) -> _Attempts:
    """The attempts after this descent, with the better minimum kept.

    Another attempt follows if that minimum did not converge, or may be a plateau.
    """
    base = descent.base
    least = attempts.best.found
    half_digits = float(jnp.finfo(init.dtype).eps) ** 0.5
    objective = jnp.where(descent.accepted > 0, base.objective, jnp.inf)
    found = Minimum(base.point, base.values, base.multipliers, objective, descent.converged)
    margin = half_digits * (abs(base.objective) + abs(base.gradient).sum())
    is_better = attempts.best.is_leading | (objective < least.objective - margin)
    is_as_good = (objective <= least.objective + margin) & descent.converged
    # A minimum that has converged replaces an equal one that has not. Only a better one needs new echoes.
    best = attempts.best._replace(
        found=either(is_as_good & ~least.converged, found, least),
        echoes=jnp.where(is_better, 0, attempts.best.echoes),
    ).taking(is_better, found)

    is_idle = (base.effects < half_digits) & (abs(base.gradient) <= half_digits * abs(base.gradient).max())
    may_be_plateau = (is_idle & (box.low < box.high)).any()
    is_sure = is_better & descent.converged & ~may_be_plateau
    start = guess(init, best.restarts, box)
    best, is_enough = best.restarted(jnp.array(True), is_as_good, STARTS - 1, ECHOES)
    is_spent = (descent.steps >= max_steps) | (best.found.objective == jnp.inf)
    return _Attempts(start, best, descent.steps, is_sure | is_enough | is_spent)
