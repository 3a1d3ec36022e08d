"""Recurrences along a chain of blocks, in a number of steps that is the logarithm of its length.

Each link is a map, and two maps in a row make another of the same form. At every step each link is
joined to a run of earlier ones, which doubles its reach. That is more arithmetic than taking the
links in turn, but it suits a device on which a step costs far more than its arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.small_matrices import stacked_product

Maps = TypeVar("Maps")


def recurrence(offsets: Array, factors: Array) -> Array:
    """All x[k] = offsets[k] + factors[k] @ x[k - 1], where x[-1] is zero."""

    def joined(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] + stacked_product(then[1], first[0]), stacked_product(then[1], first[1])

    return _from_the_start(joined, (offsets, factors), unroll=True)[0]


class _Run(NamedTuple):
    """What some blocks make of the corner c before them: own + forward c (I - echo c)⁻¹ back."""

    own: Array
    forward: Array
    echo: Array
    back: Array


def corners(lower: Array, diagonal: Array, upper: Array) -> Array:
    """The corner that each block of a band hands to the next in an elimination.

    It is the last corner of the inverse of `diagonal` less `lower` times the corner before, times
    `upper`. Woodbury's identity gives that the form of a `_Run`.
    """
    inverse, width = jnp.linalg.inv(diagonal), lower.shape[-1]
    first, last = inverse[:, :width], inverse[:, -width:]
    blocks = _Run(
        own=last[..., -width:] @ upper,
        forward=last[..., :width] @ lower,
        echo=first[..., :width] @ lower,
        back=first[..., -width:] @ upper,
    )

    def joined(first: _Run, then: _Run) -> _Run:
        between = _inverse(np.eye(width, dtype=np.int8) - then.echo @ first.own)
        back, echo = between @ then.back, between @ then.echo @ first.forward
        return _Run(
            own=then.own + then.forward @ first.own @ back,
            forward=then.forward @ (first.forward + first.own @ echo),
            echo=first.echo + first.back @ echo,
            back=first.back @ back,
        )

    return _from_the_start(joined, blocks, unroll=False).own


def _inverse(matrices: Any) -> Array:
    """A tridiagonal band needs no call to a library, which takes five launches."""
    return 1 / matrices if matrices.shape[-1] == 1 else jnp.linalg.inv(matrices)


def _from_the_start(joined: Callable[[Maps, Maps], Maps], links: Maps, unroll: bool) -> Maps:
    """Each link joined to all that come before it. Before the first, the maps are zero."""
    length = len(jax.tree.leaves(links)[0])

    def double(runs: Maps, reach: Any) -> tuple[Maps, None]:
        def earlier(x: Array) -> Array:
            padded = jnp.concatenate([jnp.zeros_like(x), x])
            return lax.dynamic_slice_in_dim(padded, length - reach, length)

        return joined(jax.tree.map(earlier, runs), runs), None

    reaches = 2 ** np.arange((length - 1).bit_length(), dtype=np.int32)
    return lax.scan(double, links, reaches, unroll=unroll)[0]
