"""The goal of `fit`: the least sum of squared misses, each over its noise."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import PENALTY, Linear
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.steps import product
from wedgejax._calibration.trust_region import best_step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Squares:
    """The `Goal` of the least sum of squares."""

    observed: Array
    noise: Array  # inf for an observation that is left out

    patience = 2**31 - 1  # the least loss may be any share of the first
    reach = 0.1  # a longer step often carries a regression to a worse minimum
    needs_jacobian = True

    @property
    def is_counted(self) -> Array:
        return self.noise != jnp.inf

    def _over_noise(self, x: Array) -> Array:
        """x/noise, and 0 for an observation that is left out, with no NaN in any derivative."""
        return jnp.where(self.is_counted, x, 0) / jnp.where(self.is_counted, self.noise, 1)

    def residual(self, values: Array) -> Array:
        return self._over_noise(values - self.observed)

    def lost(self, values: Array) -> Array:
        return (self.is_counted & ~jnp.isfinite(values)).sum().astype(values.dtype)

    def penalty(self, values: Array) -> Array:
        return PENALTY * self.lost(values)

    def rounding(self, sample: Sample) -> Array:
        """The length of the residual's error, from the rounding of the model's values and the parameters."""
        point, values, jacobian = sample
        shifts = jnp.finfo(point.dtype).eps * jnp.where(jnp.isinf(point), 0, abs(point))
        from_point = (abs(jacobian) * shifts).sum(1).astype(values.dtype)
        errors = jnp.finfo(values.dtype).eps * abs(values) + from_point
        return jnp.linalg.norm(self._over_noise(errors))

    def is_met(self, values: Array) -> Array:
        return (self.residual(values) == 0).all()

    is_reached = is_met

    def accepts_minimum(self, linear: Linear, box: Box, unit: Array) -> Array:
        """Whether the point is level, and the model has lost no direction on a plateau or as terms merge."""
        directions, gain = _outlook(linear, box, unit)
        is_level = gain <= jnp.finfo(gain.dtype).eps ** 0.5 * linear.loss + 16 * linear.loss_rounding
        return (linear.loss < jnp.inf) & is_level & (directions >= _is_free(linear, box).sum())

    def judge(self, sample: Sample, box: Box, unit: Array) -> tuple[Array, Array]:
        """Whether the sample is an optimum, and whether an exact one, by the gain that a short step promises.

        A whole Gauss-Newton step would not do: at a minimum with a singular Jacobian it promises a lot.
        """
        linear = Linear.of(self, sample)
        eps = float(jnp.finfo(sample.point.dtype).eps)
        radius = jnp.asarray(eps ** (1 / 3), sample.point.dtype)
        gain = linear.gain(best_step(linear, box, _scale(linear, unit), radius)[0])
        is_finite = linear.loss < jnp.inf
        is_optimum = is_finite & (gain <= eps ** (2 / 3) * linear.loss + 16 * linear.loss_rounding)
        is_exact = is_finite & (gain <= eps * linear.loss + linear.rounding**2)
        return is_optimum, is_exact & ((_outlook(linear, box, unit)[0] > 0) | ~_is_free(linear, box).any())


def _scale(linear: Linear, unit: Array) -> Array:
    """The size by which each parameter's steps are measured."""
    return jnp.where(jnp.isinf(linear.point), unit, jnp.maximum(abs(linear.point), unit))


def _is_free(linear: Linear, box: Box) -> Array:
    """Which parameters no bound holds back."""
    is_pressed = box.blocks(linear.point, linear.downhill) & (linear.downhill != 0)
    return ~is_pressed & (box.low < box.high) & jnp.isfinite(linear.point)


def _outlook(linear: Linear, box: Box, unit: Array) -> tuple[Array, Array]:
    """The number of directions in which the residual changes, and the gain that they promise."""
    jacobian = jnp.nan_to_num(linear.jacobian * jnp.where(_is_free(linear, box), _scale(linear, unit), 0))
    left, singular, _ = jnp.linalg.svd(jacobian, full_matrices=False)
    matters = singular > jnp.finfo(jacobian.dtype).eps ** 0.5 * jnp.linalg.norm(linear.residual)
    return matters.sum(), (jnp.where(matters, product(linear.residual, left), 0) ** 2).sum()
