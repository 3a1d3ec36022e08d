"""How much a function rounds, from a second value in which each sum is rounded another way.

Samples cannot tell that: a formula that cancels may be noisy or flat, at any spacing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.jaxprs import interpret, rebind

_GOLDEN_SECTION = 0.618  # its multiples differ from step to step, so that errors seldom cancel


def jittered(function: Callable[..., Any], amount: Array, *arguments: Array) -> Any:
    """`function(*arguments)`, with a relative error of about `amount` in them and in each sum."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    sums = 0

    def apply(step: Any, operands: list[Any]) -> list[Any]:
        nonlocal sums
        values, varies = [x for x, _ in operands], any(varies for _, varies in operands)
        result = step.outvars[0].aval if step.primitive.name in ("add", "sub") else None
        if varies and result is not None and jnp.issubdtype(result.dtype, jnp.inexact):
            sums += 1
            error = amount.astype(np.finfo(result.dtype).dtype) * (1 + sums * _GOLDEN_SECTION % 1)
            left, right = (jnp.asarray(x, result.dtype) for x in values)
            values = [left * (1 + error), right * (1 - error)]
        return [(x, varies) for x in rebind(step, *values)]

    results = interpret(
        traced, [(x * (1 - amount), True) for x in arguments], apply, lambda x: (x, False)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(x) for x, _ in results])


def noise_from_twin(samples: Array, twin: Array) -> Array:
    """The distance of samples from their jittered twins, along the last axis.

    A twin may lie across a jump, which is no noise. So a distance counts if a neighbour shares it.
    """
    distance = jnp.abs(twin - samples)
    padded = jnp.pad(distance, [(0, 0)] * (distance.ndim - 1) + [(1, 1)])
    return jnp.minimum(distance, jnp.maximum(padded[..., :-2], padded[..., 2:]))
