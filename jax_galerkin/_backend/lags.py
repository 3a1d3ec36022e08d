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

from .tracing import closure_of


def with_exact_lag(
    kernel: Callable[[Array, Array], Array], time: jax.ShapeDtypeStruct
) -> tuple[Callable[[Array, Array, Array], Array], bool, bool]:
    """The kernel as a function of (t, s, lag), whether it uses the lag, and whether that alone."""
    traced = jax.make_jaxpr(lambda t, s, lag, zero: kernel(t, s))(*[time] * 4)
    jaxpr = traced.jaxpr
    t, s, lag, zero = jaxpr.invars[-4:]

    def rewritten(step: Any) -> Any:
        if step.primitive is lax.sub_p:
            left, right = step.invars
            if left is t and right is s:
                return step.replace(invars=[lag, zero])
            if left is s and right is t:
                return step.replace(invars=[zero, lag])
        return step

    steps = [rewritten(step) for step in jaxpr.eqns]
    operands = [*jaxpr.outvars, *(operand for step in steps for operand in step.invars)]
    closure = closure_of(jaxpr.replace(eqns=steps), traced.consts, jax.tree.structure(0))
    return (
        lambda t, s, lag: closure(t, s, lag, jnp.zeros_like(lag)),
        any(operand is lag for operand in operands),
        not any(operand is t or operand is s for operand in operands),
    )
