"""Find the gaps panel by panel, by Newton's method, and give them their derivatives.

A boundary is *closed* on a panel where its gap is not found: while its target is still negligible, or where
that is mere noise. No paths leave there in the equation, and the error counts those that should have.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from wedgejax._engine.summation import sum_over
from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import Partial, jvp, with_rule
from wedgejax._numerics.floats import either, row_of
from wedgejax.curved._inverse import targets
from wedgejax.curved._inverse.equation import Balance, Equation, Stage
from wedgejax.curved._loops import as_scalar_code

_MOST_STEPS = 12


class Gaps(NamedTuple):
    values: Array  # (panel, side, node): a guess where the boundary is closed
    is_open: Array  # (panel, side)


def _solved(jacobian: Array, is_open: Array, known: Array) -> Array:
    """The solution of a panel's linear system, as (side, node), in which a closed side has the identity."""
    flags = is_open.repeat(known.shape[-1])
    matrix = jnp.where(flags & flags[:, None], jacobian, np.eye(known.size, dtype=known.dtype))
    return jnp.linalg.solve(matrix, known.ravel()).reshape(known.shape)


class _Newton(NamedTuple):
    gaps: Array  # (side, node)
    is_open: Array  # (side,)
    checks: Array  # (3, side): as `march` returns them
    steps: Array
    done: Array


class _Goal(NamedTuple):
    """What is the same in every step on a panel."""

    guess: Array  # (side, node)
    exits: Array  # (side,): the probability of an exit within the panel
    per_unit: Array  # (): as in `Stage`
    free: Array  # (node,): the variance of a free path
    tolerance: Array


def _rounding(balance: Balance, gaps: Array, goal: _Goal) -> Array:
    """The rounding error of the mass beyond each node."""
    return float(jnp.finfo(gaps.dtype).eps) * balance.free * (4 + gaps**2 / goal.free)


def _stepped(state: _Newton, balance: Balance, step: Array, goal: _Goal) -> _Newton:
    """The state after a step. If there have been too many, the side with fewer exits is closed."""
    gaps, is_open, eps = state.gaps, state.is_open, float(jnp.finfo(step.dtype).eps)
    residual = balance.unmatched - jnp.where(is_open[:, None], balance.own, 0)
    rounding = _rounding(balance, gaps, goal)
    checks = jnp.stack([abs(residual).max(1), balance.density[:, -1], rounding.max(1)])

    size = abs(step).max()
    is_rounding = ((abs(residual) < 8 * rounding) | ~is_open[:, None]).all()
    done = is_rounding | (size < jnp.minimum(goal.tolerance, eps**0.4))
    # The longest step. A boundary that sweeps up the last paths moves by far more than they spread.
    reach = jnp.maximum(abs(goal.guess[:, -1] - goal.guess[:, 0]).max() * goal.per_unit / 4, 1)
    is_taken = jnp.where(is_rounding, size < 0.1, size < jnp.inf)
    gaps -= jnp.where(is_taken, step / (goal.per_unit * jnp.maximum(size / reach, 1)), 0)

    stays_open = is_open & (goal.exits > jnp.where(is_open, goal.exits, jnp.inf).min())
    again = _Newton(goal.guess, stays_open, checks, 0 * state.steps, done)
    return either(
        done | (state.steps < _MOST_STEPS), _Newton(gaps, is_open, checks, state.steps + 1, done), again
    )


def _on_panel(equation: Equation, past: Gaps, index: Array, guess: Array, tolerance: Array) -> _Newton:
    stage = Stage.of(equation, index)
    goal = _Goal(guess, stage.packets.masses[:, -1].sum(-1), stage.per_unit, stage.free[:, 0], tolerance)

    def advance(state: _Newton) -> _Newton:
        """Newton's step is for the log of the ratio of the equation's two sides, which is nearly linear."""
        balance = stage.balance(equation, state.gaps, state.is_open, *past)
        ratio = balance.unmatched / balance.own
        level = jnp.maximum(ratio, 0.05)  # below which the log is continued by its tangent
        # A node just after a break has so few exits that rounding would throw its gap far off.
        is_off = abs(balance.unmatched - balance.own) > _rounding(balance, state.gaps, goal)
        known = jnp.where(state.is_open[:, None] & is_off, level * jnp.log(level) + (ratio - level), 0)
        return as_scalar_code(
            _stepped, state, balance, _solved(balance.jacobian(ratio), state.is_open, known), goal
        )

    checks = jnp.zeros((3, len(guess)), guess.dtype)
    first = _Newton(guess, row_of(equation.wanted.is_usable, index), checks, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, advance, first)


def march(equation: Equation, exits: Array, tolerance: Array) -> tuple[Gaps, Array]:
    """The gaps for these targets at the nodes, which have the shape (side, panel, node); and three checks.

    The checks have the shape (panel, 3, side). They are the largest mass beyond a boundary that no exit
    accounts for, the `Balance.density` at the panel's end, and the rounding error of a mass.
    """
    # The guess is the gap of a level line while exits are rare, and goes to -inf as the last paths leave.
    exits = jnp.clip(exits.swapaxes(0, 1), targets.least(exits), 1 - 4 * float(jnp.finfo(exits.dtype).eps))
    usual = -ndtri(exits * (1 + exits) / 2)

    def advance(index: Array, state: tuple[Gaps, Array, Array]) -> tuple[Gaps, Array, Array]:
        past, checks, excess = state
        deviations, z = jnp.sqrt(row_of(equation.free, index)), row_of(usual, index)
        found = _on_panel(equation, past, index, (z + excess[:, None]) * deviations, tolerance)
        past, checks = jax.tree.map(
            lambda x, row: lax.dynamic_update_index_in_dim(x, row, index, 0, allow_negative_indices=False),
            (past, checks),
            (Gaps(found.gaps, found.is_open), found.checks),
        )
        return past, checks, found.gaps[:, -1] / deviations[-1] - z[:, -1]

    room, sides, _ = exits.shape
    blank = Gaps(jnp.zeros_like(exits), jnp.zeros((room, sides), bool))
    first = blank, jnp.zeros((room, 3, sides), exits.dtype), jnp.zeros(sides, exits.dtype)
    return lax.fori_loop(0 * equation.used, equation.used, advance, first)[:2]


def _balance(equation: Equation, gaps: Gaps, index: Array) -> tuple[Stage, Balance]:
    stage = Stage.of(equation, index)
    return stage, stage.balance(equation, row_of(gaps.values, index), row_of(gaps.is_open, index), *gaps)


def _residual(equation: Equation, is_open: Array, index: Array, values: Array) -> Array:
    """One panel's residual, scaled so that its derivative in that panel's gaps is the `jacobian`."""
    stage, balance = _balance(equation, Gaps(values, is_open), index)
    residual = (balance.unmatched - balance.own) / lax.stop_gradient(balance.own) / stage.per_unit
    return jnp.where(row_of(is_open, index)[:, None], residual, row_of(values, index))


def _residuals(equation: Equation, is_open: Array, values: Array) -> Array:
    places = np.arange(len(values), dtype=np.int32)[:, None, None]
    return sum_over(
        lambda i: jnp.where(places == i, _residual(equation, is_open, i, values), 0), equation.used
    )


def _sweep(equation: Equation, gaps: Gaps, is_transposed: bool, _: Any, known: Array) -> Array:
    """The solution of the linearised equation, which is block triangular, or of its transpose."""

    def advance(turn: Array, x: Array) -> Array:
        index = equation.used - 1 - turn if is_transposed else turn
        residual = functools.partial(_residual, equation, gaps.is_open, index)
        jacobian, is_open = _balance(equation, gaps, index)[1].jacobian(), row_of(gaps.is_open, index)
        is_earlier = np.arange(len(x), dtype=np.int32)[:, None, None] < index
        if is_transposed:
            own = _solved(jacobian.T, is_open, row_of(x, index))
            return x.at[index].set(own) - jnp.where(is_earlier, jax.vjp(residual, gaps.values)[1](own)[0], 0)
        _, of_earlier = jax.jvp(residual, [gaps.values], [jnp.where(is_earlier, x, 0)])
        return x.at[index].set(_solved(jacobian, is_open, row_of(x, index) - of_earlier))

    return lax.fori_loop(0 * equation.used, equation.used, advance, known)


@functools.partial(jax.jit, static_argnums=0)
def _change(structure: Any, values: Array, leaves: Sequence[Array], tangents: Tangents) -> Array:
    """The tangent of the gaps, from those of the equation."""
    equation, is_open = jax.tree.unflatten(structure, leaves)
    of_leaves = functools.partial(_residuals, values=values)
    _, shift = jvp(lambda *x: of_leaves(*jax.tree.unflatten(structure, x)), leaves, tangents)

    def matrix(x: Array) -> Array:
        return jax.jvp(functools.partial(_residuals, equation, is_open), [values], [x])[1]

    sweeps = (functools.partial(_sweep, equation, Gaps(values, is_open), flag) for flag in (False, True))
    return lax.custom_linear_solve(matrix, -shift, *sweeps)


def with_derivatives(gaps: Gaps, equation: Equation) -> Gaps:
    leaves, structure = jax.tree.flatten((equation, gaps.is_open))
    return gaps._replace(values=with_rule(Partial(_change, structure), gaps.values, *leaves))
