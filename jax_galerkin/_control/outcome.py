"""The two solves on one mesh, and what their comparison shows."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._equation.status import Fault, Status, fault, first_fault
from .._galerkin.scheme import Scheme
from .._index.survey import Survey
from .._marching.element import Discretisation
from .._marching.march import March, Reporter, march
from .._marching.mesh import Mesh
from .._marching.splitting import Splitting
from .._marching.tolerance import Tolerance, default_atol
from .estimate import Estimate, estimate, verdict


class Outcome(NamedTuple):
    mesh: Mesh
    solved: March
    error: Array
    coarse: Array  # whether some component has no correct digit
    fault: Fault
    reach: Array
    excess: Array
    splitting: Splitting | None = None


def integrated_rows(scheme: Scheme, seen: Survey) -> Array:
    return seen.used if scheme.indirect else jnp.ones_like(seen.used[:1])


def auditing(system: Discretisation) -> Discretisation:
    return dataclasses.replace(system, scheme=system.scheme.auditor)


def solve_on_mesh(
    system: Discretisation,
    seen: Survey,
    mesh: Mesh,
    equal: bool,
    tolerance: Tolerance | None,
    audited: bool,
    report: Reporter | None,
) -> Outcome:
    equation = system.equation
    if not audited:
        solved, found = march(system, mesh, seen.ranks, equal=equal, report=report)
        error = jnp.full(equation.size, jnp.nan, equation.real)
        return Outcome(mesh, solved, error, jnp.array(False), found, equation.t1, error[0])
    scan = tolerance is not None
    second, found = march(auditing(system), mesh, seen.ranks, equal=equal, scan=scan, report=report)
    none = fault(Status.SUCCESS, False, equation.t0)
    return checked(system, seen, mesh, equal, tolerance, second, found, none, report)


def checked(
    system: Discretisation,
    seen: Survey,
    mesh: Mesh,
    equal: bool,
    tolerance: Tolerance | None,
    second: March,
    found: Fault,
    shortfall: Fault,
    report: Reporter | None,
) -> Outcome:
    """Solve on a mesh that has been audited, and compare the two."""
    equation = system.equation
    first, own = march(system, mesh, None, equal=equal, report=report)
    found = first_fault(found, own)
    settled = jnp.where(shortfall.status == Status.MAX_ELEMENTS.value, shortfall.time, jnp.inf)
    settled -= 4 * equation.eps * (jnp.abs(equation.t0) + equation.length)
    result = estimate(system, mesh, first, second, seen.start, settled, tolerance)
    reach, excess, missed = equation.t1, jnp.zeros_like(equation.t1), shortfall
    if tolerance is not None:
        excess, missed, reach = verdict(system, result, tolerance, shortfall)
        # What overflows after rounding has taken over is the rounding.
        swamped = result.swamped & (found.status == Status.OVERFLOW.value)
        found = first_fault(fault(Status.ROUNDING, swamped, reach), found)
    found = first_fault(found, result.jump, missed)
    return Outcome(mesh, first, result.error, _coarse(result, equation.shown), found, reach, excess)


def _coarse(result: Estimate, shown: int) -> Array:
    allowed = result.scale / 2 + default_atol(1.0, result.scale, result.noise)
    # A component that is zero has no digits to get right.
    vanishes = result.scale < 2 * result.error
    sharp = jnp.any(result.error < 1e-3 * result.scale)
    return jnp.any((~(result.error <= allowed) & ~(vanishes & sharp))[:shown])
