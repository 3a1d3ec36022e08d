"""Sums over a loop of unknown length, with derivatives of every order in both modes.

`lax.while_loop` has no reverse mode. But if the places that a loop visits carry no derivative, then
the derivative of its sum, the transpose and the batch are sums over the same places. They need no
tape, and so take constant memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .loops import Count, batch_any, read, select, while_loop, write, zeros
from .tracing import Closure, close_over, shapes_of, standard_arithmetic, substitute

Total = TypeVar("Total")


class Walk(NamedTuple):
    """Visits `advance(start)`, then `advance` of that, and so on while `more(place)` holds."""

    start: Any
    more: Callable[[Any], Array]
    advance: Callable[[Any], Any]


def sum_over(walk: Walk, term: Callable[[Any], Total], total: Total, reversible: bool) -> Total:
    """`total` plus `term(place)` for each place. `reversible` takes longer to trace."""
    if reversible:
        return jax.tree.map(jnp.add, total, _bind(walk, lambda _, place: term(place), None))

    def turn(carry: tuple[Any, Total]) -> tuple[Any, Total]:
        place = lax.stop_gradient(walk.advance(carry[0]))
        return place, jax.tree.map(jnp.add, carry[1], term(place))

    return while_loop(lambda carry: walk.more(carry[0]), turn, (walk.start, total))[1]


def stack_rows(row: Callable[[Count], Total], count: Count, capacity: int) -> Total:
    """`row(index)` for each index below `count`, and zeros up to `capacity`. It is reversible."""
    if capacity == 1:
        return jax.tree.map(lambda x: x[None], row(0))
    walk = Walk(jnp.int32(0), lambda done: done < count, lambda done: done + 1)
    return _bind(walk, lambda turn, _: row(turn), capacity)


def _bind(walk: Walk, term: Callable[[Array, Any], Total], capacity: int | None) -> Total:
    """With a `capacity`, the terms are stacked by turn in place of being added."""
    place = shapes_of(walk.start)
    steering = (walk.start, close_over(walk.more, place)[0], close_over(walk.advance, place)[0])
    steering_leaves, structure = jax.tree.flatten(lax.stop_gradient(steering))
    closure, shapes = close_over(term, jnp.int32(0), place)
    loop = _Loop(
        steering=structure,
        term=closure.function,
        shapes=tuple(jax.tree.leaves(shapes)),
        capacity=capacity,
    )
    results = _walk.bind(*steering_leaves, *closure.captured, loop=loop)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Loop(NamedTuple):
    steering: Any  # the structure of the leading operands, which make up the `Walk`
    term: Callable[..., Any]
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    capacity: int | None

    def parts(self, operands: Any) -> tuple[Walk, list[Any]]:
        count = self.steering.num_leaves
        return Walk(*jax.tree.unflatten(self.steering, operands[:count])), list(operands[count:])

    def at(self, captured: list[Any], turn: Array, place: Any) -> list[Array]:
        return jax.tree.leaves(Closure(captured, self.term)(turn, place))

    @property
    def leading(self) -> tuple[int, ...]:
        return () if self.capacity is None else (self.capacity,)


@standard_arithmetic()
def _evaluate(*operands: Array, loop: _Loop) -> list[Array]:
    walk, captured = loop.parts(operands)

    def step(carry: tuple[Array, Any, list[Array]]) -> tuple[Array, Any, list[Array]]:
        turn, place, totals = carry
        place = walk.advance(place)
        terms = loop.at(captured, turn, place)
        if loop.capacity is None:
            return turn + 1, place, jax.tree.map(jnp.add, totals, terms)
        return turn + 1, place, write(totals, turn, terms)

    start = jnp.int32(0), walk.start, zeros(list(loop.shapes), *loop.leading)
    return while_loop(lambda carry: walk.more(carry[1]), step, start)[2]


@standard_arithmetic()
def _differentiate(primals: Any, tangents: Any, *, loop: _Loop) -> Any:
    (walk, captured), (_, changes) = loop.parts(primals), loop.parts(tangents)
    argnums = [i for i, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def derivative(turn: Array, place: Any) -> list[Array]:
        return jax.jvp(
            lambda *values: loop.at(substitute(captured, argnums, values), turn, place),
            [captured[i] for i in argnums],
            [changes[i] for i in argnums],
        )[1]

    return _walk.bind(*primals, loop=loop), _bind(walk, derivative, loop.capacity)


@standard_arithmetic()
def _transpose(cotangents: Any, *operands: Any, loop: _Loop) -> Any:
    walk, captured = loop.parts(operands)
    linear = [i for i, value in enumerate(captured) if ad.is_undefined_primal(value)]
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]

    def transposed(turn: Array, place: Any) -> Any:
        origin = zeros([captured[i].aval for i in linear])
        _, pullback = jax.vjp(
            lambda x: loop.at(substitute(captured, linear, x), turn, place), origin
        )
        return pullback(cotangents if loop.capacity is None else read(cotangents, turn))[0]

    results = substitute([None] * len(captured), linear, _bind(walk, transposed, None))
    return [*[None] * loop.steering.num_leaves, *results]


@standard_arithmetic()
def _batch(batch: Any, operands: Any, axes: Any, *, loop: _Loop) -> Any:
    if all(axis is None for axis in axes):
        return _walk.bind(*operands, loop=loop), [None] * len(loop.shapes)

    def each(function: Callable[..., Any], place_axis: int | None) -> Callable[[Any], Any]:
        def member(place: Any, *operands: Any) -> Any:
            return function(*loop.parts(operands), place)

        mapped = jax.vmap(member, (place_axis, *axes), axis_size=batch.size)
        return lambda place: mapped(place, *operands)

    def together(turn: Array, place: Any) -> list[Array]:
        return each(lambda _, captured, place: loop.at(captured, turn, place), None)(place)

    # Members that take different paths each get a place, and a flag that says if they still move.
    def advance(walk: Walk, _: Any, state: tuple[Any, Array]) -> tuple[Any, Array]:
        moves = walk.more(state[0])
        return select(moves, walk.advance(state[0]), state[0]), moves

    def apart(turn: Array, states: Any) -> list[Array]:
        def masked(_: Walk, captured: list[Any], state: tuple[Any, Array]) -> list[Array]:
            return [jnp.where(state[1], x, 0) for x in loop.at(captured, turn, state[0])]

        return each(masked, 0)(states)

    if all(axis is None for axis in axes[: loop.steering.num_leaves]):
        results = _bind(loop.parts(operands)[0], together, loop.capacity)
    else:
        more = each(lambda walk, _, state: walk.more(state[0]), 0)
        start = each(lambda walk, *_: (walk.start, jnp.array(True)), None)(None)
        walk = Walk(start, lambda states: batch_any(jnp.any(more(states))), each(advance, 0))
        results = _bind(walk, apart, loop.capacity)
    return results, [len(loop.leading)] * len(results)


_walk = Primitive("walk")
_walk.multiple_results = True
_walk.def_impl(_evaluate)
_walk.def_abstract_eval(
    lambda *_, loop: [jax.core.ShapedArray(loop.leading + x.shape, x.dtype) for x in loop.shapes]
)
mlir.register_lowering(_walk, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_walk] = _differentiate
ad.primitive_transposes[_walk] = _transpose
batching.fancy_primitive_batchers[_walk] = _batch
