"""What `calibrate` and `fit` have in common: parameters as one vector, their bounds, and a traced model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from wedgejax._arguments import check_count, first_where, is_hidden, promote
from wedgejax._calibration.box import Box
from wedgejax._calibration.jacobians import Sample, linearise, with_forward_mode
from wedgejax._calibration.optimizers import frozen
from wedgejax._calibration.trees import flatten, leaves_like
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import on_their_mesh
from wedgejax._jax.tracing import hoist, repeatable
from wedgejax._jax.types import (
    any_traced,
    as_loop_state,
    has_typed_layout,
    held,
    is_traced,
    unsplit,
    varying_alike,
)

_Result = TypeVar("_Result")


class Model(NamedTuple):
    """A user's function, traced once, from the vector of parameters to a vector."""

    function: Callable[..., Array]  # maps the point and the constants to a vector of outputs
    constants: list[Any]  # the arrays that the user's function closes over
    shapes: Any  # the shapes and dtypes of the pytree that the user's function returns

    @classmethod
    def of(
        cls, name: str, function: Callable[[Any], Any], unflatten: Callable[[Array], Any], point: Array
    ) -> "Model":
        hoisted, constants, shapes = hoist(lambda point: function(unflatten(point)), point)
        leaves = jax.tree.leaves(shapes)
        if not sum(x.size for x in leaves) or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves):
            raise TypeError(f"{name} must return at least one number, and only real floats, not {shapes}")
        return cls(functools.partial(_as_vector, hoisted), constants, shapes)

    def at(self, point: Array) -> Array:
        return self.function(point, *self.constants)

    @property
    def size(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return _widest(jax.tree.leaves(self.shapes))

    def forward(self, point: Array) -> Callable[[Array], Array]:
        """The model, with forward derivatives even if the user's function has only reverse ones."""
        return with_forward_mode(self.at, point)

    def without_derivatives(self) -> "Model":
        return self._replace(constants=held(self.constants))

    def followed_by(self, other: "Model") -> "Model":
        """The model that returns the values of both."""
        both = functools.partial(_both, self.function, other.function, len(self.constants))
        return Model(both, self.constants + other.constants, (self.shapes, other.shapes))


def _widest(arrays: list[Any]) -> np.dtype:
    """The float type that holds all the arrays; at least float32."""
    return np.result_type(np.float32, *(x.dtype for x in arrays))


def _joined(parts: list[Any]) -> Array:
    """One vector of all the parts' elements."""
    return jnp.concatenate([unsplit(jnp.asarray(x, _widest(parts))).ravel() for x in parts])


def _as_vector(hoisted: Callable[..., list[Any]], point: Array, *constants: Any) -> Array:
    return _joined([*map(jnp.asarray, hoisted(point, *constants))])


def _both(first: Any, second: Any, count: int, point: Array, *constants: Any) -> Array:
    """The values of two models in one vector. The first model takes the first `count` constants."""
    return _joined([first(point, *constants[:count]), second(point, *constants[count:])])


@dataclasses.dataclass(frozen=True)
class Problem:
    """The checked arguments of `calibrate` or `fit`."""

    point: Array  # (parameters,): the starting point; NaN if any input is wrong
    box: Box
    is_frozen: Any  # (parameters,): which parameters the optimiser never moves
    model: Model
    objective: Model | None
    optimizer: Any
    max_steps: int
    unravel: Callable[[Array], Any]  # from a vector to the structure of `init`, with None for its functions

    @property
    def inputs(self) -> Any:
        """All of the problem's arrays."""
        return self.point, self.box, self.is_frozen, [x.constants for x in (self.model, self.objective) if x]

    @property
    def model_and_objective(self) -> Model:
        """The model, followed by the objective if there is one."""
        return self.model if self.objective is None else self.model.followed_by(self.objective)

    def box_at(self, solution: Array) -> Box:
        """The bounds, with both set to the solution for each frozen parameter that did indeed not move."""
        return self.box.fixing(self.is_frozen & (solution == self.point), solution)

    def without_derivatives(self) -> "Problem":
        """The same problem with all gradients stopped, since a search's steps are not differentiated."""
        model = self.model.without_derivatives()
        objective = None if self.objective is None else self.objective.without_derivatives()
        point, box, is_frozen = held((self.point, self.box, self.is_frozen))
        return dataclasses.replace(
            self, point=point, box=box, is_frozen=is_frozen, model=model, objective=objective
        )

    def spoilt_if(self, is_wrong: Any) -> "Problem":
        """The problem, with NaN for a start if traced input is wrong. A search then ends at once."""
        if not is_traced(is_wrong) and not jax.device_get(is_wrong):
            return self
        return dataclasses.replace(self, point=jnp.where(is_wrong, jnp.nan, self.point))


def solve(
    method: Callable[[Problem, Callable[[Array], Any]], _Result],
    data: Any,
    model: Any,
    init: Any,
    objective: Any,
    bounds: Any,
    optimizer: Any,
    max_steps: Any,
) -> _Result:
    """method(problem, unflatten) for the checked arguments, on whatever mesh they and the `data` lie.

    `unflatten` turns a vector into the structure of `init`.
    """
    functions = {"model": model} if objective is None else {"model": model, "minimize": objective}
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function of the parameters, not {type(function).__name__}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}")
    max_steps = min(check_count("max_steps", max_steps, 0), np.iinfo(np.int32).max)
    numbers, complete = _set_functions_aside(init)
    leaves, structure = jax.tree.flatten(numbers)
    point, split = ravel_pytree([unsplit(jnp.asarray(x)) for x in leaves])
    if not point.size:
        raise ValueError("init must hold at least one parameter")
    is_frozen = np.zeros(point.size, bool) if optimizer is None else frozen(optimizer, numbers, max_steps)

    def unravel(point: Array) -> Any:
        # The structure stays out of `jit`, whose cache in jax 0.10 takes one dataclass for another.
        return jax.tree.unflatten(structure, _leaves(split, point))

    def unflatten(point: Array) -> Any:
        return complete(unravel(point))

    def traced(point: Array) -> list[Model]:
        return [Model.of(name, f, unflatten, point) for name, f in functions.items()]

    models = traced(point)
    constants = [model.constants for model in models]
    inputs = [x for x in jax.tree.leaves((point, data, bounds, constants)) if is_traced(x)]

    def on_the_mesh() -> _Result:
        start = varying_alike([as_loop_state(point), *inputs])[0]
        # A traced model is valid only for the sharding that it was traced with, so it may need tracing again.
        model, *others = traced(start) if has_typed_layout(start) else models
        objective = others[0] if others else None
        box, is_wrong = _box(bounds, numbers, point.dtype)
        problem = Problem(start, box, is_frozen, model, objective, optimizer, max_steps, unravel)
        return method(problem.spoilt_if(is_wrong), unflatten)

    return on_their_mesh(inputs, on_the_mesh)


@functools.partial(hurried_jit, static_argnums=0)  # without `jit`, each leaf would compile two programs
def _leaves(split: Callable[[Array], list[Array]], point: Array) -> list[Array]:
    return split(point)


def _set_functions_aside(init: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The numbers in `init`, with None for each function among its leaves, and a way to put those back."""
    leaves, structure = jax.tree.flatten(init)
    numbers = [None if callable(x) else promote({"init": x})[0]["init"] for x in leaves]
    functions = [x if callable(x) else None for x in leaves]

    def complete(params: Any) -> Any:
        values = iter(jax.tree.leaves(params))
        return jax.tree.unflatten(structure, [next(values) if x is None else x for x in functions])

    return jax.tree.unflatten(structure, numbers), complete


def _is_outside(x: Any, low: Any, high: Any) -> Any:
    return (x < low) | (x > high)


def _box(bounds: Any, init: Any, dtype: np.dtype) -> tuple[Box, Any]:
    """The bounds as vectors, and whether they or `init` are invalid. Invalid ones raise unless traced."""
    leaves = jax.tree.leaves(init)
    if bounds is None:
        far: Any = np.full(sum(x.size for x in leaves), np.inf, dtype)
        return Box(-far, far), False
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), not {bounds!r}")

    def flat(parts: list[Any]) -> Array:
        return flatten("bounds", parts, [x.shape for x in leaves], "init", dtype)

    given = (end if x is None else x for x, end in zip(bounds, (-np.inf, np.inf), strict=True))
    low, high = (flat(leaves_like("bounds", x, init, "init")) for x in given)
    point = flat(leaves)
    if not any(map(is_hidden, (low, high))):
        if wrong := first_where(lambda low, high: ~(low <= high), low, high):
            raise ValueError(f"bounds must have low <= high, but one pair is ({wrong[0]}, {wrong[1]})")
        if not is_hidden(point) and (wrong := first_where(_is_outside, point, low, high)):
            raise ValueError(
                f"init must lie within the bounds, but {wrong[0]} is not in [{wrong[1]}, {wrong[2]}]"
            )
    return Box(low, high), ~((low <= point) & (point <= high)).all()


def iterate(model: Model, advance: Callable[..., Any], state: Any, *arguments: Any) -> Any:
    """The first state that is `done`, by repeating advance(state, the sample at state.point, *arguments)."""
    function = model.forward(state.point)

    def sample(point: Array) -> Any:
        point, values, jacobian = linearise(function, point, model.size)
        return Sample(point, values, jacobian.astype(values.dtype))

    inputs = arguments, model.constants
    at = sample if any_traced((state, inputs)) else repeatable(sample, state.point)
    return until_done(lambda state: advance(state, at(state.point), *arguments), state, inputs)


def until_done(advance: Callable[[Any], Any], state: Any, *inputs: Any) -> Any:
    """The first state that is `done`, by repeating `advance`. `inputs` must hold all that it closes over."""
    if any_traced((state, inputs)):
        return lax.while_loop(lambda state: ~state.done, advance, as_loop_state(state))
    while not jax.device_get(state.done):  # a `while_loop` would compile the model again on every call
        state = advance(state)
    return state
