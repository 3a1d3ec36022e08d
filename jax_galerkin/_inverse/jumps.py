"""A guard for derivatives by the kernel's parameters.

Autodiff cannot see a jump that moves, as in jnp.where(t - s < width, 1, 0), and would give a wrong
derivative in silence. So the kernel is watched at many points while its parameters move a little.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._backend.tracing import standard_arithmetic
from .._element.scanning import jumps_along
from .._equation.equation import Equation

_STEP = 2e-4  # relative, in each parameter that is differentiated
_TIMES, _LAGS, _DECADES = 64, 4096, 6  # so about seven points lie where a jump moves by that step


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def unless_a_jump_moves(bind: Callable[[Any], Equation], inputs: Any, matrix: Array) -> Array:
    """`matrix`, with NaN for its derivative if the kernel of `bind(inputs)` has such a jump."""
    return matrix


@standard_arithmetic()
def _derivative(bind: Callable[[Any], Equation], primals: Any, tangents: Any) -> tuple[Array, Any]:
    (inputs, matrix), (changes, change) = primals, tangents
    if isinstance(change, SymbolicZero):
        change = jnp.zeros_like(matrix)
    is_differentiated = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), changes)
    poison = jnp.where(_jumps(bind, lax.stop_gradient(inputs), is_differentiated), np.nan, 0)
    # It multiplies the parameters' own changes, since that of the matrix may be a constant zero.
    for x in jax.tree.leaves(changes):
        if not isinstance(x, SymbolicZero):
            change += (poison * x).sum().real.astype(matrix.dtype)
    return matrix, change


unless_a_jump_moves.defjvp(_derivative, symbolic_zeros=True)


def _jumps(bind: Callable[[Any], Equation], inputs: Any, is_differentiated: Any) -> Array:
    still = bind(inputs)
    row = jnp.linspace(1, 0, _TIMES, endpoint=False, dtype=still.real)[:, None]
    t = still.t0 + still.length * row
    # Each time has its own lags, which fill the gaps between those of the others.
    lag = still.length * row * 0.1 ** (_DECADES * (jnp.arange(_LAGS) + row) / _LAGS)

    def size(x: Array) -> Array:
        """A parameter that may be a time far from zero moves by a share of the record alone."""
        is_time = (jnp.abs(x - still.t0) < 2 * still.length) & (jnp.abs(x) > 2 * still.length)
        return jnp.where(is_time, still.length, x)

    def kernel(step: Array) -> Array:
        # Each has its own pace, so that the effects of two do not cancel.
        pace = iter(np.linspace(1, 0.5, len(jax.tree.leaves(inputs))).tolist())
        moved = jax.tree.map(
            lambda x, moves: x + (next(pace) * step * size(x)).astype(x.dtype) if moves else x,
            inputs,
            is_differentiated,
        )
        samples = []
        for term, window in zip(bind(moved).terms, still.terms, strict=True):
            k = term.sample(t, still.clamp_s(t, t - lag), lag)[0][0, 0]
            samples.append(jnp.where(window.within_window(lag) == lag, k, 0))
        return jnp.stack(samples)

    return jumps_along(lambda x: kernel(_STEP * x), still.real, watched=True)
