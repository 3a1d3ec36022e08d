"""The integral of the kernel over one stretch of time, for each test node of an element.

Where the kernel is smooth, one Gauss rule serves. Elsewhere the stretch is cut into panels at fixed
lags: where a piece of the kernel ends, where a window ends, and geometrically toward a singularity.
Each test node then has its own points.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.elementary import power
from .._backend.walks import Walk, sum_over
from .._element.discretisation import Discretisation
from .._element.element import Element, is_narrowest_start
from .._element.scanning import sampling_noise
from .._equation.equation import Equation, Term, confine, derivatives
from .._galerkin.assembly import inner_integrals
from .._galerkin.quadrature import gauss, highest_terms, singular_weights
from .lookups import own_weights
from .past import Weights

# Near a singularity, a panel ends at this many times the lag at which it starts. 16 Gauss points
# then reach 1e-12.
GRADING = 6.0


class Source(NamedTuple):
    """A stretch of the past."""

    start: Array  # as an offset from t0
    width: Array
    gap: Array  # from its end to the start of the element


class _Points(NamedTuple):
    terms: Array  # (layers, r, m, tests, points): the weighted kernel
    places: Array  # (tests, points), on the source's [0, 1]
    derivative: int = 0  # which derivative of g the terms multiply


def _may_need_cuts(system: Discretisation) -> bool:
    equation = system.equation
    return system.pieces is not None or equation.singular or bool(swept_ends(system))


def swept_ends(system: Discretisation) -> list[Array]:
    """The ends of the windows whose past is swept."""
    return [end for number in system.swept for end in system.equation.terms[number].ends]


def integrate_element(system: Discretisation, element: Element) -> list[Array]:
    """Each scheme's integrals of its basis up to each test node, (layers, r, m, tests, n)."""
    integrals = _integrate_terms(system, element)
    if system.equation.singular:
        integrals = [jnp.where(is_narrowest_start(system, element), 0, each) for each in integrals]
    if system.equation.lookups is None:
        return integrals
    return list(map(jnp.add, integrals, own_weights(system, element)))


def _integrate_terms(system: Discretisation, element: Element) -> list[Array]:
    method, equation = system.method, system.equation
    everything = list(range(len(equation.terms)))
    if system.summed == everything:
        kernel = sum(constant_layers(system, number) for number in everything)
        return [element.width * kernel * x.integration[None, None, None] for x in method.schemes]
    if system.pieces is None and not equation.window_ends:
        nodes, weights = method.triangle_rule
        span = element.ahead[:, None]
        terms = functools.reduce(
            operator.add,
            (
                _weighted_samples(
                    system,
                    number,
                    t=element.t,
                    lag=span * nodes,
                    span=span,
                    weights=weights,
                    touches=True,
                )[0]
                for number in everything
            ),
        )
        return [
            inner_integrals(part[..., : scheme.points], scheme.triangle, scheme.nodes)
            for scheme, part in zip(method.schemes, method.each(terms, -2), strict=True)
        ]

    def panel(cuts: tuple[Array, Array]) -> list[Array]:
        totals = nothing
        for terms, places, derivative in _panel(system, element, None, cuts, everything)[0]:
            parts = zip(method.schemes, method.each((terms, places), -2), totals, strict=True)
            totals = [
                total + inner_integrals(part[0], part[1], scheme.nodes, derivative)
                for scheme, part, total in parts
            ]
        return totals

    shape = (system.layers, *equation.kernel_shape)
    nothing = [jnp.zeros((*shape, x.tests, x.n), equation.dtype) for x in method.schemes]
    walk = _cuts(system, 0 * element.width, element.width, wanted=True)
    return sum_over(walk, panel, nothing, system.reversible)


def constant_layers(system: Discretisation, number: int) -> Array:
    """All layers of a constant term, (layers, r, m, 1, 1)."""
    t0 = system.equation.t0[None, None]
    return system.sample_kernel(number, t0, t0, 0 * t0)


def smooth_weights(system: Discretisation, element: Element, source: Source) -> Weights:
    """One Gauss rule, whose points all test nodes share."""
    equation, (nodes, weights) = system.equation, system.method.rule
    lag = element.ahead[:, None] + (source.gap + source.width * nodes[::-1])
    s = equation.clamp_s(element.first, equation.t0 + (source.start + source.width * nodes))[None]
    middle = source.gap + (element.width + source.width) / 2
    parts = []
    for number in system.swept:
        term = equation.terms[number]
        terms, unresolved = _weighted_samples(
            system, number, element.t, lag, source.width, weights, s=s
        )
        terms = _unless_summed(system, term, terms)
        inside = term.within_window(middle) == middle if term.ends else True
        parts.append((jnp.where(inside, terms, 0), jnp.where(inside, unresolved, 0)))
    return Weights(*(functools.reduce(operator.add, each) for each in zip(*parts, strict=True)))


def source_weights(system: Discretisation, element: Element, source: Source, cut: Array) -> Weights:
    """`smooth_weights`, or if `cut` is true, the sum over panels."""
    whole = smooth_weights(system, element, source)
    if not _may_need_cuts(system):
        return whole

    panel = functools.partial(panel_weights, system, element, source, system.swept)
    shortest = source.gap + element.width * system.method.test_nodes.min()
    walk = _cuts(system, shortest, source.gap + element.width + source.width, cut)
    start = Weights(*(jnp.where(cut, 0, x) for x in whole))
    return sum_over(walk, panel, start, system.reversible)


def panel_weights(
    system: Discretisation,
    element: Element,
    source: Source,
    numbers: list[int],
    cuts: tuple[Array, Array],
) -> Weights:
    """The weights of the terms with these numbers, between two lags."""
    points, unresolved = _panel(system, element, source, cuts, numbers)
    nodes = gauss(system.method.main.points)[0]
    parts = [inner_integrals(x.terms, x.places, nodes, x.derivative) for x in points]
    return Weights(functools.reduce(operator.add, parts), unresolved)


def _cuts(system: Discretisation, shortest: Array, longest: Array, wanted: Array | bool) -> Walk:
    """The panels that cover a range of lags. The first and the last are open-ended."""
    equation, pieces = system.equation, system.pieces
    never = jnp.array(np.inf, equation.real)
    # A panel that starts at lag zero has weights for the singularity, and needs no grading. If a
    # singular term's window starts later, the grading begins there.
    late = [term.start for term in equation.terms if term.alpha is not None]
    onsets = [jnp.where(start > 0, start, never) for start in late if start is not None]
    onset = functools.reduce(jnp.minimum, onsets, never)

    def advance(cuts: tuple[Array, Array]) -> tuple[Array, Array]:
        low = jnp.maximum(cuts[1], shortest)
        high = never if pieces is None else pieces.panel_end(low, equation.length)
        if equation.singular:
            high = jnp.minimum(high, GRADING * jnp.where(low > 0, low, onset))
        return cuts[1], jnp.where((low < high) & (high < longest), high, never)

    return Walk((never, jnp.where(wanted, -never, never)), lambda cuts: cuts[1] < never, advance)


def _panel(
    system: Discretisation,
    element: Element,
    source: Source | None,
    cuts: tuple[Array, Array],
    numbers: list[int],
) -> tuple[list[_Points], Array]:
    """The points between two lags, in a source or, for None, in the element itself."""
    equation, (nodes, weights) = system.equation, system.method.rule
    ahead = element.ahead[:, None]
    near = 0 * ahead if source is None else source.gap + ahead
    far, width = (ahead, element.width) if source is None else (near + source.width, source.width)
    # An edge node may lie exactly one delay after another edge. It belongs to the inner side.
    nudge = element.nudge[:, None] if equation.window_ends else 0
    sides = (near if source is None else near + nudge), far + nudge

    by_window: dict[int | None, _Points] = {}
    extra, unresolved = [], []
    for number in numbers:
        term = equation.terms[number]
        low, low_side = _clipped(near, sides[0], [cuts[0], term.start], operator.ge)
        high, high_side = _clipped(far, sides[1], [cuts[1], term.end], operator.lt)
        active = high_side > low_side
        lag = jnp.where(active, low + (high - low) * nodes, far)
        span, touches = jnp.where(active, high - low, far), active & (low == 0)
        terms, rough = _weighted_samples(
            system,
            number,
            t=element.t,
            lag=lag,
            span=span,
            weights=weights,
            touches=touches,
            active=active,
        )
        terms = terms if source is None else _unless_summed(system, term, terms)
        key = number if term.ends else None
        terms = terms + by_window[key].terms if key in by_window else terms
        by_window[key] = _Points(terms, confine((far - lag) / width, 0, 1))
        unresolved.append(rough)
        for end, sign in ((term.start, 1), (term.end, -1)):
            if end is not None and system.order:
                present = (cuts[0] == -np.inf) & (sides[0] < end) & (end <= sides[1])
                place = confine((far - end) / width, 0, 1)
                for q, value in enumerate(_window_end_terms(system, element.t, number, end)):
                    extra.append(_Points(jnp.where(present, sign * value / width**q, 0), place, q))
    return [*by_window.values(), *extra], functools.reduce(operator.add, unresolved)


def _unless_summed(system: Discretisation, term: Term, terms: Array) -> Array:
    """Zero the rows whose past is kept as a running sum, so that they are not counted twice."""
    rows = system.summed_rows(term)
    if rows is None:
        return terms
    summed = (np.arange(len(terms)) == 0)[:, None, None] & jnp.reshape(rows, (1, -1, 1))
    return jnp.where(summed[..., None, None], 0, terms)


def _clipped(
    lag: Array, side: Array, bounds: list[Array | None], beyond: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """The tightest of a lag and some bounds, judged by `side`, which is the lag nudged."""
    for bound in bounds:
        if bound is not None:
            binds = beyond(bound, side)
            lag, side = jnp.where(binds, bound, lag), jnp.where(binds, bound, side)
    return lag, side


def _window_end_terms(
    system: Discretisation, t: Array, number: int, delay: Array
) -> Iterator[Array]:
    """What the end of a window adds to the derivatives of its integral.

    With κ_i(t) = ∂ⁱk/∂tⁱ(t, t - delay), derivative j gains Σ_(i<j) (κ_i g(t - delay))⁽ʲ⁻¹⁻ⁱ⁾. This
    yields the factors of g, g', ... in that sum, each (layers, r, m, tests, 1).
    """
    order, equation = system.order, system.equation

    def kappa(shift: Array) -> Array:
        now = t[:, None] + shift
        s, lag = equation.clamp_s(now, now - delay), delay[None, None]
        samples = system.sample_kernel(number, now, s, lag, order - 1)
        return samples.reshape(-1, order, *samples.shape[1:])

    series = derivatives(kappa, t, order - 1)
    zero = jnp.zeros_like(series[0][:, 0])
    for q in range(order):
        layers = [
            sum((math.comb(j - 1 - i, q) * series[j - 1 - i - q][:, i] for i in range(j - q)), zero)
            for j in range(order + 1)
        ]
        yield jnp.stack(layers, axis=1).reshape(-1, *zero.shape[1:])


def _weighted_samples(
    system: Discretisation,
    number: int,
    t: Array,
    lag: Array,
    span: Array,
    weights: np.ndarray,
    touches: Array | bool = False,
    active: Array | bool = True,
    s: Array | None = None,
) -> tuple[Array, Array]:
    """One term times the weights of a rule, and what the rule leaves unresolved.

    The rule covers `span`. If it `touches` lag zero, its weights take in the singularity.
    """
    equation, t = system.equation, t[:, None]
    term = equation.terms[number]
    if term.ends:
        lag = lax.stop_gradient(term.within_window(lag)) + (lag - lax.stop_gradient(lag))
    s = equation.clamp_s(t, t - lag) if s is None else s
    samples = system.sample_kernel(number, t, s, lag)

    def rule(equation: Equation) -> Array:
        alpha = equation.terms[number].alpha
        assert alpha is not None
        singularity = power(jnp.where(touches, span, lag), -alpha[..., None, None])
        if touches is False:
            return span * weights * singularity
        exact = singular_weights(alpha, lag.shape[-1])[..., None, :]
        return span * jnp.where(touches, exact, weights) * singularity

    scaled, *changes = [span * weights] if term.alpha is None else system.with_probe(rule)
    terms = samples * scaled
    if changes:  # alpha may move along the probe too, which brings a logarithm
        values, along_probe = jnp.split(terms, 2)
        terms = jnp.concatenate([values, along_probe + samples[: len(values)] * changes[0]])
    terms = terms if active is True else jnp.where(active, terms, 0)

    unresolved = jnp.zeros(equation.kernel_shape, equation.real)
    if system.scans and system.method.graded and term.uses_t and term.uses_s:
        # The scans miss a feature along a slanted line in (t, s), such as s = t / 2. The top
        # coefficients of this rule's own samples reveal it.
        row = samples[0, :, :, -1]
        tail = jnp.abs(row @ system.method.cast(highest_terms(lag.shape[-1]))).sum(axis=-1)
        noise = sampling_noise(row, jnp.abs(t[-1, 0]), jnp.abs(lag[-1, -1] - lag[-1, 0]))
        mass = jnp.abs(jnp.where(active, scaled, 0) + 0 * lag)[..., -1, :].sum(axis=-1)
        unresolved = jnp.where(tail > noise, tail * mass, 0)
    return terms, unresolved
