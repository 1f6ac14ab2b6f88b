"""Define a JAX primitive from ordinary functions of arrays.

A primitive remains a single operation under `vmap` and differentiation. Its body is traced only at lowering,
when the whole batch and the devices are known. JAX's public interface offers neither in any other way.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from wedgejax._jax.settings import shielded

Arrays = tuple[Array, ...]
Tangents = Sequence[Array | None]  # None for an input that is not being differentiated

# False while a primitive's body is traced for an accelerator. JAX's caches hold a separate trace for each
# value.
may_be_for_a_cpu = jax.make_user_context(True)


class Target(NamedTuple):
    """What a piece of code is being compiled for."""

    is_cpu: bool
    devices: int = 1  # how many the compiler has yet to split the code across; 1 inside `shard_map`

    @property
    def is_one_cpu(self) -> bool:
        return self.is_cpu and self.devices == 1


def define(
    name: str,
    *,
    result_types: Callable[..., Sequence[Any]],
    run: Callable[..., Sequence[Array]],
    body: Callable[..., Sequence[Array]],
    differentiate: Callable[..., tuple[Sequence[Array], Sequence[Array]]],
    batch: Callable[..., tuple[Sequence[Array], Sequence[int]]],
    transpose: Callable[..., Tangents] | None = None,
) -> Callable[..., Arrays]:
    """A function of arrays and of hashable keywords that JAX sees as one operation, with these rules.

    Args:
        name: What a jaxpr calls it.
        result_types: The types of the results, from those of the arguments.
        run: The results for concrete arguments.
        body: The results for a `Target` and traced arguments.
        differentiate: The results and their tangents, from the arguments and their `Tangents`.
        batch: The results and their mapped axes, from the arguments and their mapped axes.
        transpose: The arguments' cotangents, from the results' cotangents and the arguments. The arguments in
            which the function is linear are passed as None.

    Each rule also gets the keywords.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(result_types)
    ad.primitive_jvps[primitive] = shielded(functools.partial(_differentiate, differentiate))
    set_batch_rule(primitive, shielded(batch))
    if transpose is not None:
        ad.primitive_transposes[primitive] = shielded(functools.partial(_transpose, transpose))
    mlir.register_lowering(primitive, shielded(functools.partial(_lower, body, False)))
    mlir.register_lowering(primitive, shielded(functools.partial(_lower, body, True)), platform="cpu")
    return lambda *arguments, **options: tuple(primitive.bind(*arguments, **options))


def set_batch_rule(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Have `vmap` call rule(arguments, axes, **options), whenever at least one argument is mapped."""

    def with_any_axes(_: Any, arguments: Arrays, axes: Sequence[int | None], **options: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(arguments, axes, **options)
        results = primitive.bind(*arguments, **options)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = with_any_axes


def without_zeros(tangents: Sequence[Any]) -> Tangents:
    """The tangents that JAX hands to a rule, with None for each that it knows to be 0."""
    return [None if isinstance(x, ad.Zero | jax.custom_derivatives.SymbolicZero) else x for x in tangents]


def _differentiate(rule: Callable[..., Any], arguments: Arrays, tangents: Any, **options: Any) -> Any:
    return rule(arguments, without_zeros(tangents), **options)


def _transpose(rule: Callable[..., Any], cotangents: Any, *arguments: Any, **options: Any) -> Any:
    known = [None if ad.is_undefined_primal(x) else x for x in arguments]
    return rule([*map(ad.instantiate_zeros, cotangents)], *known, **options)


def _lower(
    body: Callable[..., Any], is_cpu: bool, context: mlir.LoweringRuleContext, *arguments: Any, **options: Any
) -> Any:
    """The MLIR values of body(target, *arguments, **options), which is traced only now."""
    target = Target(is_cpu, _devices_left(context.module_context.axis_context))
    # Inside `shard_map` a type also says across which devices it varies. JAX has checked that by now, and
    # would otherwise reject each loop in the body that starts from a constant.
    given: Any = context.avals_in
    types = [jax.core.ShapedArray(x.shape, x.dtype, sharding=x.sharding) for x in given]
    # If the user enabled float64 in a block inside a jitted function, that block has ended by the time of
    # lowering. So it is enabled again whenever an argument is float64.
    has_x64 = jax.enable_x64.value or any(x.dtype == "float64" for x in types)
    with jax.enable_x64(has_x64), may_be_for_a_cpu(is_cpu):
        lowering = mlir.lower_fun(lambda *arrays: body(target, *arrays, **options))
        return lowering(context.replace(avals_in=types), *arguments)


def _devices_left(axes: Any) -> int:
    """The number of devices among which the compiler has yet to split the code that is being lowered."""
    if isinstance(axes, mlir.SPMDAxisContext):  # inside `shard_map`
        return math.prod(size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)
    return axes.num_devices
