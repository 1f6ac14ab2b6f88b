"""Read from a function's trace the places at which it can stop being smooth.

A traced function of time can jump, or have a kink, only where one of its operations changes a discrete
*choice*: a comparison its result, a maximum its larger argument, `floor` its value. Each such operation is a
*switch*. It also has a *level*, a smooth function such as t - onset, which takes a fixed value at the change.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from wedgejax._jax.rules import has_forward_derivative
from wedgejax._jax.tracing import hoist
from wedgejax._jax.types import is_traced_float

MOST_TURNS = 128  # a `scan` with more turns is not looked into, and nor is a `while_loop`

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"sign", "floor", "ceil", "round", "signbit"}
_EXTREMES = {"reduce_max": 1, "argmax": 1, "reduce_min": -1, "argmin": -1}
_SWITCHES = {
    *_COMPARISONS,
    *_ROUNDINGS,
    *_EXTREMES,
    "max",
    "min",
    "abs",
    "clamp",
    "rem",
    "searchsorted",
    "cast",
}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_SMOOTH = {"softplus", "logaddexp", "ndtr", "seamless"}  # these compare only to choose a formula or a piece

_TIME, _MOVING = 1, 2  # what a value depends on, as bits: the time, and an array that may be differentiated


class Reading(NamedTuple):
    """A function and its switches at one time."""

    results: list[Array]
    choices: Array  # (switch,): as floats
    levels: Array  # (switch,)


@dataclasses.dataclass(frozen=True)
class Switches:
    """A traced function of one time, which is an array of shape (1,), with the switches that depend on it."""

    jaxpr: Jaxpr
    is_moving: tuple[bool, ...]  # for each array that the function closes over, whether it is a traced float
    is_differentiable: bool  # in the time and in those arrays, by `jax.jvp`
    can_move: bool = False  # whether any switch depends on such an array

    @classmethod
    def of(cls, function: Callable[[Array], Any], dtype: np.dtype) -> tuple["Switches", list[Any]] | None:
        """The function's switches and the arrays that it closes over; None if it has no switch."""
        hoisted, constants, _ = hoist(function, one := np.ones(1, dtype))
        if not any(_may_switch_each(hoisted.args[0])):
            return None
        flags = tuple(map(is_traced_float, constants))
        moving = [i for i, flag in enumerate((True, *flags)) if flag]
        switches = cls(hoisted.args[0], flags, has_forward_derivative(hoisted, [one, *constants], moving))
        reader = _Reader(None, 0)
        jax.eval_shape(lambda time: switches._run(reader, time, constants), np.ones((), dtype))
        return (dataclasses.replace(switches, can_move=reader.can_move), constants) if reader.count else None

    def read(
        self,
        time: Array,
        constants: Sequence[Any],
        forced: tuple[Array, Array] | None = None,
        is_exact: bool = False,
    ) -> Reading:
        """The reading at a scalar time. `forced` is the index of a switch, and a choice that it must make.

        An operation that has no forward derivative counts as constant. If the reading `is_exact`, that is so
        only for an operation on the time, and so the user can still differentiate in the constants.
        """
        reader = _Reader(forced, 0 if self.is_differentiable else _TIME if is_exact else _TIME | _MOVING)
        results = self._run(reader, time, constants)
        choices, levels = (jnp.concatenate([x.ravel().astype(time.dtype) for x in xs]) for xs in reader.found)
        return Reading(results, jnp.nan_to_num(lax.stop_gradient(choices)), levels)

    def _run(self, reader: "_Reader", time: Array, constants: Sequence[Any]) -> list[Array]:
        inputs = [_Value(x, _MOVING * flag) for x, flag in zip(constants, self.is_moving, strict=True)]
        return [x.array for x in reader.run(self.jaxpr, [*inputs, _Value(time[None], _TIME)])]


def with_breaks(function: Callable[..., Array], time: Array, breaks: Array) -> Callable[..., Array]:
    """The function, with no switch in its trace but those at which the time passes one of the `breaks`.

    It is for a function in many pieces, most of which join smoothly.
    """

    def seamless(*arguments: Array) -> Array:
        return function(*arguments)

    jnp.greater(time, breaks)  # only a reader of the trace uses this
    return jax.jit(seamless)


def _is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def _type_of_result(equation: Any) -> Any:
    return equation.outvars[0].aval.dtype


def _kind(equation: JaxprEqn) -> str:
    """The name of an operation. Those of a sign bit, a binary search and a cast to an integer are made up."""
    name = equation.primitive.name
    if name == "jit" and equation.params["name"] in _SMOOTH:
        return "smooth"
    if name == "jit" and equation.params["name"] == "signbit":
        return "signbit"
    if name == "jit" and equation.params["name"] == "searchsorted" and len(equation.invars) == 2:
        return "searchsorted"
    is_cast = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    return "cast" if is_cast else name


def _may_switch(equation: JaxprEqn) -> bool:
    kind = _kind(equation)
    if kind in _SWITCHES:
        return _is_float(equation.invars[0].aval)
    is_open = kind in {*_CALLS, "cond"} or (kind == "scan" and 0 < equation.params["length"] <= MOST_TURNS)
    return is_open and any(any(_may_switch_each(x)) for x in jaxprs_in_params(equation.params))


def _may_switch_each(jaxpr: Any) -> list[bool]:
    """`_may_switch` for each equation, but not for those by which the normal CDF chooses its formula.

    Before jax 0.12 that function has no name in a trace. It shows as erf(x) together with erfc(|x|).
    """
    in_erf, in_erfc = (
        {id(x.invars[0]) for x in jaxpr.eqns if x.primitive.name == f} for f in ("erf", "erfc")
    )
    sizes = [x for x in jaxpr.eqns if x.primitive.name == "abs" and id(x.invars[0]) in in_erf]
    inside = {id(v) for x in sizes if id(x.outvars[0]) in in_erfc for v in (*x.invars, *x.outvars)}
    return [_may_switch(x) and inside.isdisjoint(map(id, x.invars)) for x in jaxpr.eqns]


def _lead(x: Array, axes: Sequence[int]) -> Array:
    """By how much each element exceeds the greatest of the others along these axes."""
    top = x.max(axes, keepdims=True)
    is_alone = (x == top) & ((x == top).sum(axes, keepdims=True) == 1)
    return x - jnp.where(is_alone, jnp.where(is_alone, -jnp.inf, x).max(axes, keepdims=True), top)


def _choices_and_levels(equation: JaxprEqn, arguments: list[Array], result: Array) -> tuple[Array, Array]:
    kind, first = _kind(equation), arguments[0]
    if kind in _COMPARISONS:
        return result, first - arguments[1]
    if kind in {*_ROUNDINGS, "cast"}:
        return result, first
    if kind == "searchsorted":
        gaps = arguments[1][..., None] - first
        return result, jnp.take_along_axis(gaps, abs(gaps).argmin(-1, keepdims=True), -1)
    if kind == "rem":
        return jnp.round((first - result) / arguments[1]), first / arguments[1]
    if kind in _EXTREMES:
        level = _lead(_EXTREMES[kind] * first, equation.params["axes"])
    elif kind == "clamp":
        level = jnp.stack([arguments[1] - first, arguments[2] - arguments[1]])
    else:
        level = first if kind == "abs" else first - arguments[1]
    return level > 0, level


class _Value(NamedTuple):
    array: Any
    sources: int  # the bits `_TIME` and `_MOVING`


class _Reader:
    """An interpreter of jaxprs, which notes each switch that it passes."""

    def __init__(self, forced: tuple[Array, Array] | None, guarded: int) -> None:
        self.forced = forced
        self.guarded = guarded  # the sources of the operations whose forward derivative is in doubt
        self.found: tuple[list[Array], list[Array]] = [], []  # the choices and the levels
        self.count = 0
        self.can_move = False

    def run(self, jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
        """The jaxpr's results. The inputs begin with its constants, unless it holds those itself."""
        variables = [*jaxpr.constvars, *jaxpr.invars]
        own = [_Value(x, 0) for x in jaxpr.consts] if len(inputs) < len(variables) else []
        values = dict(zip(variables, [*own, *inputs], strict=True))

        def read(variable: Any) -> _Value:
            return _Value(variable.val, 0) if isinstance(variable, Literal) else values[variable]

        for equation, may_switch in zip(jaxpr.eqns, _may_switch_each(jaxpr), strict=True):
            results = self._apply(equation, [*map(read, equation.invars)], may_switch)
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _apply(self, equation: JaxprEqn, inputs: list[_Value], may_switch: bool) -> list[_Value]:
        kind, primitive, params = _kind(equation), equation.primitive, equation.params
        sources = int(np.bitwise_or.reduce([0, *(x.sources for x in inputs)]))
        is_watched = sources & _TIME and may_switch
        if is_watched and kind in _CALLS:
            return self.run(params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], inputs)
        if is_watched and kind == "scan":
            return self._unrolled(params, inputs, sources)
        arguments = [x.array for x in inputs]
        if is_watched and kind == "cond":
            branches = [[x.array for x in self.run(branch, inputs[1:])] for branch in params["branches"]]
            return [_Value(lax.select_n(arguments[0], *x), sources) for x in zip(*branches, strict=True)]

        def evaluate(*arguments: Array) -> Any:
            with equation.ctx.manager:
                return primitive.bind(*arguments, **primitive.get_bind_params(params))

        if is_watched and kind == "searchsorted":  # a loop would compile slowly, and a tie does not matter
            results = [(arguments[0] <= arguments[1][..., None]).sum(-1, _type_of_result(equation))]
        else:
            moving = [i for i, x in enumerate(inputs) if x.sources and _is_float(x.array)]
            if sources & self.guarded and not has_forward_derivative(evaluate, arguments, moving):
                arguments = lax.stop_gradient(arguments)
            results = evaluate(*arguments)
        results = [*results] if primitive.multiple_results else [results]
        if is_watched:
            choices, levels = _choices_and_levels(equation, [*map(jnp.asarray, arguments)], results[0])
            if self.forced is not None and choices is results[0]:
                places = self.count + np.arange(choices.size, dtype=np.int32).reshape(choices.shape)
                results[0] = jnp.where(
                    places == self.forced[0], self.forced[1].astype(choices.dtype), choices
                )
            self.found[0].append(choices)
            self.found[1].append(levels)
            self.count += choices.size
            self.can_move |= bool(sources & _MOVING)
        return [_Value(x, sources) for x in results]

    def _unrolled(self, params: dict[str, Any], inputs: list[_Value], sources: int) -> list[_Value]:
        """The results of a `scan`, one turn after another."""
        body, length = params["jaxpr"], params["length"]
        # The parameters that count these differ between versions of jax, but the ranks tell them too.
        scanned = sum(
            np.ndim(x.array) > inner.aval.ndim for x, inner in zip(inputs, body.invars, strict=True)
        )
        carried = params["num_carry"] if "num_carry" in params else len(params["ft_out"].unpack()[0])
        shared = len(inputs) - scanned - carried
        state, outputs = inputs[shared : shared + carried], {}
        for turn in range(length)[:: -1 if params["reverse"] else 1]:
            rows = [x._replace(array=x.array[turn]) for x in inputs[shared + carried :]]
            results = self.run(body, [*inputs[:shared], *state, *rows])
            state, outputs[turn] = results[:carried], [x.array for x in results[carried:]]
        stacks = zip(*(outputs[turn] for turn in range(length)), strict=True)
        return [*state, *(_Value(jnp.stack(x), sources) for x in stacks)]
