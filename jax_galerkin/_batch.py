"""`solve_batch`: a family of problems, over several devices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _messages
from ._backend.tracing import Split, committed_devices, is_eager, is_traced
from ._compiled import Job, as_arrays, compiled, recorded
from ._diagnose import SIGNS_OF_CANCELLATION, with_cause
from ._equation.status import Status
from ._family_programs import Layout, traced_program
from ._forms.signatures import warn
from ._options import count, read_options
from ._problem import IAE
from ._solution import COARSE, STATUS, Solution
from ._solve import solve
from ._sweep import sweep


def solve_batch(
    problem: IAE,
    args: Any,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **solve_options: Any,
) -> Solution:
    """Solve for each member along the leading axis of the leaves of `args`.

    A member that fails does not raise. It is NaN with its own status, and one warning counts the
    failures by cause.

    Args:
        problem: The equation.
        args: A pytree of arrays with a common leading axis. Scalars in it are shared by all.
        chunk_size: How many members a device solves at once. The default suits the backend.
        devices: The devices to use. By default, the one that `args` are committed to or that
            `jax.default_device` names, or else all local ones. `jax.devices()` spans hosts.
        progress: Whether to show a progress bar. By default, for a long sweep on a terminal.
        **solve_options: As for `solve`.
    """
    known = sorted(solve.__kwdefaults__ or ())
    if unknown := sorted(solve_options.keys() - known):
        raise TypeError(
            f"`{unknown[0]}` is not an option. Those of a solve are {', '.join(known)}."
        )
    plan, inputs = read_options(problem, **solve_options)
    family, members = _family(args)
    job = Job(recorded(problem, family, members), family.numbers, inputs)
    chunk = None if chunk_size is None else count("chunk_size", chunk_size)
    layout = Layout(plan, members, chunk, _devices(devices, job))

    call = compiled(job.problem)
    local = all(device.process_index == jax.process_index() for device in layout.devices)
    if local and is_eager():
        return _reported(job, members, sweep(call, job, layout, progress))
    if is_eager():
        return _reported_across_hosts(call(traced_program, layout, job))
    if devices is None and is_traced(job):
        layout = layout._replace(chosen=False)
    return call(traced_program, layout, job)


def _family(args: Any) -> tuple[Split, tuple[int, ...]]:
    """The arguments, and the places of those numbers that have an axis of members."""
    # A plain list of numbers is a pytree of scalars, but can only be meant as the batch axis.
    if isinstance(args, list | range) and all(isinstance(x, int | float | complex) for x in args):
        args = np.asarray(args)
    family = as_arrays(args)
    shapes = [np.shape(leaf) for leaf in family.numbers]
    sizes = {shape[0] for shape in shapes if shape}
    if len(sizes) != 1:
        raise ValueError(
            "The arrays in `args` need the same leading axis, with one entry for each member, but "
            f"their shapes are {shapes}. Scalars are shared. Broadcast a shared array with "
            "jnp.broadcast_to, or let the problem's functions close over it. Pass a table as "
            "dict(table)."
        )
    if sizes == {0}:
        raise ValueError(
            "`args` is empty: its leading axis has length 0. Give at least one member."
        )
    return family, tuple(place for place, shape in enumerate(shapes) if shape)


def _devices(devices: Any, job: Job) -> tuple[Any, ...]:
    if devices is None:
        committed = committed_devices(job)
        if len(committed) == 1:
            return tuple(committed)
        default = jax.default_device.value
        if default is None or isinstance(default, str):
            return tuple(jax.local_devices(backend=default))
        return (default,)
    chosen = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    sound = chosen and all(isinstance(device, jax.Device) for device in chosen)
    if not sound or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"`devices` must be a list of distinct JAX devices, but it is {devices!r}. "
            "Pass some of jax.local_devices(), or leave it out."
        )
    return chosen


def _reported(job: Job, members: tuple[int, ...], solution: Solution) -> Solution:
    codes = np.asarray(solution._codes)
    if codes[:, STATUS].any():
        solution = _with_causes(job, members, solution)
    coarse = np.count_nonzero(codes[:, COARSE] & (codes[:, STATUS] == Status.SUCCESS))
    lines = [solution.message] if codes[:, STATUS].any() else []
    if coarse:
        lines.append(f"{coarse} of {len(codes)} members {_messages.COARSE}")
    if lines:
        warn("\n".join(lines), RuntimeWarning)
    return solution


def _with_causes(job: Job, members: tuple[int, ...], solution: Solution) -> Solution:
    """A second look at the first member of each status, which the warning quotes."""
    codes = np.array(solution._codes)
    statuses, firsts = np.unique(codes[:, STATUS], return_index=True)
    for status, first in zip(statuses.tolist(), firsts.tolist(), strict=True):
        if status in SIGNS_OF_CANCELLATION:
            args = jax.device_get([x[first] if np.ndim(x) else x for x in job.args])
            found = np.asarray(
                with_cause(solution[first], jax.device_get(job.problem), args)._codes
            )
            # A formula that cancels for one member does so for all.
            alike = codes[:, STATUS] == status if found[STATUS] == Status.KERNEL_CANCELS else first
            codes[alike, STATUS] = found[STATUS]
            codes[first] = found
    return dataclasses.replace(solution, _codes=jax.device_put(codes, solution._codes.sharding))


def _reported_across_hosts(solution: Solution) -> Solution:
    """No process holds all the codes, but each can be told their counts."""
    counts = np.asarray(_count_statuses(solution._codes))
    causes = [
        f"{counts[status]} with {status.name}" for status in Status if status and counts[status]
    ]
    if causes:
        warn(
            f"{counts[1:].sum()} of {counts.sum()} members failed: {', '.join(causes)}.",
            RuntimeWarning,
        )
    return solution


@jax.jit
def _count_statuses(codes: Array) -> Array:
    return jnp.sum(codes[:, STATUS, None] == np.arange(len(Status), dtype=np.int32)[None], axis=0)
