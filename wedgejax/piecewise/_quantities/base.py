"""What a question is, and what it has to work with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._numerics.floats import all_once, row_of
from wedgejax.piecewise._corridor import Segment
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._integral import Integral
from wedgejax.piecewise._methods.base import Method, for_each
from wedgejax.piecewise._result import Result, zero_unless
from wedgejax.piecewise._ties import count_up_to

Integrate = Callable[[Array, Integral], Result]  # over the paths at the knot with this index


def _at(knot: Array, tree: Any) -> Any:
    """One knot's part of a tree whose arrays run along the knots."""
    return all_once(jax.tree.map(lambda x: row_of(x, knot), tree))


class Course(NamedTuple):
    """A corridor, and a method with which to follow the paths through it."""

    given: Named  # the arguments that make the corridor
    corridor: Segment
    method: Method
    is_continuous: bool
    may_jump: bool
    is_scalar: bool  # whether `each_problem` runs this as scalar code

    def segment(self, knot: Array) -> Segment:
        return _at(knot, self.corridor)

    def for_each(self, function: Callable[..., Result], *trees: Any) -> Result:
        return for_each(self.is_scalar, function, *trees)

    def locate(self, t: Array, after_cuts: bool) -> Array:
        """The index of the segment in which each time lies. At a knot that is the segment which ends there.

        With `after_cuts`, a time at a knot that is a look or cuts paths off gets the segment that starts
        there.
        """
        corridor, t = lax.stop_gradient((self.corridor, jnp.maximum(t, 0)))
        knot = count_up_to(corridor.source.time, t) - 1
        is_passed = (t != corridor.source.time[knot]) | (t == 0)
        if after_cuts:
            is_passed |= (corridor.cuts.low | corridor.cuts.high)[knot] | (not self.is_continuous)
        return jnp.where(is_passed, knot, corridor.previous[knot])

    def follow(self, knot: Array, is_wanted: Array) -> Integrate:
        """A function that integrates over the paths, at any knot up to the last of these that is wanted."""
        last = jnp.where(is_wanted, knot, 0).max()
        paths = self.method.follow(self.corridor, last, self.is_continuous, self.is_scalar)

        def integrate(knot: Array, integral: Integral) -> Result:
            result = self.method.integrate(_at(knot, paths), all_once(integral))
            return zero_unless(integral.is_wanted, result)

        return integrate

    def times(self, asked: Named, like: Array) -> Array:
        """The time of each question, which by default is that of the last knot."""
        return jnp.broadcast_to(asked.get("t", self.given["times"][-1]), like.shape)


class Question(NamedTuple):
    """Something that can be asked about the paths in one corridor."""

    answer: Callable[[Course, Named, Array], Result]
    """The logs of the answers, from a course, the other arguments, and a flag for each that is wanted.

    Those arguments are vectors, of length 1 if all the questions share the value.
    """

    is_probability: bool = True
    new_knot: str | None = None  # the name of the argument at whose time a knot must be added, if any
    with_knot: Callable[[Named, Array, bool], Named] | None = None
    """A function that adds the knot, given the corridor's arguments, the time and `is_continuous`."""
