"""A solve, or a family of them, that JAX can differentiate."""

import functools
from typing import Any

import jax
from jax import Array, lax

from .._backend.deferred import Context, linear_map, search, with_leading_axis
from .._backend.derivative_rules import with_rule
from .._backend.tracing import shapes_of
from .._equation.equation import Equation
from .._marching.mesh import anchors, follow_anchors
from .chunks import Chunking, in_chunk, over_chunks, vectorised
from .family import find_family
from .implicit import cotangent, tangent
from .pipeline import Found, find, found_shapes
from .plan import Parameters, Plan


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
        maps = (functools.partial(x, plan, chunking, tuple(changes)) for x in (_forward, _backward))
        return linear_map(*maps, shapes_of(coefficients), fixed, list(changes.values()))  # type: ignore[call-arg]

    return found._replace(coefficients=with_rule(found.coefficients, leaves, rule))


def _forward(
    plan: Plan,
    chunking: Chunking | None,
    moving: tuple[int, ...],
    context: Context,
    fixed: tuple[Parameters, Found],
    changes: list[Array],
) -> Array:
    family, found = fixed
    if chunking is None:
        return tangent(context, plan, family, found, moving, changes)
    shared = _shared_count(family, moving)

    def one(plan: Plan, parameters: Parameters, found: Found, own: list[Array]) -> tuple:
        return tangent(context, plan, parameters, found, moving, changes[:shared] + own), ()

    return _over_members(one, context, plan, chunking, fixed, changes[shared:], ())[0]


def _backward(
    plan: Plan,
    chunking: Chunking | None,
    moving: tuple[int, ...],
    context: Context,
    fixed: tuple[Parameters, Found],
    weights: Array,
) -> list[Array]:
    family, found = fixed
    if chunking is None:
        return cotangent(context, plan, family, found, moving, weights)
    shared, leaves = _shared_count(family, moving), jax.tree.leaves(family)

    def one(plan: Plan, parameters: Parameters, found: Found, weights: Array) -> tuple:
        results = cotangent(context, plan, parameters, found, moving, weights)
        return results[shared:], results[:shared]

    sums = shapes_of([leaves[i] for i in moving[:shared]])
    own, totals = _over_members(one, context, plan, chunking, fixed, weights, sums)
    return totals + own


def _shared_count(family: Parameters, moving: tuple[int, ...]) -> int:
    """How many of the moving leaves all members share. They come first."""
    return sum(place < len(jax.tree.leaves(family)) - len(family.member) for place in moving)


def _over_members(
    function: Any,
    context: Context,
    plan: Plan,
    chunking: Chunking,
    fixed: tuple[Parameters, Found],
    extra: Any,
    sums: Any,
) -> tuple[Any, Any]:
    family, found = fixed
    alone = plan.adaptive and context.on_cpu
    chunk = 1 if alone else chunking.size(context.on_cpu, len(family.member[0]))
    plan = in_chunk(plan, context, chunk)

    def one(parts: tuple) -> Any:
        return function(plan, family._replace(member=parts[0]), *parts[1:])

    solve_chunk = vectorised(one, plan, context)
    if context.differentiated:
        solve_chunk = jax.checkpoint(solve_chunk, prevent_cse=False)
    return over_chunks(solve_chunk, (family.member, found, extra), chunk, sums)
