"""Time the main functions on whatever device JAX finds, and measure their error there. Exit 1 if it is large.

This is the command for someone who has a GPU. The truth is ball arithmetic, as in accuracy.py.
If CuPy is installed, it also times the paper's algorithm as one CUDA kernel.
"""

import argparse
import importlib.util
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from functions import CALLS
from timing import seconds, workload

import wedgejax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import programs, scoring

TIMED = "log_exit_probability, one side", "log_exit_density, one side", "exit_quantile", "sample_exit"
THREADS = 128  # in a block of the CUDA kernel
MOST_UNITS = 32  # of the inputs' rounding


def print_times(size: int, dtype: str) -> None:
    print(f"\n| {dtype}, {size:,} wedges | | first call | wide | narrow |\n" + "| --- " * 5 + "|")
    batches = [[jax.device_put(x.astype(dtype)) for x in workload(name, size)] for name in ("wide", "narrow")]
    for name, function in {"survival": wedgejax.survival, **{name: CALLS[name] for name in TIMED}}.items():
        gradient = jax.value_and_grad(lambda *x, f=function: f(*x).sum(), range(5))
        for kind, program in (("value", jax.jit(function)), ("with gradient", jax.jit(gradient))):
            start = time.perf_counter()
            jax.block_until_ready(program(*batches[0]))
            first = time.perf_counter() - start
            times = seconds(*(partial(program, *batch) for batch in batches), repeats=3) / size * 1e9
            print(f"| {name} | {kind} | {first:.1f} s |", *(f"{ns:.3g} ns |" for ns in times), flush=True)


def cuda_kernel(batch: list[np.ndarray]) -> Callable[[], None]:
    """A call of scalar.cu, the paper's algorithm as one CUDA kernel, that waits for its result."""
    import cupy

    dtype, count = batch[0].dtype, len(batch[0])
    options = "-std=c++17", f"-DREAL={'double' if dtype == np.float64 else 'float'}"
    kernel = cupy.RawKernel(Path(__file__).with_name("scalar.cu").read_text(), "survival", options)
    sines = np.sin(np.pi / 64 * np.outer(range(64), range(1, 9))).astype(dtype)
    arrays = *map(cupy.asarray, (*batch, sines)), cupy.empty(count, dtype)

    def call() -> None:
        kernel((math.ceil(count / THREADS),), (THREADS,), (*arrays, np.int64(count)))
        cupy.cuda.Device().synchronize()

    return call


def print_cuda_times(size: int, dtype: str) -> None:
    calls = [cuda_kernel([x.astype(dtype) for x in workload(name, size)]) for name in ("wide", "narrow")]
    print("| survival | one CUDA kernel | |", *(f"{ns:.3g} ns |" for ns in seconds(*calls) / size * 1e9))


def print_errors(dtype: str) -> bool:
    """Whether all are within the limit."""
    print(f"\n| {dtype} | batch | largest error, in units | of the gradient |\n" + "| --- " * 4 + "|")
    is_good = True
    for name in scoring.QUANTITIES:
        for program in ("small", "vast"):
            with programs.using(program):
                _, _, units, gradient = scoring.errors(name, dtype, 2)
            is_good &= bool(units.max() <= MOST_UNITS)
            print(
                f"| {name} | {programs.SIZES[program]:,} | {units.max():.1f} | {gradient.max():.0e} |",
                flush=True,
            )
    return is_good


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10**7, help="wedges in a timed batch (%(default)s)")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    print_times(args.size, args.dtype)
    if jax.default_backend() == "gpu" and importlib.util.find_spec("cupy"):
        print_cuda_times(args.size, args.dtype)
    raise SystemExit(0 if print_errors(args.dtype) else 1)
