"""Where one eager solve runs, and how it is compiled there.

A small solve is thousands of tiny steps, each of which waits for the last. The host's CPU compiles
and runs those several times faster, so it takes the solve unless the user has chosen a device.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.jaxprs import primitives_in, steps_in
from .._backend.program_cache import FOR_SMALL_ARRAYS
from .._backend.tracing import committed_devices
from .._plan.plan import Plan
from .job import Job
from .report import Report

# An accelerator may be kept busy if a function returns more entries than the first, or if the
# problem holds more numbers than the second, as with the weights of a network.
_MOST_ENTRIES, _MOST_NUMBERS = 200, 1_000_000
_WRITTEN_FOR_A_DEVICE = frozenset({"pallas_call", "ffi_call"})
# A CPU works through this many entries in about the time that a kernel takes to start.
_SMALL_ARRAY = 256
_REMEMBERED = 64  # recordings, since every call records its functions again


def is_placed(job: Job) -> bool:
    """Whether the user has said where it is to run."""
    named = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return named or bool(committed_devices(job))


def faster_host(job: Job, device: Any) -> Any:
    """The CPU, if it would solve this sooner than the device. Otherwise None."""
    return None if device.platform == "cpu" or not _is_small(job) else host_cpu()


def host_cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS may leave it out
        return None


def run_on(device: Any, run: Callable[[Job], Report], job: Job) -> Report:
    """The report comes back in NumPy, which ties it to no device."""
    with jax.default_device(device):
        return jax.tree.map(np.asarray, run(placed(job, device)))


def placed(job: Job, device: Any) -> Job:
    """Arrays that lie on an accelerator would draw the solve back to it."""
    return jax.device_get(job) if device.platform == "cpu" else job


def compiler_options(plan: Plan, job: Job) -> dict[str, Any] | None:
    """Those for a quick first call, if they would not slow the later ones."""
    placed = committed_devices(job) or {jax.default_device.value or jax.default_backend()}
    on_cpu = all(getattr(device, "platform", device) == "cpu" for device in placed)
    sizes = [math.prod(np.shape(x)) for x in job.problem.parts]
    sizes += [_largest_array(x.closure.function) for x in job.problem.functions]
    sizes += [(count or 0) ** 2 for count in (plan.n, plan.quadrature)]
    return FOR_SMALL_ARRAYS if on_cpu and max(sizes) <= _SMALL_ARRAY else None


@functools.lru_cache(_REMEMBERED)
def _largest_array(recording: Any) -> int:
    steps = [each for step in recording.eqns for each in steps_in(step)]
    variables = [x for step in steps for x in (*step.invars, *step.outvars)]
    return max((math.prod(getattr(x.aval, "shape", ())) for x in variables), default=0)


def _is_small(job: Job) -> bool:
    programs: list[Any] = [x.closure.function for x in job.problem.functions]
    used = {name for x in programs for step in x.eqns for name in primitives_in(step)}
    return (
        max(math.prod(np.shape(x)) for x in job.problem.parts) <= _MOST_ENTRIES
        and sum(map(np.size, jax.tree.leaves(job))) <= _MOST_NUMBERS
        and used.isdisjoint(_WRITTEN_FOR_A_DEVICE)
    )
