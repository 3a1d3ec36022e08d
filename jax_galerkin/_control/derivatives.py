"""A solve, or a family of them, that JAX can differentiate."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from .._backend.deferred import Context, linear_map, search, with_leading_axis
from .._backend.derivative_rules import with_rule
from .._backend.tracing import shapes_of
from .._equation.equation import Equation
from .._marching.mesh import anchors, follow_anchors
from .chunks import Chunking, in_chunk, over_chunks, vectorised
from .family import find_family
from .implicit import Derivative
from .pipeline import Found, find, found_shapes
from .plan import Parameters, Plan

_Solved = tuple[Parameters, Found]


def solve_one(parameters: Parameters, like: Equation, plan: Plan) -> Found:
    """`like` has the shapes of the equation."""
    if plan.has_tolerance:
        shapes = found_shapes(like, plan, parameters.inputs)
        found = search(lambda _, x, moving: find(x, plan, moving), shapes, parameters)
    else:
        found = find(parameters, plan)
    return _with_derivatives(found, parameters, plan, None)._replace(
        edges=_edges(parameters, found)
    )


def solve_family(family: Parameters, like: Equation, plan: Plan, chunk_size: int | None) -> Found:
    """`family.member` has a leading axis, and so has the result."""
    shapes, chunking = found_shapes(like, plan, family.inputs), Chunking.of(like, plan, chunk_size)

    def find_all(context: Context, family: Parameters, moving: tuple[int, ...]) -> Found:
        return find_family(context, family, plan, chunking, shapes, moving)

    found = search(find_all, with_leading_axis(shapes, len(family.member[0])), family)
    edges = jax.vmap(lambda member, x: _edges(family._replace(member=member), x))(
        family.member, found
    )
    return _with_derivatives(found, family, plan, chunking)._replace(edges=edges)


def _edges(parameters: Parameters, found: Found) -> Array:
    return follow_anchors(
        found.edges, anchors(parameters.equation(), parameters.inputs.breakpoints)
    )


def _with_derivatives(
    found: Found, parameters: Parameters, plan: Plan, chunking: Chunking | None
) -> Found:
    """The coefficients that were found, as a function of the parameters."""
    leaves, structure = jax.tree.flatten((parameters, lax.stop_gradient(found)))

    def rule(coefficients: Array, inputs: list[Array], changes: dict[int, Array]) -> Array:
        parameters, found = jax.tree.unflatten(structure, inputs)
        fixed = parameters, found._replace(coefficients=coefficients)
        maps = _Maps(plan._replace(estimate=False), chunking, tuple(changes))
        shapes = shapes_of(coefficients)
        return linear_map(maps.forward, maps.backward, shapes, fixed, list(changes.values()))

    return found._replace(coefficients=with_rule(found.coefficients, leaves, rule))


class _Maps(NamedTuple):
    """The derivative and its transpose: of one solution, or with a `chunking`, of each member."""

    plan: Plan
    chunking: Chunking | None
    moving: tuple[int, ...]

    def forward(self, context: Context, fixed: _Solved, changes: list[Array]) -> Array:
        if self.chunking is None:
            return Derivative(context, self.plan, *fixed, self.moving).forward(changes)
        shared = self._shared_count(fixed[0])

        def one(derivative: Derivative, own: list[Array]) -> tuple:
            return derivative.forward(changes[:shared] + own), ()

        return self._over_members(one, context, fixed, changes[shared:], ())[0]

    def backward(self, context: Context, fixed: _Solved, weights: Array) -> list[Array]:
        if self.chunking is None:
            return Derivative(context, self.plan, *fixed, self.moving).backward(weights)
        shared, leaves = self._shared_count(fixed[0]), jax.tree.leaves(fixed[0])

        def one(derivative: Derivative, weights: Array) -> tuple:
            results = derivative.backward(weights)
            return results[shared:], results[:shared]

        sums = shapes_of([leaves[i] for i in self.moving[:shared]])
        own, totals = self._over_members(one, context, fixed, weights, sums)
        return totals + own

    def _shared_count(self, family: Parameters) -> int:
        """How many of the moving leaves all members share. They come first."""
        first_own = len(jax.tree.leaves(family)) - len(family.member)
        return sum(place < first_own for place in self.moving)

    def _over_members(
        self, function: Any, context: Context, fixed: _Solved, extra: Any, sums: Any
    ) -> tuple[Any, Any]:
        assert self.chunking is not None
        family, found = fixed
        alone = self.plan.adaptive and context.on_cpu
        chunk = 1 if alone else self.chunking.size(context.on_cpu, len(family.member[0]))
        plan = in_chunk(self.plan, context, chunk)

        def one(parts: tuple) -> Any:
            member, found, extra = parts
            parameters = family._replace(member=member)
            return function(Derivative(context, plan, parameters, found, self.moving), extra)

        solve_chunk = vectorised(one, plan, context)
        if context.differentiated:
            solve_chunk = jax.checkpoint(solve_chunk, prevent_cse=False)
        return over_chunks(solve_chunk, (family.member, found, extra), chunk, sums)
