"""Give each element of a batch the kernel of its own regime, and let it pay for no other.

The scalar program simply branches. The others gather the elements of each regime into dense chunks: a CPU's
loop by `cpu_gathering`, and a program that has the whole batch by `rows`.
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
    # Whether it lays terms or nodes along an axis. That axis fills a CPU's vectors, so the kernel can take
    # one element at a time. Its reverse mode would compile slowly, and need a `sum`.
    has_axis: bool = False


class Review(NamedTuple):
    """A check of the values so far. The first of conditions(value, point) that holds picks a new regime."""

    conditions: Callable[..., Sequence[Array]]
    regimes: Sequence[Regime]


def by_regime(program: Program, point: Any, first: Regime, *reviews: Review) -> Array:
    """Each element's value: that of the last regime which a review picks for it, or else of the first.

    Each kernel takes `point`, a tree of arrays with one shape, and returns one array.
    """
    leaves, structure = jax.tree.flatten(point)

    def of_leaves(regime: Regime) -> Regime:
        return regime._replace(kernel=lambda *leaves: (regime.kernel(jax.tree.unflatten(structure, leaves)),))

    def evaluate(regimes: Sequence[Regime], *leaves: Array) -> Arrays:
        remaining = iter(regimes)
        results = tuple(map(once, next(remaining).kernel(*leaves)))
        for review in reviews:
            conditions = review.conditions(results[0], jax.tree.unflatten(structure, leaves))
            candidates = [next(remaining) for _ in review.regimes]
            results = overwrite(program, results, conditions, candidates, leaves)
        return results

    later = [regime for review in reviews for regime in review.regimes]
    regimes = [of_leaves(regime) for regime in (first, *later)]
    if program.is_scalar:
        return evaluate(regimes, *leaves)[0]
    return _each_by_itself(evaluate, regimes)(*leaves)[0]


def _each_by_itself(
    evaluate: Callable[..., Arrays], regimes: Sequence[Regime], mode: Mode = "reverse"
) -> Kernels:
    """The function evaluate(regimes, ...), whose derivatives come from differentiating each regime alone.

    JAX could not do it for the whole. A loop over chunks has no reverse mode, and under a mask the NaN of an
    element outside a regime would leak into that element's derivative.
    """

    def rule(arguments: Arrays, tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
        moving = [i for i, tangent in enumerate(without_zeros(tangents)) if tangent is not None]
        extended = [
            Regime(with_partials(kernel, moving, "in turn" if has_axis else mode), has_axis)
            for kernel, has_axis in regimes
        ]
        results = _each_by_itself(evaluate, extended, "forward")(*arguments)
        return chain_rule(results, [tangents[i] for i in moving])

    function = jax.custom_jvp(lambda *arguments: evaluate(regimes, *arguments))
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
        # Without `jit`, which remembers the first time, `switch` would differentiate each branch twice.
        branches = [functools.partial(jax.jit(regime.kernel), *arguments) for regime in regimes]
        return lax.switch(choice, [lambda: results, *branches])
    if not program.in_rows:
        return cpu_gathering.overwrite_chosen(results, choice, regimes, arguments)
    for number, (kernel, has_axis) in enumerate(regimes, 1):
        is_chosen = choice == number
        results = rows.overwrite_chosen(program.target, results, is_chosen, kernel, has_axis, arguments)
    return results
