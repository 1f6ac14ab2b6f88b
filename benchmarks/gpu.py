"""Time the main functions on whatever device JAX finds, and measure their error there. Exit 1 if it is large.

This is the command for someone who has a GPU. The truth is ball arithmetic, as in accuracy.py.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import jax
from functions import CALLS
from timing import seconds, workload

import wedgejax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import programs, scoring

TIMED = "log_exit_probability, one side", "log_exit_density, one side", "exit_quantile", "sample_exit"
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
            print(f"| {name} | {kind} | {first:.1f} s |", *(f"{ns:,.1f} ns |" for ns in times), flush=True)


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
    raise SystemExit(0 if print_errors(args.dtype) else 1)
