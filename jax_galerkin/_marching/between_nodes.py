"""Looking between the nodes of an element for pulses, jumps and kinks in the data.

A feature that no node meets leaves both solves alike, and both wrong. So F, g and the kernel are
scanned at hundreds of points: the kernel along t, along s, and along the lags that the element is
the first to need.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import stored
from .._backend.small_matrices import total
from .._equation.equation import Equation, derivatives, finite
from .._equation.products import kernel_times
from .constraint_slope import error_from_slope
from .element import Discretisation, Element
from .element_scan import FOOT_TO_PEAK, SHOWN_BY_NODES, ElementScan
from .memory import EARLIER, held_lags
from .pointwise import Pointwise
from .scanning import (
    LAG_POINTS,
    NOISE_IN_MEAN,
    SCAN_POINTS,
    has_stopped_falling,
    roughness,
    sampling_noise,
    scan_points,
    top_terms,
)
from .step import Operator
from .thin_layers import thin_layer

_PASSED_ON = 3  # a tail in the data of up to so many times that of y is the cause of it
_LASTING = 10  # the kernel's errors on an element stay in every later integral, and add up
_PULSE_WIDTH = 4 / SCAN_POINTS  # of an element: a wider pulse would have met a node or more samples
# The coefficients of a kink fall by less than this factor over so many degrees.
_KINK_DECAY, _KINK_DEGREES = 10, 6
_MISS_TO_TAIL = 10  # an error at the left edge counts like a tail that is this much smaller
_EARLY_SAFETY = 2  # on the mean of what lies before the first node, where the points are few
_EARLY_KINK_SAFETY = 5  # the same for a bounded kernel: there it is a kink, and the tail hides part


class Unseen(NamedTuple):
    in_solution: Array  # (r,): an error in each component, which a narrower element removes
    pulse: Array  # (r,): the same, if what was found is only the foot of a pulse
    in_rows: Array  # (r,): one in each row of the equation, likewise
    in_later_rows: Array  # (r,): the part of that which a kink in s leaves in every later integral
    in_integrals: Array  # (r,): one in each row that only narrower panels remove
    in_integrand: Array  # (m,): the mean of one in g, which every later integral inherits
    before_nodes: Array  # (m,): the same, for one that lies before the first node
    along_probe: Array  # (r,): one in the change of each row along the probe
    jump_moves: Array  # ()


class Magnitudes(NamedTuple):
    operator: Operator  # for those of ∂g/∂y
    own_mass: Array  # of ∫ k over the element, now or at any later time
    own_g: Array  # (m,), on the element
    largest_g: Array  # (m,), so far
    rows: Array  # (r,): of the terms in each row
    noise: Array  # (r,): of the rounding in y
    misfit: Array | None  # (r,): as in `lookups.misfit`


def look_between_nodes(
    system: Discretisation,
    element: Element,
    y: Array,
    g: Array,
    scan: ElementScan | None,
    local: Pointwise,
    sizes: Magnitudes,
) -> Unseen:
    """y and g are the auditor's. There is a `scan` if there is a tolerance."""
    equation, rows, integrands = system.equation, *map(jnp.zeros_like, (sizes.rows, sizes.own_g))
    nothing = Unseen(
        in_solution=rows,
        pulse=rows,
        in_rows=rows,
        in_later_rows=rows,
        in_integrals=rows,
        in_integrand=integrands,
        before_nodes=integrands,
        along_probe=rows,
        jump_moves=jnp.array(False),
    )
    parts = [nothing]
    if not system.method.graded:
        layer = thin_layer(system, element, local, y, g)
        parts.append(nothing._replace(in_integrals=layer * sizes.rows))
    if scan is not None:
        look = _Look(system, element, scan, sizes, nothing)
        parts.append(look.pointwise_data(local))
        parts += [] if equation.linear else [look.integrand()]
        parts += [] if sizes.misfit is None else [look.delayed_values(sizes.misfit)]
        if not system.second_kind and equation.rounds == 1 and local.rounds is not None:
            error = error_from_slope(system, element, y, local.rounds, sizes.largest_g)
            parts.append(nothing._replace(in_solution=error))
        for number, term in enumerate(equation.terms):
            parts += [look.along_t(number)] if term.uses_t else []
            parts += [look.along_s(number)] if term.uses_s else []
            parts += [look.along_lags(number)] if term.uses_lag else []
    return Unseen(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True)))


class _Look(NamedTuple):
    system: Discretisation
    element: Element
    scan: ElementScan
    sizes: Magnitudes
    nothing: Unseen

    def pointwise_data(self, local: Pointwise) -> Unseen:
        """F; and in a constraint, what differentiation makes of it and of k(t, t) g."""
        system, scan, order = self.system, self.scan, self.system.order

        def sample(equation: Equation, t: Array, y: Array) -> Array:
            def F(shift: Array) -> Array:
                if equation.local is None and not callable(equation.A):
                    return -equation.sample_rhs(t + shift)[0]  # A y is a polynomial
                return equation.sample_local(t + shift, y)

            def on_diagonal(shift: Array) -> Array:
                (k,) = equation.sample_diagonal(t + shift, 0)
                return total(k * equation.sample_integrand(t + shift, y), 1)

            layers = derivatives(F, t, order)
            if order and not (equation.linear and equation.convolution):
                layers[1:] = map(jnp.add, layers[1:], derivatives(on_diagonal, t, order - 1))
            return jnp.stack(layers)

        nonlinear = system.equation.local is not None or (order > 0 and not system.equation.linear)
        found = scan.hidden(sample, nonlinear).up_to_edge()
        unseen = self.nothing._replace(along_probe=found.change[0], jump_moves=found.jump_moves)
        if not system.second_kind:
            shown = SHOWN_BY_NODES * found.tail[0]
            return unseen._replace(in_rows=jnp.maximum(found.stray[0] - shown, found.pulse[0]))
        parts = jnp.stack([found.stray, found.tail, found.pulse], axis=-1)[..., None]
        stray, own_tail, pulse = local.effect_on_solution(parts).T
        # Rough data may cancel against the integral, and leave a smooth solution.
        cancelled = SHOWN_BY_NODES * jnp.maximum(own_tail - _PASSED_ON * scan.y_tail, 0)
        # Where y cancels a term of F, the noise of that term shows in y, and not at F's nodes.
        flat = has_stopped_falling(system.method.auditor, scan.y[:, : system.method.auditor.n])
        noise = SHOWN_BY_NODES * (self.sizes.noise + jnp.where(flat, scan.y_tail, 0))
        to_peak = system.equation.eps**FOOT_TO_PEAK
        pulse = jnp.maximum(pulse - noise * to_peak, 0)
        mean = _PULSE_WIDTH / to_peak * pulse
        return unseen._replace(
            in_solution=jnp.maximum(stray - cancelled, 0),
            pulse=pulse,
            in_integrand=self.sizes.operator.integrand_bound(mean),
        )

    def integrand(self) -> Unseen:
        sizes, scan, equation = self.sizes, self.scan, self.system.equation
        found = scan.hidden(Equation.sample_integrand, nonlinear=True)
        of_y, of_tangent = self.magnified_errors()
        shown = SHOWN_BY_NODES * (found.tail + of_y)
        error, change = jnp.maximum(found.stray - shown, 0), found.change
        unseen = self.nothing._replace(in_integrand=error, jump_moves=found.jump_moves)
        if scan.early:
            # What happens before the first node lasts at most until the next point. A singular
            # kernel gives that short stretch more than its share of the integral.
            lasting = self.system.method.cast(scan.x[1 : scan.early + 1])
            share = lasting ** (1 - equation.alphas.max())
            early = jnp.maximum(found.early - shown[:, None], 0)
            safety = _EARLY_SAFETY if equation.singular or equation.large else _EARLY_KINK_SAFETY
            unseen = unseen._replace(before_nodes=safety * (early * lasting).max(axis=-1))
            error += (early * share).max(axis=-1)
            change += (found.early_change * share).max(axis=-1)
        change = jnp.maximum(change - SHOWN_BY_NODES * of_tangent, 0)
        rows, along_probe = kernel_times(equation, sizes.own_mass, jnp.stack([error, change]))
        return unseen._replace(in_rows=rows, along_probe=along_probe)

    def delayed_values(self, misfit: Array) -> Unseen:
        """The polynomials through the delayed values must follow y, since g is scanned along them.

        That holds even where g seems not to depend on them: it may switch at a value that no node
        has. So the misfit counts by its share of the delay, and again by what g makes of it.
        """
        equation, sizes, width = self.system.equation, self.sizes, self.element.width
        assert equation.lookups is not None
        lags = jnp.repeat(jnp.append(0, equation.lookups.lags), equation.shown)
        hidden = jnp.maximum(misfit - SHOWN_BY_NODES * (self.scan.y_tail + sizes.noise), 0)
        in_g = sizes.operator.integrand_bound(hidden)
        rows = misfit * width / jnp.maximum(lags, width)
        rows += kernel_times(equation, sizes.own_mass, in_g)
        return self.nothing._replace(in_rows=rows, in_integrand=in_g)

    def magnified_errors(self) -> tuple[Array, Array | int]:
        """What a stiff g makes of the error of y between the nodes, and of that of its change.

        On a fine grid the terms of g are huge, and cancel for an error that is smooth in space. A
        bound on them would excuse any pulse, so there the signs of the error are kept.
        """
        scan, operator, scheme = self.scan, self.sizes.operator, self.system.method.auditor
        if not self.system.equation.large:
            return operator.integrand_bound(scan.y_tail), 0  # `tangent_error` allows for the other

        def magnified(values: Array, miss: Array | int) -> Array:
            values = values[:, : scheme.n]
            error = jnp.abs(operator.integrand_change(top_terms(scheme, values) + miss))
            rounding = self.system.equation.eps * jnp.abs(values).max(axis=-1)
            return error.max(axis=-1) + operator.integrand_bound(rounding)

        of_y = magnified(scan.y, scan.miss[:, None] / _MISS_TO_TAIL)
        return of_y, 0 if scan.tangent is None else of_y + magnified(scan.tangent, 0)

    def along_t(self, number: int) -> Unseen:
        """What the kernel does in t multiplies the whole integral at that time."""
        system, element, equation = self.system, self.element, self.system.equation
        term, lags = equation.terms[number], held_lags(system, number)
        lags = lags if term.uses_lag else lags[:1]
        s = equation.before(self.scan.t[None], (equation.t0 + EARLIER * element.start)[None, None])

        def sample(equation: Equation, t: Array, _: Array) -> Array:
            return equation.terms[number].sample(t[None], s, lags)[0]

        found = self.scan.hidden(sample).up_to_edge()
        error = jnp.maximum(found.stray - SHOWN_BY_NODES * found.tail, found.pulse)
        memory = jnp.minimum(element.start + element.width, 2 * lags[0, 0])
        rows = [self.in_rows(number, x.max(axis=-1), memory) for x in (error, found.change)]
        return self.nothing._replace(
            in_rows=rows[0], along_probe=rows[1], jump_moves=found.jump_moves
        )

    def along_s(self, number: int) -> Unseen:
        """The kernel must be a polynomial in s, seen from the interval's end and from nearby."""
        system, element, scan, equation = self.system, self.element, self.scan, self.system.equation
        term, lags = equation.terms[number], held_lags(system, number)
        lags = lags if term.uses_lag or term.uses_t else lags[:1]
        later = jnp.stack([equation.t1, jnp.minimum(element.last + 2 * element.width, equation.t1)])
        t = later[: len(lags), None]

        def sample(equation: Equation, s: Array, _: Array) -> Array:
            s = system.equation.before(t, s[None, -len(scan.x) :])
            return equation.terms[number].sample(t, s, lags)[0]

        samples, degree = finite(scan.layers(sample)), system.method.main.points - 2
        rough = roughness(samples, scan.x, degree, integral=True)
        lower = roughness(samples, scan.x, max(degree - _KINK_DEGREES, 0), integral=True)
        noise, flat = (
            sampling_noise(samples, scan.reach, element.width),
            lower < _KINK_DECAY * rough,
        )
        error = jnp.maximum(rough - noise, 0)
        # What may be only noise is not worth a narrower element, but it counts in the estimate.
        maybe_kinks = jnp.where(flat, jnp.maximum(rough - NOISE_IN_MEAN * noise, 0), 0)[0]
        # The layer of a stretch counts even where it is smooth. As the points of the quadrature
        # slide across a narrow peak, its error changes far faster than the integral does.
        rows = _LASTING * self.in_rows(number, error.max(axis=-1), element.width)
        return self.nothing._replace(
            in_rows=rows[0],
            in_later_rows=self.in_rows(
                number, maybe_kinks.max(axis=-1), element.width, self.sizes.own_g
            ),
            along_probe=rows[1:].sum(axis=0),
            jump_moves=scan.jump_moves(sample, scan.x),
        )

    def along_lags(self, number: int) -> Unseen:
        """The lags from the element's start to its end, if they were taken to be smooth."""
        system, element, equation = self.system, self.element, self.system.equation
        term, end, degree = (
            equation.terms[number],
            element.start + element.width,
            system.method.main.points,
        )
        # Without a survey of the lags, this is the only look at them.
        count = LAG_POINTS if system.pieces is None and equation.convolution else SCAN_POINTS
        x = scan_points(count, degree, equation.eps)
        low, high = term.within_window(element.start), term.within_window(end)
        lag = (low + (high - low) * system.method.cast(x))[None]
        s = equation.t0 + EARLIER * equation.length
        samples = stored(
            finite(term.sample(equation.t1[None, None], s[None, None], lag)[0][:, :, 0])
        )
        rough = roughness(samples, x, degree + 2, integral=True)
        error = jnp.maximum(rough - sampling_noise(samples, high, high - low), 0)
        error = self.in_rows(number, error * (high - low) / end, end)
        uncut = system.pieces is None or system.pieces.reach(element.start, equation.length) >= end
        return self.nothing._replace(in_integrals=jnp.where(uncut, error, 0))

    def in_rows(self, number: int, error: Array, span: Array, g: Array | None = None) -> Array:
        """The effect on each row of an error, (..., r, m), in a term over the shortest lags."""
        alpha = self.system.equation.terms[number].alpha
        weight = span if alpha is None else span ** (1 - alpha)
        g = self.sizes.largest_g if g is None else g
        return kernel_times(self.system.equation, error * weight, g)
