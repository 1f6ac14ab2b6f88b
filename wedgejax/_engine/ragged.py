"""Sums in which each element of a batch has its own number of terms, and most have few."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._engine.derivatives import chain_rule, with_partials
from wedgejax._engine.regimes import Regime, overwrite
from wedgejax._engine.task import Arrays, Kernels, Program
from wedgejax._jax.primitives import without_zeros
from wedgejax._numerics.special import log_add


def log_sum_of_terms(
    program: Program, log_term: Callable[..., Array], counts: Array, *fields: Array
) -> Array:
    """log Σ exp(log_term(rank, *fields)) over 0 ≤ rank < counts, for each element.

    The term of each rank is computed only for the elements that have one.
    """

    def kernel(*arguments: Array) -> Arrays:
        return (log_term(*arguments),)

    @jax.custom_jvp
    def total(counts: Array, *fields: Array) -> Arrays:
        return _accumulate(program, kernel, 0, counts, fields)

    def rule(arguments: Arrays, tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
        """The sum and its tangent.

        A `while_loop` has no reverse mode, so the loop accumulates each term's partial derivatives with its
        value.
        """
        changes = {i: x for i, x in enumerate(without_zeros(tangents)) if x is not None}
        extended = with_partials(kernel, [*changes], "reverse")
        results = _accumulate(program, extended, len(changes), arguments[0], arguments[1:])
        return chain_rule(results, [*changes.values()])

    total.defjvp(rule, symbolic_zeros=True)
    return total(lax.stop_gradient(counts), *fields)[0]


def _accumulate(program: Program, kernel: Kernels, partials: int, counts: Array, fields: Arrays) -> Arrays:
    """The log of the sum and its partial derivatives, from a kernel that gives those of one term."""

    def add_term(rank: Array, arguments: Arrays) -> Arrays:
        old, *old_slopes = arguments[: 1 + partials]
        own_fields = arguments[1 + partials :]
        new, *new_slopes = kernel(jnp.full_like(old, rank), *own_fields)
        total = log_add(old, new)
        old_share, new_share = (jnp.exp(x - jnp.where(total == -jnp.inf, 0, total)) for x in (old, new))
        return total, *(old_share * x + new_share * y for x, y in zip(old_slopes, new_slopes, strict=True))

    def next_rank(state: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        rank, totals = state
        # On a CPU, `has_axis` asks for short chunks, so that little work is wasted on padding the last one. A
        # GPU needs long chunks, so that it launches few kernels.
        regime = Regime(lambda *arguments: add_term(rank, arguments), has_axis=program.target.is_cpu)
        return rank + 1, overwrite(program, totals, [rank < counts], [regime], (*totals, *fields))

    nothing = jnp.full_like(counts, -jnp.inf), *[jnp.zeros_like(counts)] * partials
    start = jnp.zeros((), counts.dtype), nothing
    return lax.while_loop(lambda state: (state[0] < counts).any(), next_rank, start)[1]
