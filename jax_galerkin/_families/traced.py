"""The schedule inside one program, and a derivative that goes over the same rounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.deferred import Batch, Context, Function, vmapped
from .._backend.fusion import pack
from .._backend.loops import Count, repeat, select, zeros
from .._backend.recording import example_of
from .._backend.tracing import close_over, substitute
from .._element.mesh import Mesh
from .._equation.equation import Equation
from .._march.pipeline import Result
from .._plan.plan import Plan
from .chunks import Chunks, chunks_for, stored_in
from .records import Group, Record, for_report, on_shared_mesh, resized
from .schedule import (
    ALONE,
    FIRST_MESH,
    ONE_ELEMENT,
    PILOTS,
    WORTH_SHARING,
    Progress,
    Trial,
    solve_in_rounds,
)
from .stops import stops_differ

# A trace must compile every way to solve that it might need, and each takes seconds. With fewer
# members than these, a shared mesh, or one element, would not repay that in a thousand calls.
_FEWEST_TO_SHARE, _FEWEST_FOR_ONE_ELEMENT = 16, 200


class Family(NamedTuple):
    """What is known of a solve before it is mapped over members."""

    plan: Plan
    one_element: Plan | None
    abstract_equation: Equation
    structure: Any  # the pytree structure of its `Parameters`
    shapes: Record  # the shapes of the record of a member that follows `plan`
    room: int  # the elements that a record keeps
    terms: int  # the polynomials on each of those elements
    shared_room: int
    chunk: int | None = None
    always_chunked: bool = False  # whether even members on a given mesh are solved in chunks
    own_stops: bool = False  # whether the members that it is mapped over differ in their stops

    def kept_shapes(self) -> Record:
        result = jax.eval_shape(lambda x: resized(x, self.room, self.terms), self.shapes.result)
        return self.shapes._replace(result=result)

    def shares_meshes(self, size: int) -> bool:
        possible = self.plan.adaptive and not self.own_stops
        return possible and size >= _FEWEST_TO_SHARE and (self.chunk or size) >= WORTH_SHARING

    def tries_one_element(self, size: int) -> bool:
        possible = self.one_element is not None and self.shares_meshes(size)
        return possible and size >= _FEWEST_FOR_ONE_ELEMENT

    def find_all(
        self, function: Function, batch: Batch, context: Context, operands: list[Array]
    ) -> list[Array]:
        """The `Mapper` of the search for a record. Its operands are the parameters."""
        if not (self.always_chunked or self.plan.adaptive):
            return vmapped(function, batch, context, operands)
        family = self._mapped_over(operands, batch.mapped)
        return jax.tree.leaves(_Runner(_Members(family, function, batch, context, operands)).run())

    def over_rounds(
        self, function: Function, batch: Batch, context: Context, operands: list[Array]
    ) -> list[Array]:
        """The `Mapper` of any derivative. Its operands begin with the record and the parameters."""
        if not (self.always_chunked or self.plan.adaptive):
            return vmapped(function, batch, context, operands)
        layout: Any = jax.tree.structure(self.shapes)
        count = layout.num_leaves
        family = self._mapped_over(operands[count:], batch.mapped[count:])
        members = _Members(family, function, batch, context, operands)
        return _over_rounds(members, jax.tree.unflatten(layout, operands[:count]))

    def _mapped_over(self, operands: list[Array], mapped: tuple[bool, ...]) -> "Family":
        examples = list(map(example_of, operands[: self.structure.num_leaves], mapped))
        parameters_of = functools.partial(jax.tree.unflatten, self.structure)
        return self._replace(own_stops=stops_differ(parameters_of, examples, mapped))


class _Members(NamedTuple):
    """A function of one member, with the operands of all."""

    family: Family
    function: Function
    batch: Batch
    context: Context
    operands: list[Array]

    @property
    def share_meshes(self) -> bool:
        return self.family.shares_meshes(self.batch.size)

    def chunks(self, round: int) -> Chunks:
        family = self.family
        shared = on_shared_mesh(family.plan, family.shared_room)
        plan = {ALONE: family.plan, ONE_ELEMENT: family.one_element or shared}.get(round, shared)
        plan, equation = plan._replace(own_stops=family.own_stops), family.abstract_equation
        return chunks_for(plan, equation, self.context.on_cpu, self.batch.size, family.chunk)

    def results(self, chunks: Chunks, mesh: Mesh | None, rows: Array) -> list[Array]:
        places = [place for place, mapped in enumerate(self.batch.mapped) if mapped]
        context = self.context._replace(group=Group(chunks.plan, mesh))

        def one(member_args: list[Array]) -> list[Array]:
            return self.function(context, substitute(self.operands, places, member_args))

        return chunks.mapped(one, [self.operands[place][rows] for place in places])


class _Runner:
    """Each way to solve is a loop over chunks, which takes no turns when it is not needed."""

    xp: Any = jnp

    def __init__(self, members: _Members) -> None:
        self.members, self.family = members, members.family
        self.has_one_element = self.family.tries_one_element(members.batch.size)

    def run(self) -> Record:
        size, family = self.members.batch.size, self.family
        shapes, unpack = family.kept_shapes(), self._packed(zeros(family.kept_shapes()))[1]
        empty = zeros(jax.eval_shape(lambda x: self._packed(x)[0], shapes), size)
        progress = Progress(empty, jnp.ones(size, bool), jnp.zeros(size, jnp.int32))
        if self.members.share_meshes:
            # An attempt on one element costs less than a pilot, and is compiled in any case.
            progress = solve_in_rounds(self, progress, self._no_meshes(), looks_easy=True)
        else:
            progress = self.alone(progress, jnp.arange(size, dtype=jnp.int32), size)[0]
        return jax.vmap(unpack)(progress.results)._replace(round=progress.rounds)

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        return lax.while_loop(more, body, state)

    def picked(self, candidates: Array, first: Array, stride: Array, count: Array) -> Array:
        queue = jnp.argsort(~candidates, stable=True).astype(jnp.int32)
        places = first + stride * jnp.minimum(jnp.arange(len(queue), dtype=jnp.int32), count)
        return queue[jnp.minimum(places, len(queue) - 1)]

    def sample_size(self, trial: Trial) -> Array:
        first, later = (self.members.chunks(round).size for round in (ONE_ELEMENT, FIRST_MESH))
        return jnp.where(trial.round == ONE_ELEMENT, first, later)

    def alone(self, progress: Progress, members: Array, count: Any) -> tuple[Progress, Mesh]:
        chunks = self.members.chunks(ALONE)
        pilots = members[(2 * jnp.arange(PILOTS) + 1) * count // (2 * PILOTS)]

        def solve(
            rows: Array, is_member: Array, state: tuple[Progress, Mesh]
        ) -> tuple[Progress, Mesh]:
            record, meshes = self._records(chunks, None, rows), state[1]
            if self.members.share_meshes:
                result, matches = record.result, (pilots[:, None] == rows[None]) & is_member[None]
                chosen, solved = jnp.argmax(matches, axis=1), jnp.any(matches, axis=1)
                edges = result.edges[chosen, : self.family.shared_room + 1]
                counts = (result.elements * _passed(record))[chosen]
                meshes = jax.vmap(select)(solved, Mesh(edges, counts), meshes)
            return self._recorded(state[0], rows, is_member, is_member, record, ALONE), meshes

        return chunks.fold(solve, members, count, (progress, self._no_meshes(PILOTS)))

    def together(self, progress: Progress, members: Array, count: Array, trial: Trial) -> Progress:
        def solve(
            chunks: Chunks, mesh: Any, rows: Array, is_member: Array, old: Progress
        ) -> Progress:
            record = self._records(chunks, mesh, rows)
            return self._recorded(
                old, rows, is_member, is_member & _passed(record), record, trial.round
            )

        is_one = trial.round == ONE_ELEMENT
        ways = [(ONE_ELEMENT, None, is_one), (FIRST_MESH, trial.mesh, ~is_one)]
        for round, mesh, chosen in ways[not self.has_one_element :]:
            chunks = self.members.chunks(round)
            body = functools.partial(solve, chunks, mesh)
            progress = chunks.fold(body, members, count * chosen, progress)
        return progress

    def _records(self, chunks: Chunks, mesh: Mesh | None, rows: Array) -> Record:
        results = self.members.results(chunks, mesh, rows)
        return jax.tree.unflatten(jax.tree.structure(self.family.shapes), results)

    def _recorded(
        self, old: Progress, rows: Array, is_member: Array, kept: Array, record: Record, round: Any
    ) -> Progress:
        def packed(record: Record) -> list[Array]:
            result, room = record.result, self.family.room
            edges = resized(result, room, 1).edges
            result = result._replace(coefficients=result.coefficients[:room], edges=edges)
            return self._packed(record._replace(result=result))[0]

        pairs = zip(old.results, jax.vmap(packed)(record), strict=True)
        return Progress(
            results=[stored_in(whole, rows, kept, new) for whole, new in pairs],
            pending=stored_in(old.pending, rows, kept, jnp.zeros_like(kept)),
            rounds=stored_in(old.rounds, rows, is_member, jnp.full_like(rows, round)),
        )

    def _packed(self, record: Record) -> tuple[list[Array], Callable[[list[Array]], Record]]:
        """The needed parts of a record in few arrays, and a function that unpacks them."""
        needed: Any = record if self.members.context.argnums else for_report(record)
        large = [x for x in [needed.result.coefficients] if x is not None]
        small = needed._replace(result=needed.result._replace(coefficients=None))
        arrays, unpack = pack(small, self.family.abstract_equation.real)

        def unpacked(arrays: list[Array]) -> Record:
            small = unpack(arrays[len(large) :])
            result = small.result._replace(coefficients=arrays[0] if large else None)
            pairs = zip(result, zeros(self.family.kept_shapes().result), strict=True)
            return small._replace(result=Result(*(zero if x is None else x for x, zero in pairs)))

        return [*large, *arrays], unpacked

    def _no_meshes(self, *leading: int) -> Mesh:
        edges = jnp.zeros(
            (*leading, self.family.shared_room + 1), self.family.abstract_equation.real
        )
        return Mesh(edges, jnp.zeros(leading, jnp.int32))


def _passed(record: Record) -> Array:
    return ~record.result.fault.present & record.result.setting.usable


def _over_rounds(members: _Members, record: Record) -> list[Array]:
    """The function of each member, in chunks that were solved in the same round."""
    size, summed = members.batch.size, members.batch.summed
    shared_room = members.family.shared_room

    def add_round(kind: int, round: Any, mesh_of: Callable[[Array], Any], totals: Any) -> Any:
        chunks, chosen = members.chunks(kind), record.round == round
        count: Count = size
        queue = jnp.arange(size, dtype=jnp.int32)
        if members.share_meshes:
            queue, count = jnp.argsort(~chosen).astype(jnp.int32), jnp.sum(chosen, dtype=jnp.int32)
        mesh = mesh_of(queue[0])
        results, shapes = close_over(
            lambda rows: members.results(chunks, mesh, rows), queue[: chunks.size]
        )

        def add(rows: Array, is_member: Array, totals: list[Array]) -> list[Array]:
            return [
                total + jnp.where(is_member.reshape(-1, *[1] * total.ndim), x, 0).sum(axis=0)
                if is_sum
                else stored_in(total, rows, is_member, x)
                for total, x, is_sum in zip(totals, results(rows), summed, strict=True)
            ]

        start = totals or [
            jnp.zeros((size,) * (not is_sum) + x.shape[1:], x.dtype)
            for x, is_sum in zip(shapes, summed, strict=True)
        ]
        return chunks.fold(add, queue, count, start)

    def mesh_of(member: Array) -> Mesh:
        return Mesh(record.result.edges[member, : shared_room + 1], record.result.elements[member])

    def add_mesh(index: Array, active: Array, totals: list[Array]) -> list[Array]:
        return add_round(FIRST_MESH, jnp.where(active, FIRST_MESH + index, -1), mesh_of, totals)

    totals = add_round(ALONE, ALONE, lambda _: None, None)
    if not members.share_meshes:
        return totals
    if members.family.tries_one_element(size):
        totals = add_round(ONE_ELEMENT, ONE_ELEMENT, lambda _: None, totals)
    return repeat(jnp.max(record.round) - ONE_ELEMENT, add_mesh, totals)
