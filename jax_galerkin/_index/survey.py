"""A look at the equation before it is solved: its scales, ranks, index and consistency."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored, stored_together
from .._backend.loops import repeat
from .._backend.small_matrices import largest, product, some, total
from .._equation.equation import Equation, confine
from .._equation.status import Fault, Status, fault, first_failed, first_fault, no_fault
from .elimination import noise_level
from .nonlinear import integrand_and_jacobian, linearise
from .reduction import Round, Scales, combine, finite_size, reduce, second_kind_weights
from .start import CONSISTENCY_MARGIN, find_start, generic_point_near, meets_hidden_conditions
from .structure import finite_points, generic_ranks, nonfinite, structure_changes

# Both ends, and places between them that are no simple fractions, where data are often special.
_PLACES = np.array([0.0, 0.0637, 0.1913, 0.3571, 0.5279, 0.6949, 0.8563, 1.0])
# Later places count for less in the size of f near t0, so that a growing f cannot hide a mismatch.
_DISCOUNT = np.where(_PLACES < 0.2, 1, 1e-3)
# Over equal steps of log(t - s), a logarithm rises by equal amounts and its square by at most three
# times as much. A kernel that rises faster is a power, which must be declared.
_POWER_LIKE = 4
_STEP_LIKE = 1000  # f jumps at t0 if its first change is this many times its next. t^0.01 gives 144
# The phase step of a wave across the components that no difference on a grid cancels.
_ROUGH_ANGLE = 2.4
# The kernel is also sampled at this share of the interval, in case it vanishes at s = t.
_MODERATE_LAG = 1 / 16


class Survey(NamedTuple):
    scales: Scales
    ranks: Array  # (rounds + 1,): the rank of ∂F/∂y, and the rank after each round
    used_rows: Array  # (rounds + 1, r): the rows of each derivative that the reduced equation uses
    forcing: Array  # (r,): the size of F near t0
    start: Array  # (r,): y(t0), or NaN where the equation does not give it
    guess: Array  # (r,): where Newton's method sets out from
    consistent: Array
    fault: Fault  # one that rules out a solve
    crossing: Fault  # a change of structure, which the nodes of a solve locate better


def survey_equation(equation: Equation) -> Survey:
    t0, length = equation.t0, equation.length
    t = confine(t0 + length * _PLACES.astype(equation.real), t0, equation.t1)
    kernel, infinite, power_like, onset = _sample_kernel(equation, t)
    if equation.singular and equation.rhs is not None:
        t = jnp.append(_after_any_step(equation), t[1:])
    if equation.explicit:
        survey = _explicit(equation, t, kernel)
    else:
        survey = (_linear if equation.linear else _nonlinear)(equation, t, kernel)
    # A logarithmic kernel can be integrated. It is a fault only in a constraint, which needs k(t,
    # t).
    needed = survey.fault.among({Status.NONFINITE_KERNEL, Status.INDEX_TOO_LOW})
    failure = first_fault(
        fault(Status.BAD_INTERVAL, ~(jnp.isfinite(length) & (length > 0)), t0),
        Fault(equation.invalid, t0),
        fault(Status.SINGULAR_KERNEL, power_like | (infinite & needed), t0 + onset),
        survey.fault,
    )
    failure, crossing = stored_together((failure, survey.crossing), equation.real)
    return survey._replace(fault=failure, crossing=crossing)


def _after_any_step(equation: Equation) -> Array:
    """t0, or the time just after it if f jumps there, as (t > 0) and sign(t) do."""
    hair = 2 * jnp.maximum(equation.eps * jnp.abs(equation.t0), float(np.finfo(equation.real).tiny))
    t = equation.t0 + hair * np.arange(3, dtype=equation.real)
    (f,) = equation.sample_rhs(t)
    first, second = jnp.abs(jnp.diff(f)).T
    rounding = noise_level(equation.dtype) * jnp.abs(f[:, 1])
    return jnp.where(jnp.any(first > _STEP_LIKE * second + rounding), t[1], t[0])


def _sample_kernel(equation: Equation, t: Array) -> tuple[Array, Array, Array, Array]:
    """Four facts about the kernel, from a few samples.

    They are its typical size, whether it is infinite at its shortest lag, whether it is infinite
    there like a power, and that lag.
    """
    # At each time, lag zero and a moderate one. At the last, two more that lead toward zero.
    count, toward_zero = len(t), [equation.eps**0.4, equation.eps**0.8]
    steps = np.array([0] * count + [1] * count + toward_zero, equation.real)
    times = jnp.concatenate([t, t, t[-1:], t[-1:]])[None]
    lag = jnp.minimum(times - equation.t0, equation.length * _MODERATE_LAG) * steps
    sizes, infinite, power_like, onset = [], [], [], jnp.zeros((), equation.real)
    for term in equation.terms:
        inside = term.within_window(lag if term.start is None else term.start + lag)
        k = stored(
            term.sample(times, confine(times - inside, equation.t0, times), inside)[0][:, :, 0]
        )
        diagonal, moderate, near, nearest = jnp.split(k, [count, 2 * count, 2 * count + 1], axis=-1)
        sizes.append(jnp.maximum(finite_size(diagonal), finite_size(moderate)))
        # The kernel must be infinite at two different times. Otherwise the cause is one bad t or s,
        # and not the lag.
        unbounded = jnp.isinf(diagonal[..., -1:]) & jnp.isinf(diagonal[..., -2:-1])
        unbounded &= jnp.isfinite(moderate[..., -1:])
        steep = ~(jnp.abs(nearest - near) <= _POWER_LIKE * jnp.abs(near - moderate[..., -1:]))
        infinite.append(jnp.any(unbounded))
        power_like.append(jnp.any(unbounded & steep))
        if term.start is not None:
            onset = jnp.where(infinite[-1], term.start, onset)
    either = functools.partial(functools.reduce, jnp.logical_or)
    return _typical(functools.reduce(jnp.add, sizes)), either(infinite), either(power_like), onset


def _explicit(equation: Equation, t: Array, kernel: Array) -> Survey:
    r, none = equation.size, no_fault(equation.t0)
    f = equation.copy_to_delayed(equation.sample_rhs(t)[0])
    if equation.large:
        scales = _large_scales(equation, kernel, f[:, 0])
    else:
        scales = _scales(equation, jnp.eye(r, dtype=equation.real), kernel, f[:, 0])
    return Survey(
        scales=scales,
        ranks=jnp.full(1, r, jnp.int32),
        used_rows=jnp.ones((1, len(kernel)), bool),
        forcing=_size_near_start(f),
        start=f[:, 0],
        guess=jnp.where(jnp.isfinite(f[:, 0]), f[:, 0], f[:, 1]),
        consistent=jnp.array(True),
        fault=none,
        crossing=none,
    )


def _linear(equation: Equation, t: Array, kernel: Array) -> Survey:
    r, t0 = equation.size, equation.t0
    scales = _scales(equation, _typical(finite_size(equation.sample_A(t))), kernel, None)
    rhs = [f[:, None] for f in equation.sample_rhs(t, equation.rounds)]
    rounds = reduce(equation, scales, t)
    finite = finite_points(rounds, t)
    ranks, weights = generic_ranks(rounds, finite), second_kind_weights(rounds)
    consistent = _consistent(rounds, rhs)
    crossing = first_failed(structure_changes(rounds, ranks, t))
    known = ranks[0 if equation.singular else -1] == r
    return Survey(
        scales=scales,
        ranks=ranks,
        used_rows=_used(weights),
        forcing=_size_near_start(rhs[0][:, 0]),
        start=jnp.where(known, combine(weights, rhs)[:, 0, 0], jnp.nan),
        guess=jnp.zeros(r, equation.dtype),
        consistent=consistent,
        fault=first_fault(
            fault(Status.NONFINITE_A, ~finite.any() & nonfinite(rounds[0].rows.matrix)[0], t0),
            fault(Status.NONFINITE_KERNEL, ~finite.any(), t0),
            fault(Status.INDEX_TOO_LOW, ranks[-1] < r, t0),
            fault(Status.INCONSISTENT, ~consistent & ~crossing.present, t0),
        ),
        crossing=crossing,
    )


def _nonlinear(equation: Equation, t: Array, kernel: Array) -> Survey:
    r, t0, guess = equation.size, equation.t0, equation.guess
    assert guess is not None
    y = jnp.broadcast_to(generic_point_near(guess)[:, None], (r, len(t)))
    ones, none = jnp.ones(r, equation.real), jnp.zeros(r, bool)
    unit = Scales(
        A=jnp.diag(ones),
        kernel=kernel,
        units=ones,
        integrand_units=jnp.ones(equation.integrands),
        replaced=none,
    )
    plain = linearise(equation, unit, t, y, [jnp.zeros_like(y)])
    scales = _scales(equation, _typical(plain.rounds[0].rows.matrix_size), kernel, guess)
    scales = scales._replace(replaced=plain.rounds[0].elimination.spare_rows[:, 1])
    forcing = _size_near_start(plain.residuals[0])

    start = find_start(equation, scales)
    rounds = start.at.rounds
    finite = finite_points(rounds, t[:2]) & ~nonfinite(start.at.residuals[-1])
    ranks = generic_ranks(rounds, finite)
    known = ranks[0 if equation.singular else -1] == r
    has_generic_ranks = jnp.all(jnp.stack([one.elimination.rank[0] for one in rounds]) == ranks)
    consistent = meets_hidden_conditions(equation, start, forcing)
    return Survey(
        scales=scales,
        ranks=ranks,
        used_rows=_used(rounds[-1].rows.weights or [jnp.ones((r, r, 1))]),
        forcing=forcing,
        start=jnp.where(known, start.value, jnp.nan),
        guess=start.value,
        consistent=consistent & start.converged & has_generic_ranks,
        fault=first_fault(
            fault(Status.NONFINITE_FUNCTION, ~finite[0], t0),
            fault(Status.INDEX_TOO_LOW, ranks[-1] < r, t0),
            fault(Status.NO_CONSISTENT_START, ~start.converged, t0),
            fault(Status.SINGULAR_JACOBIAN, ~has_generic_ranks, t0),
            fault(Status.INCONSISTENT, ~consistent, t0),
        ),
        crossing=no_fault(t0),
    )


def _used(weights: list[Array]) -> Array:
    return jnp.stack([jnp.any(some(weight != 0, 0), axis=-1) for weight in weights])


def _size_near_start(samples: Array) -> Array:
    size = finite_size(samples)
    return jnp.max(size * _DISCOUNT.astype(size.dtype), axis=-1)


def _consistent(rounds: list[Round], rhs: list[Array]) -> Array:
    """Whether W f = 0 at t0 in every round. Differentiation forgets these conditions."""
    # f(t0) is often a difference of terms that only later values reveal.
    sizes = list(_size_near_start(jnp.stack(rhs))[..., None])
    consistent = jnp.array(True)
    for rows, elimination in rounds[:-1]:
        value = combine([w[..., :1] for w in rows.weights], [f[..., :1] for f in rhs])
        size = functools.reduce(
            jnp.add, map(product, [w[..., :1] for w in rows.weight_sizes], sizes)
        )
        mismatch = jnp.abs(combine([elimination.projector[..., :1]], [value]))
        allowed = (
            CONSISTENCY_MARGIN
            * noise_level(value.dtype)
            * product(elimination.projector_size[..., :1], size)
        )
        consistent &= ~some(mismatch > allowed, 0)[0, 0]
    return consistent


def _typical(size: Array) -> Array:
    """The least over time of the largest nearby: safe from both isolated zeros and growth."""
    if size.shape[-1] == 1:
        return size[..., 0]
    return jnp.maximum(jnp.maximum(size[..., :-2], size[..., 1:-1]), size[..., 2:]).min(-1)


def _scales(equation: Equation, A: Array, kernel: Array, y: Array | None) -> Scales:
    """`A` and `kernel` are sizes. A nonlinear equation is linearised beside y."""
    none = jnp.zeros(equation.size, bool)
    if equation.linear or y is None:
        units = _units(A + equation.length * kernel)
        return Scales(A=A, kernel=kernel, units=units, integrand_units=units, replaced=none)
    middle = (equation.t0 + _PLACES[1].item() * equation.length)[None]
    slopes = finite_size(
        integrand_and_jacobian(equation, middle, generic_point_near(y)[:, None])[1][..., 0]
    )
    units = jnp.ones(equation.size, equation.real)
    if equation.lookups is None or equation.user_size > 1:  # delayed values have the unit of y
        units = equation.copy_to_delayed(_units(A + equation.length * kernel @ slopes))
    integrand_units = slopes @ units
    return Scales(
        A=A,
        kernel=kernel,
        units=units,
        integrand_units=jnp.where(integrand_units > 0, integrand_units, 1),
        replaced=none,
    )


def _large_scales(equation: Equation, kernel: Array, y: Array) -> Scales:
    """One scale for all components, from the steepest slope of g among them."""
    middle, one = (equation.t0 + _PLACES[1].item() * equation.length)[None], jnp.ones_like(kernel)
    rough = jnp.cos(_ROUGH_ANGLE * jnp.arange(len(y), dtype=equation.real)).astype(y.dtype)
    g = functools.partial(equation.sample_integrand, middle)
    slope = finite_size(jax.jvp(g, (generic_point_near(y)[:, None],), (rough[:, None],))[1]).max(
        axis=0
    )
    return Scales(
        A=one,
        kernel=kernel,
        units=one[0],
        integrand_units=jnp.where(slope > 0, slope, 1),
        replaced=one[:, 0] == 0,
    )


def _units(size: Array) -> Array:
    """Column scales that balance the logarithms of the nonzero entries against the row scales."""
    r = len(size)
    if r == 1:
        return jnp.ones(1, size.dtype)
    present = (size > 0) & jnp.isfinite(size)
    logs = jnp.log(jnp.where(present, size, 1))

    def mean(x: Array, axis: int) -> Array:
        count = total(present.astype(x.dtype), axis)
        return total(jnp.where(present, x, 0), axis) / jnp.maximum(count, 1)

    def sweep(_: int, __: bool, columns: Array) -> Array:
        return -mean(logs - mean(logs + columns, 1)[:, None], 0)

    # Two sweeps settle any pattern of two columns.
    start = jnp.zeros(r, size.dtype)
    columns = sweep(1, True, sweep(0, True, start)) if r == 2 else repeat(4 * r, sweep, start)
    return jnp.exp(columns - (largest(columns, 0) - largest(-columns, 0)) / 2)
