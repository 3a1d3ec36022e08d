"""Computes the costly constants of a function once, before it is called. No value changes.

The solver calls a user's function in dozens of places, and XLA compiles a copy for each. A factor
such as gamma(1 - alpha) is a thousand operations in jax 0.12, and those copies would take minutes.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .fusion import stored
from .jaxprs import interpret, primitives_in, rebind
from .tracing import Closure, close_over, closure_of, with_loops

# A step with this many inner steps is costly. Fewer cost less to copy than to compute apart.
_MANY_STEPS = 30
# Single steps that XLA expands into many.
_LONG = frozenset({"lgamma", "digamma", "polygamma", "igamma", "igammac", "zeta", "lu", "eigh"})
_VARIES = object()  # stands for a value that depends on the arguments


def close_over_constants(function: Callable[..., Array], *examples: Any) -> Closure:
    """`close_over`, with the costly steps that need no argument among the captured arrays."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*examples)
    if not any(map(_is_costly, traced.eqns)):
        return closure_of(traced, jax.tree.structure(shape))
    constants: list[list[Array] | None] = []  # for each step, in order

    def ahead(step: Any, operands: list[Any]) -> list[Any]:
        if step.effects or any(x is _VARIES for x in operands):
            constants.append(None)
            return [_VARIES] * len(step.outvars)
        results = rebind(step, *operands)
        constants.append(list(map(_kept, results)) if _is_costly(step) else None)
        return results

    def rest(*arguments: Array) -> Array:
        known = iter(constants)
        return interpret(traced, arguments, lambda step, x: next(known) or rebind(step, *x))[0]

    with with_loops():
        interpret(traced, [_VARIES] * len(examples), ahead)
        return close_over(rest, *examples)[0]


def _is_costly(step: Any) -> bool:
    names = list(itertools.islice(primitives_in(step), _MANY_STEPS))
    return len(names) == _MANY_STEPS or not _LONG.isdisjoint(names)


def _kept(x: Array) -> Array:
    return stored(x) if jnp.issubdtype(x.dtype, jnp.floating) else x
