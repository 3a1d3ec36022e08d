"""What differs on an accelerator, with stand-ins for one. Nothing here runs on one."""

import math
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, erfcx

import jax_galerkin as jg
from jax_galerkin._backend.elementary import inverse_gamma, power
from jax_galerkin._families import chunks
from jax_galerkin._messages import describe
from jax_galerkin._running import progress
from jax_galerkin._running.devices import Layout
from jax_galerkin._running.gathering import Gathering
from jax_galerkin._running.job import Job, read_problem
from jax_galerkin._running.options import read_options

DECAY = jg.IAE.second_kind(kernel=lambda t, s, p: -p, rhs=1, interval=(0, 1))
EPS = np.finfo(np.float32).eps


def test_a_chunk_follows_the_memory_of_the_smallest_device(monkeypatch):
    plan, inputs = read_options(DECAY.interval)
    equation = Job.of(*read_problem(DECAY, 1.0), plan, inputs).parameters()[1]

    def size(*limits):
        devices = [SimpleNamespace(memory_stats=lambda x=x: {"bytes_limit": x}) for x in limits]
        monkeypatch.setattr(jax, "local_devices", lambda: devices)
        return chunks.chunks_for(plan, equation, False, 10**6, None).size

    assert size(2**36) == 8 * size(2**33) == 8 * size(2**36, 2**33) >= 4096


@pytest.mark.slow
def test_a_sweep_that_is_laid_out_for_an_accelerator(monkeypatch):
    start = Gathering.__init__

    def on_device(gathering, *arguments, **options):
        start(gathering, *arguments, **options)
        gathering._on_host = False

    monkeypatch.setattr(Gathering, "__init__", on_device)
    monkeypatch.setattr(Layout, "on_cpu", False)
    monkeypatch.setattr(chunks, "_WITHOUT_ACCELERATOR", 2**21)
    rates, t = np.append(np.linspace(40, 60, 70), 1), np.linspace(0, 1, 9)
    for options in ({}, {"breakpoints": lambda p: p / 100}):
        sol = jg.solve_batch(DECAY, rates, max_elements=16, **options)
        np.testing.assert_allclose(sol(t), np.exp(-np.outer(rates, t)), atol=1e-8)


def test_a_long_solve_needs_no_cpu_backend(monkeypatch):
    def local_devices(backend=None, real=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real()

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert progress.watched(lambda with_callback: with_callback, 10**5) is False


def test_a_float32_power_is_right_to_the_rounding_of_its_logarithm():
    x, exponents = (
        np.geomspace(1e-30, 1e6, 4001, dtype=np.float32),
        np.float32([[-0.9], [0], [0.7]]),
    )
    values, slopes = jax.jvp(
        lambda a: power(jnp.asarray(x)[None], a), (exponents,), (exponents**0,)
    )
    exact, logarithm = x.astype(float) ** exponents.astype(float), np.log(x.astype(float))
    assert np.all(np.abs(values / exact - 1) < EPS * (3 + 2 * np.abs(logarithm)))
    np.testing.assert_allclose(slopes, exact * logarithm, rtol=2e-5)


def test_the_inverse_of_gamma_and_its_slope():
    x = np.append(np.linspace(0.01, 2, 200), 1e-9)
    values, slopes = jax.jvp(inverse_gamma, (x,), (x**0,))
    exact = np.array([1 / math.gamma(each) for each in x])
    np.testing.assert_allclose(values, exact, rtol=2e-15)
    np.testing.assert_allclose(slopes, -digamma(x) * exact, atol=1e-12)
    assert inverse_gamma(jnp.ones(())) == 1


@pytest.mark.slow
def test_a_fractional_solve_stands_the_logarithm_and_exponential_of_a_tpu(monkeypatch):
    def with_errors(function, roundings):
        def noisy(x):
            value = function(x)
            return value * (1 + roundings * float(EPS) * jnp.sin(1e5 * value.real))

        return noisy

    monkeypatch.setattr(jnp, "log", with_errors(jnp.log, 4030))
    monkeypatch.setattr(jnp, "exp", with_errors(jnp.exp, 116))
    problem = jg.IAE.caputo(order=lambda a: a, rate=lambda t, y: -y, y0=1, interval=(0, 5))
    ts = np.linspace(0, 5, 50)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jg.solve(problem, 0.5, ts=ts).ys, erfcx(np.sqrt(ts)), atol=1e-4)


def test_no_message_advises_float64_on_a_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    far = jg.IAE.second_kind(kernel=-1, rhs=1, interval=(1e6, 1e6 + 1))
    with jax.enable_x64(False), pytest.raises(ValueError, match="a CPU or a GPU") as caught:
        jg.solve(far)
    context = {"t0": 0, "t1": 1, "time": 1, "reach": 1, "error": 1, "detail": -1, "facts": set()}
    texts = [describe(status, dtype="float32", **context) for status in jg.Status]
    assert not any("float64" in text or "x64" in text for text in [*texts, str(caught.value)])
