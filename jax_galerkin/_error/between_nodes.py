"""Looking between the nodes of an element for pulses, jumps and kinks in the data.

A feature that no node meets leaves both solves alike, and both wrong. So F, g and the kernel are
scanned at hundreds of points: the kernel along t, along s, and along the lag. Where a function
could hide a feature even from those, `closer_look` follows it up.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.reductions import Largest, any_of, reduced
from .._backend.small_matrices import total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise
from .._element.scanning import (
    HELD_S_SHARE,
    NOISE_IN_MEAN,
    SCAN_POINTS,
    held_lags,
    held_times,
    roughness,
    sampling_noise,
    scan_points,
)
from .._equation import readings
from .._equation.equation import Equation, derivatives, finite
from .._equation.products import kernel_times
from .._linear.operator import Operator
from .._scan.closer_look import Hidden, sighting_of
from .._scan.constraint_slope import error_from_slope
from .._scan.element_scan import FELT_BY_NODES, SHOWN_BY_NODES, ElementScan
from .._scan.lag_survey import look_along_lags
from .._scan.thin_layers import thin_layer
from .._trace.levels import Levels
from .._trace.reading import Reading
from .auditor import Auditor, Sizes
from .defect import Defect

# A tail in the data up to this many times the tail of y is assumed to have caused it.
_PASSED_ON = 3
# A safety factor, because the kernel's errors on an element stay in every later integral, and add
# up.
_LASTING = 10
_AREA_SAFETY = 2  # because only a few samples may measure the area of a pulse
# The coefficients of a kink fall by less than this factor over so many degrees.
_KINK_DECAY, _KINK_DEGREES = 10, 6
_MISS_TO_TAIL = 10  # an error at the left edge counts like a tail that is this much smaller
# The safety factor on the error before the first node, where the scan has few points.
_EARLY_SAFETY = 2
# That factor for a bounded kernel, where the error is a kink that the tail partly hides.
_EARLY_KINK_SAFETY = 5
_LARGE_JUMP = 0.1  # a misplaced jump below this share of g hardly changes the size of y


def look_between_nodes(
    system: Discretisation,
    element: Element,
    auditor: Auditor,
    scan: ElementScan | None,
    misfit: Array | None,
) -> Defect:
    """There is a `scan` if there is a tolerance. `misfit` is as in `lookups.misfit`."""
    equation, pointwise, sizes = system.equation, auditor.pointwise, auditor.sizes
    y, g, parts = auditor.y.values, auditor.g.values, []
    if not system.method.graded:
        layer = thin_layer(system, element, pointwise, y, g)
        parts.append(Defect(in_integrals=layer * sizes.judged_rows))
    if scan is not None:
        inspection = _Inspection(system, element, scan, auditor.operator, sizes, auditor.g.height)
        if readings.pointwise_data_vary(equation, system.order):
            parts.append(inspection.pointwise_data(pointwise))
        # A plain g, such as a polynomial in y, has no feature that the nodes would miss.
        if not equation.linear and not (reading := readings.of_integrand(equation)).plain:
            parts.append(inspection.integrand(reading))
        parts += [] if misfit is None else [inspection.delayed_values(misfit)]
        if not system.second_kind and equation.rounds == 1 and pointwise.rounds is not None:
            error = error_from_slope(system, element, y, pointwise.rounds, sizes.largest_g)
            parts.append(Defect(in_y=error))
        for number, term in enumerate(equation.terms):
            parts += [inspection.along_t(number)] if term.uses_t else []
            parts += [inspection.along_s(number)] if term.uses_s else []
            if term.uses_lag and system.pieces is None:
                parts.append(inspection.along_lags(number))
    return functools.reduce(Defect.plus, parts, Defect())


class _Inspection(NamedTuple):
    system: Discretisation
    element: Element
    scan: ElementScan
    operator: Operator
    sizes: Sizes
    own_g: Array  # (m,): the size of g on the element

    def pointwise_data(self, pointwise: Pointwise) -> Defect:
        """Scan F.

        In a constraint, also scan the derivatives of F and of k(t, t) g that the method uses.
        """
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
        reading = readings.of_pointwise_data(system.equation, order)
        levels = functools.partial(readings.levels_along_path, reading)
        measured = scan.measure(sample, reading, levels, nonlinear).up_to_edge()
        defect = Defect(along_probe=measured.change[0], jump_moves=measured.jump_moves)
        hidden = measured.hidden
        if hidden is not None:
            defect = defect._replace(
                along_probe=defect.along_probe + hidden.change_height()[0],
                sightings=(sighting_of(hidden, measured.samples),),
            )
            hidden = hidden.in_value()
        if not system.second_kind:
            error = jnp.maximum(measured.deviation[0] - SHOWN_BY_NODES * measured.tail[0], 0)
            if hidden is not None:
                # A constraint that is not differentiated magnifies a pulse the narrower it is.
                share = hidden.span[0] * self.element.width / system.equation.length
                power = 1 - system.equation.alphas.max(axis=0)[:, 0]
                error += finite(hidden.height[0] / share**power)
            return defect._replace(in_rows=error)

        unfelt = jnp.maximum(measured.deviation - FELT_BY_NODES * measured.tail, 0)
        parts = [
            measured.deviation,
            measured.tail,
            jnp.minimum(_AREA_SAFETY * measured.mean, unfelt),
        ]
        parts += [] if hidden is None else [hidden.height, hidden.area]
        effects = pointwise.effect_on_solution(jnp.stack(parts, -1)[..., None])
        deviation, own_tail, area, *of_hidden = effects.T
        # Rough data may cancel against the integral, and leave a smooth solution.
        cancelled = SHOWN_BY_NODES * jnp.maximum(own_tail - _PASSED_ON * scan.at_nodes.tail, 0)
        error = jnp.maximum(deviation - cancelled, 0)
        area = jnp.minimum(area, error)
        if of_hidden:
            height, hidden_area = of_hidden
            error, area = error + height, area + _AREA_SAFETY * hidden_area
        # A pulse in an unknown that the user does not see shows only in the integrals of it.
        in_g = self.operator.integrand_bound(area)
        return defect._replace(
            in_y=error,
            in_rows=kernel_times(system.equation, self.sizes.lasting_mass, in_g),
            in_g=in_g,
        )

    def integrand(self, reading: Reading) -> Defect:
        sizes, scan, equation = self.sizes, self.scan, self.system.equation
        levels = functools.partial(readings.levels_along_path, reading)
        measured = scan.measure(Equation.sample_integrand, reading, levels, nonlinear=True)
        of_y, of_tangent = self.magnified_errors()
        shown = SHOWN_BY_NODES * (measured.tail + of_y)
        error, change = jnp.maximum(measured.deviation - shown, 0), measured.change
        # A smaller deviation may still be a pulse, so it counts by its area.
        unfelt = jnp.maximum(measured.deviation - FELT_BY_NODES * (measured.tail + of_y), 0)
        area = jnp.minimum(_AREA_SAFETY * measured.mean, unfelt)
        defect = Defect(in_g=jnp.maximum(error, area), jump_moves=measured.jump_moves)
        error = jnp.maximum(error, self.weighed(area, unfelt))
        if scan.early:
            # A deviation before the first node lasts at most until the next point of the scan. A
            # singular kernel weighs that short stretch more than its length suggests.
            lasting = self.system.method.cast(scan.x[1 : scan.early + 1])
            share = jnp.exp((1 - equation.alphas.max()) * np.log(lasting))
            early = jnp.maximum(measured.early - shown[:, None], 0)
            safety = _EARLY_SAFETY if equation.singular or equation.large else _EARLY_KINK_SAFETY
            products = early * lasting, early * share, measured.early_change * share
            mean, in_integral, of_change = reduced(*map(Largest, products))
            defect = defect._replace(in_early_g=safety * mean)
            error, change = error + in_integral, change + of_change
        if reading.rough:
            # A switch can push y past the very level that sets it off, so both solves may switch at
            # the same wrong node. It may truly lie anywhere, so it counts for the whole element.
            jump = scan.jump_height(measured, of_y)
            error = jnp.maximum(error, jump)
            defect = defect._replace(switches=any_of(jump > _LARGE_JUMP * self.own_g))
        change = jnp.maximum(change - SHOWN_BY_NODES * of_tangent, 0)
        if (hidden := measured.hidden) is not None:
            effects = self.hidden_in_integral(hidden)
            error, change = error + effects[0], change + effects[1:].sum(axis=0)
            defect = defect._replace(
                in_g=defect.in_g + _AREA_SAFETY * hidden.in_value().area,
                sightings=(sighting_of(hidden, measured.samples),),
            )
        rows, along_probe = (kernel_times(equation, sizes.lasting_mass, x) for x in (error, change))
        return defect._replace(in_rows=rows, along_probe=along_probe)

    def weighed(self, area: Array, height: Array) -> Array:
        """A singular kernel weighs a tall, short pulse more than its area suggests."""
        equation = self.system.equation
        if not equation.singular:
            return area
        alpha = jnp.maximum(equation.alphas.max(), 0)
        return area * jnp.where(area > 0, height / area, 1) ** alpha

    def hidden_in_integral(self, hidden: Hidden) -> Array:
        return _AREA_SAFETY * self.weighed(hidden.area, hidden.height)

    def delayed_values(self, misfit: Array) -> Defect:
        """The error of the delayed values, whose polynomials must follow y between the nodes.

        That matters even if g seems not to depend on them, because g may switch at a value that no
        node has. So the misfit counts twice: directly, weighted by the width over the delay, and
        through g.
        """
        equation, sizes, width = self.system.equation, self.sizes, self.element.width
        assert equation.lookups is not None
        lags = jnp.repeat(jnp.append(0, equation.lookups.lags), equation.user_size)
        y = self.scan.at_nodes
        hidden = jnp.maximum(misfit - SHOWN_BY_NODES * (y.tail + equation.eps * y.height), 0)
        in_g = self.operator.integrand_bound(hidden)
        rows = misfit * width / jnp.maximum(lags, width)
        rows += kernel_times(equation, sizes.lasting_mass, in_g)
        return Defect(in_rows=rows, in_g=in_g)

    def magnified_errors(self) -> tuple[Array, Array | int]:
        """The error in g that is caused by the errors of y and of its tangent between the nodes."""
        scan, scheme = self.scan, self.system.method.auditor
        magnified = functools.partial(self.operator.integrand_error, scheme)
        of_y = magnified(scan.at_nodes, scan.edge_correction[:, None] / _MISS_TO_TAIL)
        if scan.tangent_at_nodes is None or not self.system.equation.large:
            return of_y, 0  # in a small system, `tangent_error` allows for the other
        return of_y, of_y + magnified(scan.tangent_at_nodes, 0)

    def along_t(self, number: int) -> Defect:
        """Scan the kernel along t. An error there multiplies the whole integral at that time."""
        system, element, equation = self.system, self.element, self.system.equation
        term, lags = equation.terms[number], held_lags(system, number)
        s, spot = (equation.t0 + HELD_S_SHARE * element.start)[None, None], system.spots[number]
        s = s if spot is None else spot.held(s, spot.s, applies=spot.s <= element.last)
        lags = lags if term.uses_lag else lags[:1]

        def sample(equation: Equation, t: Array, _: Array) -> Array:
            return equation.terms[number].sample(
                t[None], system.equation.clamp_s(t[None], s), lags
            )[0]

        def levels(phase: Array | None, t: Array, _: Array) -> Levels:
            return readings.levels_along_lines(reading, phase, t[None], s, lags)

        reading = readings.of_kernel(equation, number, t=True)
        measured = self.scan.measure(sample, reading, levels).up_to_edge()
        error = jnp.maximum(measured.deviation - FELT_BY_NODES * measured.tail, 0)
        change, defect = measured.change, Defect(jump_moves=measured.jump_moves)
        if (hidden := measured.hidden) is not None:
            error, change = error + hidden.in_value().height, change + hidden.change_height()
            defect = defect._replace(sightings=(sighting_of(hidden, measured.samples),))
        memory = jnp.minimum(element.start + element.width, 2 * lags[0, 0])
        rows = [self.in_rows(number, x.max(axis=-1), memory) for x in (error, change)]
        return defect._replace(in_rows=rows[0], along_probe=rows[1])

    def along_s(self, number: int) -> Defect:
        """Scan the kernel along s, with t at the interval's end and just after the element."""
        system, element, scan, equation = self.system, self.element, self.scan, self.system.equation
        term, lags = equation.terms[number], held_lags(system, number)
        lags = lags if term.uses_lag or term.uses_t else lags[:1]
        t = held_times(system, number, element.last, 2 * element.width)[: len(lags)]

        def sample(equation: Equation, s: Array, _: Array) -> Array:
            return equation.terms[number].sample(t, system.equation.clamp_s(t, s[None]), lags)[0]

        def levels(phase: Array | None, s: Array, _: Array) -> Levels:
            return readings.levels_along_lines(reading, phase, t, s[None], lags)

        samples = finite(scan.layers(sample)[..., -len(scan.x) :])
        reading, degree = (
            readings.of_kernel(equation, number, s=True),
            system.method.main.points - 2,
        )
        rough = roughness(samples, scan.x, degree, integral=True)
        lower = roughness(samples, scan.x, max(degree - _KINK_DEGREES, 0), integral=True)
        noise = sampling_noise(samples, element.largest_time, element.width)
        flat = lower < _KINK_DECAY * rough
        error = jnp.maximum(rough - noise, 0)
        # What may be only noise is not worth a narrower element, but it counts in the estimate.
        maybe_kinks = jnp.where(flat, jnp.maximum(rough - NOISE_IN_MEAN * noise, 0), 0)[0]
        defect = Defect()
        if (hidden := scan.look_closer(sample, reading, levels, samples)) is not None:
            error = error.at[:2].add(self.hidden_in_integral(hidden))
            defect = defect._replace(
                sightings=(sighting_of(hidden, samples[0]),),
                jump_moves=scan.jump_moves(sample),
            )
        # The change under a stretch of the mesh counts even where it is smooth. As the quadrature
        # points slide across a narrow peak, the quadrature's error changes far faster than the
        # integral does.
        rows = _LASTING * self.in_rows(number, error.max(axis=-1), element.width)
        return defect._replace(
            in_rows=rows[0],
            in_blocks=self.in_rows(number, maybe_kinks.max(axis=-1), element.width, self.own_g),
            along_probe=rows[1:].sum(axis=0),
        )

    def along_lags(self, number: int) -> Defect:
        """Scan the lags of a single element. On a mesh, `lag_survey` has looked at them."""
        system, element, equation = self.system, self.element, self.system.equation
        term = equation.terms[number]
        degree = system.method.main.points
        x = scan_points(SCAN_POINTS, degree, equation.eps)
        low, high = term.within_window(element.start), term.within_window(element.width)
        t, s = equation.t1[None, None], (equation.t0 + HELD_S_SHARE * equation.length)[None, None]

        def lines(x: Array) -> tuple[Array, Array, Array]:
            return t, s, (low + (high - low) * x)[None]

        def sample(t: Array, s: Array, lag: Array) -> Array:
            return term.sample(t, s, lag)[0][:, :, 0]

        samples = stored(finite(sample(*lines(jnp.asarray(system.method.cast(x))))))
        rough = roughness(samples, x, degree + 2, integral=True)
        error = jnp.maximum(rough - sampling_noise(samples, high, high - low), 0)
        reading = readings.of_kernel(equation, number, lag=True)
        if reading.sharp:
            error += look_along_lags(
                equation, reading, sample, lines, x, samples, low, high, degree, system.holds_back
            ).area
        return Defect(in_integrals=self.in_rows(number, error, high - low))

    def in_rows(self, number: int, error: Array, span: Array, g: Array | None = None) -> Array:
        """The effect on each row of an `error`, (..., r, m), in one term at lags up to `span`."""
        alpha = self.system.equation.terms[number].alpha
        weight = span if alpha is None else span ** (1 - alpha)
        g = self.sizes.largest_g if g is None else g
        return kernel_times(self.system.equation, error * weight, g)
