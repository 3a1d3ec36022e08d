"""Loops whose length is known only at run time, and which cost no more than that length.

Under `vmap`, `lax.while_loop` copies its whole state on every turn, and a padded `lax.scan` pays
for its padding. The loops here avoid both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .fusion import pack
from .tracing import inlined, with_loops

State = TypeVar("State")
Buffers = TypeVar("Buffers")
Count = int | Array


def batch_max(value: Array) -> Array:
    """The value itself, or under `vmap` the largest in the batch. It must not be negative."""
    return _over_batch.bind(lax.stop_gradient(value), fold=_largest)


def batch_mean(value: Array) -> Array:
    return _over_batch.bind(lax.stop_gradient(value), fold=jnp.mean)


def batch_any(condition: Array) -> Array:
    return batch_max(jnp.int32(condition)) > 0


def _largest(values: Array, axis: int) -> Array:
    return jnp.max(values, axis, initial=0)


def _folded(_: Any, values: Any, axes: Any, *, fold: Any) -> tuple[Array, None]:
    value = values[0] if axes[0] is None else fold(values[0], axes[0])
    return _over_batch.bind(value, fold=fold), None


_over_batch = Primitive("over_batch")
_over_batch.def_impl(lambda value, fold: value)
_over_batch.def_abstract_eval(lambda value, fold: value)
mlir.register_lowering(_over_batch, lambda _, value, fold: [value])
batching.fancy_primitive_batchers[_over_batch] = _folded


def select(condition: Array | bool, chosen: State, other: State) -> State:
    """`jnp.where` over a pytree."""
    if condition is True:
        return chosen
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def zeros(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def read(buffers: State, index: Count) -> State:
    def row(buffer: Array) -> Array:
        return lax.dynamic_index_in_dim(buffer, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(row, buffers)


def write(buffers: State, index: Count, rows: State) -> State:
    def update(buffer: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(buffer, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(update, buffers, rows)


def write_if(active: Array | bool, buffers: State, index: Count, rows: State) -> State:
    return write(buffers, index, select(active, rows, read(buffers, index)))


@with_loops()
def while_loop(
    more: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, for use within `inlined`."""
    return lax.while_loop(inlined()(more), inlined()(body), state)


def repeat(count: Count, body: Callable[[Any, Any, State], State], state: State) -> State:
    """Run `state = body(index, active, state)` for each index below `count`.

    A member of a batch that finishes early repeats its last index with `active` false.
    """
    if isinstance(count, int) and count == 1:
        return body(0, True, state)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        index, state = carry
        if isinstance(count, int):
            return index + 1, body(index, True, state)
        return index + 1, body(jnp.clip(count - 1, 0, index), index < count, state)

    longest = count if isinstance(count, int) else batch_max(jnp.int32(count))
    return while_loop(lambda carry: carry[0] < longest, turn, (jnp.int32(0), state))[1]


def until(
    done: Callable[[State], Array],
    body: Callable[[State, Buffers], tuple[State, Buffers]],
    state: State,
    buffers: Buffers,
    real: np.dtype | None,
) -> tuple[State, Buffers]:
    """Run `body` until the whole batch is done.

    A member that is done keeps its small `state`. Its `buffers` are for `body` to leave alone.
    Given a `real` type, the state is packed into it, which makes fewer kernels to compile.
    """
    packed, unpack = _packed(state, real)

    def turn(carry: tuple[list[Array], Buffers]) -> tuple[list[Array], Buffers]:
        old = unpack(carry[0])
        new, buffers = body(old, carry[1])
        return select(done(old), carry[0], _packed(new, real)[0]), buffers

    packed, buffers = while_loop(
        lambda carry: batch_any(~done(unpack(carry[0]))), turn, (packed, buffers)
    )
    return unpack(packed), buffers


def _packed(state: State, real: np.dtype | None) -> tuple[Any, Callable[[Any], State]]:
    return (state, lambda state: state) if real is None else pack(state, real)
