"""The engine's program for a GPU, on a kernel whose results NumPy can give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from wedgejax._engine import rows
from wedgejax._jax.primitives import Target


def negate_chosen(target, has_axis, x, is_chosen):
    def kernel(x, is_chosen):
        return rows.overwrite_chosen(target, (x,), is_chosen, lambda x: (-x,), has_axis, (x,))

    return jax.jit(lambda *arrays: rows.run(kernel, target, *arrays))(x, is_chosen)[0]


@pytest.mark.parametrize("count", [0, 1, rows.GPU_CHUNK, rows.GPU_CHUNK + 1, None])
def test_any_number_may_be_chosen_across_blocks(count):
    x = np.arange(1.0, rows.CHUNKS * rows.GPU_CHUNK + 4)
    is_chosen = np.zeros(len(x), bool)
    is_chosen[::-1][:count] = True
    assert_array_equal(negate_chosen(Target(is_cpu=False), False, x, is_chosen), np.where(is_chosen, -x, x))


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from([1, 2, 3, 12, 40]), max_size=3),
    st.sampled_from([1, 2, 4, 6]),
    st.sampled_from([0.01, 0.5, 1]),
)
def test_rows_of_any_shape_come_back_in_place(shape, devices, share):
    x = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    is_chosen = np.random.default_rng(0).random(x.shape) < share
    assert_array_equal(negate_chosen(Target(True, devices), True, x, is_chosen), np.where(is_chosen, -x, x))


def test_a_kernel_runs_only_on_the_chunks_that_the_chosen_fill():
    x, seen = np.ones(10 * rows.GPU_CHUNK), []
    is_chosen = np.arange(len(x)) % 7 == 0

    def kernel(x):
        jax.debug.callback(lambda x: seen.append(x.size), x)
        return (x + 1,)

    (result,) = rows.overwrite_chosen(
        Target(False), (x,), jnp.array(is_chosen), kernel, False, (jnp.array(x),)
    )
    assert_array_equal(result, 1 + is_chosen)
    assert seen == [rows.GPU_CHUNK] * 2
