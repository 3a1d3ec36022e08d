"""Loops whose length is known only at run time, and which cost no more than that length.

`lax.while_loop` has no reverse mode, and under `vmap` it copies its whole state on every turn.
A padded `lax.scan` pays for its padding. The loops here avoid all three.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tracing import close_over, standard_arithmetic

State = TypeVar("State")
Count = int | Array


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """The value itself, or under `vmap` the largest in the batch."""
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, axis=0, initial=0) if batched[0] else value), False


def select(condition: Array | bool, chosen: State, other: State) -> State:
    """`jnp.where` over a pytree."""
    if condition is True:
        return chosen
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def zeros(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def read(buffers: State, index: Count) -> State:
    return jax.tree.map(lambda b: lax.dynamic_index_in_dim(b, index, keepdims=False), buffers)


def write(buffers: State, index: Count, rows: State) -> State:
    return jax.tree.map(lambda b, x: lax.dynamic_update_index_in_dim(b, x, index, 0), buffers, rows)


def repeat(count: Count, body: Callable[[Any, Any, State], State], state: State) -> State:
    """Run `state = body(index, active, state)` for each index below `count`.

    A member of a batch that finishes early repeats its last index with `active` false.
    """
    if isinstance(count, int):
        if count == 1:
            return body(0, True, state)
        return lax.fori_loop(
            0, count, lambda index, state: body(jnp.int32(index), True, state), state
        )

    def turn(index: Array, state: State) -> State:
        return body(jnp.clip(count - 1, 0, index), index < count, state)

    return lax.fori_loop(jnp.int32(0), batch_max(jnp.int32(count)), turn, state)


def until(done: Callable[[State], Array], body: Callable[[State], State], state: State) -> State:
    """Run `body` until the whole batch is done. It must leave finished members as they are."""
    return lax.while_loop(lambda state: batch_max(jnp.int32(~done(state))) > 0, body, state)


def loop_sum(term: Callable[[Any], State], count: Count) -> State:
    """The sum of `term(index)` for each index below `count`.

    Its derivative, its transpose and its batch are sums of the same kind, so it has derivatives
    of every order, in both modes, in constant memory.
    """
    if isinstance(count, int) and count == 1:
        return term(0)
    closure, shapes = close_over(term, jnp.int32(0))
    results = _loop_sum.bind(
        jnp.int32(count),
        *closure.captured,
        term=lambda captured, index: jax.tree.leaves(closure.function(list(captured), index)),
        shapes=tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def substitute(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    replacements = dict(zip(places, new, strict=True))
    return [replacements.get(place, value) for place, value in enumerate(values)]


@standard_arithmetic()
def _evaluate(count: Array, *captured: Array, term: Any, shapes: Any) -> list[Array]:
    def add(index: Array, totals: list[Array]) -> list[Array]:
        parts = term(captured, jnp.int32(index))  # a Python integer under `disable_jit`
        return [total + part for total, part in zip(totals, parts, strict=True)]

    return lax.fori_loop(jnp.int32(0), count, add, [jnp.zeros(*shape) for shape in shapes])


@standard_arithmetic()
def _differentiate(primals: Any, tangents: Any, *, term: Any, shapes: Any) -> Any:
    count, *captured = primals
    moving = [i for i, tangent in enumerate(tangents[1:]) if not isinstance(tangent, ad.Zero)]

    def derivative(index: Array) -> list[Array]:
        return jax.jvp(
            lambda *values: term(substitute(captured, moving, values), index),
            [captured[i] for i in moving],
            [tangents[1 + i] for i in moving],
        )[1]

    return _loop_sum.bind(*primals, term=term, shapes=shapes), loop_sum(derivative, count)


@standard_arithmetic()
def _transpose(cotangents: Any, count: Array, *captured: Any, term: Any, shapes: Any) -> Any:
    linear = [i for i, value in enumerate(captured) if ad.is_undefined_primal(value)]
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]

    def transposed(index: Array) -> Any:
        origin = zeros([captured[i].aval for i in linear])
        _, pullback = jax.vjp(lambda x: term(substitute(captured, linear, x), index), origin)
        return pullback(cotangents)[0]

    return [None, *substitute([None] * len(captured), linear, loop_sum(transposed, count))]


@standard_arithmetic()
def _batch(operands: Any, axes: Any, *, term: Any, shapes: Any) -> Any:
    def member(index: Array, count: Array, *captured: Array) -> list[Array]:
        if axes[0] is None:
            return term(captured, index)
        parts = term(captured, jnp.clip(count - 1, 0, index))
        return [jnp.where(index < count, part, 0) for part in parts]

    longest = batch_max(jnp.max(operands[0], initial=0))
    results = loop_sum(lambda index: jax.vmap(member, (None, *axes))(index, *operands), longest)
    return results, [0] * len(results)


_loop_sum = Primitive("loop_sum")
_loop_sum.multiple_results = True
_loop_sum.def_impl(_evaluate)
_loop_sum.def_abstract_eval(lambda *_, term, shapes: [jax.core.ShapedArray(*s) for s in shapes])
mlir.register_lowering(_loop_sum, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_loop_sum] = _differentiate
ad.primitive_transposes[_loop_sum] = _transpose
batching.primitive_batchers[_loop_sum] = _batch
