"""Find where the law changes quickly, from a cheap evaluation of the free process at some hundred times.

The result is a measure of difficulty called *work*, scaled so that one panel can resolve about 1 unit. It
decides only where the first attempt's panels go, so it may be rough: the error is estimated later, from the
solution itself.
The weights of the different kinds of work were chosen to make that error small on the families of
`benchmarks/curves.py`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import slack
from wedgejax._numerics.special import ROOT_TWO_PI
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import scalar_jit, until_done
from wedgejax.curved._packets import free_moments
from wedgejax.curved._panels import interpolate
from wedgejax.curved._polynomials import TERMS
from wedgejax.curved._process import FAR, Curves, Setting, signed, where_present

TIMES = 128  # in each pass
_PASSES = 3  # each samples most densely where the last found most work


class Survey(NamedTuple):
    """How the work is distributed over time."""

    times: Array  # (time + 1,): 0, and then the times that were sampled
    work: Array  # (time + 1,): the total up to each time
    end: Array  # (): the horizon, or an earlier time by which no paths are left


def panels_for_a_unit(tolerance: Array) -> Array:
    """How many panels the first attempt takes for each unit of work."""
    return jnp.maximum(1e-7 / tolerance, 0.1) ** (1 / TERMS)


@hurried_jit
def _first_look(span: Array, onset: Array) -> Survey:
    """The initial survey, with equal work in each step.

    The first third of its times are spaced geometrically, and the rest evenly.
    """
    parts = TIMES * 2 // 3
    rank = np.arange(parts - TIMES, parts + 1, dtype=span.dtype)
    depth = np.maximum(4 - rank, 0) / (4 - rank[1])  # which is 1 at the earliest time
    second = 4 / parts * span
    times = np.maximum(rank / 4, 1) * (rank > rank[0]) * second * (onset / second) ** depth
    return Survey(times, jnp.asarray(rank - rank[0]), span)


@scalar_jit
def _next_times(survey: Survey, span: Array, onset: Array) -> Array:
    """The sampling times for the next pass, as many as in this one.

    Three quarters of their density follows the work, and one quarter follows the previous times.
    """
    even = np.linspace(0, 1, len(survey.times), dtype=span.dtype)
    times = interpolate(
        jnp.asarray(even[1:]), 0.75 * survey.work / survey.work[-1] + 0.25 * even, survey.times
    )
    return jnp.clip(times, onset, span - slack(span))


def _previous(x: Array) -> Array:
    """The value at the time before, or 0 at the first."""
    return jnp.pad(x[..., :-1], [(0, 0)] * (x.ndim - 1) + [(1, 0)])


def _change(x: Array) -> Array:
    return x - _previous(x)


def _free_process(leak: Array, times: Array, curves: Curves) -> tuple[Array, Array, Array]:
    """The mean and variance of a free path from 0, by the trapezoidal rule, and each step's new variance."""
    steps = _change(times)
    lost = -jnp.expm1(-leak * steps)
    memory = jnp.where(abs(lost) > 1e-10, lost / leak, steps)  # ∫ exp(-leak·u) du over the step
    # A step that more than doubles the time takes its last value, as a rate may be singular at 0.
    drift, noise = (jnp.where(2 * steps > times, x, (x + _previous(x)) / 2) for x in curves[1:])
    pushes, added = drift * memory, noise * memory * (1 - lost / 2)

    mean, variance = free_moments(1 - lost, jnp.stack([pushes, added]), is_after=True)
    return mean, variance, added


def _log_most_left(z: Array, width: Array, clock: Array) -> Array:
    """A rough upper bound on the log of the survival probability.

    Each side's distance z and the width are in standard deviations of the free process.

    In the time that `clock` measures, the standardised path is an Ornstein–Uhlenbeck process. Its survival
    decays at a rate of at least the smallest eigenvalue between the boundaries, for which two lower estimates
    are used. The survival also cannot exceed the probability that a free path is between the boundaries.
    """
    width = jnp.maximum(width, 1e-16)
    over_sides = 0.3 * sum(jnp.exp(-(jnp.maximum(x, 0) ** 2) / 2) for x in z)
    rate = jnp.maximum(over_sides, (math.pi / width) ** 2 / 2 - 0.25)
    decay = (jnp.minimum(rate, _previous(rate)) * clock).cumsum()
    beyond = jnp.minimum(jnp.minimum(*z), 0)
    return jnp.minimum(-jnp.maximum(decay, beyond**2 / 2), jnp.log(width / ROOT_TWO_PI))


def _log_negligible(like: Array) -> float:
    """The log of a probability that is not worth a panel."""
    return math.log(4e-13 if like.dtype == np.float64 else 1e-7)


def _weight(log_size: Array) -> Array:
    """The weight of the work on a feature whose size has this log.

    A panel's error grows like size·length^TERMS, so the panels needed grow like size^(1/TERMS).
    """
    return jnp.maximum(jnp.exp(log_size / TERMS) - math.exp(_log_negligible(log_size) / TERMS), 0)


def _graded(times: Array, work: Array, span: Array) -> Array:
    """The work in each step, raised so that no panel is more than about twice as long as its neighbour."""
    steps = _change(times)
    lengths = jnp.where(work > 0, jnp.minimum(steps / jnp.minimum(work, 3), span), span)
    # In parts, as scalar code may not take the minimum of a large array.
    shortest = lax.map(lambda t: (lengths + abs(t - times)).min(), times, batch_size=16)
    return jnp.minimum(steps / shortest, 3)


def _distances(
    setting: Setting, times: Array, curves: Curves, drifts: Array | None
) -> tuple[Array, Array, Array]:
    """For the free process: each step's clock, 1/deviation, and each boundary's distance in deviations.

    A step's clock is the share of the variance at its end that the step added. The distances have the shape
    (side, start, time). With `drifts` to add, that axis has each start once for each of them.
    """
    mean, variance, added = _free_process(setting.leak, times, curves)
    sharpness = lax.rsqrt(variance)
    means = mean + setting.starts[:, None] * jnp.exp(-setting.leak * times)
    if drifts is not None:
        pull, _, _ = _free_process(setting.leak, times, curves._replace(drift=jnp.ones_like(times)))
        means = (means + drifts[:, None, None] * pull).reshape(-1, len(times))
    z = signed(curves.bounds[:, None] - means) * sharpness
    return added * sharpness**2, sharpness, jnp.clip(where_present(setting.is_present, z, FAR), -FAR, FAR)


def _assess(setting: Setting, span: Array, times: Array, curves: Curves, drifts: Array | None) -> Survey:
    """The survey, from the curves at these times. None of the arguments has a derivative."""
    steps = _change(times)
    is_step = (times > steps) & (steps > 0)  # the first time has none before it, and rounding can repeat one
    clock, sharpness, z = _distances(setting, times, curves, drifts)
    growth = -2 * jnp.log(sharpness / _previous(sharpness))  # of the log of the free variance
    has_both = setting.is_present[0] & setting.is_present[1]
    width = jnp.where(has_both, curves.bounds[1] - curves.bounds[0], jnp.inf)
    squeeze = jnp.where(has_both, abs(jnp.log(jnp.maximum(width / _previous(width), 0))), 0)
    log_left = jnp.maximum(_log_most_left(z.max(1), width * sharpness, clock), -(FAR**2) / 2)

    # Each kind of work is weighted by the share of the paths that it affects: all that survive, or those near
    # a boundary.
    alive = _weight(_previous(log_left))
    nearest = jnp.maximum(jnp.minimum(z, _previous(z)), 0)
    # A start inside counts even if its weight is 0, since the derivative in that weight is its whole law.
    shares = jnp.maximum(
        jnp.resize(setting.weights, z.shape[1:2]), jnp.where(z[..., 0].min(0) > 2, 1 / len(setting.starts), 0)
    )
    by_start = _weight(_previous(log_left) + jnp.log(shares)[:, None] - nearest**2 / 2)
    near = by_start.max((0, 1))
    kinds = [
        (by_start * abs(_change(z)) * (0.9 + nearest / 7)).max((0, 1)),  # a boundary sweeps through the paths
        0.5 * near * growth,  # the paths spread
        0.15 * near * _change(log_left),  # they die out
        0.15 * near * jnp.minimum(squeeze, 3),  # the boundaries close in
        0.05 * alive * setting.leak * steps,  # the leak erases the memory of the start
    ]
    work = jnp.sqrt(sum(jnp.where(jnp.isnan(x), 0, x) ** 2 for x in kinds))
    work = _graded(times, jnp.where(is_step, work, 0), span)

    is_dead = (log_left < _log_negligible(span)) | (setting.weights.sum() == 0)
    end = jnp.where(is_dead, times, span).min()
    work = jnp.where(times <= end, work + 1e-4, 0)
    return Survey(jnp.pad(times, (1, 0)), jnp.pad(work.cumsum(), (1, 0)), end)


class _Passes(NamedTuple):
    survey: Survey
    has_nan: Array
    made: Any

    @property
    def done(self) -> Array:
        return self.made == _PASSES


@scalar_jit
def _after_pass(
    passes: _Passes, setting: Setting, span: Array, times: Array, curves: Curves, drifts: Array | None
) -> _Passes:
    has_nan = passes.has_nan | jnp.isnan(jnp.vstack(curves)).any()
    return _Passes(_assess(setting, span, times, curves, drifts), has_nan, passes.made + 1)


def survey(problem: Problem, drifts: Array | None = None) -> tuple[Survey, Array]:
    """The survey, and whether any traced input was found to be invalid. Nothing may carry derivatives.

    If trials share the problem, `drifts` are some of the constants that they add to its drift.
    """

    def look(passes: _Passes) -> _Passes:
        times = _next_times(passes.survey, problem.span, problem.onset)
        return _after_pass(passes, problem.setting, problem.span, times, problem.sample(times), drifts)

    first = _Passes(_first_look(problem.span, problem.onset), problem.has_nan, np.int32(0))
    return until_done(problem.is_eager, look, first)[:2]
