"""What a search needs to know of its goal, and the goal linearised at a point."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.jacobians import Sample

PENALTY = 1e3  # more than the squared residual between any two probabilities that are floats


class Goal(Protocol):
    """A pytree that scores the model's values, which come as one vector."""

    @property
    def needs_jacobian(self) -> bool:
        """Whether `judge` needs the sample's Jacobian."""

    def residual(self, values: Array) -> Array:
        """The residual vector. The loss is the sum of its squares, plus the `penalty`."""

    def lost(self, values: Array) -> Array:
        """The number of values, such as NaN, that give the search no direction."""

    def penalty(self, values: Array) -> Array:
        """What the loss adds to the squares, for values that leave the search with no gradient."""

    def is_met(self, values: Array) -> Array:
        """Whether these values meet the goal outright, with no need to compare them with other points."""

    def judge(self, sample: Sample, box: Box, init: Array) -> tuple[Array, Array]:
        """Whether the sample counts as converged, and whether no further step could improve it."""


def loss_of(goal: Goal, values: Array) -> Array:
    """The sum of the squared residuals and the penalty; inf for NaN."""
    loss = (goal.residual(values) ** 2).sum() + goal.penalty(values)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss)


def is_no_worse(loss: Array, other: Array, rounding: Any = 0) -> Array:
    """Whether loss ≤ other, to within rounding.

    The loss is quadratic near a minimum, so an exact comparison would locate it to only half the digits.
    """
    return loss <= other * (1 + float(jnp.finfo(loss.dtype).eps) ** 0.75) + rounding


class Linear(NamedTuple):
    """A goal, linearised at a point."""

    point: Array  # (parameters,)
    residual: Array  # (residuals,)
    jacobian: Array  # (residuals, parameters): the Jacobian of the residual
    penalty: Array  # (): what the loss adds to the sum of squares
    rounding: Array  # (): the norm of the residual's rounding error, or 0 if the search ignores that

    @classmethod
    def of(cls, goal: Goal, sample: Sample) -> "Linear":
        """The goal at this sample, in the float type of its point."""
        point, values, jacobian = sample
        along = jax.vmap(lambda column: jax.jvp(goal.residual, [values], [column]), 1, (None, 1))
        residual, its_jacobian = along(jacobian.astype(values.dtype))
        parts = residual, its_jacobian, goal.penalty(values), jnp.zeros((), values.dtype)
        return cls(point, *(part.astype(point.dtype) for part in parts))

    @property
    def loss(self) -> Array:
        loss = (self.residual**2).sum() + self.penalty
        return jnp.where(jnp.isfinite(loss) & jnp.isfinite(self.jacobian).all(), loss, jnp.inf)

    @property
    def loss_rounding(self) -> Array:
        return jnp.nan_to_num(self.rounding * (2 * jnp.linalg.norm(self.residual) + self.rounding), posinf=0)

    @property
    def downhill(self) -> Array:
        """Minus half the gradient of the loss."""
        return -(self.residual[:, None] * self.jacobian).sum(0)

    def gain(self, step: Array) -> Array:
        """The reduction of the loss that the linearisation predicts for `step`."""
        change = (self.jacobian * step).sum(1)
        return -(change * (2 * self.residual + change)).sum()
