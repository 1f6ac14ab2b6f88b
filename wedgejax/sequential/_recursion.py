"""Armitage's recursion from look to look, with each bound given or found from the error that it spends.

The score z·√t is Brownian motion in the information fraction t. The table at a look holds g(x), the
probability that a path has not stopped earlier, given that its score there is x. Unlike the density of the
continuing paths, g does not depend on the drift, and it does not underflow in the tails. The probability of
an exit is then a normal tail probability, kept as a log, times the share of the paths in that tail that have
not stopped earlier.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.secant import root
from wedgejax._numerics.floats import at_least, at_most, magnitude, row_of
from wedgejax._numerics.special import ROOT_TWO_PI, exp, log_normal_density, log_normal_tail, log_of, mills
from wedgejax.sequential._table import Table

REACH = 9  # paths beyond this many standard deviations are left out
UNDERFLOW = 40  # a given bound beyond this many standard deviations stops no path
FARTHEST = 1e8  # a finite bound is clipped to this many standard deviations

_Kept = TypeVar("_Kept")


class Side(NamedTuple):
    """The bounds on one side. With neither `z` nor `log_spent`, the lower ones mirror the upper."""

    drift: Array  # (): the drift under which this side's exit probabilities are computed
    z: Array | None = None  # (looks,): the bounds, if they are given
    log_spent: Array | None = None  # (looks,): the log of the error to spend at each look; not cumulative


class Sweep(NamedTuple):
    """The z bounds at each look, and the logs of the chances of stopping there."""

    lower: Array  # (looks,)
    upper: Array  # (looks,)
    log_lower: Array  # (looks,)
    log_upper: Array  # (looks,)


class Step(NamedTuple):
    """The step from one look to the next."""

    paths: Table  # g at the earlier look, over the scores at which the trial continues
    start: Array  # (): the information fraction of the earlier look; 0 for the step to the first look
    end: Array  # (): the information fraction of the next look

    @property
    def length(self) -> Array:
        return self.end - self.start

    def running_share(self, scores: Array) -> Array:
        """g at these scores of the next look.

        Given the score there, the score at the earlier look is Gaussian, as in a Brownian bridge. So this is
        the integral of the earlier g against that Gaussian.
        """
        variance = jnp.where(self.start == 0, 1, self.length * self.start / self.end)
        centres, precision = scores * (self.start / self.end), 1 / variance
        total = self.paths.integrate(lambda x: exp(-((x[:, None] - centres) ** 2) * (precision / 2)))
        return total * jnp.where(self.start == 0, 1, jnp.sqrt(precision) / ROOT_TWO_PI)

    def towards(self, sign: Array, z: Array) -> "Step":
        """The step with only those paths that can end beyond a bound, which is up (sign 1) or down (-1)."""
        paths = self.paths
        edge = paths.low + jnp.where(sign > 0, paths.width * paths.pieces.astype(z.dtype), 0)
        nearest = jnp.minimum(sign * z * self.start / jnp.sqrt(self.end), sign * edge)
        limit = jnp.where(
            sign * z == jnp.inf, jnp.inf, nearest - REACH * jnp.sqrt(self.length * self.start / self.end)
        )
        return self._replace(
            paths=paths.within(jnp.where(sign > 0, limit, -jnp.inf), jnp.where(sign > 0, jnp.inf, -limit))
        )

    def log_exit(self, drift: Array, sign: Array | int, excess: Array) -> Array:
        """The log probability of stopping at the next look, above (sign 1) or below (sign -1).

        The bound lies `excess` standard deviations from the mean of z under `drift`, in that direction.
        """
        is_absent = excess == jnp.inf
        excess = jnp.where(
            jnp.isinf(excess), jnp.sign(excess) * 1000, at_least(at_most(excess, FARTHEST), -FARTHEST)
        )
        is_start = self.start == 0
        log_free = log_normal_tail(excess)
        spread, step = jnp.sqrt(jnp.where(is_start, 1, self.start)), jnp.sqrt(self.length)
        level = jnp.where(is_start, math.log(ROOT_TWO_PI), -jnp.log(spread)) - log_free

        def kernel(scores: Array) -> Array:
            ahead = sign * (scores - drift * self.start)
            gap = (excess * jnp.sqrt(self.end) - ahead) / step
            log_here = log_normal_density(ahead / spread) + level
            tail = exp(at_most(log_here + log_normal_density(gap), 50)) * mills(magnitude(gap))
            return jnp.where(gap < 0, exp(at_most(log_here, 50)) - tail, tail)

        return jnp.where(is_absent, -jnp.inf, log_of(log_free, self.paths.integrate(kernel)))

    def excess_that_spends(self, drift: Array, sign: int, log_spent: Array) -> Array:
        """The excess at which `log_exit` is `log_spent`; inf if nothing is to be spent."""
        target = jnp.where(log_spent == -jnp.inf, -1, log_spent)
        most = _most_excess(target)
        guess = most - jnp.log1p(ROOT_TWO_PI * most) / (most + 0.5)
        found = root(lambda x: target - self.log_exit(drift, sign, x), guess, most + 1, -UNDERFLOW, most)
        return jnp.where(log_spent == -jnp.inf, jnp.inf, found)


def _most_excess(log_spent: Array) -> Array:
    """An upper bound on the excess at which a look spends exp(log_spent), from Φ(-x) < exp(-x²/2)."""
    return jnp.sqrt(-2 * lax.stop_gradient(log_spent))


def times_root(z: Array, fractions: Array) -> Array:
    """z·√t. An infinite z, which is an absent bound, is passed through so that no derivative is NaN."""
    return jnp.where(jnp.isinf(z), z, jnp.where(jnp.isinf(z), 0, z) * jnp.sqrt(fractions))


def _rays(side: Side, sign: int, fractions: Array) -> Array:
    """The approximate slope, score over time, of the line from the origin to the bound at each look.

    Paths that exit at a distant bound stay near that line, so the earlier tables must cover it. For a bound
    that no path reaches, the slope is the drift.
    """
    side, root_of_time = lax.stop_gradient((side, jnp.sqrt(fractions)))
    if side.log_spent is not None:
        excess = jnp.where(side.log_spent == -jnp.inf, 0, sign * _most_excess(side.log_spent))
    else:
        assert side.z is not None
        excess = side.z - side.drift * root_of_time
        excess = jnp.where(abs(excess) < UNDERFLOW, excess, 0)
    return side.drift + excess / root_of_time


def sweep(room: int, fractions: Array, lower: Side, upper: Side, closes: bool = False) -> Sweep:
    """All the bounds and exits of a trial. If it `closes`, the last lower bound is the last upper one.

    The last look may be repeated. The repeats get its bounds, and no exits.
    """
    found = _follow(room, fractions, lower, upper, closes, lambda _, found: found)
    last = (fractions < fractions[-1]).sum()
    lower_z, upper_z = (jnp.where(fractions == fractions[-1], row_of(x, last), x) for x in found[:2])
    return found._replace(lower=lower_z, upper=upper_z)


def steps(room: int, fractions: Array, lower: Side, upper: Side) -> Step:
    """The step to each look, along a first axis."""
    return _follow(room, fractions, lower, upper, False, lambda step, _: step)


def _follow(
    room: int, fractions: Array, lower: Side, upper: Side, closes: bool, keep: Callable[[Step, Sweep], _Kept]
) -> _Kept:
    """The results of keep(step, bounds and exits) at each look of the recursion, stacked on a first axis."""
    is_mirror = lower.z is None and lower.log_spent is None
    index = np.arange(len(fractions), dtype=np.int32)
    last = (fractions < fractions[-1]).sum().astype(np.int32)
    # Move repeats of the last look apart in time, since a step of length 0 would divide by 0.
    fractions = fractions + jnp.maximum(index - last, 0).astype(fractions.dtype)
    upper_rays = _rays(upper, 1, fractions)
    lower_rays = -upper_rays if is_mirror else _rays(lower, -1, fractions)
    least = jnp.minimum(lower.drift, upper.drift)
    most = jnp.maximum(lower.drift, upper.drift)

    def bound(step: Step, side: Side, sign: int) -> Array:
        if side.z is not None:
            return side.z
        assert side.log_spent is not None
        excess = step.excess_that_spends(side.drift, sign, side.log_spent)
        return side.drift * jnp.sqrt(step.end) + sign * excess

    def span_that_matters(k: Array, time: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The scores at look k that its table must cover, within the z bounds `low` and `high`."""
        # The paths that matter lie near the mean under either drift, or near the line from the origin to a
        # later bound.
        slopes = jnp.where(index > k, jnp.stack([lower_rays, upper_rays]), least)
        lowest = jnp.minimum(slopes.min(1).min(), least) * time
        highest = jnp.maximum(slopes.max(1).max(), most) * time
        floor, ceiling = times_root(low, time), times_root(high, time)
        reach = REACH * jnp.sqrt(time)
        bottom = at_least(floor, lax.stop_gradient(jnp.minimum(lowest, ceiling) - reach))
        top = at_most(ceiling, lax.stop_gradient(jnp.maximum(highest, floor) + reach))
        is_over = (low == high) | (k >= last)
        return jnp.where(is_over, 0, bottom), jnp.where(is_over, 0, top)

    def take_look(earlier: tuple[Table, Array], inputs: Any) -> tuple[tuple[Table, Array], _Kept]:
        """The paths that go on from a look, with its time; and its bounds and exits."""
        k, time, next_length, own_lower, own_upper = inputs
        step = Step(*earlier, time)
        high = bound(step, Side(upper.drift, *own_upper), 1)
        low = -high if is_mirror else bound(step, Side(lower.drift, *own_lower), -1)
        low = jnp.where((low > high) | closes & (k == last), high, low)
        log_lower = step.log_exit(lower.drift, -1, lower.drift * jnp.sqrt(time) - low)
        log_upper = step.log_exit(upper.drift, 1, high - upper.drift * jnp.sqrt(time))

        curvature = 1 / step.length + 1 / next_length
        paths = Table.of(step.running_share, *span_that_matters(k, time, low, high), curvature, room)
        return (paths, time), keep(step, Sweep(low, high, log_lower, log_upper))

    one = jnp.ones((), fractions.dtype)
    next_lengths = jnp.diff(fractions, append=fractions[-1] + 1)
    inputs = index, fractions, next_lengths, (lower.z, lower.log_spent), (upper.z, upper.log_spent)
    return lax.scan(take_look, (Table.point(one, room), 0 * one), inputs)[1]
