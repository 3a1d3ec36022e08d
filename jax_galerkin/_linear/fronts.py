"""The size that a component counts as having, if it lies far ahead of a front.

On a grid, a front falls off through hundreds of powers of ten, and those values would need tiny
elements to get digits of their own. A component that is small because of its units, or because it
is fed slowly, does need its digits. So each is compared with what the others would feed into it,
given the whole interval. Only below the rounding of that does it lie ahead of a front.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.loops import batch_any
from .._backend.reductions import Largest, any_of, most, reduced
from .._backend.tracing import with_loops
from .._equation.band import Band
from .._equation.equation import finite
from .banded import Banded

_LEAK = 16  # in roundings. Without it, a system that conserves its total would be singular.


def fed_sizes(band: Band, slope_sizes: Banded, weights: Array, size: Array) -> Array:
    """(r,): how large each component would get from the others, if no terms cancelled.

    `weights` are the integrals of each row's kernel over the interval, and `size` is that of y.
    """
    real = np.finfo(size.dtype)
    if band.width == 0:
        return jnp.zeros_like(size)
    wide_range = any_of(size < real.eps * most(size))

    def fed() -> Array:
        own = slope_sizes.diagonal_mask
        others = jnp.where(own, 0, slope_sizes.rows)
        # Each relaxes at least as fast as it is fed, so none outgrows those that feed it.
        rates = jnp.maximum(slope_sizes.rows, others.sum(axis=-1, keepdims=True))
        matrix = Banded(jnp.where(own, (1 + _LEAK * real.eps) * rates, -others))
        factors = matrix.factor_shifted(band.in_blocks(weights[:, None]))[0]
        reached = band.from_blocks(factors.solve(band.in_blocks(size[:, None])), len(size))[:, 0]
        return jnp.maximum(jnp.maximum(finite(reached), size), real.tiny / real.eps**2)

    with with_loops():
        sizes = lax.cond(batch_any(wide_range), fed, lambda: size)
    return jnp.where(wide_range, sizes, most(size))


def floored_sizes(fed: Array, size: Array) -> Array:
    """Sizes, (r, ...), of y or of what is in proportion to it, raised to the rounding of `fed`."""
    columns = size.reshape(len(fed), -1).T
    share, highest = reduced(Largest(jnp.where(fed > 0, columns / fed, 0)), Largest(columns))
    floor = float(np.finfo(size.dtype).eps) * jnp.minimum(fed[:, None] * share, highest)
    return jnp.maximum(size, floor.reshape(size.shape))
