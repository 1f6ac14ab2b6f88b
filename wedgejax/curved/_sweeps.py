"""Solve the system of `_equation` panel by panel, and give the solution its derivatives.

The sweeps are loops of traced length, which JAX cannot differentiate in reverse. They never are: a change of
the solution solves the same system with another right-hand side, and its transpose is a sweep backwards.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import Partial, jvp, with_rule
from wedgejax._numerics.floats import row_of
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import Equation, Form, System, inflow, product
from wedgejax.curved._packets import blocks_before


def _within_panel(kernel: Array, known: Array) -> Array:
    """(I + kernel)⁻¹·known by 64 terms of Neumann's series, which converges quickly for a Volterra equation.

    Each squaring doubles the number of terms. An LU factorisation would make the first call a fifth slower.
    """

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, x = state
        return product(power, power), x + product(power, x)

    return lax.fori_loop(0, 6, double, (-kernel, known))[1]


def _from_before(form: Form, system: System, target: Array, unknowns: Array) -> Array:
    return sum_over(functools.partial(inflow, form, system, unknowns, target), blocks_before(target))


def forwards(form: Form, system: System, known: Array) -> Array:
    """The solution for this right-hand side, which is 0 for the panels that are not in use."""

    def advance(target: Array, unknowns: Array) -> Array:
        flux = row_of(known, target) + _from_before(form, system, target, unknowns)
        return unknowns.at[target].set(_within_panel(row_of(system.stages.kernel, target), flux))

    return lax.fori_loop(0 * system.used, system.used, advance, jnp.zeros_like(known))


def _backwards(form: Form, system: System, known: Array) -> Array:
    """The solution of the transposed system."""

    def retreat(turn: Array, unknowns: Array) -> Array:
        target = system.used - 1 - turn
        own = _within_panel(row_of(system.stages.kernel, target).T, row_of(unknowns, target))
        _, pull_back = jax.vjp(functools.partial(_from_before, form, system, target), unknowns)
        return unknowns.at[target].set(own) + pull_back(own)[0]

    return lax.fori_loop(0 * system.used, system.used, retreat, known)


def _applied(form: Form, system: System, unknowns: Array) -> Array:
    """The system's matrix times the unknowns."""
    own = (system.stages.kernel * unknowns[:, None]).sum(-1)
    return unknowns + own - system.over_pairs(functools.partial(inflow, form, system, unknowns))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _change(
    form: Form, structure: Any, unknowns: Array, leaves: Sequence[Array], tangents: Tangents
) -> Array:
    """The solution's tangent, from those of the equation."""

    def residual(*leaves: Array) -> tuple[Array, System]:
        system = System.of(form, jax.tree.unflatten(structure, leaves))
        return system.stages.known - _applied(form, system, unknowns), system

    (_, system), (shift, _) = jvp(residual, leaves, tangents)

    def matrix(x: Array) -> Array:  # as a derivative, since only that of a `sum_over` can be transposed
        return jax.jvp(functools.partial(_applied, form, system), [unknowns], [x])[1]

    return lax.custom_linear_solve(
        matrix, shift, lambda _, x: forwards(form, system, x), lambda _, x: _backwards(form, system, x)
    )


def as_series(form: Form, unknowns: Array, equation: Equation | None = None) -> Array:
    """The series of a solution, as (side, panel, term). With the `equation`, they have derivatives in it."""
    if equation is not None:
        leaves, structure = jax.tree.flatten(equation)
        unknowns = with_rule(Partial(_change, form, structure), unknowns, *leaves)
    values = unknowns.reshape(len(unknowns), len(form.sides), -1).swapaxes(0, 1)
    series = product(values, polynomials.FROM_NODES.astype(values.dtype))
    return jnp.pad(series, [(form.sides[0], 1 - form.sides[-1]), (0, 0), (0, 0)])
