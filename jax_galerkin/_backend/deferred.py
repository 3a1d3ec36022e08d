"""Functions that are traced only when the program is lowered.

By then JAX knows the platform that it compiles for, which inputs are differentiated, and whether in
forward or reverse mode. So only the code that will run is ever traced, and it can suit all three.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tracing import shapes_of, standard_arithmetic, substitute


class Context(NamedTuple):
    """What is known about a function when it is at last traced."""

    on_cpu: bool
    differentiated: bool = False  # whether JAX is about to differentiate the function itself


Function = Callable[[Context, Any, Any], Any]


def search(function: Function, shapes: Any, inputs: Any) -> Any:
    """`function(context, inputs, moving)`, whose results have these shapes and no derivative.

    `moving` lists the leaves of `inputs` that are being differentiated all the same.
    """
    return _bind(_Call(function, None, shapes), inputs, ())


def linear_map(forward: Function, transposed: Function, shapes: Any, fixed: Any, x: Any) -> Any:
    """`forward(context, fixed, x)`, which is linear in x and has results of these shapes."""
    return _bind(_Call(forward, transposed, shapes), fixed, x)


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    forward: Function
    transposed: Function | None  # None for a search
    shapes: Any
    moving: tuple[int, ...] = ()
    structure: Any = None  # of (fixed, x)


def _bind(call: _Call, fixed: Any, x: Any) -> Any:
    leaves, structure = jax.tree.flatten((fixed, x))
    results = _deferred.bind(*leaves, call=dataclasses.replace(call, structure=structure))
    return jax.tree.unflatten(jax.tree.structure(call.shapes), results)


@standard_arithmetic()
def _evaluate(context: Context, *operands: Any, call: _Call) -> list[Array]:
    fixed, x = jax.tree.unflatten(call.structure, map(jnp.asarray, operands))
    results = call.forward(context, fixed, call.moving if call.transposed is None else x)
    pairs = zip(jax.tree.leaves(results), jax.tree.leaves(call.shapes), strict=True)
    return [lax.convert_element_type(result, shape.dtype) for result, shape in pairs]


def _differentiate(primals: Any, tangents: Any, *, call: _Call) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if call.transposed is None:
        watching = dataclasses.replace(call, moving=tuple(sorted({*call.moving, *moving})))
        results = _deferred.bind(*lax.stop_gradient(primals), call=watching)
        return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]

    def at(context: Context, operands: Any, values: Any) -> list[Array]:
        changed = substitute(operands, moving, values)
        return _evaluate(context._replace(differentiated=True), *changed, call=call)

    def forward(context: Context, operands: Any, changes: Any) -> list[Array]:
        point = [operands[i] for i in moving]
        return jax.jvp(functools.partial(at, context, operands), (point,), (changes,))[1]

    def transposed(context: Context, operands: Any, cotangents: Any) -> list[Array]:
        point = [operands[i] for i in moving]
        return jax.vjp(functools.partial(at, context, operands), point)[1](cotangents)[0]

    shapes, changes = jax.tree.leaves(call.shapes), [tangents[i] for i in moving]
    slopes = linear_map(forward, transposed, shapes, list(primals), changes)
    return _deferred.bind(*primals, call=call), slopes


def _transpose(cotangents: Any, *operands: Any, call: _Call) -> list[Any]:
    assert call.transposed is not None
    unknown = [ad.is_undefined_primal(operand) for operand in operands]
    stand_ins = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) if missing else x
        for x, missing in zip(operands, unknown, strict=True)
    ]
    fixed, x = jax.tree.unflatten(call.structure, stand_ins)
    filled = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    given = jax.tree.unflatten(jax.tree.structure(call.shapes), filled)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
    results = jax.tree.leaves(linear_map(call.transposed, call.forward, shapes, fixed, given))
    results = [None] * (len(operands) - len(results)) + results
    return [result if missing else None for result, missing in zip(results, unknown, strict=True)]


def _batch(batch: Any, operands: Any, axes: Any, *, call: _Call) -> Any:
    count = len(jax.tree.leaves(call.shapes))
    if all(axis is None for axis in axes):
        return _deferred.bind(*operands, call=call), [None] * count
    fixed_structure, x_structure = call.structure.children()
    cut = fixed_structure.num_leaves

    def mapped(function: Function) -> Function:
        def apply(context: Context, fixed: Any, x: Any) -> Any:
            def member(fixed: Any, own: Any) -> Any:
                tree = jax.tree.unflatten(fixed_structure, fixed)
                return function(context, tree, x if call.transposed is None else own)

            own = None if call.transposed is None else x
            return jax.vmap(member, (list(axes[:cut]), 0), axis_size=batch.size)(fixed, own)

        return apply

    # With every linear operand batched, the transpose of the batch is the batch of the transpose.
    linear = [
        jnp.broadcast_to(x, (batch.size, *np.shape(x)))
        if axis is None
        else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[cut:], axes[cut:], strict=True)
    ]
    batched = dataclasses.replace(
        call,
        forward=mapped(call.forward),
        transposed=None if call.transposed is None else mapped(call.transposed),
        shapes=with_leading_axis(call.shapes, batch.size),
    )
    results = _bind(batched, list(operands[:cut]), jax.tree.unflatten(x_structure, linear))
    return jax.tree.leaves(results), [0] * count


def with_leading_axis(shapes: Any, size: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), shapes)


def linear_solve(
    product: tuple[Function, Function], inverse: tuple[Function, Function], fixed: Any, b: Any
) -> Any:
    """Solve J x = b, with implicit derivatives. Each pair is a map of x and its transpose."""
    frozen = lax.stop_gradient(fixed)
    return lax.custom_linear_solve(
        lambda x: linear_map(*product, shapes_of(b), fixed, x),
        b,
        solve=lambda _, x: linear_map(inverse[0], inverse[1], shapes_of(b), frozen, x),
        transpose_solve=lambda _, x: linear_map(inverse[1], inverse[0], shapes_of(b), frozen, x),
    )


def _lowering(on_cpu: bool) -> Any:
    return mlir.lower_fun(functools.partial(_evaluate, Context(on_cpu)), multiple_results=True)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(
    lambda *x, call: _evaluate(Context(jax.default_backend() == "cpu"), *x, call=call)
)
_deferred.def_abstract_eval(
    lambda *_, call: [jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(call.shapes)]
)
mlir.register_lowering(_deferred, _lowering(False))
mlir.register_lowering(_deferred, _lowering(True), platform="cpu")
ad.primitive_jvps[_deferred] = _differentiate
ad.primitive_transposes[_deferred] = _transpose
batching.fancy_primitive_batchers[_deferred] = _batch
