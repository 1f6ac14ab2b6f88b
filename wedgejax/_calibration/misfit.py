"""The goal of `calibrate`: how far a model's probabilities are from their targets."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import PENALTY
from wedgejax._calibration.jacobians import Sample
from wedgejax._jax.rules import with_derivatives_of
from wedgejax._numerics.floats import at_least


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Misfit:
    """The `Goal` of meeting target probabilities."""

    target: Array  # (targets,)
    tolerance: Array  # () or (targets,): the relative error that each target allows
    log: bool = dataclasses.field(metadata={"static": True})  # whether the target and all values are logs

    needs_jacobian = False

    def _log_and_complement(self, values: Array) -> tuple[Array, Array]:
        """log p and 1 - p."""
        if self.log:
            return values, -jnp.expm1(values)
        return jnp.where(values <= 0, -jnp.inf, jnp.log(jnp.where(values <= 0, 1, values))), 1 - values

    def _logit(self, values: Array) -> Array:
        """The log odds, kept finite. Where p has rounded to 1, they still have a gradient to follow."""
        info = jnp.finfo(values.dtype)
        log_p, complement = self._log_and_complement(values)
        least_log = -math.sqrt(info.max) / 2 if self.log else math.log(info.tiny) + math.log(info.eps)
        least_complement = float(info.tiny if self.log else info.eps / 4)
        complement = with_derivatives_of(at_least(complement, least_complement), complement)
        return at_least(log_p, least_log) - jnp.log(complement)

    @property
    def _weight(self) -> Array | float:
        """Each target's weight: 1, but less for a target so near 1 that its rounding would swamp the rest."""
        eps = float(jnp.finfo(self.target.dtype).eps)
        complement = at_least(1 - self.target, eps)
        weight = complement / jnp.hypot(complement, eps ** (1 / 3))
        return 1.0 if self.log else weight / weight.max()

    def residual(self, values: Array) -> Array:
        """The weighted differences of asinh(logit p) between the values and the targets.

        A small difference would lose digits by cancellation, so it is computed by the midpoint rule on the
        derivative of asinh.
        """
        logit, goal = self._logit(values), self._logit(self.target)
        difference = jnp.arcsinh(logit) - jnp.arcsinh(goal)
        midpoint = (logit - goal) / jnp.hypot(1, (logit + goal) / 2)
        is_small = abs(difference) < float(jnp.finfo(difference.dtype).eps) ** (1 / 3)
        return self._weight * with_derivatives_of(jnp.where(is_small, midpoint, difference), difference)

    def _count(self, values: Array, where: Array) -> Array:
        """How many of the values in these places differ from their targets."""
        return (where & (values != self.target)).sum().astype(values.dtype)

    def lost(self, values: Array) -> Array:
        """The number of probabilities that are 0 or NaN when they should not be."""
        return self._count(values, ~(self._log_and_complement(values)[0] > -jnp.inf))

    def penalty(self, values: Array) -> Array:
        """A penalty for each probability wrongly at 1, and a larger one at 0 or NaN, with no gradient."""
        _, complement = self._log_and_complement(values)
        return PENALTY * (self._count(values, complement <= 0) + 4 * self.lost(values))

    def misses(self, values: Array) -> Array:
        """The relative error of each probability."""
        miss = jnp.expm1(values - self.target) if self.log else values / self.target - 1
        return jnp.where(values == self.target, 0, abs(miss))

    def is_met(self, values: Array) -> Array:
        return (self.misses(values) <= self.tolerance).all()

    def is_reached(self, values: Array) -> Array:
        """Whether the targets are met, and 1 - p is within tolerance too, as far as rounding allows."""
        rounding = 0 if self.log else 2 * jnp.finfo(values.dtype).eps
        allowed = jnp.maximum(2 * self.tolerance * self._log_and_complement(self.target)[1], rounding)
        return self.is_met(values) & (self.misses(values) <= allowed).all()

    def judge(self, sample: Sample, box: Box, init: Array) -> tuple[Array, Array]:
        return self.is_met(sample.values), self.is_reached(sample.values)
