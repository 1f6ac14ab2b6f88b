"""Evaluate each element of a batch by the kernel of its own regime, without running the others on it.

The scalar program simply branches. The other programs gather the elements of each regime into dense chunks:
`cpu_gathering` does so within a CPU's loop over blocks, and `rows` for a program that has the whole batch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine import cpu_gathering, rows
from wedgejax._engine.derivatives import Mode, chain_rule, with_partials
from wedgejax._engine.task import Arrays, Kernels, Program
from wedgejax._jax.primitives import without_zeros
from wedgejax._numerics.floats import once


class Regime(NamedTuple):
    kernel: Callable[..., Any]
    # Whether the kernel lays its terms or nodes along an axis. A CPU vectorises over that axis, so such a
    # kernel is given one element at a time.
    has_axis: bool = False
    has_loop: bool = False  # whether it has a loop of traced length, and so no reverse mode

    def differentiated(self, program: Program, moving: Sequence[int], mode: Mode) -> "Regime":
        """The regime whose kernel also returns its partial derivatives, in this mode if that suits it.

        A kernel with an axis takes the directions in turn, because its reverse mode compiles slowly and needs
        a `sum`. Only many elements on a GPU repay the reverse mode.
        """

        def kernel(*arguments: Array) -> Arrays:
            target = program.target
            is_repaid = mode == "reverse" and not target.is_cpu and rows.is_many(target, arguments[0].shape)
            is_in_turn = self.has_loop or (self.has_axis and not is_repaid)
            return with_partials(self.kernel, moving, "in turn" if is_in_turn else mode)(*arguments)

        return self._replace(kernel=kernel)


class Review(NamedTuple):
    """A check of the values so far, which may send elements on to other regimes.

    conditions(value, point) gives one mask for each regime. An element goes to the first whose mask is true,
    and keeps its value if there is none.
    """

    conditions: Callable[..., Sequence[Array]]
    regimes: Sequence[Regime]


class _Plan(NamedTuple):
    """The first regime, and the reviews that follow it."""

    first: Regime
    reviews: Sequence[Review]

    def with_each(self, change: Callable[[Regime], Regime]) -> "_Plan":
        """The same plan with every regime changed."""
        reviews = [review._replace(regimes=[*map(change, review.regimes)]) for review in self.reviews]
        return _Plan(change(self.first), reviews)


def by_regime(program: Program, point: Any, first: Regime, *reviews: Review) -> Array:
    """Each element's value from the last regime that a review picks for it, or from `first` if none does.

    Each kernel takes `point`, a tree of arrays with one shape, and returns one array.
    """
    leaves, structure = jax.tree.flatten(point)

    def of_leaves(regime: Regime) -> Regime:
        return regime._replace(kernel=lambda *leaves: (regime.kernel(jax.tree.unflatten(structure, leaves)),))

    def evaluate(plan: _Plan, *leaves: Array) -> Arrays:
        results = tuple(map(once, plan.first.kernel(*leaves)))
        for review in plan.reviews:
            conditions = review.conditions(results[0], jax.tree.unflatten(structure, leaves))
            results = overwrite(program, results, conditions, review.regimes, leaves)
        return results

    plan = _Plan(first, reviews).with_each(of_leaves)
    if program.is_scalar:
        return evaluate(plan, *leaves)[0]
    return _each_by_itself(program, evaluate, plan)(*leaves)[0]


def _each_by_itself(
    program: Program, evaluate: Callable[..., Arrays], plan: _Plan, mode: Mode = "reverse"
) -> Kernels:
    """The function evaluate(plan, ...), whose derivatives come from differentiating each regime alone.

    JAX could not differentiate the whole function. A loop over chunks has no reverse mode. And under a mask,
    a kernel that gives NaN for an element outside its regime would make that element's derivative NaN.
    """

    def rule(arguments: Arrays, tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
        moving = [i for i, tangent in enumerate(without_zeros(tangents)) if tangent is not None]
        extended = plan.with_each(lambda regime: regime.differentiated(program, moving, mode))
        results = _each_by_itself(program, evaluate, extended, "forward")(*arguments)
        return chain_rule(results, [tangents[i] for i in moving])

    function = jax.custom_jvp(lambda *arguments: evaluate(plan, *arguments))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def overwrite(
    program: Program,
    results: Arrays,
    conditions: Sequence[Array],
    regimes: Sequence[Regime],
    arguments: Arrays,
) -> Arrays:
    """`results`, with those of regimes[i] in the places where conditions[i] is the first that holds."""
    choice = jnp.zeros_like(conditions[0], np.uint8)
    for number, condition in reversed([*enumerate(conditions, 1)]):
        choice = jnp.where(condition, number, choice)
    if program.is_scalar:
        # `switch` differentiates each branch twice. With `jit`, the second time comes from the cache.
        branches = [functools.partial(jax.jit(regime.kernel), *arguments) for regime in regimes]
        return lax.switch(choice, [lambda: results, *branches])
    if not program.in_rows:
        kernels = [(regime.kernel, regime.has_axis) for regime in regimes]
        return cpu_gathering.overwrite_chosen(results, choice, kernels, arguments)
    for number, (kernel, has_axis, _) in enumerate(regimes, 1):
        is_chosen = choice == number
        results = rows.overwrite_chosen(program.target, results, is_chosen, kernel, has_axis, arguments)
    return results
