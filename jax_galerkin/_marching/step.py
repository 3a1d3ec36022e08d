"""The solve of one element, given its past."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import stored
from .._backend.linear import Factors, factor, solve_factored
from .._backend.loops import Count, read
from .._equation.status import Fault, Sighting, Status, fault, first_fault, gravest
from .._index.survey import broken, structure_changes
from .element import (
    Discretisation,
    Element,
    Pointwise,
    contract,
    diagonal_terms,
    local_matrix,
    pointwise,
    tested,
)
from .history import Past


class LocalSystem(NamedTuple):
    pointwise: Pointwise
    block: Array  # (r, r, tests, n): the element's own integrals, reduced
    original: Array  # the same, before the reduction
    matrix: Array


def local_system(system: Discretisation, element: Element, graded: Array | None) -> LocalSystem:
    """`graded` holds the terms of the element's own graded panels, as `history` gives them."""
    local = pointwise(system, element)
    integrals = contract(system.scheme, diagonal_terms(system, element, graded))
    block = local.reduced(integrals)
    if system.order:
        block = stored(block)
    return LocalSystem(local, block, integrals[0], local_matrix(system.scheme, local, block))


def factors_of(system: Discretisation, matrix: Array) -> Factors:
    return factor(matrix, system.scales.units, system.second_kind, system.scheme.wide)


def past_load(system: Discretisation, local: Pointwise, past: Past | None) -> Array | int:
    """(columns, r, n): what the past contributes to the element's equations."""
    if past is None:
        return 0
    return tested(system.scheme, jnp.swapaxes(local.reduced(past.values), 0, 1))


class Forcing(NamedTuple):
    original: Array  # (r, tests)
    reduced: Array
    size: Array  # of the terms that make up `reduced`


def forcing(system: Discretisation, element: Element, local: Pointwise) -> Forcing:
    samples = list(
        stored(jnp.stack(system.equation.sample_rhs(element.t, system.order)))[:, :, None]
    )
    size = local.reduced_size([jnp.abs(f) for f in samples])
    return Forcing(samples[0][:, 0], stored(local.reduced(samples)[:, 0]), size[:, 0])


class Step(NamedTuple):
    values: Array  # (r, n)
    forcing: Forcing
    fault: Fault


def step(
    system: Discretisation,
    element: Element,
    local: LocalSystem,
    factors: Factors,
    past: Past | None,
    ranks: Array | None,
) -> Step:
    """Solve for the values at the nodes, and name the first thing that went wrong.

    `ranks` are the generic ones, or None if an audit has already held the element to them.
    """
    f = forcing(system, element, local.pointwise)
    own_past = None if past is None else past._replace(values=past.values[:, :, :1])
    rhs = tested(system.scheme, f.reduced)[None] - past_load(system, local.pointwise, own_past)
    values = solve_factored(factors, rhs)[0]

    t, rounds = element.t, local.pointwise.rounds
    # Every term of the quadrature enters each integral, so one column shows them all.
    integrals = local.block[..., 0]
    if own_past is not None:
        integrals += local.pointwise.reduced(own_past.values)
    # Just below overflow, sums over the values are already infinite.
    ceiling = 1e-4 * float(jnp.finfo(values.dtype).max)
    sightings = [
        Sighting(Status.NONFINITE_A, broken(local.pointwise.A), t),
        Sighting(Status.NONFINITE_KERNEL, broken(integrals), t),
        Sighting(Status.NONFINITE_RHS, broken(f.original) | broken(f.reduced), t),
        Sighting(Status.SINGULAR_SYSTEM, factors.singular, t[0]),
        Sighting(Status.OVERFLOW, jnp.any(~(jnp.abs(values) < ceiling)), t[0]),
    ]
    if rounds is not None and ranks is not None:
        sightings.append(Sighting(Status.NONFINITE_KERNEL, broken(rounds[-1].rows.matrix), t))
        sightings += structure_changes(rounds, ranks, t)
    return Step(values, f, gravest(sightings, t[0], t[-1]))


def blame_overflow(found: Fault, coefficients: Array, index: Count) -> Fault:
    """An infinite integral over values that were already huge is no fault of the kernel."""
    earlier = read(coefficients, jnp.maximum(index - 1, 0))[0]
    huge = jnp.max(jnp.abs(earlier)) > float(jnp.finfo(earlier.dtype).max) ** 0.8
    overflow = huge & (index > 0) & (found.status == Status.NONFINITE_KERNEL.value)
    return first_fault(fault(Status.OVERFLOW, overflow, found.time), found)
