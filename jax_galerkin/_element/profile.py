"""What the highest terms of a polynomial on an element say of how well it is resolved."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import Largest, Total, reduced
from .._galerkin.scheme import Scheme

_FLAT = 10  # coefficients within this factor of the tail have stopped falling


class Profile(NamedTuple):
    """Nodes and degrees lie along the last axis."""

    values: Array
    coefficients: Array
    height: Array  # the largest size at a node
    tail: Array  # the size of the highest terms
    flat: Array  # whether those have stopped falling, as they do for noise and for a kink

    @staticmethod
    def of(scheme: Scheme, values: Array) -> "Profile":
        coefficients, degrees = values @ scheme.to_coefficients, np.arange(scheme.n)
        sizes = jnp.abs(coefficients) * scheme.peaks
        # Two terms, because one vanishes by symmetry. At low degree the second is far too large.
        count = 2 if scheme.n > 6 or scheme.family == "radau" else 1
        below = (degrees >= max(1, scheme.n - 6)) & (degrees < scheme.n - 2)
        height, tail, before = reduced(
            Largest(jnp.abs(values)),
            Total(sizes * (degrees >= scheme.n - count)),
            Largest(sizes * below),
        )
        return Profile(values, coefficients, height, tail, flat=before < _FLAT * tail)
