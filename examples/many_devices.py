"""Spread a large batch, with its gradients, over all devices and over several processes.

wedgejax needs nothing for this but JAX's own sharding. With --processes, this script starts that many
copies of itself on this machine, which join through `jax.distributed`. On a cluster, start one copy on each
host with --coordinator, --processes and --rank instead.
"""

import argparse
import re
import socket
import subprocess
import sys
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

import wedgejax

COLLECTIVES = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"


def wedges(rows: slice, size: int) -> np.ndarray:
    """Any rows of (a1, b1, a2, b2, t), so that a process can make its own shard and no more."""
    steps = np.sqrt([2, 3, 5, 7, 11])  # irrational, so that their multiples fill the cube evenly
    return 0.1 + [2, 2, 2, 2, 5] * (np.arange(*rows.indices(size))[:, None] * steps % 1)


@jax.jit
@jax.vmap
@jax.value_and_grad
def survival_and_gradient(wedge: Array) -> Array:
    return wedgejax.survival(*wedge)


def plot(values: Array, file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    shards = values.addressable_shards
    axes.hist(
        [shard.data for shard in shards], 50, stacked=True, label=[str(shard.device) for shard in shards]
    )
    axes.set(title="The results on each device of this process", xlabel="survival", ylabel="wedges")
    axes.legend()
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def work(size: int, picture: str | None) -> None:
    mesh = jax.make_mesh((jax.device_count(),), ("wedges",))
    size += -size % mesh.size
    sharding = jax.NamedSharding(mesh, jax.P("wedges"))
    batch = jax.make_array_from_callback((size, 5), sharding, lambda index: wedges(index[0], size))
    name = f"Process {jax.process_index()}"
    print(
        f"{name}: {size:,} wedges on {mesh.size} devices, {jax.local_device_count()} of them here ...",
        flush=True,
    )
    program = survival_and_gradient.lower(batch).compile()
    results = program(batch)

    print(f"{name}: computing its shards again, on one device ...", flush=True)
    miss = 0.0
    for shard, *parts in zip(*(x.addressable_shards for x in (batch, *results)), strict=True):
        alone = survival_and_gradient(np.asarray(shard.data))
        miss = np.max(
            [
                miss,
                *(abs(np.asarray(x.data) - np.asarray(y)).max() for x, y in zip(parts, alone, strict=True)),
            ]
        )
    exchanges = len(re.findall(COLLECTIVES, program.as_text()))
    print(f"{name}: the largest difference is {miss:.0e}, and the devices made {exchanges} exchanges.")
    if picture and jax.process_index() == 0:
        plot(results[0], picture)
    if not miss < 1e-13 or exchanges:
        sys.exit(
            "Check failed: the devices must agree with a single one, and keep their inputs to themselves."
        )
    print("Check passed.")


def launch(processes: int, argv: Sequence[str]) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, *argv, "--coordinator", address, "--rank"]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(processes)]
    statuses = [worker.wait() for worker in workers]
    if any(statuses):
        sys.exit(f"The processes ended with the statuses {statuses}.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000, help="the number of wedges (%(default)s)")
    parser.add_argument(
        "--cpu-devices", type=int, default=2, help="in each process, without a GPU (%(default)s)"
    )
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="where the process of rank 0 listens")
    parser.add_argument("--rank", type=int, default=0, help="this process's number")
    parser.add_argument("--plot", nargs="?", const="many_devices.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    if min(args.size, args.cpu_devices, args.processes) < 1:
        parser.error("--size, --cpu-devices and --processes must be positive")
    if args.processes > 1 and not args.coordinator:
        return launch(args.processes, sys.argv[1:] if argv is None else argv)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", args.cpu_devices)
    if args.coordinator:
        jax.distributed.initialize(
            args.coordinator, args.processes, args.rank, coordinator_bind_address=args.coordinator
        )
    work(args.size, args.plot)


if __name__ == "__main__":
    main()
