"""The parameters of a decision model, checked and turned into lines."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Numbers, concrete, require, require_at_most
from wedgejax._formulas.wedge import Lines, standardise

VARIABILITIES = "sv", "sz", "st"


class Model(NamedTuple):
    """A decision model in units of sigma, with time measured from the end of the shortest delay.

    All the arrays broadcast to the shape of the batch, and `broadcast` gives each that shape. The field for a
    quantity that does not vary between trials is None.
    """

    lines: Lines  # for the mean drift and the middle start
    variance: Array | None  # of the drift across trials
    half_range: Array | None  # half the width of the uniform range of starts
    delay_range: Array | None  # the width of the uniform range of delays
    opening: Array | None = None  # the start of a window of decision times, which ends at lines.t
    ramp: tuple[Array, ...] = ()  # a weight on that window, as the first and last value of each linear factor

    @property
    def k(self) -> Array | int:
        """The variance of the drift, or 0 if it does not vary."""
        return 0 if self.variance is None else self.variance

    def until(self, t: Array) -> "Model":
        return self._replace(lines=self.lines.until(t))

    def facing(self, side: Any) -> "Model":
        return self._replace(lines=self.lines.facing(side))

    @property
    def broadcast(self) -> "Model":
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves))

    @property
    def both_ways(self) -> "Model":
        """This model and its mirror image, along a new first axis."""
        return jax.tree.map(lambda *x: jnp.stack(x), self.broadcast, self.facing("lower").broadcast)


def is_zero(value: Any) -> bool:
    """Whether the value is a scalar zero that is known at trace time, so that its code can be left out."""
    return isinstance(value, np.ndarray) and not value.ndim and not value


def as_wedge(arrays: dict[str, Numbers]) -> dict[str, Numbers]:
    """The arguments, with the wedge's own parameters in place of v, a, z and collapse."""
    wedge = dict(arrays)
    width = require("a", wedge.pop("a"), "positive and finite", lambda x: (x <= 0) | (x == np.inf))
    share = require("z", wedge.pop("z"), "strictly between 0 and 1", lambda x: (x <= 0) | (x >= 1))
    slope = -wedge.pop("collapse")
    drift = wedge.pop("v")
    return wedge | {"a1": slope, "b1": share * width, "a2": slope, "b2": (1 - share) * width, "drift": drift}


def with_starts_inside(wedge: dict[str, Any]) -> dict[str, Any]:
    """The arguments, after a check that `sz` puts no start beyond a line.

    The range of starts may touch a line, and may pass it by a rounding error.
    """
    if "sz" not in wedge:
        return wedge
    b1 = wedge["b1"]
    b2 = wedge["b2"]
    x0 = wedge.get("x0", 0)
    with jax.ensure_compile_time_eval():
        gaps = b1 + x0, b2 - x0
        library = jnp if any(concrete(x) is None for x in gaps) else np  # NumPy avoids a compilation
        nearest = library.minimum(*gaps)
        room = 2 * nearest / (b1 + b2) + 4 * jnp.finfo(nearest.dtype).eps
    sz = require_at_most(
        "sz",
        wedge["sz"],
        "2 * min(z, 1 - z), where z is the mean start as a share of the way from one bound to the other",
        room,
    )
    return wedge | {"sz": sz}


@jax.jit
def from_wedge(wedge: dict[str, Any], t: Array) -> Model:
    """The `Model` for a1, b1, a2, b2, drift and sigma; and x0, sv, sz and st where they are given."""
    sigma = wedge["sigma"]
    sv, sz, st = map(wedge.get, VARIABILITIES)
    four = (wedge[name] for name in ("a1", "b1", "a2", "b2"))
    lines = standardise(*four, t, wedge.get("x0", 0), wedge["drift"], sigma)
    half_range = None if sz is None else sz / 2 * (lines.b1 + lines.b2)
    return Model(lines, None if sv is None else (sv / sigma) ** 2, half_range, st)
