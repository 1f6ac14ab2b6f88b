"""Time the first call of some small jobs, and a later one. Each runs in a fresh process."""

import argparse
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from timing import seconds, start, workload

import wedgejax

POINT = 0.25, 0.75, 0.5, 1.25, 2.0
FEW, MANY, HUGE = (workload("narrow", size) for size in (50, 10_000, 200_000))
gradient = jax.jit(jax.vmap(jax.value_and_grad(wedgejax.survival, range(5))))
hessian = jax.jit(jax.hessian(lambda point: wedgejax.survival(*point)))


def cusum(c: jax.Array) -> jax.Array:
    return wedgejax.survival(2 * c, c, 2 * c, c, 1.0)


def leaky(point: jax.Array) -> jax.Array:
    bound, rate, drift, leak = point
    law = wedgejax.curved.solve(-bound, lambda t: bound * jnp.exp(-rate * t), 2.0, drift=drift, leak=leak)
    return law.exit_density(FEW[-1] / 2.5).sum()


leaky_gradient = jax.jit(jax.value_and_grad(leaky))
JOBS = {
    "one value of `survival`": lambda: wedgejax.survival(*POINT),
    "50 values with five derivatives, jitted": lambda: gradient(*FEW),
    "one Hessian, jitted": lambda: hessian(np.array(POINT)),
    "10,000 values": lambda: wedgejax.survival(*MANY),
    "10,000 values with five derivatives, jitted": lambda: gradient(*MANY),
    "200,000 values": lambda: wedgejax.survival(*HUGE),
    "one `exit_quantile`": lambda: wedgejax.exit_quantile(*POINT[:4], 0.5),
    "one `critical_scale`": lambda: wedgejax.critical_scale(2, 1, 2, 1, 1.0, 0.05),
    "one value and a `calibrate`": lambda: (wedgejax.survival(*POINT), wedgejax.calibrate(cusum, 1.0, 0.95)),
    "50 densities from `curved`, with a leak": lambda: leaky(np.ones(4)),
    "the same with four derivatives, jitted": lambda: leaky_gradient(np.ones(4)),
}


def in_a_fresh_process(job: str, cache: str) -> list[float]:
    """The times of the job's first call and of a later one, with this folder of compiled programs."""
    settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    output = subprocess.check_output([sys.executable, __file__, "--here", job], env=os.environ | settings)
    return [*map(float, output.splitlines()[-1].split())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--here", choices=JOBS, help="run this job alone, in this process")
    alone = parser.parse_args().here
    start()
    if alone:
        print(*seconds(JOBS[alone], repeats=1), *seconds(JOBS[alone], repeats=20))
        sys.exit()
    print("| job | first call | later calls | first call of a second run, cached |\n" + "| --- " * 4 + "|")
    for job in JOBS:
        with tempfile.TemporaryDirectory() as cache:
            (first, later), (cached, _) = (in_a_fresh_process(job, cache) for _ in range(2))
        print(f"| {job} | {first:.1f} s | {later * 1e3:.2g} ms | {cached:.1f} s |", flush=True)
