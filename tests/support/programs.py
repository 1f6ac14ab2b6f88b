"""One compiled value and gradient for each function, for many tests to share: compiling is what is slow."""

import contextlib
import functools
import inspect
from typing import NamedTuple

import jax
import numpy as np
import pytest

import wedgejax
from wedgejax._engine.cpu_gathering import HUGE_BLOCK
from wedgejax._engine.programs import HUGE

# Batch sizes that select each program of a CPU, and those of an accelerator.
SIZES = {"small": 32, "large": 640, "huge": HUGE_BLOCK, "vast": HUGE + 1}  # in which a GPU gathers
SIZES |= {"small accelerator": SIZES["small"], "accelerator": SIZES["vast"]}
_chosen = "small"
shared = pytest.mark.xdist_group("programs")  # keeps the tests that use them in one process
on_both = pytest.mark.parametrize("program", ["small", "large"], indirect=True)


@contextlib.contextmanager
def using(program):
    global _chosen
    before, _chosen = _chosen, program
    try:
        yield
    finally:
        _chosen = before


def as_on_an_accelerator(function):
    """The program that a GPU would get, run on the CPU."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=unchecked)
    return jax.jit(lambda *arguments: export(*jax.tree.map(jax.typeof, arguments)).call(*arguments))


class Result(NamedTuple):
    value: np.ndarray
    gradient: dict[str, np.ndarray]

    @property
    def slopes(self):
        return np.stack(list(self.gradient.values()), -1)


@functools.cache
def _program(name, on_accelerator):
    def function(arguments, side):
        return (
            getattr(wedgejax, name)(**arguments, side=side)
            if side is not None
            else getattr(wedgejax, name)(**arguments)
        )

    return (as_on_an_accelerator if on_accelerator else jax.jit)(jax.vmap(jax.value_and_grad(function)))


def run(name, *arguments, side=None, dtype=np.float64, **keywords):
    """wedgejax.<name>, with every argument traced, on arrays that broadcast. `side` takes codes only."""
    bound = inspect.signature(getattr(wedgejax, name)).bind(*arguments, **keywords)
    bound.apply_defaults()
    values = {
        key: x for key, x in bound.arguments.items() if key not in ("side", "conditional") and x is not None
    }
    shape = np.broadcast_shapes(np.shape(side), *map(np.shape, values.values()))
    size, length, program = int(np.prod(shape)), SIZES[_chosen], _program(name, "accelerator" in _chosen)

    def batches(x):
        return np.resize(np.broadcast_to(np.asarray(x, dtype), shape), (-(-size // length), length))

    inputs = {key: batches(x) for key, x in values.items()}, None if side is None else batches(side)
    parts = [program(*jax.tree.map(lambda x, i=i: x[i], inputs)) for i in range(-(-size // length))]
    value, gradient = jax.tree.map(lambda *x: np.concatenate(x)[:size].reshape(shape), *parts)
    assert value.dtype == dtype
    return Result(value, {key: gradient[key] for key in values})


def value(name, *arguments, **keywords):
    return run(name, *arguments, **keywords).value
