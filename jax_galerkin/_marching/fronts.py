"""The size that a component counts as having, if it lies far ahead of a front.

On a grid, a front or a pulse falls off through hundreds of powers of ten. Those values have no use
for digits of their own, and would need tiny elements to get them. A component that is small because
of its units does need its digits. It is told apart by the gap between it and the larger ones.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.banded import Band

# The sizes from the largest down to its rounding are divided into this many ranges. A front has a
# component in each.
_RANGES = 4


def floored_sizes(band: Band | None, size: Array) -> Array:
    """The sizes, (r, ...), raised to the rounding of the largest if they fall to it with no gap."""
    if band is None or band.width == 0:
        return size
    real, top = np.finfo(size.dtype), size.max(axis=0)
    bounds = top[..., None] * (real.eps ** np.linspace(0, 1, _RANGES + 1)).astype(real.dtype)
    within = (size[..., None] <= bounds[..., :-1]) & (size[..., None] > bounds[..., 1:])
    return jnp.maximum(size, jnp.where(within.any(axis=0).all(axis=-1), bounds[..., -1], 0))
