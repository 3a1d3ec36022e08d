"""Evaluation of a piecewise Legendre series."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.tracing import standard_arithmetic
from .basis import legendre_series

# The rounded t1 may fall short of the true one, so the last element goes on for this share of it.
_OVERHANG = 0.01


def is_inside(t: Array, t0: Array, t1: Array) -> Array:
    """Times that were computed, as by linspace, may pass an end by a rounding error."""
    slack = 4 * float(jnp.finfo(t.dtype).eps) * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    return (t >= t0 - slack) & (t <= t1 + slack)


@standard_arithmetic()
def evaluate(
    coefficients: Array,
    offsets: Array,
    count: Array,
    t0: Array,
    t1: Array,
    t: Array,
    remainder: Array | None,
    slope: bool,
) -> Array:
    """Values or slopes at t, shape `t.shape + (r,)`. An edge belongs to the later element.

    `remainder` is what t - t0 has lost because the two were rounded.
    """
    t = jnp.asarray(t, offsets.dtype)
    inside, offset, overhang = is_inside(t, t0, t1), t - t0, 0.0

    def element_at(offset: Array) -> Array:
        if len(coefficients) == 1:
            return jnp.zeros(t.shape, jnp.int32)
        return jnp.clip(jnp.searchsorted(offsets, offset, side="right") - 1, 0, count - 1)

    if remainder is not None:
        # A breakpoint was rounded like t, so a time that meets it stays on it.
        on_edge = (offset > 0) & (offsets[element_at(offset)] == offset)
        offset += lax.stop_gradient(jnp.where(on_edge, 0, remainder))
        overhang = _OVERHANG
    element = element_at(offset)
    usable = inside & jnp.isfinite(coefficients[element, 0, 0])

    def guarded(x: Array) -> Array:
        """Keeps the NaN of a failed member out of the derivative of a time that it shares."""
        return jnp.where(usable, x, lax.stop_gradient(x))

    start = offsets[element]
    width = guarded(offsets[element + 1] - start)
    x = guarded(offset - start) / width
    fixed = lax.stop_gradient(x)
    x = jnp.where(usable, jnp.clip(fixed, 0, 1 + overhang) + (x - fixed), 0)

    def series(x: Array) -> Array:
        return legendre_series(coefficients, element, x)

    values = jax.jvp(series, (x,), (jnp.where(usable, 1 / width, 1),))[1] if slope else series(x)
    return jnp.where(inside[..., None], values, jnp.nan)
