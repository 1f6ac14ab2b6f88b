"""Trace a function that may have been seen before, so that JAX need not compile it again.

JAX knows a compiled loop by the identity of its traced body, and each trace makes new ones. Remembering the
function instead would miss a change in the data that it closes over. So it is traced every time, which is
quick, and an earlier trace with the same operations takes the new one's place.
"""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from wedgejax._jax.rules import Partial
from wedgejax._jax.types import is_traced

KEPT = 32  # traces

_traces: collections.OrderedDict[Hashable, tuple[Jaxpr, Any]] = collections.OrderedDict()


def hoist(function: Callable[[Any], Any], argument: Any) -> tuple[Callable[..., list[Any]], list[Any], Any]:
    """The function, with all that it closes over as further arguments; those; and the shapes of its result.

    It returns its result's leaves. `jax.closure_convert` would leave traced integers behind.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    return Partial(_with_constants_last, traced.jaxpr), [*traced.consts], shapes


def _with_constants_last(jaxpr: Jaxpr, argument: Any, *constants: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, argument)


def is_reverse_only(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name == "custom_vjp_call"
        or any(map(is_reverse_only, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def trace(function: Callable[..., Any], *arguments: Any, owner: Any) -> tuple[Jaxpr, list[Any], Any]:
    """The function's operations, all that it closes over, and the shapes of its result.

    Custom derivative rules cannot be compared. They count as the same if the `owner` is the same object.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, constants = traced.jaxpr, list(traced.consts)
    if not any(is_traced(x) for x in constants):
        key = _operations(jaxpr, owner)
        jaxpr, _ = _traces[key] = _traces.pop(key, (jaxpr, owner))  # keeps the owner, and so its id, in use
        if len(_traces) > KEPT:
            _traces.popitem(last=False)
    return jaxpr, constants, result


def evaluate(jaxpr: Jaxpr, constants: list[Any], *arguments: Any) -> list[Any]:
    """Run a trace. Without `jit` that goes operation by operation, so that other models share the programs.

    But a loop or a branch would then be compiled again whenever it is differentiated.
    """
    has_control_flow = any(equation.primitive.name in ("scan", "while", "cond") for equation in jaxpr.eqns)
    return (_as_a_whole if has_control_flow else jax.core.eval_jaxpr)(jaxpr, constants, *arguments)


_as_a_whole = jax.jit(jax.core.eval_jaxpr, static_argnums=0)


def _operations(jaxpr: Jaxpr, owner: Any) -> Hashable:
    """Equal for traces that differ only in the names of their variables."""
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> Hashable:
        return tuple(
            (_data(x.val) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers)), x.aval)
            for x in variables
        )

    def parameter(value: Any, is_rule: bool) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            return _operations(value.jaxpr, owner), *map(_data, value.consts)
        if isinstance(value, Jaxpr):
            return _operations(value, owner)
        if type(value) is tuple:
            return tuple(parameter(x, is_rule) for x in value)
        return id(owner) if is_rule else value if isinstance(value, Hashable) else id(value)

    def operation(equation: Any) -> Hashable:
        is_rule = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        parameters = tuple((name, parameter(value, is_rule)) for name, value in equation.params.items())
        return equation.primitive, names(equation.invars), parameters, names(equation.outvars)

    return names(jaxpr.constvars), names(jaxpr.invars), *map(operation, jaxpr.eqns), names(jaxpr.outvars)


def _data(value: Any) -> Hashable:
    """A JAX array never changes, but NumPy's may."""
    return ("array", id(value)) if isinstance(value, jax.Array) else np.asarray(value).tobytes()
