"""Mapping over the members of a family, a chunk at a time, so that memory stays bounded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.deferred import Context
from .._backend.lanes import vmap_in_lanes
from .._backend.loops import read, repeat, write, zeros
from .._backend.tracing import close_over
from .._equation.equation import Equation
from .plan import Plan

# A chunk's work should stay in a CPU's cache, and should fill an accelerator.
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**22, 2**28
_NARROWEST_WIDE_CHUNK = 16  # fewer members do not fill the vector lanes
_FEW_CHUNKS = 4
_SCAN_SAMPLES = 1024  # of each entry of the kernel that a tolerance keeps at a time
_HISTORY_COPIES = 10  # of g on each element: five functions, in twice as many blocks
_PANEL_COPIES = 3  # of an element's samples that a march keeps at a time


class Chunking(NamedTuple):
    requested: int | None
    work: int  # bytes, for one member
    history: int  # more bytes, if the members of a chunk choose their own elements

    @staticmethod
    def of(equation: Equation, plan: Plan, requested: int | None) -> "Chunking":
        main, word = plan.discretisation(equation).main, equation.dtype.itemsize
        r, entries = equation.size, equation.size * equation.integrands
        samples = entries * main.tests * main.points
        samples *= _PANEL_COPIES if plan.marches(equation) else 1
        work = 2 * ((r * main.n) ** 2 + samples) + r * main.n * plan.elements
        work += plan.has_tolerance * entries * _SCAN_SAMPLES
        elements = plan.max_elements if plan.adaptive and not plan.trial else 0
        history = _HISTORY_COPIES * elements * equation.integrands * main.points
        return Chunking(requested, word * work, word * history)

    def size(self, on_cpu: bool, members: int) -> int:
        # On a CPU, such members are solved one at a time.
        fits = (
            _CPU_CHUNK_BYTES // self.work
            if on_cpu
            else _ACCELERATOR_CHUNK_BYTES // (self.work + self.history)
        )
        size = 1 << (max(fits, 1).bit_length() - 1)
        if on_cpu and fits >= 128:
            # An odd multiple of 32: rows a large power of two apart compete for cache lines.
            size = 32 * ((3 * fits // 128 - 1) | 1)
        if self.requested is None and members < _FEW_CHUNKS * size:
            return math.ceil(members / max(round(members / size), 1))  # so that little is padding
        return min(self.requested or size, members)


def in_chunk(plan: Plan, context: Context, chunk: int) -> Plan:
    """The plan for members that are solved `chunk` at a time."""
    return plan._replace(wide=context.on_cpu and chunk >= _NARROWEST_WIDE_CHUNK)


def vectorised(
    function: Callable[[Any], Any], plan: Plan, context: Context
) -> Callable[[Any], Any]:
    if plan.adaptive and not plan.trial and context.on_cpu:
        return _singly(function)
    lanes = plan.wide and not context.differentiated
    return vmap_in_lanes(function, (0,)) if lanes else jax.vmap(function)


def _singly(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """On a CPU, members whose meshes differ are faster one at a time. Their chunks are of one."""
    return lambda x: jax.tree.map(lambda y: y[None], function(jax.tree.map(lambda y: y[0], x)))


def over_chunks(
    solve_chunk: Callable[[Any], tuple[Any, Any]], members: Any, chunk: int, sums: Any = ()
) -> tuple[Any, Any]:
    """`solve_chunk` gives each member's results, and its terms of sums of the shapes `sums`."""
    size = len(jax.tree.leaves(members)[0])
    real = jnp.arange(size + -size % chunk) < size

    def turn(totals: Any, part: tuple[Any, Array]) -> tuple[Any, Any]:
        results, terms = solve_chunk(part[0])

        def add(total: Any, term: Any) -> Any:
            return total + jnp.where(part[1].reshape(-1, *[1] * total.ndim), term, 0).sum(axis=0)

        return jax.tree.map(add, totals, terms), results

    totals, results = lax.scan(turn, zeros(sums), _chunked((members, real), chunk))
    return _joined(results, size), totals


def over_first_chunks(
    solve_chunk: Callable[[Any], Any], members: Any, chunk: int, count: Array
) -> Any:
    """The results for the chunks that hold the first `count` members, and zeros for the rest."""
    size, chunks = len(jax.tree.leaves(members)[0]), _chunked(members, chunk)
    traced, shapes = close_over(solve_chunk, read(chunks, 0))

    def turn(index: Array, _: Array, results: Any) -> Any:
        return write(results, index, traced(read(chunks, index)))

    turns = (jnp.clip(count, 0, size) + chunk - 1) // chunk
    return _joined(repeat(turns, turn, zeros(shapes, math.ceil(size / chunk))), size)


def _chunked(members: Any, chunk: int) -> Any:
    return jax.tree.map(lambda x: padded(x, chunk).reshape(-1, chunk, *x.shape[1:]), members)


def _joined(chunks: Any, size: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], chunks)


def padded(x: Any, multiple: int) -> Any:
    """Repeats the last member, which is as solvable as any."""
    extra = -len(x) % multiple
    xp = np if isinstance(x, np.ndarray) else jnp
    return xp.concatenate([x, xp.broadcast_to(x[-1], (extra, *x.shape[1:]))]) if extra else x
