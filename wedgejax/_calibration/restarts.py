"""Keep the best result so far, and start again from another point. Every search works so.

A search decides for itself what is better, and when a start is over.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._calibration.box import Box
from wedgejax._calibration.steps import natural_unit
from wedgejax._numerics.floats import either

# There are four guesses at each of these distances.
DISTANCES = (1, 2, 4, 0.5, 3, 8, 0.25, 1.5, 6, 0.1, 12, 0.75, 16, 0.03, 24, 5)  # in the log of a parameter
GUESSES = 4 * len(DISTANCES)
ECHOES = 8  # a result that is in doubt is accepted once this many later starts have done just as well


class Best(NamedTuple):
    """The best result so far, and what the later starts have shown of it."""

    found: Any
    is_leading: Array  # (): whether it comes from the current start. A later one must beat it by a margin
    restarts: Array  # ()
    echoes: Array  # (): how many later starts have done just as well

    @classmethod
    def first(cls, blank: Any) -> "Best":
        none = jnp.zeros((), np.int32)
        return cls(blank, none == 0, none, none)

    def taking(self, is_better: Array, found: Any) -> "Best":
        """The best, with this result of the current start in its place if that is better."""
        return self._replace(
            found=either(is_better, found, self.found), is_leading=self.is_leading | is_better
        )

    def restarted(
        self, is_over: Array, is_as_good: Any, most: int = GUESSES, echoes: int = ECHOES
    ) -> tuple["Best", Array]:
        """The best for the next start if this one `is_over`, and whether to stop instead.

        It is time to stop after the `most` restarts, or after so many `echoes`.
        """
        heard = self.echoes + (is_over & is_as_good & ~self.is_leading).astype(np.int32)
        after = Best(self.found, self.is_leading & ~is_over, self.restarts + is_over.astype(np.int32), heard)
        return after, is_over & ((self.restarts >= most) | (heard == echoes))


def guess(init: Array, index: Array, box: Box) -> Array:
    """The restart point with this index, among `GUESSES` fixed ones around `init` and within the box.

    They come in opposite pairs. Every other pair keeps the signs of `init`, and the rest may change them.
    """
    directions = np.random.default_rng(0).normal(size=(GUESSES // 2, init.size))
    directions /= np.sqrt((directions**2).mean(1, keepdims=True))
    moves = np.outer(DISTANCES, [1, -1, 1, -1]).reshape(-1, 1) * directions.repeat(2, 0)
    # Select the row with a mask: on a mesh with explicit axes, indexing would need an output sharding.
    is_own = np.arange(GUESSES, dtype=np.int32)[:, None] == index
    move = jnp.where(is_own, moves.astype(init.dtype), 0).sum(0)
    keeps_sign = (index % 4 < 2) & (init != 0)
    point = jnp.where(keeps_sign, init * jnp.exp(move), init + natural_unit(init) * jnp.sinh(move))
    # Clipping would send most distant guesses to the same corner of the box. So a guess that lies outside
    # goes only part of the way from `init` to its clipped position.
    nearest = box.clip(point)
    return jnp.where(nearest == point, point, box.clip(nearest + (init - nearest) / (1 + abs(move)) ** 2))
