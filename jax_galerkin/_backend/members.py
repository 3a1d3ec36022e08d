"""What a member of a family can know of the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def for_any_member(condition: Array, inputs: Any) -> Array:
    """Whether it holds for some member of a family that is differentiated as a whole.

    That is a `vmap` inside the derivative by the `inputs`. Outside it, each member stands alone, as
    it does without any `vmap`, and the answer is false.
    """
    return _for_any.bind(np.False_, condition, *jax.tree.leaves(inputs))


def _over_batch(_: Any, operands: Any, axes: Any) -> tuple[Array, None]:
    if all(axis is None for axis in axes):
        return _for_any.bind(*operands), None
    so_far, condition = operands[0], jnp.any(operands[1])
    return _for_any.bind(so_far | condition, condition, *operands[2:]), None


def _settled(primals: Any, _: Any) -> tuple[Array, Any]:
    return primals[0], ad.Zero(jax.typeof(primals[0]).to_tangent_aval())


_for_any = Primitive("for_any_member")
_for_any.def_impl(lambda so_far, *_: so_far)
_for_any.def_abstract_eval(lambda so_far, *_: so_far)
mlir.register_lowering(_for_any, lambda _, so_far, *__: [so_far])
batching.fancy_primitive_batchers[_for_any] = _over_batch
ad.primitive_jvps[_for_any] = _settled
