"""`solve_batch`: a family of problems, over several devices."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _messages
from ._backend.sharding import NO_MESH
from ._backend.tracing import committed_devices, is_eager
from ._diagnose import SIGNS_OF_CANCELLATION, with_cause
from ._equation.status import Status
from ._forms.signatures import warn
from ._problem import IAE, check_problem
from ._running.axes import member_leaves, name_of
from ._running.devices import Layout, traced_program
from ._running.fitting import with_problem_defaults
from ._running.job import Job, compiled, read_family
from ._running.options import count, read_options
from ._running.report import COARSE, STATUS, Facts
from ._running.sweep import sweep
from ._solution import Solution, solution_of
from ._solve import solve


def solve_batch(
    problem: IAE,
    args: Any,
    *,
    in_axes: Any = 0,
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
        in_axes: As in `jax.vmap`: a prefix of `args`, with 0 where members differ and None where
            they share an array.
        chunk_size: How many members a device solves at once. The default suits the backend.
        devices: The devices to use; `jax.devices()` spans hosts. By default, those that `args` are
            committed to or that `jax.set_mesh` or `jax.default_device` names. Failing those, an
            eager call uses all local ones.
        progress: Whether to show a progress bar. By default, for a long sweep on a terminal.
        **solve_options: As for `solve`. If `ts` or `breakpoints` is a function of `args`, each
            member has its own, and NaN pads a short list.
    """
    known = sorted(solve.__kwdefaults__ or ())
    if unknown := sorted(solve_options.keys() - known):
        raise TypeError(
            f"`{unknown[0]}` is not an option. Those of a solve are {', '.join(known)}."
        )
    check_problem(problem)
    plan, inputs = read_options(problem.interval, **solve_options)
    # A plain list of numbers is a pytree of scalars, but can only be meant as the batch axis.
    if isinstance(args, list | range) and all(isinstance(x, int | float | complex) for x in args):
        args = np.asarray(args)
    differ, chosen = member_leaves(args, in_axes), _devices(devices)
    chunk = None if chunk_size is None else count("chunk_size", chunk_size)
    times: dict[str, Any] = {name: solve_options.get(name) for name in ("ts", "breakpoints")}

    def prepared(devices: tuple[Any, ...]) -> tuple[Job, Layout]:
        recorded, numbers, members = read_family(problem, args, differ, **times)
        job = Job.of(recorded, numbers, plan, inputs)
        fitted = with_problem_defaults(plan, recorded, job.inputs, repeatable=False)
        return job, Layout(plan=fitted, members=members, chunk=chunk, devices=devices)

    with _explaining_grids(args, differ):
        if is_eager():
            return _eagerly(prepared, chosen, committed_devices(args), progress)
        return _in_one_program(*prepared(chosen))


@contextlib.contextmanager
def _explaining_grids(args: Any, differ: Sequence[bool]) -> Iterator[None]:
    """Arrays from `meshgrid` give each member a whole row, which fails as an error of shapes."""
    try:
        yield
    except (TypeError, ValueError) as error:
        leaves = zip(jax.tree.leaves_with_path(args), differ, strict=True)
        grids = [(path, x.shape) for (path, x), own in leaves if own and x.ndim > 1]
        if grids and "shape" in str(error):
            name, shape = name_of(grids[0][0]), grids[0][1]
            error.add_note(
                f"Only the leading axis of `args` counts members, so from {name}, of shape "
                f"{shape}, each member got an array of shape {shape[1:]}. To sweep over a grid of "
                "parameters, flatten each array with ravel(). To share one, mark it with None in "
                "`in_axes`."
            )
        raise


def _in_one_program(job: Job, layout: Layout) -> Solution:
    return solution_of(compiled(job.problem)(traced_program, layout, job))


def _eagerly(
    prepared: Callable[[tuple[Any, ...]], tuple[Job, Layout]],
    chosen: tuple[Any, ...],
    committed: set[Any],
    progress: bool | None,
) -> Solution:
    mesh = jax.sharding.get_mesh()
    chosen = chosen or (() if mesh.empty else tuple(mesh.devices.flat))
    if any(device.process_index != jax.process_index() for device in chosen or committed):
        return _reported_across_hosts(_in_one_program(*prepared(chosen)))
    # A sweep divides the members itself, so it works outside the caller's mesh.
    with jax.set_mesh(NO_MESH), jax.debug_nans(False):
        job, layout = prepared(chosen)
        layout = layout._replace(devices=chosen or _local_devices(job))
        solution = _reported(job, layout.members, solution_of(sweep(job, layout, progress)))
    return (
        solution
        if mesh.empty
        else jax.device_put(solution, _placement(mesh, layout.member_args(job)[0]))
    )


def _local_devices(job: Job) -> tuple[Any, ...]:
    if committed := committed_devices(job):
        return tuple(sorted(committed, key=lambda device: device.id))
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


def _placement(mesh: Any, members: Any) -> jax.NamedSharding:
    """On the caller's mesh, and divided as `members` are."""
    theirs = getattr(members, "sharding", None)
    on_mesh = isinstance(theirs, jax.NamedSharding) and theirs.mesh == mesh
    return jax.NamedSharding(mesh, jax.P(*members.sharding.spec[:1]) if on_mesh else jax.P())


def _devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return ()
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
    failed = codes[:, STATUS] != Status.SUCCESS.value
    if failed.any():
        solution = _with_causes(job, members, solution)
        if solution.ys is None:
            solution = dataclasses.replace(solution, _facts=Facts({*solution._facts, "padded"}))
    coarse = np.count_nonzero(codes[:, COARSE] & ~failed)
    lines = [solution.message] if failed.any() else []
    # Under local control a loss of digits is expected, and the summary reports it.
    if coarse and "local" not in solution._facts:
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
            args = jax.device_get([x[first] if i in members else x for i, x in enumerate(job.args)])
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
