"""The goal of `fit`, which is the least sum of squared residuals, and the test of convergence.

Nothing here depends on the unit of the data, or on the unit or the origin of a parameter. Vectors are stored
as a norm and a unit vector, because the square of a user's number could overflow or underflow in float32.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import PENALTY, Linear
from wedgejax._calibration.jacobians import Sample
from wedgejax._calibration.status import Status
from wedgejax._calibration.steps import column_lengths, length_of, natural_unit, product, rank_limit, triangle
from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import first_of

NOISE = 100  # the relative error, in units of eps, that is allowed for in a column of the model's Jacobian


class Reduced(NamedTuple):
    """The least-squares problem linearised at a point, and reduced by QR to one more row than parameters."""

    point: Array  # (parameters,)
    length: Array  # (): the norm of the residual; inf if the model or its derivative is not finite
    norms: Array  # (parameters,): the norm of each column of the Jacobian
    residual: Array  # (parameters + 1,): the rotated residual, scaled to norm 1
    jacobian: Array  # (parameters + 1, parameters): the rotated Jacobian, with columns scaled to norm 1
    rounding: Array  # (): the norm of the residual's rounding error
    is_sharp: Array  # (): whether that error is at most eps^0.4 times the norm of the data
    observations: Array  # (): the number of observations that are not left out
    has_values: Array  # (): whether the model's values are finite

    def in_units_of(self, size: Array) -> Linear:
        penalty = jnp.where(self.length < jnp.inf, 0, PENALTY * jnp.ones_like(size))
        scaled = self.residual * (self.length / size), self.jacobian * (self.norms / size)
        return Linear(self.point, *scaled, penalty, self.rounding / size)


class Outlook(NamedTuple):
    """The result of the convergence test at one point."""

    status: Array  # (): the `Status` that a search would have if it ended here
    gain: Array  # (): the relative reduction of the sum of squares predicted for a full Gauss–Newton step
    is_isolated: Array  # (): whether the data determine every free parameter, so that this is not a plateau


def effects_of(here: Reduced, init: Array) -> Array:
    """How far the residual moves if each parameter changes by its size, here or at the start."""
    return here.norms * jnp.maximum(natural_unit(here.point), natural_unit(init))


def outlook(here: Reduced, box: Box, init: Array, failed_gain: Array | float = np.inf) -> Outlook:
    """The convergence test at this point.

    The point is an optimum if a full Gauss–Newton step is predicted to gain almost nothing. Where the
    Jacobian is nearly singular, such a step can predict a large gain and yet fail. So the point also passes
    if its gradient is small and a step with a negligible predicted gain, `failed_gain`, went uphill.
    """
    eps = float(jnp.finfo(here.point.dtype).eps)
    cosines = product(here.residual, here.jacobian)
    is_pressed = box.blocks(here.point, -cosines) & (cosines != 0)
    is_free = ~is_pressed & (box.low < box.high) & jnp.isfinite(here.point)
    left, singular, _ = jnp.linalg.svd(jnp.where(is_free, here.jacobian, 0), full_matrices=False)
    gains = product(here.residual, left) ** 2
    # A tiny singular value may be only rounding error in the Jacobian. Its direction counts only if the step
    # along it is more than five standard errors long.
    is_real = (singular > NOISE * eps) | (singular > eps / 4) & (gains > 25 / here.observations)
    gain = jnp.where(is_real, gains, 0).sum()

    # Allow for a gain that rounding could explain, but only up to that of a step of a third of a standard
    # error. That cap is relaxed if the rounding error is tiny beside the data.
    blur = here.rounding / natural_unit(here.length)
    excused = jnp.minimum(32 * blur, 0.1 / here.observations) + jnp.where(here.is_sharp, 4 * blur**2, 0)
    allowed = eps ** (2 / 3) + excused
    is_curved = (failed_gain <= allowed) & (jnp.where(is_free, cosines, 0) ** 2 <= eps**0.5).all()
    is_optimum = ((gain <= allowed) | is_curved) & (here.is_sharp | (blur <= 0.25))

    # The test for a flat model uses the parameters' sizes, which are only guesses at their scales. So it does
    # not overrule an optimum at which the Jacobian has full rank.
    is_clear = (gain <= allowed) & ((singular > rank_limit(singular)).sum() >= is_free.sum())
    effects = effects_of(here, init)
    is_flat = ~is_clear & ((effects <= eps ** (1 / 3) * here.length) | ~is_free).all()
    _, status = first_of(
        (~here.has_values, Status.VALUE_NOT_FINITE),
        (here.length == jnp.inf, Status.DERIVATIVE_NOT_FINITE),
        (is_flat, Status.FLAT),
        (is_optimum, Status.CONVERGED),
        (~is_optimum, Status.STALLED),
    )
    is_isolated = is_clear & ((effects > eps**0.5 * here.length) | ~is_free).all()
    return Outlook(status.astype(np.int32), gain, is_isolated)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Squares:
    """The `Goal` of the least sum of squares."""

    observed: Array  # (observations,)
    noise: Array  # (observations,): standard deviations; inf for an observation that is left out

    needs_jacobian = True

    @property
    def is_counted(self) -> Array:
        return self.noise != jnp.inf

    def over_noise(self, x: Array) -> Array:
        """x/noise along the last axis, and 0 for an observation that is left out, even in a derivative."""
        return jnp.where(self.is_counted, x, 0) / jnp.where(self.is_counted, self.noise, 1)

    def residual(self, values: Array) -> Array:
        return self.over_noise(values - self.observed)

    def lost(self, values: Array) -> Array:
        return (self.is_counted & ~jnp.isfinite(values)).sum().astype(values.dtype)

    def penalty(self, values: Array) -> Array:
        return PENALTY * self.lost(values)

    def is_met(self, values: Array) -> Array:
        return (self.residual(values) == 0).all()

    def reduced(self, sample: Sample) -> Reduced:
        """The sample in reduced form, from a QR factorisation of its Jacobian with the residual appended."""
        point, values, jacobian = sample
        jacobian = jacobian.astype(values.dtype)
        both = self.over_noise(jnp.vstack([jacobian.T, values - self.observed])).T
        norms = column_lengths(both)
        is_finite = (jnp.isfinite(norms.astype(point.dtype)) & jnp.isfinite(both).all(0)).all()
        both, norms = (jnp.where(is_finite, x, 0) for x in (both, norms))
        square = triangle(both / natural_unit(norms)).astype(point.dtype)

        shifts = jnp.finfo(point.dtype).eps * jnp.where(jnp.isinf(point), 0, abs(point))
        errors = jnp.finfo(values.dtype).eps * abs(values) + product(
            abs(jacobian), shifts.astype(values.dtype)
        )
        rounding = length_of(self.over_noise(errors))
        sharp = float(jnp.finfo(point.dtype).eps) ** 0.4
        return Reduced(
            point=point,
            length=jnp.where(is_finite, norms[-1], jnp.inf).astype(point.dtype),
            norms=norms[:-1].astype(point.dtype),
            residual=square[:, -1],
            jacobian=square[:, :-1],
            rounding=rounding.astype(point.dtype),
            is_sharp=(rounding <= sharp * length_of(self.over_noise(self.observed))) | ~self.observed.any(),
            observations=self.is_counted.sum().astype(point.dtype),
            has_values=self.lost(values) == 0,
        )

    def judge(self, sample: Sample, box: Box, init: Array) -> tuple[Array, Array]:
        here = self.reduced(sample)
        status, gain, _ = outlook(here, box, init)
        is_exact = gain <= jnp.finfo(gain.dtype).eps + (here.rounding / natural_unit(here.length)) ** 2
        return status == Status.CONVERGED, (status == Status.CONVERGED) & is_exact


reduced = hurried_jit(Squares.reduced)
