"""Working through members a chunk at a time, so that memory stays bounded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.lanes import vmap_in_lanes
from .._backend.loops import repeat
from .._backend.tracing import with_loops
from .._equation.equation import Equation
from .._plan.limits import HISTORY_COPIES
from .._plan.plan import Plan

_CPU_CHUNK_BYTES = 2**22  # a chunk's work should stay in the cache
# On an accelerator a chunk takes this share of the memory, since each one costs hundreds of waits
# for the host. The rest is for a derivative, which needs more, and for the caller.
_SHARE_OF_MEMORY = 1 / 6
_WITHOUT_ACCELERATOR = 2**29  # bytes in place of that share
_NARROWEST_WIDE_CHUNK = 16  # fewer members do not fill the vector lanes
_FEW_CHUNKS = 4
_SCAN_SAMPLES = 1024  # samples of each entry of the kernel that a scan holds at a time
_KRYLOV_COPIES, _BAND_COPIES = 64, 4  # copies of y, and of the band, in the solve of a large system
_PANEL_COPIES = 3  # copies of an element's samples that a march holds at a time


class Chunks(NamedTuple):
    """How the members that follow one plan are solved together."""

    plan: Plan
    size: int

    def mapped(self, function: Callable[[Any], Any], members: Any) -> Any:
        """`function` of each member of a chunk."""
        if self.size == 1:
            return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], members)))
        return (vmap_in_lanes(function, (0,)) if self.plan.in_lanes else jax.vmap(function))(
            members
        )

    def fold(self, body: Callable[..., Any], members: Array, count: Any, state: Any) -> Any:
        """Run `state = body(rows, is_member, state)` on chunks of the first `count` `members`.

        The last chunk is filled with copies of the first members, for which `is_member` is false.
        """

        @with_loops()
        def turn(index: Array, active: Array | bool, state: Any) -> Any:
            places = index * self.size + jnp.arange(self.size, dtype=jnp.int32)
            rows = members[lax.rem(places, jnp.maximum(jnp.int32(count), 1))]
            return body(rows, active & (places < count), state)

        return repeat((count + self.size - 1) // self.size, turn, state)


def chunks_for(
    plan: Plan, equation: Equation, on_cpu: bool, members: int, requested: int | None
) -> Chunks:
    if on_cpu and plan.chooses_elements:
        return Chunks(plan, 1)  # members whose meshes differ are faster one at a time
    work, history = _bytes_of_member(plan, equation)
    fits = _CPU_CHUNK_BYTES // work if on_cpu else spare_bytes() // (work + history)
    size = 1 << (max(fits, 1).bit_length() - 1)
    if on_cpu and fits >= 128:
        # An odd multiple of 32: rows a large power of two apart compete for cache lines.
        size = 32 * ((3 * fits // 128 - 1) | 1)
    if requested is None and members < _FEW_CHUNKS * size:
        size = math.ceil(members / max(round(members / size), 1))  # so that little is padding
    size = min(requested or size, members)
    return Chunks(plan._replace(in_lanes=on_cpu and size >= _NARROWEST_WIDE_CHUNK), size)


def spare_bytes() -> int:
    """What one large set of arrays may take, on the smallest local device."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    return min(int(_SHARE_OF_MEMORY * x) if x else _WITHOUT_ACCELERATOR for x in limits)


def _bytes_of_member(plan: Plan, equation: Equation) -> tuple[int, int]:
    """The bytes that one member needs: to work on an element, and for its whole history."""
    main, word = plan.discretisation(equation).main, equation.dtype.itemsize
    r, entries = equation.size, math.prod(equation.kernel_shape)
    samples = entries * main.tests * main.points
    samples *= _PANEL_COPIES if plan.marches(equation) else 1
    solver = (r * main.n) ** 2
    if equation.band is not None:
        solver = r * (_KRYLOV_COPIES * main.n + _BAND_COPIES * equation.band.block(r))
    work = 2 * (solver + samples) + r * main.n * plan.elements
    work += plan.has_tolerance * max(entries, r) * _SCAN_SAMPLES
    if (plan.own_stops or plan.chooses_elements) and plan.marches(equation):
        swept = any(
            not term.constant or term.ends or term.alpha is not None for term in equation.terms
        )
        work += swept * _PANEL_COPIES * main.tests * main.points**2  # its own tables of the basis
    history = HISTORY_COPIES * plan.max_elements * equation.integrands * main.points
    return word * work, word * history


def stored_in(buffer: Array, rows: Array, kept: Array, values: Array) -> Array:
    """Write the rows that are `kept`. Values that are smaller than a row fill its corner."""
    corner = tuple(slice(length) for length in values.shape[1:])
    return buffer.at[(jnp.where(kept, rows, len(buffer)), *corner)].set(values, mode="drop")


def padded(x: Any, multiple: int) -> Any:
    """Repeats the last member, which is as solvable as any."""
    extra = -len(x) % multiple
    xp = np if isinstance(x, np.ndarray) else jnp
    return xp.concatenate([x, xp.broadcast_to(x[-1], (extra, *x.shape[1:]))]) if extra else x
