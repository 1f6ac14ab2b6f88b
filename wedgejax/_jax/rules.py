"""Derivative rules that hold at every order, inside any loop.

The value is computed first, without derivatives, and then passed through an identity function that carries
the rule. From jax 0.12 on, that function is a `jax.custom_jvp`. Earlier versions drop a `custom_jvp` from the
body of a user's `scan` when they differentiate it in reverse, and a second derivative is then silently 0. On
those versions the identity is a primitive, which every transformation preserves.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from wedgejax._jax.primitives import Tangents, set_batch_rule, without_zeros
from wedgejax._jax.settings import shielded
from wedgejax._jax.versions import DROPS_RULES_IN_LOOPS

_Function = Callable[[Array], Array]
Rule = Callable[[Array, Sequence[Array], Tangents], Array]  # (value, inputs, tangents) to the value's tangent


class Partial(functools.partial):
    """A `functools.partial` that equals any other with the same parts, so that JAX's caches recognise it."""

    def _parts(self) -> tuple[Any, ...]:
        return self.func, self.args, frozenset(self.keywords.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partial) and self._parts() == other._parts()

    def __hash__(self) -> int:
        return hash(self._parts())


def with_rule(rule: Rule, value: Array, *inputs: Array) -> Array:
    """`value`, as a function of `inputs` whose tangent is rule(value, inputs, tangents)."""
    return _attach(rule, lax.stop_gradient(value), *inputs)


def with_slope(slope: Callable[[Array, Array], Array]) -> Callable[[_Function], _Function]:
    """A decorator that gives a function of one array the derivative slope(x, value)."""

    def rule(value: Array, inputs: Sequence[Array], tangents: Any) -> Array:
        return tangents[0] * slope(inputs[0], value)

    def decorate(function: _Function) -> _Function:
        traced = jax.jit(function)
        return functools.wraps(function)(lambda x: with_rule(rule, traced(lax.stop_gradient(x)), x))

    return decorate


def with_derivatives_of(value: Array, twin: Array) -> Array:
    """`value`, with the derivatives of `twin`: a same-shaped array, such as a less accurate form of it."""
    return with_rule(_twin_rule, value, twin)


def _twin_rule(value: Array, inputs: Sequence[Array], tangents: Any) -> Array:
    return tangents[0]


def differentiated_as(value: Array, twin: Callable[..., Array], *trees: Any) -> Array:
    """`value`, with the derivatives that twin(value, *trees) has in the trees.

    The twin is traced only when a derivative is taken.
    """
    leaves, structure = jax.tree.flatten(trees)
    return with_rule(Partial(_function_rule, twin, structure), value, *leaves)


def _function_rule(
    twin: Callable[..., Array], structure: Any, value: Array, inputs: Sequence[Array], tangents: Tangents
) -> Array:
    return jvp(lambda *leaves: twin(value, *jax.tree.unflatten(structure, leaves)), inputs, tangents)[1]


def jvp(function: Callable[..., Any], inputs: Sequence[Array], tangents: Tangents) -> tuple[Any, Any]:
    """The function's value and its tangent, from just the inputs whose tangents are not None.

    `jax.jvp` would need zeros for the others, which cost as much as any tangent.
    """
    moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
    return jax.jvp(holding(function, inputs, [*moving]), [inputs[i] for i in moving], [*moving.values()])


def holding(
    function: Callable[..., Any], inputs: Sequence[Array], moving: Sequence[int]
) -> Callable[..., Any]:
    """The function of just the inputs at the indices `moving`, with the other inputs held fixed."""

    def of_moving(*values: Array) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return function(*(replaced.get(i, x) for i, x in enumerate(inputs)))

    return of_moving


def along_any_direction(function: Callable[..., Any], inputs: Sequence[Array], moving: Sequence[int]) -> Any:
    """The function's result and its derivative, along one fixed random direction in the `moving` inputs."""
    random, primals = np.random.default_rng(0), [jnp.asarray(inputs[i]) for i in moving]

    def draw(x: Array) -> Array:  # an axis of symbolic length repeats one draw
        shape = [length if isinstance(length, int) else 1 for length in x.shape]
        return jnp.broadcast_to(random.normal(size=shape).astype(x.dtype), x.shape)

    return jax.jvp(holding(function, inputs, moving), primals, [*map(draw, primals)])


def has_forward_derivative(
    function: Callable[..., Any], inputs: Sequence[Any], moving: Sequence[int]
) -> bool:
    """Whether `jax.jvp` works in the `moving` inputs. It fails for a callback or a `custom_vjp`."""

    def slopes(scale: Array, *inputs: Array) -> list[Array]:
        primals = [inputs[i] for i in moving]
        tangents = [scale.astype(x.dtype) * x for x in primals]
        results = jax.jvp(holding(function, inputs, moving), primals, tangents)[1]
        return [x for x in jax.tree.leaves(results) if x.dtype != jax.dtypes.float0]

    try:  # a `custom_vjp` complains only once its tangent is batched or computed
        jax.eval_shape(jax.vmap(slopes, (0, *[None] * len(inputs))), np.ones(2, np.float32), *inputs)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _attach(rule: Rule, *arrays: Array) -> Array:
    """The first array, whose tangent now comes from the rule and the other arrays."""
    return _with_rule_p.bind(*arrays, rule=rule) if DROPS_RULES_IN_LOOPS else _identity(rule, *arrays)


@shielded
def _differentiate(rule: Rule, primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    """The value, and its tangent by the rule."""
    # The rule is attached again, or a second derivative would treat the value as a constant.
    value = _attach(rule, *primals)
    return value, rule(value, primals[1:], without_zeros(tangents[1:]))


_identity = jax.custom_jvp(lambda _, value, *__: value, nondiff_argnums=(0,))
_identity.defjvp(_differentiate, symbolic_zeros=True)


def _map(arguments: Sequence[Array], axes: Sequence[int | None], *, rule: Rule) -> tuple[Array, int]:
    """The value under `vmap`, with the mapped rule attached; and its mapped axis."""
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    value, *inputs = (
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arguments, axes, strict=True)
    )
    if axes[0] is None:
        value = lax.broadcast(value, [size])
    mapped = Partial(_mapped_rule, rule, tuple(None if axis is None else 0 for axis in axes[1:]))
    return _with_rule_p.bind(value, *inputs, rule=mapped), 0


def _mapped_rule(
    rule: Rule, axes: Sequence[int | None], value: Array, inputs: Sequence[Array], tangents: Tangents
) -> Array:
    return jax.vmap(rule, (0, [*axes], [*axes]))(value, [*inputs], [*tangents])


_with_rule_p = Primitive("with_rule")
_with_rule_p.def_impl(lambda value, *_, rule: value)
_with_rule_p.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_with_rule_p, lambda _, value, *__, rule: [value])
ad.primitive_jvps[_with_rule_p] = lambda primals, tangents, rule: _differentiate(rule, primals, tangents)
set_batch_rule(_with_rule_p, _map)
