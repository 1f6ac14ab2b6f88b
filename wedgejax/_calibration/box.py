"""Bounds on a vector of parameters, and steps that keep within them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._jax.types import as_loop_state


class _Turn(NamedTuple):
    """The state of the active-set loop in `Box.feasible_step`."""

    is_held: Array  # (parameters,): which parameters the step may not move
    result: Any  # what `step_without` last returned
    goes_on: Array  # (): whether a bound blocked that step, so that another turn is needed
    # (parameters,): never read. It is here so that `as_loop_state` can tell from it how the other fields vary
    # across devices.
    downhill: Array


class Box(NamedTuple):
    """The least and the greatest value of each parameter."""

    low: Array  # (parameters,): -inf for no bound
    high: Array  # (parameters,): inf for no bound

    def clip(self, point: Array) -> Array:
        """The nearest point in the box. Unlike `jnp.clip`, it does not halve the derivative on a bound."""
        return jnp.where(point < self.low, self.low, jnp.where(point > self.high, self.high, point))

    def fixing(self, is_fixed: Array, point: Array) -> "Box":
        """The box with both bounds of each parameter that `is_fixed` set to its value in `point`."""
        return Box(*(jnp.where(is_fixed, lax.stop_gradient(point), bound) for bound in self))

    def touches(self, point: Array) -> Array:
        return (point <= self.low) | (point >= self.high)

    def blocks(self, point: Array, step: Array) -> Array:
        """Which parameters lie on a bound that the step does not lead away from, or have equal bounds."""
        at_low = (point <= self.low) & (step <= 0)
        at_high = (point >= self.high) & (step >= 0)
        return at_low | at_high | (self.low == self.high)

    def pin(self, known: Array, point: Array) -> Array:
        """`point`, with each parameter replaced by its bound where the `known` point lies on that bound.

        Such a parameter then has the derivative of the bound.
        """
        return jnp.where(known <= self.low, self.low, jnp.where(known >= self.high, self.high, point))

    def advance(self, point: Array, step: Array) -> tuple[Array, Array]:
        """The end of the step, cut short exactly at the first bound that it meets; and whether it was cut."""
        room = jnp.where(step < 0, self.low - point, self.high - point)
        reach = jnp.where((step == 0) | jnp.isinf(point), jnp.inf, room / step)
        share = jnp.minimum(reach.min(), 1)
        # Rounding could leave a parameter just short of the bound that it meets. So it is sent to infinity,
        # and then clipped to the bound.
        end = jnp.where(reach <= share, step * jnp.inf, point + share * step)
        return self.clip(end), share < 1

    def feasible_step(self, point: Array, downhill: Array, step_without: Callable[[Array], Any]) -> Any:
        """The result of `step_without(is_held)`, with enough parameters held that no bound blocks the step.

        This is an active-set loop. `step_without` returns a tuple whose first item is a step that leaves the
        held parameters alone. The loop first holds each parameter whose move `downhill` is blocked by a
        bound, and then adds those whose step is blocked. None is ever released, so the loop must end.
        """

        def hold_more(turn: _Turn) -> _Turn:
            result = step_without(turn.is_held)
            step = result[0]
            is_blocked = self.blocks(point, step) & (step != 0) & ~turn.is_held
            return _Turn(turn.is_held | is_blocked, result, is_blocked.any(), turn.downhill)

        is_held = self.blocks(point, downhill)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(step_without, is_held))
        start = as_loop_state(_Turn(is_held, nothing, jnp.array(True), downhill))
        return lax.while_loop(lambda turn: turn.goes_on, hold_more, start).result
