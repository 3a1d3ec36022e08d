"""`vmap` with the members along the last axis of every intermediate array.

`jax.vmap` puts them first, which leaves the CPU innermost loops of two or three entries. With the
members last, every operation fills the vector lanes, and a chunk of small solves runs several times
faster. The common primitives are laid out here; any other goes through `jax.vmap`, with the same
result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching

from .deferred import expanded
from .fusion import stored
from .jaxprs import interpret, rebind
from .reductions import one_by_one
from .tracing import ByIdentity

_ELEMENTWISE = frozenset({
    "abs", "add", "and", "atan2", "complex", "div", "eq", "ge", "gt", "le", "lt", "max", "min",
    "mul", "ne", "or", "pow", "rem", "sub", "xor",
})  # fmt: skip
# XLA vectorises a written-out sum, but not a reduction over a leading axis.
_UNROLLED_TERMS = 32
# A member's input of up to this many entries is transposed once. Of a larger one, little is usually
# read.
_STORED_ENTRIES = 64
_LARGE_PART = 512  # entries of a member; a smaller part is not worth a kernel of its own
_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_EXPANSIONS: dict[str, Callable[..., list[Array]]] = {
    "deferred": functools.partial(expanded, on_cpu=True),
    "reduced": one_by_one,
}


class _Value(NamedTuple):
    array: Any
    mapped: bool  # whether it has a last axis of members


def vmap_in_lanes(function: Callable[..., Any], axes: Sequence[int | None]) -> Callable[..., Any]:
    """Like `jax.vmap(function, axes)`, with one axis, or None, for each argument."""

    def mapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        places = [
            axis for axis, tree in zip(axes, arguments, strict=True) for _ in jax.tree.leaves(tree)
        ]
        values = [
            _Value(leaf, False) if axis is None else _Value(_in_lanes(leaf, axis), True)
            for leaf, axis in zip(leaves, places, strict=True)
        ]
        size = next(array.shape[-1] for array, each in values if each)
        traced, shapes = jax.make_jaxpr(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*(_member(value) for value in values))
        outputs = _run(traced, values, size)
        results = [jnp.moveaxis(_spread(output, size), -1, 0) for output in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def _in_lanes(array: Array, axis: int) -> Array:
    array = jnp.moveaxis(array, axis, -1)
    small = array.size <= _STORED_ENTRIES * array.shape[-1]
    return stored(array) if small and jnp.issubdtype(array.dtype, jnp.floating) else array


def _member(value: _Value) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(value.array)
    shape = kind.shape[: kind.ndim - value.mapped]
    return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)


def _spread(value: _Value, size: int, shape: tuple[int, ...] | None = None) -> Array:
    """The value for every member, broadcast to `shape` if it is a scalar or has unit axes."""
    rank = jnp.ndim(value.array) - value.mapped
    shape = jnp.shape(value.array)[:rank] if shape is None else shape
    return lax.broadcast_in_dim(
        value.array, (*shape, size), (*range(rank), *[len(shape)] * value.mapped)
    )


def _one_lane(value: _Value) -> Any:
    return _spread(value, 1) if jnp.ndim(value.array) else value.array


def _run(traced: Any, values: list[_Value], size: int) -> list[_Value]:
    apply = functools.partial(_apply, size=size)
    return interpret(traced, values, apply, lambda constant: _Value(constant, False))


def _apply(step: Any, values: list[_Value], size: int) -> list[_Value]:
    bind = functools.partial(rebind, step)
    arrays = [value.array for value in values]
    if not any(value.mapped for value in values):
        return [_Value(result, False) for result in bind(*arrays)]
    if step.primitive.name in _EXPANSIONS:
        inner = functools.partial(_EXPANSIONS[step.primitive.name], **step.params)
        return _run(jax.make_jaxpr(inner)(*map(_member, values)), values, size)
    if step.primitive.name == "while":
        mapped = _mapped_state(step, [value.mapped for value in values])
        if mapped is not None:
            return _loop(step, values, mapped, size)
    results = _laid_out(step, values, size, bind)
    if results is None:
        return _through_vmap(bind, values)
    return [_Value(result, True) for result in results]


def _through_vmap(function: Callable[..., list[Array]], values: list[_Value]) -> list[_Value]:
    """A batching rule may return a result without a batch axis, and callers may rely on it."""
    mapped: list[bool] = []

    def apart(*arrays: Array) -> tuple[list[Array], list[Array]]:
        results = function(*arrays)
        for result in results:
            _note_if_mapped.bind(result, note=ByIdentity(mapped))
        pairs = list(zip(results, mapped, strict=True))
        return [x for x, each in pairs if each], [x for x, each in pairs if not each]

    axes = [-1 if value.mapped else None for value in values]
    per_member, shared = map(iter, jax.vmap(apart, axes, (-1, None))(*(x.array for x in values)))
    return [_Value(next(per_member if each else shared), each) for each in mapped]


def _note(_: Any, values: Any, axes: Any, *, note: ByIdentity) -> tuple[Array, int | None]:
    note.value.append(axes[0] is not None)
    return values[0], axes[0]


_note_if_mapped = Primitive("note_if_mapped")
batching.fancy_primitive_batchers[_note_if_mapped] = _note


def _mapped_results(step: Any, mapped: list[bool]) -> list[bool]:
    """Which results of a step may differ among members, given which operands do."""
    if step.primitive.name == "while" and (state := _mapped_state(step, mapped)) is not None:
        return state
    return [any(mapped) and step.primitive.name != "over_batch"] * len(step.outvars)


def _mapped_state(step: Any, mapped: list[bool]) -> list[bool] | None:
    """Which parts of a loop's state differ among members. None if they leave at different turns."""
    for_test, for_body, state = _loop_operands(step, mapped)

    def results(name: str, constants: list[bool]) -> list[bool]:
        return interpret(step.params[name], constants + state, _mapped_results, lambda _: False)

    while (wider := list(map(max, state, results("body_jaxpr", for_body)))) != state:
        state = wider
    return None if results("cond_jaxpr", for_test)[0] else state


def _loop_operands(step: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]


def _loop(step: Any, values: list[_Value], mapped: list[bool], size: int) -> list[_Value]:
    for_test, for_body, start = _loop_operands(step, values)

    def arrays(state: list[_Value]) -> list[Array]:
        return [
            _spread(x, size) if each else x.array for x, each in zip(state, mapped, strict=True)
        ]

    def run(name: str, constants: list[_Value], state: list[Array]) -> list[_Value]:
        return _run(step.params[name], constants + list(map(_Value, state, mapped)), size)

    end = lax.while_loop(
        lambda state: run("cond_jaxpr", for_test, state)[0].array,
        lambda state: arrays(run("body_jaxpr", for_body, state)),
        arrays(start),
    )
    return list(map(_Value, end, mapped))


def _laid_out(step: Any, values: list[_Value], size: int, bind: Any) -> list[Array] | None:
    name, params, first = step.primitive.name, step.params, values[0].array
    shape = step.outvars[0].aval.shape if step.outvars else ()
    if name in ("select_n", "add_any"):  # these do not broadcast
        return bind(*(_spread(value, size, shape) for value in values))
    if name in _ELEMENTWISE:
        # What members share stays one lane wide: a derivative would store it outside the loop.
        return bind(*(_spread(x, size, shape) if x.mapped else _one_lane(x) for x in values))
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(first, (*shape, size), axes)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(first, (*shape, size))]
    if name == "transpose":
        return [lax.transpose(first, (*params["permutation"], len(shape)))]
    if name in ("concatenate", "stack"):
        return bind(*(_ahead_of_joining(_spread(value, size)) for value in values))
    if name in ("dynamic_slice", "dynamic_update_slice"):
        return _sliced(step, values, size)
    if name == "dot_general":
        left, right = (_Value(jnp.asarray(x.array), x.mapped) for x in values)
        product = _dot(left, right, params)
        return None if product is None else [product]
    if name in _FOLDS:
        axes = params["axes"]
        count = math.prod(first.shape[axis] for axis in axes)
        if 0 < count <= _UNROLLED_TERMS:
            terms = jnp.moveaxis(first, axes, range(len(axes))).reshape(count, *shape, size)
            return [functools.reduce(_FOLDS[name], lax.split(terms, [1] * len(terms)))[0]]
    return None


def _ahead_of_joining(part: Array) -> Array:
    """XLA would compute a part inside the concatenation, where it does not vectorise."""
    large = part.size >= _LARGE_PART * part.shape[-1]
    return stored(part) if large and jnp.issubdtype(part.dtype, jnp.floating) else part


def _sliced(step: Any, values: list[_Value], size: int) -> list[Array] | None:
    reads = step.primitive.name == "dynamic_slice"
    arrays, places = (values[:1], values[1:]) if reads else (values[:2], values[2:])
    if not places or any(place.mapped for place in places):
        return None
    corner = [place.array for place in places]
    corner.append(jnp.zeros_like(corner[0]))
    options = {"allow_negative_indices": False}
    if reads:
        return [
            lax.dynamic_slice(
                values[0].array, corner, (*step.params["slice_sizes"], size), **options
            )
        ]
    buffer, update = (_spread(x, size) for x in arrays)
    return [lax.dynamic_update_slice(buffer, update, corner, **options)]


def _dot(left: _Value, right: _Value, params: dict[str, Any]) -> Array | None:
    summed, paired = params["dimension_numbers"]
    free = [
        [axis for axis in range(x.array.ndim - x.mapped) if axis not in (*summed[i], *paired[i])]
        for i, x in enumerate((left, right))
    ]
    dot = functools.partial(
        lax.dot_general,
        precision=params["precision"],
        preferred_element_type=params["preferred_element_type"],
    )
    pairs = len(paired[0])

    def with_table(table: int, side: int) -> Array:
        """One matrix product for each paired index, with the members along its rows."""
        operands = [left.array, right.array]
        if pairs and jnp.issubdtype(operands[side].dtype, jnp.inexact):
            # XLA would compute the operand inside a transposing copy, one entry at a time.
            axes = (*paired[side], *summed[side], *free[side], operands[side].ndim - 1)
            inner = tuple(range(pairs, pairs + len(summed[side])))
            numbers = (summed[table], inner), (paired[table], tuple(range(pairs)))
            return dot(
                stored(operands[table]), stored(lax.transpose(operands[side], axes)), numbers
            )
        numbers = (summed[table], summed[side]), (paired[table], paired[side])
        return dot(operands[table], operands[side], numbers)

    if not left.mapped:
        return with_table(0, 1)
    if not right.mapped:
        side = range(pairs, pairs + len(free[1]))
        return jnp.moveaxis(with_table(1, 0), side, [axis + len(free[0]) for axis in side])

    # Each member has its own small product, so multiply entry by entry and sum.
    dtype = params["preferred_element_type"] or jnp.result_type(left.array, right.array)
    counts = [left.array.shape[axis] for axis in summed[0]]
    unrolled = 0 < math.prod(counts) <= _UNROLLED_TERMS and jnp.issubdtype(dtype, jnp.inexact)
    if not unrolled:
        return None
    sides = [left.array.astype(dtype), right.array.astype(dtype)]
    sides = [stored(z) if z.size < max(left.array.size, right.array.size) else z for z in sides]

    def factor(i: int, index: tuple[int, ...]) -> Array:
        """Slicing comes first, because XLA would store a transposed copy of the whole."""
        z = sides[i]
        for axis, place in zip(summed[i], index, strict=True):
            z = lax.slice_in_dim(z, place, place + 1, axis=axis)
        z = lax.transpose(z, (*summed[i], *paired[i], *free[i], z.ndim - 1))
        shape, missing = list(z.shape[len(index) :]), pairs + (1 - i) * len(free[0])
        return lax.reshape(z, [*shape[:missing], *[1] * len(free[1 - i]), *shape[missing:]])

    terms = [lax.mul(factor(0, index), factor(1, index)) for index in np.ndindex(*counts)]
    return stored(functools.reduce(lax.add, terms))
