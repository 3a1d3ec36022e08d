"""The error estimate, from a solve and its audit, and the verdict against a tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import pack, stored, stored_together
from .._backend.loops import Count, read, repeat, select
from .._backend.small_matrices import total
from .._equation.status import Fault, Status, fault, first_fault
from .._marching.element import Discretisation
from .._marching.march import March
from .._marching.mesh import Mesh
from .._marching.tolerance import Tolerance, default_atol, ratio

_SAFETY = 1.5


class Estimate(NamedTuple):
    """Each (r,), over the elements so far."""

    error: Array
    rounding: Array  # the part of it that is amplified rounding
    scale: Array  # max |y|
    noise: Array
    roughness: Array
    terms: Array  # (r, r)
    swamped: Array  # (): whether rounding has, at some time, taken every digit
    reach: Array  # (): the latest offset up to which the tolerance is met
    jump: Fault


def estimate(
    system: Discretisation,
    mesh: Mesh,
    first: March,
    second: March,
    start: Array,
    settled: Array,
    tolerance: Tolerance | None,
) -> Estimate:
    """Compare the two solves, element by element.

    `start` is y(t0), where it is known. Elements from the time `settled` on are known to be poor,
    so the size of their rounding means nothing.
    """
    scheme, equation = system.scheme, system.equation
    auditor = scheme.auditor
    assert second.audit is not None
    rows = jnp.where(jnp.isfinite(second.audit.row_size), second.audit.row_size, 0).max(axis=0)

    def add(index: Count, active: Array | bool, state: list[Array]) -> list[Array]:
        so_far = unpack(state)
        coarse, (fine, audit, _) = read(first.coefficients, index)[0], read(second, index)
        assert audit is not None
        gap = fine[0] - jnp.pad(coarse, [(0, 0), (0, auditor.n - scheme.n)])
        difference = jnp.abs(gap) @ auditor.peaks
        if auditor.family == "radau":
            at_start = _start_error(system, coarse, fine[0], difference, audit.noise, start)
            difference = jnp.where(index == 0, jnp.maximum(difference, at_start), difference)
        height = jnp.abs(coarse @ scheme.to_outline).max(axis=-1)
        scale = jnp.maximum(so_far.scale, height)
        error = _SAFETY * difference + audit.rounding
        known = jnp.maximum(so_far.error, error)

        # A residual of the original equation that the error cannot explain is an error itself.
        terms = jnp.maximum(so_far.terms, audit.terms)
        explained = total(terms * jnp.minimum(ratio(known, scale), 1), 1)
        unexplained = jnp.maximum(audit.residual - 2 * explained, 0)
        roughness = jnp.maximum(so_far.roughness, audit.roughness)
        jumped = jnp.any(audit.residual > 10 * (explained + audit.unseen) + 4 * roughness)
        error = stored(error + 2 * ratio(unexplained + audit.unseen, rows).max() * scale)

        time = equation.t0 + read(mesh.edges, index)
        sound = time < settled
        noise = jnp.maximum(so_far.noise, audit.noise * sound)
        lost = audit.rounding > 0.01 * scale + default_atol(1.0, scale, noise)
        error, reach = jnp.maximum(so_far.error, error), so_far.reach
        if tolerance is not None:
            met = jnp.all((error <= tolerance.allowed(scale, noise))[: equation.shown])
            reach = jnp.where(met, read(mesh.edges, index + 1), reach)
        new = Estimate(
            error=error,
            rounding=jnp.where(
                sound, jnp.maximum(so_far.rounding, audit.rounding), so_far.rounding
            ),
            scale=scale,
            noise=noise,
            reach=reach,
            roughness=roughness,
            terms=terms,
            swamped=so_far.swamped | (sound & jnp.all(lost)),
            jump=first_fault(so_far.jump, fault(Status.HIDDEN_JUMP, jumped, time)),
        )
        return pack(select(active, new, so_far), scheme.dtype)[0]

    zero = jnp.zeros(equation.size, scheme.dtype)
    none = fault(Status.SUCCESS, False, equation.t0)
    nothing = Estimate(
        zero, zero, zero, zero, zero, zero[:, None] + zero, jnp.array(False), zero[0], none
    )
    packed, unpack = pack(nothing, scheme.dtype)
    return unpack(repeat(mesh.elements, add, packed))


def _start_error(
    system: Discretisation,
    coarse: Array,
    fine: Array,
    difference: Array,
    noise: Array,
    start: Array,
) -> Array:
    """The error at t0, where Radau nodes are blind.

    For a solution like (t - t0)^β it falls only as n^(-2β), so the two solves differ by a small
    part of it. If y(t0) is unknown, β comes from the decay of the coefficients, k^(-1-2β).
    """
    scheme = system.scheme
    exact = jnp.abs(coarse @ scheme.left_edge - start)
    if not scheme.singular:
        return jnp.where(jnp.isfinite(exact), exact, 0)
    m = fine.shape[-1]
    low, high = max(1, m // 3), max(2, 2 * m // 3)
    sizes = jnp.abs(fine) * scheme.auditor.peaks
    decay = jnp.log(sizes[:, low] / sizes[:, high]) / float(np.log((high + 0.5) / (low + 0.5)))
    power = jnp.clip(jnp.nan_to_num(decay - 1.5), 0.2, 4)
    gain = 1 / (1 - (scheme.n / m) ** power)
    return jnp.where(jnp.isfinite(exact), exact, jnp.maximum(difference - 8 * noise, 0) * gain)


class Verdict(NamedTuple):
    excess: Array  # the largest error over what is allowed
    fault: Fault
    reach: Array  # the solution meets the tolerance up to this time


def verdict(
    system: Discretisation,
    result: Estimate,
    tolerance: Tolerance,
    shortfall: Fault,
) -> Verdict:
    """Whether the tolerance is met, and if not, which cause a user would have to remove first."""
    shown = system.equation.shown
    allowed = tolerance.allowed(result.scale, result.noise)
    excess = ratio(result.error, allowed)[:shown].max()
    reach = jnp.where(excess <= 1, system.equation.t1, system.equation.t0 + result.reach)

    # The difference of two solves holds several times the rounding of one.
    to_blame = (2 * result.rounding > allowed) | (30 * result.rounding > result.error)
    rounding = jnp.any((to_blame & (result.error > allowed) & (result.rounding > 0))[:shown])
    found = first_fault(
        fault(Status.ROUNDING, rounding, reach),
        shortfall,
        fault(Status.TOLERANCE_NOT_MET, excess > 1, reach),
    )
    return stored_together(Verdict(excess, found, reach), system.scheme.dtype)
