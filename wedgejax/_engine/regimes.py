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
    """A check of the values so far: the first of conditions(value, point) to hold picks a new regime."""

    conditions: Callable[..., Sequence[Array]]
    regimes: Sequence[Regime]


def by_regime(program: Program, point: Any, first: Regime, *reviews: Review) -> Array:
    """The first regime's values, as each review in turn has overwritten them.

    Each kernel takes `point`, a named tuple of arrays with one shape, and returns one array.
    """

    def of_fields(regime: Regime) -> Regime:
        return regime._replace(kernel=lambda *fields: (regime.kernel(point._make(fields)),))

    def evaluate(regimes: Sequence[Regime], *fields: Array) -> Arrays:
        later = iter(regimes)
        results = tuple(map(once, next(later).kernel(*fields)))
        for review in reviews:
            conditions = review.conditions(results[0], point._make(fields))
            results = overwrite(program, results, conditions, [next(later) for _ in review.regimes], fields)
        return results

    regimes = [of_fields(regime) for regime in (first, *(x for review in reviews for x in review.regimes))]
    return (evaluate(regimes, *point) if program.is_scalar else _each_by_itself(evaluate, regimes)(*point))[0]


def _each_by_itself(
    evaluate: Callable[..., Arrays], regimes: Sequence[Regime], mode: Mode = "reverse"
) -> Kernels:
    """evaluate(regimes, ...), with derivatives from the same choice among the regimes' own derivatives.

    A loop over chunks has no reverse mode. Under masks, a NaN from outside a regime would leak into it.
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
    is_in_blocks = not program.is_scalar and not program.in_rows
    dtype = results[0].dtype if is_in_blocks else np.dtype(np.int32)  # `once` takes only floats
    choice = jnp.zeros_like(conditions[0], dtype)
    for number, condition in reversed([*enumerate(conditions, 1)]):
        choice = jnp.where(condition, number, choice)
    if program.is_scalar:
        # `switch` differentiates each branch twice over, and `jit` remembers the first time.
        branches = [functools.partial(jax.jit(regime.kernel), *arguments) for regime in regimes]
        return lax.switch(choice, [lambda: results, *branches])
    if is_in_blocks:
        return cpu_gathering.overwrite_chosen(results, once(choice), regimes, arguments)
    for number, (kernel, has_axis) in enumerate(regimes, 1):
        results = rows.overwrite_chosen(
            program.target, results, choice == number, kernel, has_axis, arguments
        )
    return results
