"""Where one eager solve runs when JAX's default device is an accelerator.

A small solve is thousands of tiny steps, each of which waits for the last. The host's CPU compiles
and runs those several times faster, so it takes the solve unless the user has chosen a device.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.jaxprs import primitives_in
from .._backend.tracing import committed_devices
from .job import Job
from .report import Report

# An accelerator may be kept busy if a function returns more entries than the first, or if the
# problem holds more numbers than the second, as with the weights of a network.
_MOST_ENTRIES, _MOST_NUMBERS = 200, 1_000_000
_WRITTEN_FOR_A_DEVICE = frozenset({"pallas_call", "ffi_call"})


def is_placed(job: Job) -> bool:
    """Whether the user has said where it is to run."""
    named = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return named or bool(committed_devices(job))


def faster_host(job: Job, device: Any) -> Any:
    """The CPU, if it would solve this sooner than the device. Otherwise None."""
    if device.platform == "cpu" or not _is_small(job):
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS may leave it out
        return None


def run_on(device: Any, run: Callable[[Job], Report], job: Job) -> Report:
    """The report comes back in NumPy, which ties it to no device."""
    with jax.default_device(device):
        return jax.tree.map(
            np.asarray, run(jax.device_get(job) if device.platform == "cpu" else job)
        )


def _is_small(job: Job) -> bool:
    programs: list[Any] = [x.closure.function for x in job.problem.functions]
    used = {name for x in programs for step in x.eqns for name in primitives_in(step)}
    return (
        max(math.prod(np.shape(x)) for x in job.problem.parts) <= _MOST_ENTRIES
        and sum(map(np.size, jax.tree.leaves(job))) <= _MOST_NUMBERS
        and used.isdisjoint(_WRITTEN_FOR_A_DEVICE)
    )
