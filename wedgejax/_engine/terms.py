"""A term, which is the function that a loop calls in each turn, and the terms for its derivatives.

JAX has no reverse mode for a loop of traced length. But if the turns are independent, the loop's derivative
is the same loop over the derivative of the term. Each turn is computed again for its derivative, so no
intermediate values are stored.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from wedgejax._jax.rules import Partial, holding

Types = tuple[tuple[tuple[int, ...], np.dtype], ...]  # a shape and a dtype for each array


def types_of(arrays: Sequence[Any]) -> Types:
    return tuple((x.shape, x.dtype) for x in arrays)


def typed_like(arguments: Sequence[Any], types: Types) -> list[Any]:
    """JAX's types for results that lie on the mesh of the arguments, and vary across it as they do."""
    like = max(arguments, key=lambda x: (len(x.manual_axis_type.varying), not x.sharding.mesh.empty))
    unsplit = like.sharding.update(spec=PartitionSpec())
    return [
        like.update(shape=shape, dtype=dtype, weak_type=False, sharding=unsplit) for shape, dtype in types
    ]


class Term(NamedTuple):
    """A function(turn, *arguments), with the types of its results. Equal terms share compiled programs.

    `turn` is whatever the loop passes first: an index in `summation`, and a flag in `problems`. The moving
    arguments are those in which a derivative is taken, and are given by their positions.
    """

    function: Callable[..., Sequence[Array]]
    types: Types  # of its results
    # For a term made by `pushed`: the original term, and the positions of its moving arguments.
    tangent_of: tuple["Term", tuple[int, ...]] | None = None

    def pushed(self, moving: tuple[int, ...]) -> "Term":
        """The term that also takes tangents for the `moving` arguments, and returns the results' tangents."""
        return Term(Partial(_push, self, moving), self.types, (self, moving))

    def pulled(self, moving: tuple[int, ...], types: Types) -> "Term":
        """The term that also takes the results' cotangents, and returns those of the `moving` arguments."""
        return Term(Partial(_pull, self, moving), types)

    def with_jacobian(self, moving: tuple[int, ...], types: Types) -> "Term":
        """The term that returns this one's single vector, and then its Jacobian in each moving argument."""
        ((length, _),) = self.types
        jacobians = tuple((length + shape, dtype) for shape, dtype in types)
        return Term(Partial(_with_jacobian, self, moving), self.types + jacobians)

    def mapped(self, axes: Sequence[int | None], size: int) -> "Term":
        """The term under `vmap`."""
        types = tuple(((size, *shape), dtype) for shape, dtype in self.types)
        return Term(Partial(_mapped, self, tuple(axes)), types)

    def transposed(self, arrays: Sequence[Any], pull: Callable[..., Sequence[Array]]) -> list[Array | None]:
        """The cotangent of each array that this `pushed` term takes, or None where JAX asks for none.

        `arrays` holds the original term's arguments and then the tangents. A tangent is None if JAX wants its
        cotangent. pull(original, arguments, places) must return those cotangents, where `original` is the
        term that this one was pushed from, and `places` are the positions of the arguments whose tangents are
        None.
        """
        assert self.tangent_of is not None
        original, moving = self.tangent_of
        arguments, tangents = arrays[: -len(moving)], arrays[-len(moving) :]
        linear = tuple(i for i, tangent in zip(moving, tangents, strict=True) if tangent is None)
        results = dict(zip(linear, pull(original, arguments, linear), strict=True))
        return [*[None] * len(arguments), *map(results.get, moving)]


def _push(term: Term, moving: Sequence[int], turn: Any, *arrays: Array) -> Sequence[Array]:
    """The tangents of a term's results, from its arguments and then the tangents of those that move."""
    arguments, tangents = arrays[: -len(moving)], arrays[-len(moving) :]
    function = holding(functools.partial(term.function, turn), arguments, moving)
    return jax.jvp(function, [arguments[i] for i in moving], [*tangents])[1]


def _pull(term: Term, moving: Sequence[int], turn: Any, *arrays: Array) -> Sequence[Array]:
    """The cotangents of a term's moving arguments, from its arguments and then its results' cotangents."""
    arguments, cotangents = arrays[: -len(term.types)], arrays[-len(term.types) :]
    function = holding(functools.partial(term.function, turn), arguments, moving)
    _, pull_back = jax.vjp(lambda *point: [*function(*point)], *(arguments[i] for i in moving))
    return pull_back([*cotangents])


def _with_jacobian(term: Term, moving: Sequence[int], turn: Any, *arguments: Array) -> Sequence[Array]:
    function = holding(functools.partial(term.function, turn), arguments, moving)
    value, pull_back = jax.vjp(lambda *point: function(*point)[0], *(arguments[i] for i in moving))
    if len(value) == 1:
        return value, *(x[None] for x in pull_back(np.ones(1, value.dtype)))
    return value, *lax.map(pull_back, np.eye(len(value), dtype=value.dtype))


def _mapped(term: Term, axes: Sequence[int | None], turn: Any, *arguments: Array) -> Sequence[Array]:
    return jax.vmap(functools.partial(term.function, turn), axes)(*arguments)
