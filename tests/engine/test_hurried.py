"""Only a small program that runs on a CPU is compiled in a hurry."""

from unittest import mock

import jax
import numpy as np
import pytest

from wedgejax._jax import hurried
from wedgejax._jax.types import is_traced


def is_hurried(backend, argument):
    """Whether a call gets the program with a CPU's compiler options, when this backend is the default."""

    def jit(function, compiler_options=None):
        return lambda *arguments: compiler_options is not None

    default = mock.Mock(platform=backend)
    with mock.patch.object(jax, "jit", jit), mock.patch.object(jax, "local_devices", return_value=[default]):
        return hurried.hurried_jit(lambda x: x)(argument)


@pytest.mark.parametrize("argument", [np.ones(3), 1.0], ids=["NumPy", "Python"])
def test_numbers_on_the_host_are_no_sign_of_a_cpu(argument):
    assert is_hurried("cpu", argument)
    assert not is_hurried("gpu", argument)


def test_a_cpu_that_the_user_chose_counts_beside_a_gpu():
    cpu = jax.devices("cpu")[0]
    assert is_hurried("gpu", jax.device_put(np.ones(3), cpu))
    with jax.default_device(cpu):
        assert is_hurried("gpu", np.ones(3))


def test_a_large_argument_gets_the_usual_program():
    assert not is_hurried("cpu", np.ones(hurried.SMALL + 1))


def test_our_own_programs_stay_compiled_under_disable_jit():
    """Operation by operation, one curve would take minutes."""
    with jax.disable_jit():
        assert hurried.hurried_jit(lambda x: is_traced(x))(np.ones(3))
