"""Choosing the probe: one direction in the parameters that stands for all of their derivatives.

A parameter that moved y far more than the others would hide them. Its value says little of that,
since a fit may start it at zero. So each moves by as much as changes the equation by its own size.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.lags import arguments_used
from .._backend.small_matrices import total
from .._backend.tracing import substitute
from .._element.discretisation import Probe
from .._element.mesh import anchors
from .._equation.equation import Equation, finite
from .._equation.products import kernel_times
from .._plan.plan import Parameters

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
# Shares of the interval at which the equation is sampled, and of the time since t0 for the lag.
_PLACES, _LAGS = (np.arange(16) + 0.382) / 16, np.tile([0.9, 0.3, 0.05, 1e-3], 4)
_MOST_APART = 64  # each entry of an array up to this size gets a unit of its own
# An influence is broad if this share of the samples have at least the second share of its largest.
# Otherwise they may have met only the foot of a pulse.
_BROAD_SHARE, _FELT = 0.25, 1e-3


def probe_of(parameters: Parameters, argnums: tuple[int, ...], order: int) -> Probe | None:
    """The probe for derivatives of this `order` by the leaves at `argnums`, if there are any."""
    if not argnums:
        return None
    parameters = lax.stop_gradient(parameters)
    (leaves, structure), still = jax.tree.flatten(parameters), parameters.equation()
    places = [i for i in argnums if i >= len(jax.tree.leaves(parameters.inputs))]
    values, zero = [leaves[i] for i in places], jnp.zeros((), still.real)

    def moved_by(steps: list[Array]) -> Equation:
        changed = [x + step.astype(_real(x)) for x, step in zip(values, steps, strict=True)]
        return jax.tree.unflatten(structure, substitute(leaves, places, changed)).equation()

    generic = list(map(_generic, values, places))
    known = [finite(x) if x.ndim else x for x in values]  # NaN may pad a list
    own_sizes = [x * jnp.where(y == 0, 1, jnp.abs(y)) for x, y in zip(generic, known, strict=True)]
    units = list(map(jnp.multiply, generic, _units(still, moved_by, known)))

    def moved(share: Any, amount: Any) -> Equation:
        steps = [share * x + amount * y for x, y in zip(own_sizes, units, strict=True)]
        return dataclasses.replace(moved_by(steps), t0=still.t0, t1=still.t1)

    def times(share: Array) -> Array:
        equation = moved_by([share * x for x in own_sizes])
        return jnp.stack([equation.t0, equation.t1, *equation.delays])

    breakpoints = parameters.inputs.breakpoints
    follows = breakpoints is not None and len(jax.tree.leaves(parameters.inputs.edges)) in argnums

    def edges(share: Array, breakpoints: Array | None) -> Array:
        equation = moved_by([share * x for x in own_sizes])
        return equation.t0 + jnp.append(0, anchors(equation, breakpoints))

    # Breakpoints are inputs of their own, so how they go with the parameters is not known.
    unknown = jax.tree.map(lambda x: jnp.full_like(x, np.nan if follows else 0), breakpoints)
    moves = jax.jvp(times, (zero,), (zero + 1,))[1] != 0
    may_stretch = follows or arguments_used(times, zero)[0]
    return Probe(
        moved=moved,
        order=order,
        real=still.real,
        edges_move=jnp.any(moves[2:]) | follows,
        mesh_moves=jnp.any(moves) | follows,
        anchors=jax.jvp(edges, (zero, breakpoints), (zero + 1, unknown)) if may_stretch else None,
    )


def _real(x: Array) -> np.dtype:
    return np.finfo(x.dtype).dtype


def _generic(x: Array, seed: int) -> Array:
    """A factor near 1 for each entry, so that no two effects cancel."""
    turns = _GOLDEN_ANGLE * (jnp.arange(x.size, dtype=_real(x)).reshape(x.shape) + 0.7 * seed)
    return 1 + jnp.cos(turns) / 2


def _units(
    still: Equation, moved_by: Callable[[list[Array]], Equation], values: list[Array]
) -> list[Array]:
    """For each entry of `values`, the step that changes the equation by about its own size."""
    if not values:
        return []
    counts = [x.size if x.size <= _MOST_APART else 1 for x in values]

    def steps(factors: Array) -> list[Array]:
        parts = jnp.split(factors, np.cumsum(counts)[:-1].tolist())
        return [
            part.reshape(x.shape) if len(part) == x.size else part[0] * _typical(x)
            for x, part in zip(values, parts, strict=True)
        ]

    t = still.t0 + still.length * _PLACES.astype(still.real)
    y, zeros = _likely_solution(still, t), jnp.zeros(sum(counts), still.real)
    terms, changes = jax.vmap(
        lambda x: jax.jvp(lambda x: _terms(moved_by(steps(x)), still, t, y), (zeros,), (x,)),
        out_axes=(None, 0),
    )(jnp.eye(sum(counts), dtype=still.real))
    sizes = finite(jnp.abs(terms)).sum(axis=0).max(axis=-1, keepdims=True)
    influence = finite(jnp.abs(changes).sum(axis=1) / sizes[None]).max(axis=1)
    strongest = influence.max(axis=-1)
    broad = (influence > _FELT * strongest[:, None]).mean(axis=-1) >= _BROAD_SHARE

    pairs = list(zip(values, counts, strict=True))
    alone = np.repeat([count == x.size for x, count in pairs], counts)
    usual = [jnp.maximum(jnp.abs(x).ravel(), 1) if n == x.size else np.ones(1) for x, n in pairs]
    factors = jnp.minimum(1 / strongest, jnp.where(broad, np.inf, jnp.concatenate(usual)))
    # One entry of a long array may have a far greater influence than the rest.
    return steps(jnp.where(alone, factors, jnp.maximum(factors, 1)).astype(still.real))


def _typical(x: Array) -> Array:
    largest = jnp.abs(x).max()
    return jnp.where(largest > 0, largest, 1) + jnp.zeros(x.shape, _real(x))


def _likely_solution(equation: Equation, t: Array) -> Array:
    """(r, len(t)): values of the size that y will have, and not at rest."""
    if equation.guess is not None:
        y = equation.guess[:, None]
    else:
        f = finite(equation.sample_rhs(t)[0])
        y = equation.copy_to_delayed(
            jnp.abs(f).max(axis=-1, keepdims=True) if equation.linear else f
        )
    y = y * _generic(jnp.zeros((equation.size, len(t)), equation.real), 0)
    terms = finite(jnp.abs(_terms(equation, equation, t, y)))
    if not equation.explicit:
        gain = terms[1:].sum(axis=0).max() / jnp.abs(y).max()
        return finite(y / gain) if equation.linear else y
    # What starts at zero grows as its integral does.
    grown = equation.copy_to_delayed(terms[-1].max(axis=-1, keepdims=True))
    if equation.linear:
        return jnp.where(y == 0, grown, y)
    fed = _fed_by_sources(equation, t, y)
    return jnp.where(y == 0, grown, jnp.where(jnp.abs(y) < fed, fed, y))


def _fed_by_sources(equation: Equation, t: Array, y_example: Array) -> Array:
    """(r, 1): the size that y gets from the part of g that is there without it."""

    def integral(size: Array | int) -> Array:
        terms = _terms(equation, equation, t, jnp.zeros_like(y_example) + size)
        return equation.copy_to_delayed(finite(jnp.abs(terms[-1])).max(axis=-1, keepdims=True))

    # In a stiff equation, the terms with y balance the source long before it has grown so far.
    unchecked = integral(0)
    return unchecked * jnp.fmin(unchecked / integral(unchecked), 1)


def _terms(equation: Equation, still: Equation, t: Array, y: Array) -> Array:
    """(3, r, len(t)): f, the rest of F, and a rough stand-in for the integral."""
    if equation.local is None:
        f = equation.sample_rhs(t)[0]
        local = y if equation.A is None else total(equation.sample_A(t) * y, 1)
    else:
        f, local = jnp.zeros_like(y), equation.sample_local(t, y)
    g, integral = equation.sample_integrand(t, y), jnp.zeros_like(y)
    for term, fixed in zip(equation.terms, still.terms, strict=True):
        lag = fixed.within_window((t - still.t0) * _LAGS.astype(still.real))[None]
        k = term.sample(t[None], still.clamp_s(t[None], t[None] - lag), lag)[0][:, :, 0]
        weight = lag[None] if term.alpha is None else lag[None] ** (1 - term.alpha[..., None])
        integral += kernel_times(equation, jnp.moveaxis(k * weight, -1, 0), g.T).T
    return jnp.stack([f, local, integral])
