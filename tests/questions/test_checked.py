"""What `checked` makes of a new function's annotations. docs/extending.md has the recipe that uses it."""

import jax
import numpy as np
import pytest
from jax import Array

from tests.support.comparisons import assert_allclose
from wedgejax._arguments import Real
from wedgejax._questions.checked import checked


@checked
def power(x: Real, *, order: int = 2, negated: bool = False, unit: str = "s", sigma: Real = 1) -> Array:
    result = {"s": 1, "ms": 1000}[unit] / sigma
    for _ in range(order):  # which needs a Python integer
        result *= x
    return -result if negated else result


@checked
def pair(x: Real, y: Real) -> tuple[Array, Array]:
    return jax.numpy.add(x, y), jax.numpy.multiply(x, y)


def test_options_stay_static_whatever_their_names():
    def call(x):
        return power(x, order=3, negated=True, unit="ms")

    for function in (call, jax.jit(call)):
        assert_allclose(function(np.array([1.0, 2.0])), [-1000, -8000])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"order": 1.5}, "order must be a Python integer"),
        ({"order": 0}, "order must be at least 1"),
        ({"negated": "yes"}, "negated must be True or False"),
        ({"sigma": 0}, "sigma must be positive"),
    ],
)
def test_a_bad_argument_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        power(1.0, **keywords)


def test_a_tuple_comes_back_from_a_plain_call_as_from_a_traced_one():
    for function in (pair, jax.jit(pair)):
        total, product = function(np.float32(2), np.array([3, 4]))
        assert total.dtype == product.dtype == np.float32
        assert_allclose([total, product], [[5, 6], [6, 8]])
