"""Which solves the host takes from an accelerator. Without one, a stand-in is named as such."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._running import placement, single, workers
from jax_galerkin._running.job import Job, read_problem
from jax_galerkin._running.options import read_options

ACCELERATOR = SimpleNamespace(platform="gpu")
DECAY = jg.IAE.second_kind(kernel=lambda t, s, p: -p, rhs=1, interval=(0, 1))


class Moved(Exception):
    pass


@pytest.fixture
def _beside_an_accelerator(monkeypatch):
    for module in (single, workers):
        monkeypatch.setattr(
            module, "faster_host", lambda job, _: placement.faster_host(job, ACCELERATOR)
        )


@pytest.fixture
def is_moved(monkeypatch, _beside_an_accelerator):
    """Whether a solve goes to the host. It is stopped before it compiles."""

    def stop(moved):
        def stopped(*_, **__):
            raise Moved(moved)

        return stopped

    monkeypatch.setattr(single, "run_on", stop(True))
    monkeypatch.setattr(single, "solve_eagerly", stop(False))

    def ask(*arguments):
        with pytest.raises(Moved) as caught:
            jg.solve(*arguments)
        return caught.value.args[0]

    return ask


def relaxing(rate, size=1):
    return jg.IAE.caputo(order=0.5, rate=rate, y0=np.ones(size), interval=(0, 1))


def test_only_a_small_solve_goes_to_the_host(is_moved):
    weights = np.ones(2_000_000)
    assert is_moved(DECAY, 1.0) and is_moved(relaxing(lambda t, y: -y, 12))
    assert not is_moved(relaxing(lambda t, y: -y, 1000))
    assert not is_moved(relaxing(lambda t, y: -jnp.mean(weights * y) * y))


def test_a_function_that_was_written_for_a_device_stays_there(is_moved):
    def rate(t, y):
        return jax.ffi.ffi_call("own_kernel", jax.ShapeDtypeStruct(y.shape, y.dtype))(y)

    assert not is_moved(relaxing(rate))


def test_a_device_that_the_user_chose_is_used(is_moved):
    device = jax.devices()[0]
    assert not is_moved(DECAY, jax.device_put(1.0, device))
    with jax.default_device(device):
        assert not is_moved(DECAY, 1.0)
    with jax.set_mesh(jax.make_mesh((1,), ("x",), devices=[device])):
        assert not is_moved(DECAY, 1.0)


def test_without_a_cpu_backend_the_solve_stays(is_moved, monkeypatch):
    def local_devices(backend=None, real=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert not is_moved(DECAY, 1.0)


@pytest.mark.usefixtures("_beside_an_accelerator")
def test_results_from_the_host_are_ordinary_arrays_on_the_default_device():
    rates = np.array([1.0, 2, 30, 40, 50, 60, 70])
    one, family = jg.solve(DECAY, jnp.asarray(30.0)), jg.solve_batch(DECAY, rates)
    np.testing.assert_allclose(one(0.1), np.exp(-3), atol=1e-8)
    np.testing.assert_allclose(family(0.1), np.exp(-0.1 * rates), atol=1e-8)
    assert all(x.devices() == {jax.devices()[0]} for x in jax.tree.leaves((one, family)))
    assert not any(x.committed for x in jax.tree.leaves(one))


@pytest.mark.usefixtures("_beside_an_accelerator")
def test_a_random_key_goes_to_the_host_too():
    key = jax.random.key(0)
    noisy = jg.IAE.second_kind(
        kernel=-1, rhs=lambda t, key: jax.random.normal(key), interval=(0, 1)
    )
    np.testing.assert_allclose(jg.solve(noisy, key, n=12, ts=1).ys, jax.random.normal(key) / np.e)


def test_only_small_arrays_on_a_cpu_are_compiled_lightly():
    def is_light(problem, **options):
        plan, inputs = read_options(problem.interval, **options)
        job = Job.of(*read_problem(problem, None), plan, inputs)
        with jax.default_device("cpu"):
            return placement.compiler_options(plan, job) is not None

    assert is_light(relaxing(lambda t, y: -y)) and is_light(relaxing(lambda t, y: -y, 12), n=8)
    assert not is_light(relaxing(lambda t, y: -y), n=64)
    # The sum is the same at every step, so it must be lifted out of the loops.
    assert not is_light(relaxing(lambda t, y: -jnp.exp(-jnp.arange(10_000.0)).sum() * y))
