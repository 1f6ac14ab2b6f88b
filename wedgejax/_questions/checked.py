"""The decorator that turns a function of valid arrays, all of one type, into a public function."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar, get_args

import numpy as np
from jax import Array

from wedgejax._arguments import (
    Numbers,
    Real,
    Side,
    broadcast_shape,
    cast_floats,
    check_count,
    check_flag,
    check_side_name,
    concrete,
    forever,
    is_traced,
    promote,
    require_order,
    warn_of_start_outside,
)
from wedgejax._engine.elementwise import over_batch
from wedgejax._engine.task import Arrays, Program
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def checked(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """A decorator that checks and promotes the arguments of an elementwise function.

    The function's annotations say what to do with each argument. One that is `Real` or a `Side` becomes an
    array of the common floating type, and is checked against the domain for its name in `_arguments`. Any
    other is an option, which must be hashable: a `bool` is checked as a flag, and an `int` as a count ≥ 1.

    A `t` that is the number inf arrives as `forever`, so that the series of a finite horizon can be left out.

    If no array is traced and the result is one `Array`, the whole function goes to the engine as one task,
    whose compiled programs serve every shape. It then also runs on the zeros that pad the batch.
    """
    signature = inspect.signature(function)
    kinds = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    option_kinds = {name: kind for name, kind in kinds.items() if not {kind, *get_args(kind)} & {Real, Side}}

    @functools.wraps(function)
    @shielded
    def public(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        values = dict(bound.arguments)
        options = _take_options(values, option_kinds)
        arrays, dtype = promote(values)
        broadcast_shape({name: array.shape for name, array in arrays.items()})
        require_order(arrays)
        _warn_of_negative_intercepts(arrays)
        if "t" in arrays and not arrays["t"].ndim and concrete(arrays["t"]) == np.inf:
            options["t"] = forever(arrays.pop("t").dtype)
        result: Any
        if signature.return_annotation is not Array or any(map(is_traced, arrays.values())):
            result = Partial(function, **options)(**arrays)
        else:
            kernel = Partial(_as_kernel, Partial(function, **options), tuple(arrays))
            (result,) = over_batch(kernel, *arrays.values(), results=[float])
        return cast_floats(result, dtype)

    return public


def _as_kernel(function: Callable[..., Array], names: Sequence[str], _: Program, *arrays: Array) -> Arrays:
    return (function(**dict(zip(names, arrays, strict=True))),)


def _warn_of_negative_intercepts(arrays: Mapping[str, Numbers]) -> None:
    for name, sign, line in (("b1", 1, "lower line is -a1·t - b1"), ("b2", -1, "upper line is a2·t + b2")):
        if name in arrays:
            x0 = arrays.get("x0", np.zeros(()))
            warn_of_start_outside(f"{name} is negative", arrays[name], x0, sign, f"the {line}")


def _take_options(values: dict[str, Any], kinds: Mapping[str, Any]) -> dict[str, Any]:
    """Remove from `values` the arguments that are not to become arrays, and return the checked options.

    The options are the arguments named in `kinds`, and a `side` that is a string or None. An `after` of None
    is dropped, so that the function's default applies.
    """
    checks: dict[Any, Callable[[str, Any], Any]] = {bool: check_flag, int: check_count}
    options = {name: values.pop(name) for name in kinds}
    options |= {name: checks[kind](name, options[name]) for name, kind in kinds.items() if kind in checks}
    if "side" in values and check_side_name(values["side"]):
        options["side"] = values.pop("side")
    if values.get("after", 0) is None:
        del values["after"]
    return options
