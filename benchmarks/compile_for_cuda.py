"""Compile the solve, the batch and their gradients for an NVIDIA A100, and print their memory.

This needs JAX's CUDA plugin but no GPU. Nothing is run.
"""

import functools
import time

import jax
import numpy as np
from families import system, times
from jax.experimental.topologies import get_topology_desc
from timing import show

import jax_galerkin as jg

SYSTEM = system(jg)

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


def main():
    devices = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("members",)), jax.P())

    def solve(p):
        return jg.solve(SYSTEM, p)(1.0)[1]

    def batch(p, **options):
        return jg.solve_batch(SYSTEM, p, ts=times(SYSTEM), **options).ys.sum()

    by_hand = functools.partial(batch, n=12)

    for dtype in (np.float32, np.float64):
        jax.config.update("jax_enable_x64", dtype == np.float64)
        for name, function, shape in [
            ("solve to a tolerance", solve, (2,)),
            ("its gradient", jax.value_and_grad(solve), (2,)),
            ("a million members at n = 12", by_hand, (10**6, 2)),
            ("their gradient", jax.value_and_grad(by_hand), (10**6, 2)),
            ("a million members with only `ts`", batch, (10**6, 2)),
            ("their gradient", jax.value_and_grad(batch), (10**6, 2)),
        ]:
            start = time.perf_counter()
            argument = jax.ShapeDtypeStruct(shape, dtype, sharding=place)
            program = jax.jit(function).lower(argument).compile()
            memory, loops = program.memory_analysis(), program.as_text().count(" while(")
            seconds = time.perf_counter() - start
            show(
                f"{dtype.__name__}, {name}",
                f"{memory.temp_size_in_bytes / 1e6:.1f} MB, {loops} loops, "
                f"compiled in {seconds:.0f} s",
            )


if __name__ == "__main__":
    main()
