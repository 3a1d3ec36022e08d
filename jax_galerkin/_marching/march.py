"""Marching over a given mesh, one element after another. One element is the shortest march."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.linear import Factors
from .._backend.loops import Count, read, repeat, select, write, zeros
from .._equation.status import Fault, Status, fault, first_fault
from . import toeplitz
from .audit import MEASURES, PROBES, Audit, audit
from .element import Discretisation, Element, element_at
from .history import Past, history
from .mesh import Mesh
from .step import LocalSystem, blame_overflow, factors_of, local_system, step

Reporter = Callable[[Count, Array], None]


class March(NamedTuple):
    """The result on one element, or with a leading axis on all of them."""

    coefficients: Array  # (columns, r, n), for the unit interval: the solution, then any probes
    audit: Audit | None
    factors: Factors | None


def solve_element(
    system: Discretisation,
    element: Element,
    index: Count,
    local: LocalSystem,
    factors: Factors,
    past: Past | None,
    ranks: Array | None,
    scan: bool,
) -> tuple[March, Fault]:
    solved = step(system, element, local, factors, past, ranks)
    values, report = solved.values[None], None
    if system.scheme.audits:
        probes, report = audit(system, element, index, local, factors, past, solved, scan)
        values = jnp.concatenate([values, probes])
    return March(values @ system.scheme.to_coefficients, report, None), solved.fault


def empty_march(system: Discretisation, capacity: int, keep_factors: bool = False) -> March:
    scheme, equation = system.scheme, system.equation
    r, size = equation.size, equation.size * scheme.n

    columns = 1 + PROBES * scheme.audits
    report = Audit(jnp.zeros((capacity, r, MEASURES + r), scheme.dtype))
    factors = None
    if keep_factors:
        matrix = jax.ShapeDtypeStruct((size, size), equation.dtype)
        factors = zeros(jax.eval_shape(factors_of, system, matrix), capacity)
    coefficients = jnp.zeros((capacity, columns, r, scheme.n), equation.dtype)
    return March(coefficients, report if scheme.audits else None, factors)


def march(
    system: Discretisation,
    mesh: Mesh,
    ranks: Array | None,
    *,
    equal: bool,
    scan: bool = False,
    report: Reporter | None = None,
) -> tuple[March, Fault]:
    """Solve on every element, and return the first fault. `equal` promises equal elements."""
    edges, capacity = mesh.edges, len(mesh.edges) - 1
    by_fft = equal and toeplitz.applies(system, capacity)
    # Derivatives reuse the factors. Room for those of an unknown number of elements costs more
    # than factoring again.
    keep = isinstance(mesh.elements, int) and not (system.scheme.audits or by_fft)

    def record(
        index: Count,
        active: Array | bool,
        parts: tuple[Element, LocalSystem, Factors, Past | None],
        state: tuple[March, Fault],
    ) -> tuple[March, Fault]:
        (element, local, factors, past), (done, earlier) = parts, state
        result, found = solve_element(system, element, index, local, factors, past, ranks, scan)
        done = write(done, index, result._replace(factors=factors if keep else None))
        if past is not None:
            # Reading before the write would make XLA copy the whole buffer on every turn.
            found = blame_overflow(found, done.coefficients, index)
        if report is not None:
            report(index, edges[index + 1] / edges[-1])
        return done, select(active, first_fault(earlier, found), earlier)

    def element_of(index: Count) -> Element:
        return element_at(system, read(edges, index), read(edges, index + 1))

    def advance(index: Count, active: Array | bool, state: tuple) -> tuple[March, Fault]:
        element = element_of(index)
        past, graded = history(system, element, index, edges, state[0].coefficients)
        local = local_system(system, element, graded)
        return record(
            index, active, (element, local, factors_of(system, local.matrix), past), state
        )

    start = empty_march(system, capacity, keep), fault(Status.SUCCESS, False, system.equation.t0)
    if not by_fft:
        return repeat(mesh.elements, advance, start)

    first = element_of(0)
    local = local_system(
        system, first, history(system, first, 0, edges[:2], start[0].coefficients[:1])[1]
    )
    factors = factors_of(system, local.matrix)
    return toeplitz.sweep(
        system,
        first,
        capacity,
        lambda index, past, state: record(
            index, True, (element_of(index), local, factors, past), state
        ),
        lambda state: state[0].coefficients,
        start,
    )
