"""Gives a kernel its lag t - s exactly.

At t = 1e6, the difference of two times has an error of 1e-10, which ruins a kernel that varies over
1e-3. The solver knows the lag to full relative precision. So where a traced kernel subtracts its
two arguments, the subtraction is replaced by that lag. A kernel that has no other use for them is
a convolution.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .jaxprs import interpret, rebind

Kernel = Callable[[Array, Array, Array], Array]


def with_exact_lag(kernel: Callable[[Array, Array], Array], time: jax.ShapeDtypeStruct) -> Kernel:
    """The kernel as a function of (t, s, lag)."""
    traced = jax.make_jaxpr(kernel)(time, time)

    def evaluate(t: Array, s: Array, lag: Array) -> Array:
        # Fresh arrays, so that `is` tells them apart even if the caller passes one time twice.
        t, s = lax.reshape(t[None], ()), lax.reshape(s[None], ())

        def apply(step: Any, operands: list[Any]) -> list[Any]:
            if step.primitive is lax.sub_p:
                if operands[0] is t and operands[1] is s:
                    return [lag]
                if operands[0] is s and operands[1] is t:
                    return [-lag]
            return rebind(step, *operands)

        return jnp.asarray(interpret(traced, [t, s], apply)[0])

    return evaluate


def arguments_used(function: Callable[..., Array], *examples: Any) -> list[bool]:
    """For each argument, whether the result depends on it."""

    def spread(step: Any, sources: list[frozenset[int]]) -> list[frozenset[int]]:
        return [frozenset().union(*sources)] * len(step.outvars)

    each = [frozenset([place]) for place in range(len(examples))]
    (used,) = interpret(jax.make_jaxpr(function)(*examples), each, spread, lambda _: frozenset())
    return [place in used for place in range(len(examples))]
