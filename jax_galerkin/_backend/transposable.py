"""Users' functions, replayed so that JAX transposes them correctly. No value changes.

Under `vmap`, a `cond` on a parameter puts `stop_gradient` on tangents, which has no transpose. And
jax 0.9 miscompiles the transpose of an indexed `cumsum`, and gives a wrong gradient.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .tracing import Closure, interpret, rebind


def transposable(tree: Any) -> Any:
    """The tree, with each `Closure` in it replaced."""

    def is_closure(node: Any) -> bool:
        return isinstance(node, Closure)

    def replaced(node: Any) -> Any:
        if not is_closure(node):
            return node
        return Closure(node.captured, functools.partial(_replay, node.function))

    return jax.tree.map(replaced, tree, is_leaf=is_closure)


def _replay(function: Any, *arguments: Any) -> Array:
    traced = jax.make_jaxpr(function)(*arguments)
    return jnp.asarray(interpret(traced, jax.tree.leaves(arguments), _apply)[0])


def _apply(step: Any, values: list[Any]) -> list[Array]:
    if step.primitive.name == "cond":
        # A batch of one turns it into a selection before it is differentiated.
        results = jax.vmap(lambda index: rebind(step, index, *values[1:]))(jnp.stack(values[:1]))
        return [result[0] for result in results]
    results = rebind(step, *values)
    return lax.optimization_barrier(results) if step.primitive.name == "cumsum" else results
