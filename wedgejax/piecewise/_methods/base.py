"""What a method must offer, and the loop over the knots that all methods share."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.floats import either
from wedgejax.piecewise._corridor import Segment
from wedgejax.piecewise._integral import Integral
from wedgejax.piecewise._result import Result

AT_ONCE = 256  # the most integrals of one corridor that `vmap` evaluates together

_Paths = TypeVar("_Paths")
_Result = TypeVar("_Result")


class Method(Protocol):
    """A way to describe the paths at a knot, as any tree of arrays. Equal methods share compiled programs."""

    @property
    def follows_jumps(self) -> bool:
        """Whether the method can integrate over the paths that a jump cuts off."""

    @property
    def interpolates(self) -> bool:
        """Whether g is an interpolant. A density soon after a knot must then correct for its error."""

    @property
    def size(self) -> int:
        """About how many numbers describe the paths at a knot."""

    def follow(self, corridor: Segment, last: Array, is_continuous: bool, is_scalar: bool) -> Any:
        """The paths that arrive at each knot up to `last`, along a first axis."""

    def integrate(self, paths: Any, integral: Integral) -> Result:
        """An integral over the paths at one knot. An error of inf leaves the question to the next method."""


def for_each(is_scalar: bool, function: Callable[..., _Result], *trees: Any) -> _Result:
    """The function's results for each element along the trees' first axis.

    Scalar code takes them in a loop. Otherwise `vmap` does, in groups that bound the working memory.
    """
    count = jax.tree.leaves(trees)[0].shape[0]
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], trees)))
    if is_scalar:
        return lax.map(lambda one: function(*one), trees)
    if not isinstance(count, int) or count <= AT_ONCE:
        return jax.vmap(function)(*trees)
    groups = jax.tree.map(lambda x: jnp.concatenate([x, x[: -count % AT_ONCE]]), trees)
    groups = jax.tree.map(lambda x: x.reshape(len(x) // AT_ONCE, AT_ONCE, *x.shape[1:]), groups)
    results = lax.map(jax.checkpoint(lambda group: jax.vmap(function)(*group)), groups)
    return jax.tree.map(lambda x: x.ravel()[:count], results)


def knot_by_knot(
    step: Callable[[_Paths, Segment, Array, Array], _Paths], start: _Paths, corridor: Segment, last: Array
) -> _Paths:
    """The paths that arrive at each knot, by repeating step(paths, segment, index, is_used).

    Where `is_used` is false the step's result is discarded, and only needs to be finite.
    """

    def turn(paths: _Paths, inputs: tuple[Segment, Array]) -> tuple[_Paths, _Paths]:
        segment, index = inputs
        is_used = segment.carries_paths & (index < last)
        return either(is_used, step(paths, segment, index, is_used), paths), paths

    return lax.scan(turn, start, (corridor, jnp.arange(len(corridor.time), dtype=last.dtype)))[1]
