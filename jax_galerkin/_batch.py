"""`solve_batch`: a family of problems, in chunks, over several devices."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from . import _messages, _progress
from ._backend.lanes import vmap_in_lanes
from ._backend.sharding import callers_mesh, with_auto_axes
from ._backend.tracing import Split, is_eager, is_traced, split, standard_arithmetic
from ._binding import bind
from ._diagnose import find_index
from ._equation.status import Status
from ._options import Inputs, Plan, count, read_options
from ._pipeline import CHEAP_TO_KEEP, FACTORS
from ._problem import IAE
from ._solution import COARSE, COUNT, NEEDED_INDEX, STATUS, Solution
from ._solve import solve, solve_traced

# A chunk's work should stay in a CPU's cache, and should fill an accelerator.
_CPU_CHUNK_BYTES = 2**22
_ACCELERATOR_CHUNK_BYTES = 2**28
_NARROWEST_WIDE_CHUNK = 16
# An eager sweep returns to Python after this much, to report progress and drop unused elements.
_SLAB_BYTES = 2**26
_SLAB_CHUNKS = 256
_KEPT_FACTOR_BYTES = 2**28


class _Layout(NamedTuple):
    chunk: int
    devices: tuple[Any, ...]
    keep_factors: bool  # for a reverse derivative


class _Footprint(NamedTuple):
    """Bytes for one member."""

    work: int
    result: int
    factors: int


def solve_batch(
    problem: IAE,
    args: Any,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **solve_options: Any,
) -> Solution:
    """Solve for each member along the leading axis of every leaf of `args`.

    A member that fails does not raise. It is NaN with its own status, and one warning counts the
    failures by cause.

    Args:
        problem: The equation.
        args: A pytree of arrays with a common leading axis.
        chunk_size: How many members a device solves at once. The default suits the backend.
        devices: The devices to use; all local ones by default. `jax.devices()` spans hosts.
        progress: Whether to show a progress bar. By default, for a long sweep on a terminal.
        **solve_options: As for `solve`.
    """
    known = sorted(solve.__kwdefaults__ or ())
    if unknown := sorted(solve_options.keys() - known):
        raise TypeError(
            f"`{unknown[0]}` is not an option. Those of a solve are {', '.join(known)}."
        )
    plan, inputs = read_options(problem, **solve_options)
    family, size = _family(args)
    chosen = _devices(devices)
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), family)
    footprint = _Footprint(*(len(size) for size in _measure.eval_shape(problem, member, plan)))
    if chunk_size is None:
        chunk_size = _default_chunk(footprint.work, chosen[0].platform)
    chunk = min(count("chunk_size", chunk_size), math.ceil(size / len(chosen)))
    plan = plan._replace(wide=chosen[0].platform == "cpu" and chunk >= _NARROWEST_WIDE_CHUNK)
    layout = _Layout(chunk, chosen, size * footprint.factors <= _KEPT_FACTOR_BYTES * len(chosen))

    local = all(device.process_index == jax.process_index() for device in chosen)
    if local and is_eager():
        chunks = max(1, min(_SLAB_CHUNKS, _SLAB_BYTES // (chunk * footprint.result)))
        solution = _sweep(problem, family, inputs, plan, layout, chunks, progress)
    else:
        solution = _program(problem, family, inputs, plan, layout)
    if is_traced(solution._coefficients):
        return solution
    return _reported(problem, family, solution) if local else _reported_across_hosts(solution)


def _family(args: Any) -> tuple[Split, int]:
    # A plain list of numbers is a pytree of scalars, but can only be meant as the batch axis.
    if isinstance(args, list | range) and all(isinstance(x, int | float | complex) for x in args):
        args = np.asarray(args)
    family = split(args, trace_integers=True)
    shapes = [np.shape(leaf) for leaf in family.numbers]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every leaf of `args` needs the same leading axis, with one entry for each member, "
            f"but their shapes are {shapes}. Broadcast a shared value with jnp.broadcast_to, or "
            "let the problem's functions close over it."
        )
    if shapes[0][0] == 0:
        raise ValueError(
            "`args` is empty: its leading axis has length 0. Give at least one member."
        )
    return family, shapes[0][0]


def _devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return tuple(jax.local_devices())
    chosen = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    sound = chosen and all(isinstance(device, jax.Device) for device in chosen)
    if not sound or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"`devices` must be a list of distinct JAX devices, but it is {devices!r}. "
            "Pass some of jax.local_devices(), or leave it out."
        )
    return chosen


def _default_chunk(work: int, platform: str) -> int:
    fits = (_CPU_CHUNK_BYTES if platform == "cpu" else _ACCELERATOR_CHUNK_BYTES) // work
    if platform == "cpu" and fits >= 128:
        # An odd multiple of 32: rows a large power of two apart compete for the same cache lines.
        return 32 * ((3 * fits // 128 - 1) | 1)
    return 1 << (max(fits, 1).bit_length() - 1)


@functools.partial(jax.jit, static_argnums=2)
@standard_arithmetic()
def _measure(problem: IAE, member: Split, plan: Plan) -> list[Array]:
    """The sizes, as the shapes of empty arrays, so that JAX's cache of traces remembers them."""
    equation = bind(problem, member.join())
    scheme = plan.scheme(equation)
    r, word, capacity = equation.size, equation.dtype.itemsize, plan.capacity()
    matrix, result = word * (r * scheme.n) ** 2, word * r * scheme.n * capacity
    samples = word * r * r * scheme.tests * scheme.points * (1 + 8 * (not plan.one_element))
    sizes = _Footprint(2 * (matrix + samples) + result // 4, result, matrix * plan.elements)
    return [jnp.zeros((size, 0)) for size in sizes]


def _solve_family(
    problem: IAE, family: Split, inputs: Inputs, plan: Plan, layout: _Layout
) -> Solution:
    # A reverse derivative keeps only what is costly to find again, which bounds its memory.
    kept = [CHEAP_TO_KEEP, *[FACTORS] * layout.keep_factors]

    @functools.partial(
        jax.checkpoint,
        prevent_cse=False,
        policy=jax.checkpoint_policies.save_only_these_names(*kept),
    )
    def chunk(problem: IAE, members: Split, inputs: Inputs) -> Solution:
        vmap = vmap_in_lanes if plan.wide and plan.one_element else jax.vmap
        return vmap(lambda member: solve_traced(problem, member, inputs, plan), (0,))(members)

    def share(problem: IAE, members: Split, inputs: Inputs) -> Solution:
        size = len(members.numbers[0])
        chunks = jax.tree.map(
            lambda x: _padded(x, layout.chunk).reshape(-1, layout.chunk, *x.shape[1:]), members
        )
        solved = lax.map(lambda members: chunk(problem, members, inputs), chunks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], solved)

    def divide(problem: IAE, family: Split, inputs: Inputs) -> Solution:
        mesh: Any = jax.sharding.get_abstract_mesh() if explicit else theirs
        if mesh is None:
            mesh = Mesh(np.array(layout.devices), ("members",))
        whole, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
        sharded = jax.shard_map(
            share, mesh=mesh, in_specs=(whole, divided, whole), out_specs=divided, check_vma=False
        )
        padded = jax.tree.map(lambda x: _padded(x, mesh.size), family)
        return jax.tree.map(lambda x: x[: len(family.numbers[0])], sharded(problem, padded, inputs))

    theirs = callers_mesh((problem, family, inputs))
    explicit = theirs is not None and bool(theirs.explicit_axes)
    on_one_device = jax.device_count() == 1 if theirs is None else theirs.manual_axes
    if on_one_device:
        return share(problem, family, inputs)
    members = PartitionSpec(*jax.typeof(family.numbers[0]).sharding.spec[:1])
    return with_auto_axes(divide, theirs, members)(problem, family, inputs)


_program = jax.jit(_solve_family, static_argnums=(3, 4))


@functools.cache
def _eager_program() -> Callable[..., Solution]:
    """XLA leaves half of an AVX-512 register empty unless told, and only an outermost jit can."""
    options: Any = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return _program
    return jax.jit(_solve_family, static_argnums=(3, 4), compiler_options=options)


def _padded(x: Any, multiple: int) -> Any:
    """Repeats the last member, which is as solvable as any."""
    extra = -len(x) % multiple
    xp = np if isinstance(x, np.ndarray) else jnp
    return xp.concatenate([x, xp.broadcast_to(x[-1], (extra, *x.shape[1:]))]) if extra else x


def _sweep(
    problem: IAE,
    family: Split,
    inputs: Inputs,
    plan: Plan,
    layout: _Layout,
    chunks: int,
    progress: bool | None,
) -> Solution:
    """Run one program on equal slabs of the family, and gather the results on the host."""
    size, stride = len(family.numbers[0]), layout.chunk * len(layout.devices)
    slabs = math.ceil(size / (chunks * stride))
    slab = size if slabs == 1 else math.ceil(size / slabs / stride) * stride
    shown = _progress.on_terminal() if progress is None else progress
    # Inputs that sit on other devices would be refused, and host arrays go anywhere.
    family = jax.device_get(family)
    parts = []
    with _progress.Bar("solve_batch", at_once=progress is True) as bar:
        for start in range(0, size, slab):
            members = jax.tree.map(lambda x: _padded(x[start : start + slab], slab), family)  # noqa: B023
            part = jax.block_until_ready(_eager_program()(problem, members, inputs, plan, layout))
            if slabs > 1 or plan.adaptive:
                part = _trimmed(jax.tree.map(lambda x: np.asarray(x)[: size - start], part), plan)  # noqa: B023
            parts.append(part)
            if shown:
                bar.update(min(start + slab, size) / size)
    if slabs == 1 and not plan.adaptive:
        return parts[0]
    return _joined(parts, layout.devices[0])


def _trimmed(part: Solution, plan: Plan) -> Solution:
    """Without most of the unused elements. A power of two keeps later calls from recompiling."""
    if not plan.adaptive:
        return part
    room = max(8, 1 << (int(part._codes[:, COUNT].max()) - 1).bit_length())
    coefficients, offsets = part._coefficients[:, :room], part._offsets[:, : room + 1]
    return dataclasses.replace(part, _coefficients=coefficients.copy(), _offsets=offsets.copy())


def _joined(parts: list[Solution], device: Any) -> Solution:
    room = max(part._coefficients.shape[1] for part in parts)

    def widened(part: Solution) -> Solution:
        extra = [(0, 0), (0, room - part._coefficients.shape[1])]
        if not extra[1][1]:
            return part
        coefficients: Any = np.pad(part._coefficients, [*extra, (0, 0), (0, 0)])
        offsets: Any = np.pad(part._offsets, extra, mode="edge")
        return dataclasses.replace(part, _coefficients=coefficients, _offsets=offsets)

    whole = jax.tree.map(lambda *pieces: np.concatenate(pieces), *map(widened, parts))
    parts.clear()
    return jax.device_put(whole, None if device == jax.local_devices()[0] else device)


def _reported(problem: IAE, family: Split, solution: Solution) -> Solution:
    codes = np.asarray(solution._codes)
    too_low = codes[:, STATUS] == Status.INDEX_TOO_LOW
    if too_low.any():
        first = int(np.argmax(too_low))
        index = find_index(problem, jax.tree.map(lambda x: x[first], family))
        codes_with_index = solution._codes.at[first, NEEDED_INDEX].set(index or -1)
        solution = dataclasses.replace(solution, _codes=codes_with_index)
    coarse = np.count_nonzero(codes[:, COARSE] & (codes[:, STATUS] == Status.SUCCESS))
    lines = [solution.message] if codes[:, STATUS].any() else []
    if coarse:
        lines.append(f"{coarse} of {len(codes)} members {_messages.COARSE}")
    if lines:
        warnings.warn("\n".join(lines), RuntimeWarning, stacklevel=3)
    return solution


def _reported_across_hosts(solution: Solution) -> Solution:
    """No process holds all the codes, but each can be told their counts."""
    counts = np.asarray(_count_statuses(solution._codes))
    causes = [
        f"{counts[status]} with {status.name}" for status in Status if status and counts[status]
    ]
    if causes:
        text = f"{counts[1:].sum()} of {counts.sum()} members failed: {', '.join(causes)}."
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    return solution


@jax.jit
def _count_statuses(codes: Array) -> Array:
    return jnp.sum(codes[:, STATUS, None] == np.arange(len(Status), dtype=np.int32)[None], axis=0)
