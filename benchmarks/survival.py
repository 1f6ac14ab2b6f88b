"""Time `survival` beside the paper's algorithm in scalar C++, on whatever device JAX finds. It needs g++."""

import argparse
import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from timing import seconds, start, workload

import wedgejax

SIZE = 2**19
batched = jax.jit(wedgejax.survival)
mapped = jax.jit(jax.vmap(wedgejax.survival))
gradient = jax.jit(jax.vmap(jax.value_and_grad(wedgejax.survival, range(5))))


def build_baseline() -> Callable[..., np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("scalar.cpp")
        target = f"{folder}/scalar.so"
        subprocess.run(["g++", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", target], check=True)
        library = ctypes.CDLL(target)

    def baseline(*arguments: np.ndarray) -> np.ndarray:
        result = np.empty_like(arguments[0])
        library.survival(
            *(ctypes.c_void_p(x.ctypes.data) for x in (*arguments, result)), ctypes.c_size_t(result.size)
        )
        return result

    return baseline


def against_baseline() -> None:
    baseline = build_baseline()
    for name in ("wide", "narrow"):
        host = workload(name, SIZE)
        device = jax.device_put(host)
        assert np.quantile(abs(batched(*device) - baseline(*host)), 0.99) < 1e-6
        calls = partial(baseline, *host), *(partial(f, *device) for f in (batched, mapped, gradient))
        cpp, batch, vmap, grad = seconds(*calls) / SIZE * 1e9
        print(
            f"{name}, ns per value: C++ {cpp:.0f}, batched {batch:.0f} ({batch / cpp:.2f} of C++), "
            f"vmap {vmap:.0f} (x{vmap / batch:.2f}), with five derivatives {grad:.0f} (x{grad / batch:.1f})"
        )


def large_batches() -> None:
    for size in (10**6, 10**7):
        arguments = jax.device_put(workload("wide", size))
        program = batched.lower(*arguments).compile()
        (took,) = seconds(partial(program, *arguments), repeats=4)
        memory = program.memory_analysis()
        print(
            f"{size:,} values: {took:.3f} s, {took / size * 1e9:.0f} ns and "
            f"{memory.temp_size_in_bytes / size:.1f} bytes of working memory for each"
        )


def all_cores() -> None:
    """A jitted call keeps to one core, unless each is a CPU device and the batch is sharded."""
    arguments = workload("wide", 2**21 * jax.device_count())
    mesh = jax.make_mesh((jax.device_count(),), ("wedges",))
    whole, shares = (jax.device_put(arguments, x) for x in (None, jax.NamedSharding(mesh, jax.P("wedges"))))
    calls = partial(batched, *whole), partial(wedgejax.survival, *whole), partial(batched, *shares)
    one, plain, sharded = seconds(*calls)
    print(f"on {mesh.size} cores, against one: plain x{one / plain:.2f}, sharded x{one / sharded:.2f}")


def scalar_calls() -> None:
    def many(function: Callable[..., jax.Array], *point: jax.Array) -> None:
        for _ in range(200):
            function(*point).block_until_ready()

    trivial = jax.jit(lambda *point: sum(point))
    for name, point in (("wide", (3.0, 4.0, 5.0, 6.0, 7.0)), ("narrow", (0.25, 0.75, 0.5, 1.25, 2.0))):
        calls = (partial(many, f, *jax.device_put(point)) for f in (trivial, batched, wedgejax.survival))
        least, jitted, plain = seconds(*calls) / 200 * 1e6
        print(f"one {name} value: {jitted:.0f} µs (x{jitted / least:.1f} of trivial), unjitted {plain:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=1)
    start(parser.parse_args().cores)
    against_baseline()
    large_batches()
    scalar_calls()
    if jax.device_count() > 1:
        all_cores()
