"""What a method must offer, and the loop over the knots that all methods share."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import either
from wedgejax.piecewise._corridor import Segment
from wedgejax.piecewise._integral import Integral
from wedgejax.piecewise._result import Result

AT_ONCE = 256  # integrals about one corridor, outside scalar code

_Paths = TypeVar("_Paths")
_Result = TypeVar("_Result")


class Method(Protocol):
    """A way to describe the paths at a knot, as any tree of arrays. Equal methods share compiled programs."""

    @property
    def is_general(self) -> bool:
        """Whether it follows jumps, and knows g only by interpolation. Questions then take further care."""

    @property
    def size(self) -> int:
        """About how many numbers describe the paths at a knot."""

    def may_serve(self, in_sight: Mapping[str, np.ndarray | None], is_continuous: bool) -> bool:
        """False if the arguments that are not traced rule it out, which spares compiling it."""

    def follow(self, corridor: Segment, last: Array, is_continuous: bool, is_scalar: bool) -> Any:
        """The paths that arrive at each knot up to `last`, along a first axis."""

    def integrate(self, paths: Any, integral: Integral) -> Result:
        """An integral over the paths at one knot. An error of inf leaves the question to the next method."""


def for_each(is_scalar: bool, function: Callable[..., _Result], *trees: Any) -> _Result:
    """`vmap` of the function over the trees: a loop in scalar code, and otherwise in bounded groups."""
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
    step: Callable[[_Paths, Any, Array], _Paths], start: _Paths, segments: Any, corridor: Segment, last: Array
) -> _Paths:
    """The paths at each knot, by step(paths, segment, is_used). An unused step need only be finite."""

    def turn(paths: _Paths, inputs: tuple[Any, Array]) -> tuple[_Paths, _Paths]:
        return either(inputs[1], step(paths, *inputs), paths), paths

    is_used = corridor.carries_paths & (jnp.arange(len(corridor.time), dtype=last.dtype) < last)
    return lax.scan(turn, start, (segments, is_used))[1]
