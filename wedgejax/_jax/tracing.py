"""Trace a user's function once, and run that trace as often as a search needs."""

import collections
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params, primitives
from jax.interpreters import partial_eval

from wedgejax._jax.rules import Partial
from wedgejax._jax.types import any_traced

KEPT = 32  # how many compiled programs the cache keeps

_programs: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()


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
    """A copy of the function for arguments like this one, which reuses what equal functions have compiled.

    Without it, each `calibrate` in a Python loop would compile its model again. The copy normally runs one
    operation at a time, and JAX caches the program of each operation across all functions. That fails for a
    loop: JAX's cache knows a loop by the identity of its traced body, and each trace makes a new one. A
    function with a loop is therefore compiled whole, and cached by the text of its lowered program. The copy
    cannot be differentiated.
    """
    hoisted, constants, shapes = hoist(function, argument)
    leaves = jax.tree.leaves(argument)

    def run(leaves: list[Array], constants: list[Any]) -> list[Any]:
        return hoisted(leaves, *constants)

    program: Callable[..., list[Any]] = run
    if _has_loop(hoisted.args[0]) and not any_traced((leaves, constants)):
        program = _compiled(run, leaves, constants)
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


def _compiled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """The function compiled for these arguments, or an earlier program that has the same text."""
    jitted = jax.jit(function, keep_unused=True)
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jitted
    lowered = jitted.lower(*arguments)
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which Python function is called
        return lowered.compile()

    places = [x.sharding for x in jax.tree.leaves(arguments) if isinstance(x, Array)]
    digest = hashlib.sha256(text.encode()).digest()
    key = digest, jax.tree.structure(arguments), jax.default_device.value, *places
    program = _programs.pop(key) if key in _programs else lowered.compile()
    _programs[key] = program  # inserted last, as the most recently used
    if len(_programs) > KEPT:
        _programs.popitem(last=False)
    return program
