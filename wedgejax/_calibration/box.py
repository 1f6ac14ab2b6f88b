"""Bounds on a vector of parameters, and steps that keep within them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._jax.types import as_loop_state


class _Turn(NamedTuple):
    is_held: Array
    result: Any
    goes_on: Array
    downhill: Array  # never read, but `as_loop_state` takes from it how the others vary across devices


class Box(NamedTuple):
    """The least and the greatest value of each parameter."""

    low: Array
    high: Array

    def clip(self, point: Array) -> Array:
        """The nearest point inside. Unlike `jnp.clip`, it keeps the whole derivative on a bound."""
        return jnp.where(point < self.low, self.low, jnp.where(point > self.high, self.high, point))

    def fixing(self, is_fixed: Array, point: Array) -> "Box":
        """The box that lets these parameters have no value but the one that they have."""
        return Box(*(jnp.where(is_fixed, lax.stop_gradient(point), bound) for bound in self))

    def touches(self, point: Array) -> Array:
        return (point <= self.low) | (point >= self.high)

    def blocks(self, point: Array, step: Array) -> Array:
        """Which parameters lie on a bound that the step does not lead away from, or have no room at all."""
        at_low = (point <= self.low) & (step <= 0)
        at_high = (point >= self.high) & (step >= 0)
        return at_low | at_high | (self.low == self.high)

    def pin(self, known: Array, point: Array) -> Array:
        """`point`, but with the bound, and so its derivative, wherever the `known` point touches one."""
        return jnp.where(known <= self.low, self.low, jnp.where(known >= self.high, self.high, point))

    def advance(self, point: Array, step: Array) -> tuple[Array, Array]:
        """Where the step ends or first meets a bound, which is then met exactly; and whether it met one."""
        room = jnp.where(step < 0, self.low - point, self.high - point)
        reach = jnp.where((step == 0) | jnp.isinf(point), jnp.inf, room / step)
        share = jnp.minimum(reach.min(), 1)
        # Rounding could leave a parameter just short of the bound that it meets, so it is sent far past it.
        end = jnp.where(reach <= share, step * jnp.inf, point + share * step)
        return self.clip(end), share < 1

    def feasible_step(self, point: Array, downhill: Array, step_without: Callable[[Array], Any]) -> Any:
        """step_without(is_held), for a choice of held parameters with which no bound blocks the step.

        That function returns a tuple which starts with the step. At first those are held for which a bound
        blocks the way `downhill`. Each further turn holds at least one more, which caps the turns.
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
