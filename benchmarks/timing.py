"""Timing and reporting."""

import time

import jax
import numpy as np


def use_float64():
    """Except on a TPU, which has none."""
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {jax.numpy.zeros(()).dtype}")


def once(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls, rounds=9):
    """The least warm time of each call. They take turns, so that a busy spell slows them all."""
    for call in calls:
        once(call)
    return np.min([[once(call) for call in calls] for _ in range(rounds)], axis=0)


def time_for(curve, error):
    """Read off a curve of errors and times, or infinity if it never gets there."""
    errors, times = np.log(curve[::-1]).T
    return np.exp(np.interp(np.log(error), np.maximum.accumulate(errors), times, left=np.inf))


def duration(seconds):
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def show(label, value):
    print(f"  {label:<66} {value}", flush=True)


def target(label, value, *, least=None, most=None):
    met = value >= least if most is None else value <= most
    bound = f"at least {least}" if most is None else f"at most {most}"
    show(label, f"{value:.3g}  ({bound}: {'met' if met else 'MISSED'})")
