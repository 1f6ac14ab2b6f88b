"""What a design does under a drift."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wedgejax._arguments import Real
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax.sequential._design import Design, with_values
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._table import room_for


class Stopping(NamedTuple):
    """The result of `stopping`: for each side, the chance of a stop at each look, along the last axis."""

    lower: Array  # (..., looks), where the leading axes broadcast the design's batch with `drift`
    upper: Array  # (..., looks)


@shielded
def stopping(design: Design, drift: Real) -> Stopping:
    """The chance of stopping at each look, below and above. It obeys a futility bound, binding or not.

    Examples:
        >>> from wedgejax import sequential
        >>> trial = sequential.design(3, 0.05, sides=2)
        >>> print(sequential.stopping(trial, trial.drift).upper.round(3))
        [0.034 0.527 0.34 ]
    """
    arrays = with_values(design, drift=drift)
    return Stopping(*map(jnp.exp, log_exits(room_for(arrays[0]), *arrays)))


@hurried_jit
def mean_fraction(fractions: Array, log_lower: Array, log_upper: Array) -> Array:
    """The expected information fraction at the stop, from the log chances of a stop at each look."""
    return 1 - ((1 - fractions) * (jnp.exp(log_lower) + jnp.exp(log_upper))).sum(-1)


@shielded
def expected_fraction(design: Design, drift: Real) -> Array:
    """The expected information at the stop, as a fraction of the greatest information.

    Multiply it by the design's `inflation` to compare it with the information of a fixed-size test.
    """
    arrays = with_values(design, drift=drift)
    return mean_fraction(arrays[0], *log_exits(room_for(arrays[0]), *arrays))
