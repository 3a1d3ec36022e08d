"""Finding the solutions of a family.

Members that choose their own elements share nothing, and a chunk of them waits for its slowest. But
most members of a family need much the same mesh. So on a CPU one member, the pilot, chooses a mesh,
and the others try it together, with every check. Those that it fails supply the next pilot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.deferred import Context
from .._backend.loops import read, write, zeros
from .._marching.mesh import Mesh, anchors
from .chunks import Chunking, in_chunk, over_chunks, vectorised
from .pipeline import Found, find
from .plan import Parameters, Plan

_LONGEST_SHARED_MESH = 64  # under a trace, where each member of a chunk needs room for all of it
_TRIES = 3  # of a pilot's mesh on one chunk; what is left then is solved member by member
WORTH_SHARING = 4  # members: fewer are solved as fast one by one


def find_family(
    context: Context,
    family: Parameters,
    plan: Plan,
    chunking: Chunking,
    shapes: Found,
    moving: tuple[int, ...],
) -> Found:
    """`family.member` has a leading axis. `shapes` are those of one member's result."""
    chunk = chunking.size(context.on_cpu, len(family.member[0]))

    def solve_chunk(members: list[Array]) -> tuple[Found, tuple]:
        part = family._replace(member=members)
        if plan.adaptive and context.on_cpu:
            return _with_pilots(context, part, plan, shapes, moving), ()
        return find_each(context, part, plan, moving), ()

    return over_chunks(solve_chunk, family.member, chunk)[0]


def find_each(
    context: Context,
    chunk: Parameters,
    plan: Plan,
    moving: tuple[int, ...] = (),
    mesh: Mesh | None = None,
) -> Found:
    """All members at once. On a trial `mesh`, one whose anchors are not edges fails."""
    if plan.trial or not plan.adaptive:
        plan = in_chunk(plan, context, len(chunk.member[0]))

    def one(member: list[Array]) -> Found:
        parameters = chunk._replace(member=member)
        found = find(parameters, plan, moving, mesh)
        if mesh is None or not (equation := parameters.equation()).delays:
            return found
        stops = anchors(equation, parameters.inputs.breakpoints)
        fits = jnp.all(jnp.any(stops[:, None] == mesh.edges, axis=1))
        return found._replace(
            fault=found.fault._replace(status=jnp.where(fits, found.fault.status, -1))
        )

    return vectorised(one, plan, context)(chunk.member)


class _Progress(NamedTuple):
    results: Found
    pending: Array
    tries: Array


def _with_pilots(
    context: Context, chunk: Parameters, plan: Plan, shapes: Found, moving: tuple[int, ...]
) -> Found:
    size, room = len(chunk.member[0]), min(plan.max_elements, _LONGEST_SHARED_MESH)

    def share(mesh: Mesh, state: _Progress) -> _Progress:
        tried = find_each(context, chunk, plan._replace(trial=True), moving, mesh)
        passed = state.pending & ~tried.fault.found & tried.setting.usable

        def take(old: Array, new: Array) -> Array:
            corner = tuple(slice(length) for length in new.shape)
            chosen = jnp.where(passed.reshape(-1, *[1] * (new.ndim - 1)), new, old[corner])
            return lax.dynamic_update_slice(old, chosen, (0,) * old.ndim)

        edges = jnp.pad(tried.edges, [(0, 0), (0, plan.max_elements - room)], mode="edge")
        results = jax.tree.map(take, state.results, tried._replace(edges=edges))
        return _Progress(results, state.pending & ~passed, state.tries + 1)

    def lead(state: _Progress) -> _Progress:
        number = jnp.argmax(state.pending).astype(jnp.int32)
        pilot = find(chunk._replace(member=read(chunk.member, number)), plan, moving)
        pilot = jax.tree.map(lambda x, like: x.astype(like.dtype), pilot, shapes)
        state = _Progress(*write(state[:2], number, (pilot, jnp.array(False))), state.tries)
        if size <= WORTH_SHARING:
            return state
        worth = ~pilot.fault.found & pilot.setting.usable
        worth &= (pilot.elements <= room) & (state.tries < _TRIES)
        worth &= jnp.sum(state.pending) >= WORTH_SHARING
        mesh = Mesh(pilot.edges[: room + 1], pilot.elements)
        # A loop of no turns leaves the results in place, where a `cond` would copy them.
        goal = state.tries + worth
        return lax.while_loop(lambda x: x.tries < goal, lambda x: share(mesh, x), state)

    start = _Progress(zeros(shapes, size), jnp.ones(size, bool), jnp.int32(0))
    return lax.while_loop(lambda state: jnp.any(state.pending), lead, start).results
