"""Tell an optimum that the data do not pin down from a plateau, which only looks like one.

At both, the Jacobian has less than full rank. They differ in where else it does:

- Everywhere, if the model never uses a parameter, or uses only the product of two. That is an optimum.
- On a thin set, as where two terms have merged, or an amplitude lies on its bound of 0. That is one too.
- All around the point but not everywhere, as where a logistic curve has saturated. That is a plateau.

So the rank at two points nearby is compared with the rank at the start and at every restart point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import holds_anywhere
from wedgejax._calibration.box import Box
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.problem import Problem, iterate
from wedgejax._calibration.restarts import GUESSES, guess
from wedgejax._calibration.squares import Reduced, Squares, effects_of, outlook, reduced
from wedgejax._calibration.status import Status
from wedgejax._calibration.steps import natural_unit, rank_limit
from wedgejax._jax.hurried import hurried_jit

_NEAR = 0.03  # the share of its size by which a parameter moves to a point nearby
_EXACT = 32  # a residual within this many roundings of 0 cannot be improved, even on a plateau


class _Probe(NamedTuple):
    """The state of the comparison, between two samples of the model."""

    point: Array  # (parameters,): the next point to sample
    samples: Array  # (): the number taken so far
    near_rank: Array  # (): the greater rank at the two points nearby
    is_plateau: Array  # ()
    done: Array  # ()


def checked_status(problem: Problem, goal: Squares, best: Sample, status: Array) -> Array:
    """The status of a search that ended at `best`, or `STALLED` if that lies on a plateau."""
    box = problem.box_at(best.point)
    first = _first(reduced(goal, best), box, problem.point, status)
    if holds_anywhere(~first.done) is False:
        return status

    def advance(probe: _Probe, sample: Sample, goal: Squares, *others: Any) -> _Probe:
        return _advance(probe, reduced(goal, sample), *others)

    end = iterate(problem.model, advance, first, goal, box, problem.point, best.point)
    return jnp.where(end.is_plateau, Status.STALLED, status)


def _near_sizes(best: Array, box: Box, init: Array) -> Array:
    """The scale of each parameter at `best`. The size of a bound, such as 1e-12, says nothing of that."""
    return jnp.maximum(natural_unit(best), jnp.where(box.touches(best), natural_unit(init), 0))


def _nearby(sign: int, best: Array, box: Box, init: Array) -> Array:
    """A point next to `best`. The two signs give opposite moves, so that one of them leaves a bound."""
    shares = (
        sign * _NEAR * np.random.default_rng(0).uniform(0.5, 1.5, best.size) * (-1) ** np.arange(best.size)
    )
    return box.clip(best + shares.astype(best.dtype) * _near_sizes(best, box, init))


def _ranks(here: Reduced, box: Box, sizes: Array) -> tuple[Array, Array]:
    """The most and the fewest directions that can be said to move the model, given its rounding errors."""
    half_digits = float(jnp.finfo(here.point.dtype).eps) ** 0.5
    effects = jnp.where(box.low < box.high, effects_of(here, sizes), 0)
    is_used = effects > half_digits * jnp.minimum(effects.max(), here.length)
    singular = jnp.linalg.svd(jnp.where(is_used, here.jacobian, 0), compute_uv=False)
    return (singular > rank_limit(singular)).sum(), (singular > half_digits).sum()


@hurried_jit
def _first(best: Reduced, box: Box, init: Array, status: Array) -> _Probe:
    is_sure = outlook(best, box, init).is_isolated | (best.length <= _EXACT * best.rounding)
    none = jnp.zeros((), np.int32)
    point = _nearby(1, best.point, box, init)
    return _Probe(point, none, none.astype(int), none > 0, is_sure | (status != Status.CONVERGED))


@hurried_jit
def _advance(probe: _Probe, trial: Reduced, box: Box, init: Array, best: Array) -> _Probe:
    """The probe after one sample. Two samples lie next to `best`, and then come `init` and the guesses."""
    samples = probe.samples + 1
    is_near = samples <= 2
    most, fewest = _ranks(trial, box, jnp.where(is_near, _near_sizes(best, box, init), init))
    near_rank = jnp.where(is_near, jnp.maximum(probe.near_rank, most), probe.near_rank)
    is_plateau = fewest > near_rank
    far = jnp.where(samples == 2, init, guess(init, samples - 3, box))
    point = jnp.where(samples == 1, _nearby(-1, best, box, init), far)
    done = is_plateau | (near_rank == (box.low < box.high).sum()) | (samples == 3 + GUESSES)
    return _Probe(point, samples, near_rank, is_plateau, done)
