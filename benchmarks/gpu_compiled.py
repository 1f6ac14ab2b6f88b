"""Compile for an H100 without one, and print each program's working memory. Exit 1 if any passes its limit.

XLA's GPU compiler needs only a description of the device. Install it with `pip install ".[gpu-compiler]"`.
Nothing is run, so this says nothing of speed.
"""

import argparse
import os
import re
import time
from collections.abc import Callable
from typing import Any

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
from functions import CALLS
from jax.experimental import topologies

import wedgejax

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84929347584
}
platform_name: "CUDA" device_description_str: "H100"
dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }
"""
FUNCTIONS = {"survival": wedgejax.survival, **CALLS}
FUNCTIONS["decision.log_exit_density, all variability"] = lambda *x: wedgejax.decision.log_exit_density(
    *x, side="upper", non_decision_time=0.2, sv=0.8, sz=0.2, st=0.1
)
# The most bytes for each element in float64: of the value, and of the value with five derivatives.
LIMITS = {
    "survival": (50, 180),
    "log_exit_probability, one side": (100, 300),
    "log_exit_density, one side": (30, 30),
    "exit_quantile": (300, None),
    "sample_exit": (100, None),
}
ORDERS = "value", "gradient", "Hessian"


def with_derivatives(function: Callable[..., Any], order: int) -> Callable[..., Any]:
    if order == 2:
        return jax.vmap(jax.hessian(function, range(5)))
    return jax.value_and_grad(lambda *x: function(*x).sum(), range(5)) if order else function


def compile_for_gpu(function: Callable[..., Any], size: int, dtype: str) -> tuple[float, int, float]:
    """The working bytes for each element, the number of kernels, and the seconds that compiling took."""
    device = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices[0]
    on_it = jax.NamedSharding(jax.sharding.Mesh([device], "only"), jax.P())
    batch = jax.ShapeDtypeStruct((size,), dtype, sharding=on_it)
    start = time.perf_counter()
    program = jax.jit(function).lower(*[batch] * 5).compile()
    kernels = len(re.findall(r" (?:fusion|custom-call)\(", program.as_text()))
    return program.memory_analysis().temp_size_in_bytes / size, kernels, time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="rows of functions.py; by default, those that have limits")
    parser.add_argument("--all", action="store_true", help="every function")
    parser.add_argument("--orders", type=int, nargs="+", choices=range(3), help="of the derivatives")
    parser.add_argument("--size", type=int, default=2**23)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    jax.devices()  # which loads the plugin

    is_over = False
    print("| function | | bytes for each element | limit | kernels | compiling |\n" + "| --- " * 6 + "|")
    for name in FUNCTIONS if args.all else args.names or LIMITS:
        limits = dict(enumerate(LIMITS.get(name, ())))
        default = [0, 1] if args.all or args.names else [order for order in limits if limits[order]]
        for order in args.orders or default:
            function = with_derivatives(FUNCTIONS[name], order)
            limit = limits.get(order)
            size, kernels, seconds = compile_for_gpu(function, args.size, args.dtype)
            is_over |= limit is not None and size > limit
            cells = name, ORDERS[order], f"{size:.0f}", limit or "", kernels, f"{seconds:.0f} s"
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    return int(is_over)


if __name__ == "__main__":
    raise SystemExit(main())
