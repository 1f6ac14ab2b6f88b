"""The default search of `fit`: descents in a trust region, from one start after another.

Only `reduced` and `_kept` handle arrays as long as the data. So the rest is compiled once, whatever the
number of observations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._calibration import gauss_newton
from wedgejax._calibration.box import Box
from wedgejax._calibration.gauss_newton import Descent
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.problem import Problem, iterate
from wedgejax._calibration.restarts import Best, guess
from wedgejax._calibration.squares import Reduced, Squares, outlook, reduced
from wedgejax._calibration.status import Status
from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import either

_kept = hurried_jit(either)


class _Regression(NamedTuple):
    """The state of the search, between two samples of the model."""

    point: Array  # (parameters,): the next point to try
    descent: Descent
    best: Best  # of the norm of the residual at the best point, and its `Status`
    steps: Array  # ()
    done: Array  # ()
    sample: Any  # the `Sample` at the best point; None inside `_advance`, which must not depend on its size


def regress(problem: Problem, goal: Squares) -> tuple[Sample, Array, Array]:
    """The best sample found, the steps taken and the status. Nothing may carry derivatives."""
    model, init = problem.model, problem.point
    unknown: Any = np.full((model.size, init.size), np.nan, model.dtype)

    def advance(state: _Regression, sample: Sample, goal: Squares, box: Box, init: Array) -> _Regression:
        trial = reduced(goal, sample)
        after, is_best = _advance(state._replace(sample=None), trial, box, init, problem.max_steps)
        return after._replace(sample=_kept(is_best, sample, state.sample))

    first = _first(init)._replace(sample=Sample(init, unknown[:, 0], unknown))
    end = iterate(model, advance, first, goal, problem.box, init)
    return end.sample, end.steps, end.best.found[1]


@hurried_jit
def _first(init: Array) -> _Regression:
    none, descent = jnp.zeros((), np.int32), gauss_newton.start(init)
    return _Regression(init, descent, Best.first((descent.base.length, none)), none, none != 0, None)


@hurried_jit
def _advance(
    state: _Regression, trial: Reduced, box: Box, init: Array, max_steps: int
) -> tuple[_Regression, Array]:
    """The search after one sample, and whether that is now the best."""
    point, descent, is_accepted, is_over = gauss_newton.update(state.descent, trial, box)
    length, rounding = descent.base.length, descent.base.rounding
    best_length, best_status = state.best.found
    # A restart replaces the best point only if its residual is smaller by a margin. If the model is flat at
    # the best point the margin is 10%, or a restart could win just by fitting the noise of a few
    # observations.
    share = jnp.where(best_status == Status.FLAT, 0.1, float(jnp.finfo(length.dtype).eps) ** 0.5)
    margin = share * length + rounding
    is_leading = state.best.is_leading | (length + margin < best_length)
    here = outlook(descent.base, box, init, descent.failed_gain)
    best = state.best.taking(is_leading, (length, jnp.where(is_over, here.status, Status.OUT_OF_STEPS)))
    has_converged = best.found[1] == Status.CONVERGED

    # Restart unless the optimum is isolated. A plateau, or a point at which two terms of the model have
    # merged, can hide a better optimum.
    is_sure = is_over & is_leading & has_converged & (here.is_isolated | (length <= rounding))
    fresh = guess(init, best.restarts, box)
    best, is_enough = best.restarted(is_over, (length - margin <= best_length) & (best_status < Status.FLAT))
    point, descent = either(is_over, (fresh, gauss_newton.start(fresh)), (point, descent))
    # Once an optimum is known, stop one step before `max_steps`. Otherwise the count of steps would suggest
    # that a converged fit had run out of them.
    is_spent = state.steps + has_converged.astype(np.int32) >= max_steps
    done = is_sure | is_enough | is_spent | jnp.isnan(init).any()
    steps = jnp.where(done, state.steps, state.steps + 1)
    return _Regression(point, descent, best, steps, done, None), is_leading & is_accepted
