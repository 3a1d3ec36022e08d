"""Run by test_devices.py: alone on three devices, or with a port and a rank as one of two hosts."""

import re
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather

import jax_galerkin as jg

PROBLEM = jg.IAE.second_kind(kernel=lambda t, s, p: -p, rhs=1, interval=(0, 1))
OPTIONS = {"n": 14, "estimate": False}


def check_local_devices():
    jax.config.update("jax_num_cpu_devices", 3)
    p = np.linspace(0.5, 1.5, 50)
    np.testing.assert_allclose(jg.solve_batch(PROBLEM, p, **OPTIONS)(1.0), np.exp(-p))

    def solve(p, devices=None):
        return jg.solve_batch(PROBLEM, p, n=14, mesh=2, estimate=False, devices=devices)

    program = jax.jit(lambda p: solve(p, jax.devices())).lower(p[:6]).compile()
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", program.as_text())
    assert len(program(p[:6]).error.sharding.device_set) == 3

    def total(scale):
        return jg.solve_batch(PROBLEM, scale * p[:2], **OPTIONS)(1.0).sum()

    np.testing.assert_allclose(jax.grad(total)(1.0), -p[:2] @ np.exp(-p[:2]))
    last = jg.solve_batch(PROBLEM, jnp.asarray(p[:2]), devices=jax.devices()[-1:], **OPTIONS)
    assert last(1.0).devices() == {jax.devices()[-1]}

    committed = jax.device_put(p[:2], jax.devices()[1])
    assert jg.solve_batch(PROBLEM, committed, **OPTIONS)(1.0).devices() == {jax.devices()[1]}
    slopes = jax.grad(lambda p: jg.solve_batch(PROBLEM, p, **OPTIONS)(1.0).sum())(committed)
    np.testing.assert_allclose(slopes, -np.exp(-p[:2]))
    traced = jax.jit(solve)(committed)(1.0)
    assert traced.devices() == {jax.devices()[1]}
    np.testing.assert_allclose(traced, np.exp(-p[:2]))
    with jax.default_device(jax.devices()[2]):
        assert jg.solve_batch(PROBLEM, p[:2], **OPTIONS).error.devices() == {jax.devices()[2]}
    steep = np.append(p, [30, 40, 50, 60])
    np.testing.assert_allclose(jg.solve_batch(PROBLEM, steep)(0.1), np.exp(-steep / 10), atol=1e-8)

    # As beside one GPU, the default backend has a single device, and others are named.
    cpus = jax.devices()
    with mock.patch.multiple(jax, devices=lambda *_: cpus[:1], device_count=lambda *_: 1):
        np.testing.assert_allclose(
            jg.solve_batch(PROBLEM, p, devices=cpus, n=13, estimate=False)(1.0), np.exp(-p)
        )

    # Members choose their own meshes on every device.
    sol = jg.solve_batch(PROBLEM, p, breakpoints=lambda p: p / 2, ts=lambda p: p / 3)
    np.testing.assert_allclose(sol.ys, np.exp(-(p**2) / 3))

    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("x",))
    each = jax.vmap(lambda p: jg.solve(PROBLEM, p, n=14, mesh=2)(1.0))
    sharded = jax.shard_map(
        each, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"), check_vma=False
    )
    np.testing.assert_allclose(jax.jit(sharded)(p[:6]), np.exp(-p[:6]))

    # The default kind of mesh puts shardings into types.
    placed = jax.device_put(p[:6], jax.NamedSharding(jax.make_mesh((3,), ("x",)), jax.P("x")))
    for family in (jax.vmap(lambda p: jg.solve(PROBLEM, p, **OPTIONS)), solve):
        np.testing.assert_allclose(jax.jit(family)(placed)(1.0), np.exp(-p[:6]))

    for callers in (mesh, placed.sharding.mesh):
        with jax.set_mesh(callers):
            for args in (p[:5], jax.device_put(p[:6], jax.P("x"))):
                values = jg.solve_batch(PROBLEM, args, **OPTIONS)(1.0)
                np.testing.assert_allclose(values, np.exp(-p[: len(args)]))
                assert len(values.sharding.device_set) == 3

    # Each device has enough members to share a mesh.
    many = jax.device_put(p[:48], placed.sharding)
    loss = jax.jit(jax.grad(lambda p: jg.solve_batch(PROBLEM, p, ts=1.0, max_elements=8).ys.sum()))
    with jax.set_mesh(many.sharding.mesh):
        np.testing.assert_allclose(loss(many), -np.exp(-p[:48]))


def check_host(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    p = np.array([0.5, 1, 1.5, np.nan, 2.5, 3, 3.5])
    with pytest.warns(RuntimeWarning, match="1 of 7 members failed"):
        sol = jg.solve_batch(PROBLEM, p, devices=jax.devices(), **OPTIONS)
    np.testing.assert_allclose(process_allgather(sol(1.0), tiled=True), np.exp(-p))
    own = p[int(rank) :: 2][:1]
    np.testing.assert_allclose(jg.solve_batch(PROBLEM, own, **OPTIONS)(1.0), np.exp(-own))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    check_host(*sys.argv[1:]) if sys.argv[1:] else check_local_devices()
    print("checked")
