"""The engine's program for a GPU, on a kernel whose results NumPy can give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.comparisons import assert_array_equal
from wedgejax._engine import rows
from wedgejax._jax.primitives import Target


def negate_chosen(target, has_axis, x, is_chosen):
    def kernel(x, is_chosen):
        return rows.overwrite_chosen(target, (x,), is_chosen, lambda x: (-x,), has_axis, (x,))

    return jax.jit(lambda *arrays: rows.run(kernel, target, *arrays))(x, is_chosen)[0]


CHUNK = 2**18  # of a batch of up to 2²² elements


@pytest.mark.parametrize("count", [0, 1, CHUNK, CHUNK + 1, None])
def test_any_number_may_be_chosen_across_blocks(count, monkeypatch):
    monkeypatch.setattr(rows, "GPU_BLOCK", 4 * CHUNK)
    x = np.arange(1.0, 4 * CHUNK + 4)
    is_chosen = np.zeros(len(x), bool)
    is_chosen[::-1][:count] = True
    assert_array_equal(negate_chosen(Target(is_cpu=False), False, x, is_chosen), np.where(is_chosen, -x, x))


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from([1, 2, 3, 12, 40]), max_size=3),
    st.sampled_from([1, 2, 4, 6]),
    st.sampled_from([0.01, 0.5, 1]),
    st.booleans(),
)
def test_rows_of_any_shape_come_back_in_place(shape, devices, share, is_cpu):
    x = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    is_chosen = np.random.default_rng(0).random(x.shape) < share
    assert_array_equal(negate_chosen(Target(is_cpu, devices), True, x, is_chosen), np.where(is_chosen, -x, x))


def test_a_kernel_runs_only_on_the_chunks_that_the_chosen_fill():
    x, seen = np.ones(10 * CHUNK), []
    is_chosen = np.arange(len(x)) % 7 == 0

    def kernel(x):
        jax.debug.callback(lambda x: seen.append(x.size), x)
        return (x + 1,)

    (result,) = rows.overwrite_chosen(
        Target(False), (x,), jnp.array(is_chosen), kernel, False, (jnp.array(x),)
    )
    assert_array_equal(result, 1 + is_chosen)
    assert seen == [CHUNK] * 2


@pytest.mark.parametrize(("devices", "shape"), [(1, (2**23,)), (4, (4, 2**23)), (2, (2, 2, 2**22))])
def test_each_gpu_gets_the_chunks_of_its_own_share(devices, shape):
    seen = []

    def kernel(x):
        seen.append(x.size // devices)
        return (x,)

    def overwrite(x):
        return rows.overwrite_chosen(Target(False, devices), (x,), x > 0, kernel, False, (x,))

    jax.eval_shape(overwrite, jax.ShapeDtypeStruct(shape, float))
    assert seen == [2**23 // 16]
