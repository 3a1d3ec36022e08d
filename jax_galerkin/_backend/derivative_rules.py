"""A value with a derivative rule that lasts through every transformation.

JAX drops the rule of a `custom_jvp` when it linearises a scan. The second derivative of a batch,
or of a solve inside a user's loop, would then be zero without a word. A primitive keeps its rule.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tracing import standard_arithmetic

# (value, inputs, their tangents by place) -> the tangent of the value
Rule = Callable[[Array, list[Array], dict[int, Array]], Array]


def with_rule(value: Array, inputs: list[Array], rule: Rule) -> Array:
    """`value`, as a function of `inputs`. The rule may itself be differentiated."""
    return _ruled.bind(value, *inputs, rule=rule)


@standard_arithmetic()
def _differentiate(primals: Any, tangents: Any, *, rule: Rule) -> tuple[Array, Any]:
    value = _ruled.bind(*primals, rule=rule)
    moving = {i: x for i, x in enumerate(tangents[1:]) if not isinstance(x, ad.Zero)}
    return value, rule(value, list(primals[1:]), moving) if moving else jnp.zeros_like(value)


def _batch(batch: Any, operands: Any, axes: Any, *, rule: Rule) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _ruled.bind(*operands, rule=rule), None
    value, place = operands[0], axes[0]
    if place is None:
        value, place = jnp.broadcast_to(value, (batch.size, *value.shape)), 0

    def batched(value: Array, inputs: list[Array], tangents: dict[int, Array]) -> Array:
        layout = (place, list(axes[1:]), {i: axes[1 + i] for i in tangents})
        return jax.vmap(rule, layout, place)(value, inputs, tangents)

    return _ruled.bind(value, *operands[1:], rule=batched), place


_ruled = Primitive("with_rule")
_ruled.def_impl(lambda value, *_, rule: value)
_ruled.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_ruled, lambda _, value, *inputs, rule: [value])
ad.primitive_jvps[_ruled] = _differentiate
batching.fancy_primitive_batchers[_ruled] = _batch
