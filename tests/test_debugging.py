"""What a contributor or a user sees when looking inside."""

import inspect
import os
import subprocess
import sys
from importlib import metadata

import pytest

import wedgejax

PRINTS = """
import jax, numpy as np, wedgejax
from wedgejax._formulas import images
from wedgejax.piecewise import _ties
from wedgejax.sequential import _recursion

def printing(module, name):
    function = getattr(module, name)
    def with_print(*arguments):
        result = function(*arguments)
        jax.debug.print(name + " gives {}", result)
        return result
    setattr(module, name, with_print)

printing(images, "compact_exit_probability")
printing(_recursion, "log_of")
printing(_ties, "snap")
print(f"{wedgejax.survival(0.25, 0.75, 0.5, 1.25, 0.5):.5f}")
wedgejax.sequential.stopping(wedgejax.sequential.Design([1, 2], 0, 2), 0).upper.block_until_ready()
wedgejax.piecewise.survival([0, 1, 2], -1, 1, 1.375).block_until_ready()
"""
STOPS = """
import jax, wedgejax
from wedgejax._engine.elementwise import elementwise

def kernel(_, x):
    square = x * x
    jax.debug.breakpoint(num_frames=1)
    return square

print(elementwise(kernel, lambda x: (x < 0, x), jax.numpy.float32(1.5)))
"""


def debugging(script, typed=""):
    environment = os.environ | {"WEDGEJAX_DEBUG": "1"}
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True, input=typed)


@pytest.mark.slow
def test_the_switch_lets_kernels_and_scalar_code_print():
    output = debugging(PRINTS)
    assert "compact_exit_probability gives 0.27689" in output
    assert "0.72310" in output
    assert "log_of gives -3.78318" in output  # log Φ(-2)
    assert "snap gives [1.375]" in output


@pytest.mark.slow
def test_the_switch_lets_a_kernel_stop_at_a_breakpoint():
    assert "4.5" in debugging(STOPS, typed="p 2 * square\ncontinue\n")


def test_a_signature_reads_as_the_source_does():
    assert str(inspect.signature(wedgejax.survival)).startswith("(a1: Real, b1: Real, a2: Real,")


def test_the_version_is_that_of_the_distribution():
    assert wedgejax.__version__ == metadata.version("wedgejax")
