"""How much a function rounds, from twins of it in which each step is rounded another way.

Samples cannot tell that: a formula that cancels may be noisy or flat, at any spacing.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.jaxprs import interpret, rebind
from .._backend.small_matrices import largest

_SUMS = frozenset({"add", "sub"})
_ROUNDED = _SUMS | frozenset(
    {"mul", "div", "dot_general", "integer_pow", "square", "pow", "sqrt", "rsqrt", "cbrt"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma"}
    | {"sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2"}
)
# Each twin errs in step k by the sine of k times its phase. The first is the function itself. There
# are two more, because the errors of one may cancel.
PHASES = np.array([0, 2.4, 1.1])
_MOST_ROUNDINGS = 4  # in one step


def jittered(function: Callable[..., Any], phase: Array, *arguments: Array) -> Any:
    """`function(*arguments)`, with a few roundings of error in each step that rounds."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    count = itertools.count(1)

    def apply(step: Any, operands: list[Any]) -> list[Any]:
        name, arrays = step.primitive.name, [x for x, _ in operands]
        results, varies = rebind(step, *arrays), any(varies for _, varies in operands)
        if varies and name in _ROUNDED and jnp.issubdtype(results[0].dtype, jnp.inexact):
            real = np.finfo(results[0].dtype)
            error = _MOST_ROUNDINGS * real.eps * jnp.sin(next(count) * phase).astype(real.dtype)
            if name in _SUMS:  # a time is often shifted by zero, which leaves it exact
                error = jnp.where((arrays[0] == 0) | (arrays[1] == 0), 0, error)
            results = [results[0] * (1 + error)]
        return [(x, varies) for x in results]

    results = interpret(traced, [(x, True) for x in arguments], apply, lambda x: (x, False))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(x) for x, _ in results])


def noise_of(twins: Array) -> Array:
    """The noise in samples along the last axis, from those of all `PHASES` along the first.

    A twin may lie across a jump, which is no noise. So a distance counts if a neighbour shares it.
    """
    distance = largest(jnp.abs(twins[1:] - twins[:1]), 0)
    padded = jnp.pad(distance, [(0, 0)] * (distance.ndim - 1) + [(1, 1)])
    return jnp.minimum(distance, jnp.maximum(padded[..., :-2], padded[..., 2:]))
