"""Trace a user's function once, and run that trace as often as a search needs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params, primitives
from jax.interpreters import partial_eval

from wedgejax._jax.rules import Partial
from wedgejax._jax.types import any_traced


def hoist(function: Callable[[Any], Any], argument: Any) -> tuple[Partial, list[Any], Any]:
    """The function without its closure, the arrays that it closed over, and the shapes of its result.

    The new function takes those arrays after the argument, and returns the leaves of the result.
    `jax.closure_convert` will not do, because it leaves traced integers in the closure.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    # From jax 0.12 on a jaxpr holds its constants, and would leak any tracers. This drops them.
    jaxpr = _jaxpr_of(traced).replace(constvars=_jaxpr_of(traced).constvars)
    return Partial(_with_constants_last, jaxpr), [*traced.consts], shapes


def _jaxpr_of(traced: Any) -> Jaxpr:
    """From jax 0.12 on `make_jaxpr` returns the jaxpr itself, and before that a wrapper."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def _with_constants_last(jaxpr: Jaxpr, argument: Any, *constants: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(argument))


def pruned(function: Callable[..., Sequence[Array]], *arguments: Array) -> list[Array]:
    """function(*arguments), without the operations that its results do not need.

    JAX removes dead code from a jitted function, but not from one that is traced at lowering. Differentiation
    leaves a whole unused copy of the function, which would otherwise be lowered too.
    """
    traced = jax.make_jaxpr(function)(*arguments)
    constants, jaxpr = traced.consts, _jaxpr_of(traced)
    jaxpr, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def repeatable(function: Callable[[Any], Any], argument: Any) -> Callable[[Any], Any]:
    """A copy of the function for arguments like this one, which is traced only once.

    The copy normally runs one operation at a time. JAX caches the program of each operation across all
    functions, so `calibrate` in a Python loop compiles nothing again. But JAX knows a loop by the identity of
    its traced body, and would keep a program for each trace. So a function with a loop is compiled whole, and
    that program is freed with the copy.

    No copy may reuse the program of another, since nothing shows that two traces compute the same. From jax
    0.12.2 on, even their lowered text leaves out the arrays that an inner `jit` closes over.
    """
    hoisted, constants, shapes = hoist(function, argument)

    def run(leaves: list[Array], constants: list[Any]) -> list[Any]:
        return hoisted(leaves, *constants)

    is_whole = _has_loop(hoisted.args[0]) and not any_traced((argument, constants))
    program = jax.jit(run) if is_whole else run
    structure = jax.tree.structure(shapes)
    return lambda argument: jax.tree.unflatten(structure, program(jax.tree.leaves(argument), constants))


def _has_loop(jaxpr: Jaxpr) -> bool:
    """Whether the jaxpr has a loop or a branch outside any `jit`, which would have its own cache."""
    return any(
        equation.primitive in (primitives.scan_p, primitives.while_p, primitives.cond_p)
        or any(map(_has_loop, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        if equation.primitive is not primitives.jit_p
    )
