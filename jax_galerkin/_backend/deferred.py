"""Functions that are traced only when the program is lowered.

By then JAX knows the platform that it compiles for, which inputs are differentiated, and over what
the call is mapped. So only the code that will run is ever traced, and it can suit all three.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tracing import shapes_of, standard_arithmetic, substitute


class Context(NamedTuple):
    """What is known about a function when it is at last traced."""

    on_cpu: bool
    argnums: tuple[int, ...] = ()  # the leaves of a search's inputs that are being differentiated
    order: int = 0  # how many times that is done
    differentiated: bool = False  # whether JAX is about to differentiate the function itself
    group: Any = None  # what a `Mapper` knows of the members that it is working on


class Batch(NamedTuple):
    """One `vmap` of a call. The members lie along the first axis."""

    size: int
    mapped: tuple[bool, ...]  # for each operand
    summed: tuple[bool, ...]  # for each result: a transpose sums over members for what they share


Function = Callable[[Context, list[Array]], list[Array]]
LinearMap = Callable[[Context, Any, Any], Any]  # of (context, fixed, x), and linear in x
# Stands in for `vmapped`, and may solve the members in any order and in any groups.
Mapper = Callable[[Function, Batch, Context, list[Array]], list[Array]]
# From the places of the inputs that move, to the derivative and its transpose.
Rule = Callable[[tuple[int, ...]], tuple[LinearMap, LinearMap]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    function: Function  # for one member
    shapes: tuple[Any, ...]  # the shapes of its results
    transposed: Function | None = None  # if it is linear in all but its first `fixed` operands
    fixed: int = 0
    rule: Rule | None = None  # with neither this nor `transposed`, it is a search
    reads_value: bool = False  # whether the rule reads the value, which is the last operand
    argnums: tuple[int, ...] = ()
    order: int = 0
    # The mapper replaces `vmap` for the innermost batch that maps one of the first `keys` operands.
    mapper: Mapper | None = None
    keys: int = 1
    batches: tuple[Batch, ...] = ()  # the innermost first
    # The caller's `jax.enable_x64` block may have ended before the function is traced.
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)

    def __call__(self, operands: Sequence[Any]) -> list[Array]:
        return _deferred.bind(*operands, call=self)


def search(
    function: Callable[[Context, Any], Any], shapes: Any, inputs: Any, mapper: Mapper | None = None
) -> Any:
    """`function(context, inputs)`, whose results have these shapes and no derivative."""
    leaves, structure = jax.tree.flatten(inputs)

    def flat(context: Context, leaves: list[Array]) -> list[Array]:
        return jax.tree.leaves(function(context, jax.tree.unflatten(structure, leaves)))

    call = _Call(flat, tuple(jax.tree.leaves(shapes)), mapper=mapper, keys=len(leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), call(leaves))


def with_rule(value: Array, inputs: list[Array], rule: Rule) -> Array:
    """`value`, as a function of `inputs`. The rule's maps get `[*inputs, value]` as fixed.

    JAX drops the rule of a `custom_jvp` when it linearises a scan, and a second derivative would
    then be zero without a word. This rule lasts through every transformation.
    """
    return _Call(_last, (shapes_of(value),), rule=rule, reads_value=True)([*inputs, value])[0]


def as_result_of(function: Function, inputs: list[Array], value: Array, mapper: Mapper) -> Array:
    """`value`, which is known to be `function` of `inputs`. Only its derivatives are computed."""
    rule = functools.partial(_autodiff_rule, lambda context, x: function(context, x[:-1]))
    return _Call(_last, (shapes_of(value),), rule=rule, mapper=mapper)([*inputs, value])[0]


def _last(_: Context, operands: list[Array]) -> list[Array]:
    return operands[-1:]


def _autodiff_rule(function: Function, argnums: tuple[int, ...]) -> tuple[LinearMap, LinearMap]:
    def at(context: Context, operands: list[Array], values: list[Array]) -> list[Array]:
        return function(
            context._replace(differentiated=True), substitute(operands, argnums, values)
        )

    def forward(context: Context, operands: list[Array], changes: list[Array]) -> list[Array]:
        point = [operands[i] for i in argnums]
        return jax.jvp(functools.partial(at, context, operands), (point,), (changes,))[1]

    def transposed(context: Context, operands: list[Array], weights: list[Array]) -> list[Array]:
        point = [operands[i] for i in argnums]
        return jax.vjp(functools.partial(at, context, operands), point)[1](weights)[0]

    return forward, transposed


def linear_solve(
    product: tuple[LinearMap, LinearMap], inverse: tuple[LinearMap, LinearMap], fixed: Any, b: Any
) -> Any:
    """Solve J x = b, with implicit derivatives. Each pair is a map of x and its transpose."""

    def apply(maps: Sequence[LinearMap], fixed: Any, x: Any) -> Any:
        (leaves, structure), layout = jax.tree.flatten((fixed, x)), jax.tree.structure(x)
        shapes = tuple(jax.tree.leaves(shapes_of(x)))
        forward, transposed = (_flat(each, structure) for each in maps)
        call = _Call(forward, shapes, transposed, fixed=len(leaves) - len(shapes))
        return jax.tree.unflatten(layout, call(leaves))

    frozen = lax.stop_gradient(fixed)
    return lax.custom_linear_solve(
        lambda x: apply(product, fixed, x),
        b,
        solve=lambda _, x: apply(inverse, frozen, x),
        transpose_solve=lambda _, x: apply(inverse[::-1], frozen, x),
    )


def _flat(linear: LinearMap, structure: Any) -> Function:
    return lambda context, x: jax.tree.leaves(linear(context, *jax.tree.unflatten(structure, x)))


def vmapped(function: Function, batch: Batch, context: Context, operands: list[Array]) -> list[Any]:
    axes = [0 if mapped else None for mapped in batch.mapped]
    results = jax.vmap(functools.partial(function, context), (axes,), axis_size=batch.size)(
        operands
    )
    return [x.sum(0) if summed else x for x, summed in zip(results, batch.summed, strict=True)]


def expanded(*operands: Any, call: _Call, on_cpu: bool) -> list[Array]:
    """The operations that a call stands for."""

    def typed(context: Context, operands: list[Array]) -> list[Array]:
        pairs = zip(call.function(context, operands), call.shapes, strict=True)
        return [lax.convert_element_type(result, shape.dtype) for result, shape in pairs]

    function: Function = typed
    mapper = None if call.rule else call.mapper
    for batch in call.batches:
        if mapper is not None and any(batch.mapped[: call.keys]):
            function, mapper = functools.partial(mapper, function, batch), None
        else:
            function = functools.partial(vmapped, function, batch)
    with jax.enable_x64(call.x64), standard_arithmetic():
        return function(
            Context(on_cpu, call.argnums, call.order), [jnp.asarray(x) for x in operands]
        )


def _differentiate(primals: Any, tangents: Any, *, call: _Call) -> Any:
    argnums = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    if call.rule is not None:
        results, argnums = call(primals), tuple(i for i in argnums if i < len(primals) - 1)
    elif call.transposed is not None:
        results = call(primals)
    else:
        argnums = tuple(sorted({*call.argnums, *argnums}))
        watching = dataclasses.replace(call, argnums=argnums, order=call.order + 1)
        results, argnums = watching(primals), ()
    if not argnums:
        return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]

    forward, transposed = (
        call.rule(argnums) if call.rule else _autodiff_rule(call.function, argnums)
    )
    count, batches = len(primals), call.batches
    if call.rule is not None and call.reads_value:
        # Unlike the operand, the result has a derivative, which a second derivative needs.
        primals = [*primals[:-1], *results]
        batches = tuple(batch._replace(mapped=(*batch.mapped[:-1], True)) for batch in batches)
    derivative = dataclasses.replace(
        call,
        function=lambda context, x: forward(context, x[:count], x[count:]),
        transposed=lambda context, x: transposed(context, x[:count], x[count:]),
        fixed=count,
        rule=None,
        batches=tuple(
            batch._replace(mapped=(*batch.mapped, *(batch.mapped[i] for i in argnums)))
            for batch in batches
        ),
    )
    return results, derivative([*primals, *(tangents[i] for i in argnums)])


def _transpose(cotangents: Any, *operands: Any, call: _Call) -> list[Any]:
    assert call.transposed is not None
    count = call.fixed

    def for_one_member(place: int) -> jax.ShapeDtypeStruct:
        x = operands[place]
        kind = x.aval if ad.is_undefined_primal(x) else jax.typeof(x)
        depth = sum(batch.mapped[place] for batch in call.batches)
        return jax.ShapeDtypeStruct(kind.shape[depth:], kind.dtype)

    transposed = dataclasses.replace(
        call,
        function=call.transposed,
        transposed=call.function,
        shapes=tuple(map(for_one_member, range(count, len(operands)))),
        batches=tuple(
            batch._replace(
                mapped=(*batch.mapped[:count], *(not summed for summed in batch.summed)),
                summed=tuple(not mapped for mapped in batch.mapped[count:]),
            )
            for batch in call.batches
        ),
    )
    with jax.enable_x64(call.x64):
        results = transposed([*operands[:count], *map(ad.instantiate_zeros, cotangents)])
    pairs = zip(results, operands[count:], strict=True)
    return [None] * count + [x if ad.is_undefined_primal(given) else None for x, given in pairs]


def _batch(axis: Any, operands: Any, axes: Any, *, call: _Call) -> Any:
    count, mapped = len(call.shapes), tuple(place is not None for place in axes)
    if not any(mapped):
        return call(operands), [None] * count
    batched = dataclasses.replace(
        call, batches=(*call.batches, Batch(axis.size, mapped, (False,) * count))
    )
    pairs = zip(operands, axes, strict=True)
    return batched([jnp.moveaxis(x, at, 0) if at else x for x, at in pairs]), [0] * count


def _result_types(*_: Any, call: _Call) -> list[Any]:
    def leading(place: int) -> list[int]:
        return [batch.size for batch in call.batches[::-1] if not batch.summed[place]]

    return [
        jax.core.ShapedArray((*leading(place), *x.shape), x.dtype)
        for place, x in enumerate(call.shapes)
    ]


def _lower(on_cpu: bool, context: Any, *operands: Any, call: _Call) -> Any:
    function = functools.partial(expanded, call=call, on_cpu=on_cpu)
    with jax.enable_x64(call.x64):
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *x, call: expanded(*x, call=call, on_cpu=jax.default_backend() == "cpu"))
_deferred.def_abstract_eval(_result_types)
mlir.register_lowering(_deferred, functools.partial(_lower, False))
mlir.register_lowering(_deferred, functools.partial(_lower, True), platform="cpu")
ad.primitive_jvps[_deferred] = _differentiate
ad.primitive_transposes[_deferred] = _transpose
batching.fancy_primitive_batchers[_deferred] = _batch
