"""The decorator that turns a function of valid arrays, all of one type, into a public function."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
from jax import Array

from wedgejax._arguments import (
    Numbers,
    broadcast_shape,
    cast_floats,
    check_count,
    check_flag,
    check_side_name,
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

    If none is traced, the whole function goes to the engine as one task, whose programs serve every shape.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    @shielded
    def public(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        values = dict(bound.arguments)
        options = _take_options(values)
        arrays, dtype = promote(values)
        broadcast_shape({name: array.shape for name, array in arrays.items()})
        require_order(arrays)
        _warn_of_negative_intercepts(arrays)
        result: Any
        if "key" in options or any(map(is_traced, arrays.values())):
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


def _take_options(values: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are not real numbers, checked, and taken out of `values`."""
    options: dict[str, Any] = {name: values.pop(name) for name in ("key", "shape") if name in values}
    if "side" in values and check_side_name(values["side"]):
        options["side"] = values.pop("side")
    if values.get("after", 0) is None:
        del values["after"]
    if "conditional" in values:
        options["conditional"] = check_flag("conditional", values.pop("conditional"))
    if "terms" in values:
        options["terms"] = check_count("terms", values.pop("terms"))
    return options
