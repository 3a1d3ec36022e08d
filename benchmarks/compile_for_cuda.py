"""Compile for an NVIDIA A100, and print each program's memory, launches and waits.

This needs JAX's CUDA plugin but no GPU. Nothing is run on one.
"""

import sys
import time
from unittest import mock

import families
import jax
import large_systems
import launches
import numpy as np
from jax.experimental.topologies import get_topology_desc
from timing import show, target

import jax_galerkin as jg
from jax_galerkin._families import chunks

MILLION = 10**6
MEMORY = 60 * 2**30  # JAX takes three quarters of the device's
SMALLER = 512  # loops are counted on a family, and a device, this many times smaller
# The launches and waits of ea293a5, of which a twentieth is the target.
RELEASED = {"ringing": (930_000, 56_000), "grid": (1_030_000, 3300)}

# XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "A100 80GB"
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 85899345920  memory_bandwidth: 2039000000000
}
"""


def family(name, **options):
    problem = getattr(families, name)(jg)
    return lambda p: jg.solve_batch(problem, p, ts=families.times(problem), **options).ys.sum()


def one(p):
    return jg.solve(families.system(jg), p[0])(1.0)[1]


def grid(p):
    problem = large_systems.fisher(p[0, 0] * large_systems.bump(1000))
    return jg.solve(problem, rtol=large_systems.RTOL, ts=1.0).ys.sum()


# Each with its members, and whether it is in float64.
JOBS = {
    "ringing": (family("ringing"), MILLION, True),
    "ringing, gradient": (jax.value_and_grad(family("ringing")), MILLION, True),
    "grid": (grid, 1, True),
    "system at n = 12, gradient": (jax.value_and_grad(family("system", n=12)), MILLION, False),
    "one system, gradient": (jax.value_and_grad(one), 1, False),
}


def with_memory(limit):
    return mock.patch.object(chunks, "_WITHOUT_ACCELERATOR", int(chunks._SHARE_OF_MEMORY * limit))


def measure(name, place):
    function, members, wide = JOBS[name]
    jax.config.update("jax_enable_x64", wide)
    sample = jax.numpy.asarray(families.pairs(max(members // SMALLER, 1)))
    with with_memory(MEMORY / SMALLER):
        turns = launches.mean_turns(function, sample)
    start = time.perf_counter()
    with with_memory(MEMORY), launches.named_loops():
        argument = jax.ShapeDtypeStruct((members, 2), sample.dtype, sharding=place)
        program = jax.jit(function).lower(argument).compile()
    seconds, cost = time.perf_counter() - start, launches.cost_of(program.as_text(), turns)
    print(f"{name}: {members:,} in {sample.dtype}, compiled in {seconds:.0f} s")
    show("work space", f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.1f} MB")
    show("launches, and waits for the host", f"{cost.launches:,.0f}, {cost.waits:,.0f}")
    for label, ours, theirs in zip(cost._fields, cost, RELEASED.get(name, ()), strict=False):
        target(f"{label} over those of ea293a5", ours / theirs, most=0.05)


def main():
    devices = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("members",)), jax.P())
    for name in sys.argv[1:] or JOBS:
        measure(name, place)


if __name__ == "__main__":
    main()
