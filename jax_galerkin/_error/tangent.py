"""The error of a derivative, from the tangent: the change of the solution along the probe.

A mesh that resolves y need not resolve its derivative by a parameter. So while a solve is being
differentiated, the auditor also solves for the tangent, and each element must resolve that too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.reductions import most
from .._element.discretisation import Discretisation
from .._element.element import Element, follows_narrowest_start
from .._plan.tolerance import ratio
from .audit import Audit
from .auditor import effect_on_rows

TANGENT_ALLOWANCE = 3  # an element is kept if the tangent's error is within so many tolerances
# An element narrower than eps**this times |t| adds nothing to an integral, so its tangent is not
# judged.
_TOO_THIN = 0.75
# A tangent smaller than this share of the solution has its error measured against that share.
_SLIGHT_CHANGE = 1e-4
# Roughness in the data up to this many times the tangent's tail is already counted in that tail.
_SHOWN_BY_TANGENT = 10
# A tangent that is rough is wrong by this many times its tail before the first Radau node.
_TANGENT_AT_EDGE = 5
# A derivative by an exponent has a term like t log t, for which that factor is this many times n.
_LOGARITHM_AT_EDGE = 2
_TANGENT_NOISE = 300  # a tail below this many rounding errors of the solution is noise


class Tangent(NamedTuple):
    """How well the mesh resolves the change of the solution along the probe."""

    error: Array  # (r,)
    scale: Array
    jump_moves: Array  # ()
    from_slope: Array | None  # (r,): as in `Audit`


def tangent_error(system: Discretisation, audit: Audit, scale: Array) -> Array:
    """The error of the tangent on one element. `scale` is the size of the tangent."""
    assert audit.tangent is not None
    error, rows = audit.tangent.tail, audit.own_sensitivity
    hidden = audit.defect.along_probe - _SHOWN_BY_TANGENT * effect_on_rows(
        rows, error + audit.noise
    )
    error += most(ratio(jnp.maximum(hidden, 0), effect_on_rows(rows, scale))) * scale
    error = jnp.where(error > _TANGENT_NOISE * audit.noise, error, 0)
    if system.method.auditor.family != "radau":
        return error
    singular, n = system.equation.singular, system.method.auditor.n
    gain = _LOGARITHM_AT_EDGE * n if singular else _TANGENT_AT_EDGE
    return jnp.where(audit.tangent.flat, gain * error, error)


def tangent_scale(largest: Array, solution: Array) -> Array:
    return jnp.maximum(largest, _SLIGHT_CHANGE * solution)


def add_to_tangent(
    system: Discretisation, so_far: Tangent, element: Element, audit: Audit, solution: Array
) -> Tangent:
    assert audit.tangent is not None
    scale = tangent_scale(jnp.maximum(so_far.scale, audit.tangent.height), solution)
    # Where a parameter moves a kink, the tangent jumps. That happens inside an element too thin to
    # matter, so such elements are skipped.
    thin = element.width <= system.equation.eps**_TOO_THIN * jnp.abs(element.last)
    thin |= follows_narrowest_start(system, element)
    error = jnp.maximum(so_far.error, jnp.where(thin, 0, tangent_error(system, audit, scale)))
    from_slope = jax.tree.map(
        lambda old, new: jnp.maximum(old, jnp.where(thin, 0, new)),
        so_far.from_slope,
        audit.from_slope,
    )
    return Tangent(
        error=error,
        scale=scale,
        jump_moves=so_far.jump_moves | audit.defect.jump_moves,
        from_slope=from_slope,
    )
