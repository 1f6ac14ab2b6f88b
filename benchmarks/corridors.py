"""Time `piecewise` under `jit`: the first call, later ones, and the working memory."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from timing import seconds, start

from wedgejax import piecewise

random = np.random.default_rng(0)


def trials(count: int, hard: int = 0) -> Callable:
    """A summed log-likelihood of trials with 12 segments each, of which some need the panels."""
    lengths = random.uniform(0.15, 0.4, (count, 12))
    drift = random.normal(0, 1, (count, 12))
    lengths[:hard, 5] = 0.02

    def total(times: np.ndarray, bound: jax.Array) -> jax.Array:
        upper = bound - 0.2 * times
        return piecewise.log_exit_density(times, -upper, upper, side="upper", drift=drift).sum()

    return partial(total, np.pad(lengths.cumsum(1), [(0, 0), (1, 0)]))


def one_boundary(segments: int) -> Callable:
    return partial(piecewise.survival, np.linspace(0, 1, segments + 1), -np.inf)


def looks(count: int) -> Callable:
    return lambda bound: piecewise.survival(
        np.linspace(0, 1, count + 1), -bound, bound, monitoring="discrete"
    )


JOBS = {
    "300 trials of 12 segments, on sine modes": trials(300),
    "the same, of which one needs the panels": trials(300, hard=1),
    "300 trials, with a gradient": jax.value_and_grad(trials(300)),
    "20,000 trials, with a gradient": jax.value_and_grad(trials(20_000)),
    "one boundary of 20 segments, on the grid": one_boundary(20),
    "the same with 100 segments, on the panels": one_boundary(100),
    "5 looks": looks(5),
    "252 looks": looks(252),
    "10,000 looks": looks(10_000),
}

if __name__ == "__main__":
    start()
    print("| job | first call | later calls | memory |\n| --- | --- | --- | --- |")
    for name, job in JOBS.items():
        jax.clear_caches()
        function = jax.jit(job)
        bound = jax.device_put(np.float64(2))
        call = partial(function, bound)
        (first,) = seconds(call, repeats=1)
        (later,) = seconds(call, repeats=5)
        memory = function.lower(bound).compile().memory_analysis().temp_size_in_bytes
        print(f"| {name} | {first:.0f} s | {later * 1e3:,.2f} ms | {memory / 1e6:.1f} MB |", flush=True)
