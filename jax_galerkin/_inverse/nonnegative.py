"""The likeliest B-spline coefficients among those that are not negative.

If the coefficients are mean + root u, with independent standard Gaussians u, these come from the
shortest u that makes none negative. Mehrotra's interior-point method finds it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_MOST_STEPS = 100  # a search that needs more is reported as not converged
_TO_BOUNDARY = 0.99  # each step takes this share of the longest one that keeps everything positive
_GAP = 0.75  # the search stops at a gap of eps**this. Below that, rounding swamps the multipliers
# The stiffness is at most eps**-this, where its rounding harms a derivative as much as more
# softness would.
_STIFFEST = 0.5


class _Iterate(NamedTuple):
    heights: Array  # of the coefficients above zero
    forces: Array  # with which zero pushes them up: the Lagrange multipliers
    infeasible: Array  # the share of the first iterate's mismatch that is left
    steps: Array


def nearest_nonnegative(mean: Array, root: Array) -> tuple[Array, Array]:
    """The coefficients, and whether the search converged."""
    # In these units each row has length 1, and the worst coefficient is -1.
    spread = lax.stop_gradient(jnp.linalg.norm(root, axis=1))
    worst = lax.stop_gradient(jnp.max(-mean / spread))
    needed = worst > 0
    unit = spread * jnp.where(needed, worst, 1)
    start, rows = mean / unit, root / spread[:, None]
    last, converged = _search(*lax.stop_gradient((start, rows)), needed)
    # One more step, whose stiff springs hold the right coefficients at zero, gives the derivative.
    # Their stiffness is limited to keep that accurate, and their targets make up for the limit.
    stiffness = jnp.minimum(last.forces / last.heights, np.finfo(start.dtype).eps ** -_STIFFEST)
    heights = _springs(start, rows, stiffness)(last.forces / stiffness)
    return jnp.where(needed, unit * jnp.maximum(heights, 0), mean), converged


def _springs(start: Array, rows: Array, stiffness: Array) -> Callable[[Array], Array]:
    """From targets to the h = start + rows u that minimise |u|² + Σ stiffness (h - targets)²."""
    root, size = jnp.sqrt(stiffness), len(start)
    stacked = jnp.vstack([root[:, None] * rows, jnp.eye(size, dtype=rows.dtype)])
    orthonormal, triangle = jnp.linalg.qr(stacked)

    def heights(targets: Array) -> Array:
        return start + rows @ solve_triangular(
            triangle, (root * (targets - start)) @ orthonormal[:size]
        )

    return heights


def _search(start: Array, rows: Array, needed: Array) -> tuple[_Iterate, Array]:
    tolerance = float(np.finfo(start.dtype).eps) ** _GAP

    def unfinished(now: _Iterate) -> Array:
        cost = jnp.maximum(jnp.abs(now.forces @ start), 1)
        gap = jnp.mean(now.heights * now.forces) / cost
        return needed & ~(jnp.maximum(gap, now.infeasible) < tolerance)

    def step(now: _Iterate) -> _Iterate:
        heights, forces = now.heights, now.forces
        springs = _springs(start, rows, forces / heights)

        def toward(products: Array | float) -> tuple[Array, Array, Array]:
            """Newton's step to heights × forces = products, and how much of it may be taken."""
            rise = springs(heights + products / forces) - heights
            push = (products - forces * rise) / heights - forces
            fastest_fall = jnp.max(jnp.maximum(-rise / heights, -push / forces))
            return rise, push, _TO_BOUNDARY / jnp.maximum(fastest_fall, _TO_BOUNDARY)

        rise, push, share = toward(0.0)
        gap = jnp.mean(heights * forces)
        reached = jnp.mean((heights + share * rise) * (forces + share * push))
        rise, push, share = toward(gap * (reached / gap) ** 3 - share**2 * rise * push)
        return _Iterate(
            heights=heights + share * rise,
            forces=forces + share * push,
            infeasible=now.infeasible * (1 - share),
            steps=now.steps + 1,
        )

    heights = jnp.maximum(start, 1)
    first = _Iterate(
        heights=heights,
        forces=1 / heights,
        infeasible=jnp.ones((), start.dtype),
        steps=jnp.int32(0),
    )
    last = lax.while_loop(lambda now: unfinished(now) & (now.steps < _MOST_STEPS), step, first)
    return last, ~unfinished(last)
