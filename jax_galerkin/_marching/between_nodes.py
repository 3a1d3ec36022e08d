"""Looking between the nodes of an element for pulses, jumps and kinks in the data.

A feature that no node meets leaves both solves alike, and both wrong. So F, g and the kernel are
scanned at hundreds of points: the kernel along t, along s, and along the lags that the element is
the first to need.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.small_matrices import total
from .._equation.equation import Equation, derivatives, finite
from .._galerkin.basis import differentiation, interpolation
from .element import Discretisation, Element
from .memory import held_lags
from .pointwise import Pointwise
from .scanning import (
    LAG_POINTS,
    LEAST_MOVE,
    SCAN_POINTS,
    has_stopped_falling,
    jump_moves,
    jumps_along,
    roughness,
    sampling_noise,
    scan_points,
    tail,
)
from .thin_layers import thin_layer

# Roughness up to this many times the tail at the nodes is not hidden, so the two solves show it.
_SHOWN_BY_NODES = 30
_CLEAR_OF_NOISE = 1000  # times the noise that is expected, since terms may cancel inside a function
_PASSED_ON = 3  # a tail in the data of up to so many times that of y is the cause of it
# A sample may meet only the foot of a narrow pulse, so what it finds is multiplied by eps to this
# power: 1400 in float64, and 24 in float32, where more would magnify noise.
_FOOT_TO_PEAK = -0.2
_LASTING = 10  # the kernel's errors on an element stay in every later integral, and add up
_EARLIER = 0.37  # the share of the past at which s is held while t moves
_CLEAR_OF_EDGE = 0.25  # of an element: no jump that moves with an edge comes further in
_TOO_NARROW = 0.6  # the power of eps, as a share of t, below which the least move passes it

# Before the first of Radau's nodes, a power strays by up to this many times its tail.
_POWER_AT_EDGE = 1000
_PATH_STEP = 1 / SCAN_POINTS  # of an element: so some sample steps across any switch in y
_PULSE_WIDTH = 4 / SCAN_POINTS  # of an element: a wider pulse would have met a node or more samples

Sampler = Callable[[Equation, Array], Array]  # of an equation, and y at the times of the scan


class Unseen(NamedTuple):
    in_solution: Array  # (r,): an error in each component, which a narrower element removes
    pulse: Array  # (r,): the same, if what was found is only the foot of a pulse
    in_rows: Array  # (r,): one in each row of the equation, likewise
    in_integrals: Array  # (r,): one in each row that only narrower panels remove
    in_integrand: Array  # (m,): the mean of one in g, which every later integral inherits
    along_probe: Array  # (r,): one in the change of each row along the probe
    jump_moves: Array  # ()


class Magnitudes(NamedTuple):
    slopes: Array | None  # (m, r): of ∂g/∂y
    own_mass: Array  # (r, m): of ∫ k over the element, now or at any later time
    largest_g: Array  # (m,), so far
    rows: Array  # (r,): of the terms in each row
    noise: Array  # (r,): of the rounding in y


def look_between_nodes(
    system: Discretisation,
    element: Element,
    y: Array,
    g: Array,
    tangent: Array | None,
    local: Pointwise,
    sizes: Magnitudes,
) -> Unseen:
    """y, g and the change of y along the probe are the auditor's."""
    equation, zero = system.equation, jnp.zeros_like(sizes.rows)
    nothing = Unseen(
        in_solution=zero,
        pulse=zero,
        in_rows=zero,
        in_integrals=zero,
        in_integrand=jnp.zeros_like(sizes.largest_g),
        along_probe=zero,
        jump_moves=jnp.array(False),
    )
    parts = [nothing]
    if not system.method.graded:
        layer = thin_layer(system, element, local, y, g)
        parts.append(nothing._replace(in_integrals=layer * sizes.rows))
    if system.scans:
        scan = _Scan.of(system, element, y, tangent, sizes, nothing)
        parts.append(scan.pointwise_data(local))
        parts += [] if equation.linear else [scan.integrand()]
        for number, term in enumerate(equation.terms):
            parts += [scan.along_t(number)] if term.uses_t else []
            parts += [scan.along_s(number)] if term.uses_s else []
            parts += [scan.along_lags(number)] if term.uses_lag else []
    return Unseen(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True)))


class _Hidden(NamedTuple):
    """Of a function that was sampled at the nodes and between them."""

    stray: Array  # its largest distance from the polynomial through the nodes
    tail: Array  # of that polynomial
    pulse: Array  # the likely height of a feature of which the nodes show nothing
    change: Array  # `stray`, for its change along the probe
    # At each point before the first node: the distance of the function, and then of its change.
    before_nodes: Array
    jump_moves: Array

    def up_to_edge(self) -> "_Hidden":
        """With any switch before the first node. A power there is left to the jump in y."""
        early = self.before_nodes[0].max(axis=-1, initial=0) - _POWER_AT_EDGE * self.tail
        return self._replace(stray=jnp.maximum(self.stray, early))


class _Scan(NamedTuple):
    system: Discretisation
    element: Element
    x: np.ndarray  # the points of the scan
    t: Array  # the times of the nodes, and then of those points
    y: Array  # there
    tangent: Array | None  # the change of y along the probe
    y_tail: Array
    sizes: Magnitudes
    nothing: Unseen

    @staticmethod
    def of(
        system: Discretisation,
        element: Element,
        y: Array,
        tangent: Array | None,
        sizes: Magnitudes,
        nothing: Unseen,
    ) -> "_Scan":
        scheme, equation = system.method.auditor, system.equation
        x = scan_points(SCAN_POINTS, 2 * scheme.n, equation.eps, scheme.family == "radau")
        both = np.append(scheme.nodes, x)
        t = equation.t0 + (element.start + element.width * scheme.cast(both))
        table = scheme.cast(interpolation(scheme.nodes, both).T)
        return _Scan(
            system=system,
            element=element,
            x=x,
            t=jnp.clip(t, element.first, element.last),
            y=y @ table,
            tangent=None if tangent is None else tangent @ table,
            y_tail=tail(scheme, y),
            sizes=sizes,
            nothing=nothing,
        )

    @property
    def early(self) -> int:
        """How many points lie before the first node. Radau's nodes leave that stretch open."""
        scheme = self.system.method.auditor
        return int(np.sum(self.x < scheme.nodes[0])) if scheme.family == "radau" else 0

    @property
    def reach(self) -> Array:
        return jnp.maximum(jnp.abs(self.element.first), jnp.abs(self.element.last))

    def pointwise_data(self, local: Pointwise) -> Unseen:
        """F; and in a constraint, what differentiation makes of it and of k(t, t) g."""
        system, order = self.system, self.system.order

        def sample(equation: Equation, y: Array) -> Array:
            def F(shift: Array) -> Array:
                if equation.local is None and not callable(equation.A):
                    return -equation.sample_rhs(self.t + shift)[0]  # A y is a polynomial
                return equation.sample_local(self.t + shift, y)

            def on_diagonal(shift: Array) -> Array:
                (k,) = equation.sample_diagonal(self.t + shift, 0)
                return total(k * equation.sample_integrand(self.t + shift, y), 1)

            layers = derivatives(F, self.t, order)
            if order and not (equation.linear and equation.convolution):
                layers[1:] = map(jnp.add, layers[1:], derivatives(on_diagonal, self.t, order - 1))
            return jnp.stack(layers)

        of_y = system.equation.local is not None or (order > 0 and not system.equation.linear)
        found = self.hidden(sample, of_y).up_to_edge()
        unseen = self.nothing._replace(along_probe=found.change[0], jump_moves=found.jump_moves)
        if not system.second_kind:
            shown = _SHOWN_BY_NODES * found.tail[0]
            return unseen._replace(in_rows=jnp.maximum(found.stray[0] - shown, found.pulse[0]))
        parts = jnp.stack([found.stray, found.tail, found.pulse], axis=-1)[..., None]
        stray, own_tail, pulse = local.effect_on_solution(parts).T
        # Rough data may cancel against the integral, and leave a smooth solution.
        cancelled = _SHOWN_BY_NODES * jnp.maximum(own_tail - _PASSED_ON * self.y_tail, 0)
        # Where y cancels a term of F, the noise of that term shows in y, and not at F's nodes.
        flat = has_stopped_falling(system.method.auditor, self.y[:, : system.method.auditor.n])
        noise = _SHOWN_BY_NODES * (self.sizes.noise + jnp.where(flat, self.y_tail, 0))
        pulse = jnp.maximum(pulse - noise * system.equation.eps**_FOOT_TO_PEAK, 0)
        foot = _PULSE_WIDTH * pulse * system.equation.eps**-_FOOT_TO_PEAK
        return unseen._replace(
            in_solution=jnp.maximum(stray - cancelled, 0),
            pulse=pulse,
            in_integrand=foot if self.sizes.slopes is None else total(self.sizes.slopes * foot, 1),
        )

    def integrand(self) -> Unseen:
        sizes, equation = self.sizes, self.system.equation
        found = self.hidden(lambda equation, y: equation.sample_integrand(self.t, y), True)
        assert sizes.slopes is not None
        # Between the nodes, a stiff g magnifies the error of y.
        shown = _SHOWN_BY_NODES * (found.tail + total(sizes.slopes * self.y_tail, 1))
        mean = peak = jnp.maximum(found.stray - shown, 0)
        change = found.change
        if self.early:
            # What happens before the first node lasts at most until the next point. A singular
            # kernel gives that short stretch more than its share of the integral.
            lasting = self.system.method.cast(self.x[1 : self.early + 1])
            alphas = [term.alpha.max() for term in equation.terms if term.alpha is not None]
            share = lasting ** (1 - functools.reduce(jnp.maximum, alphas, 0))
            early = jnp.maximum(found.before_nodes[0] - shown[:, None], 0)
            mean += (early * lasting).max(axis=-1)
            peak += (early * share).max(axis=-1)
            change += (found.before_nodes[-1] * share).max(axis=-1)
        return self.nothing._replace(
            in_rows=total(sizes.own_mass * peak, 1),
            in_integrand=mean,
            along_probe=total(sizes.own_mass * change, 1),
            jump_moves=found.jump_moves,
        )

    def along_t(self, number: int) -> Unseen:
        """What the kernel does in t multiplies the whole integral at that time."""
        system, element, equation = self.system, self.element, self.system.equation
        term, lags, t = equation.terms[number], held_lags(system, number), self.t[None]
        lags = lags if term.uses_lag else lags[:1]
        s = equation.before(t, (equation.t0 + _EARLIER * element.start)[None, None])
        found = self.hidden(lambda equation, _: equation.terms[number].sample(t, s, lags)[0])
        found = found.up_to_edge()
        error = jnp.maximum(found.stray - _SHOWN_BY_NODES * found.tail, found.pulse)
        memory = jnp.minimum(element.start + element.width, 2 * lags[0, 0])
        rows = [self.in_rows(number, x.max(axis=-1), memory) for x in (error, found.change)]
        return self.nothing._replace(
            in_rows=rows[0], along_probe=rows[1], jump_moves=found.jump_moves
        )

    def along_s(self, number: int) -> Unseen:
        """The kernel must be a polynomial in s, seen from the interval's end and from nearby."""
        system, element, equation = self.system, self.element, self.system.equation
        term, lags = equation.terms[number], held_lags(system, number)
        lags = lags if term.uses_lag or term.uses_t else lags[:1]
        later = jnp.stack([equation.t1, jnp.minimum(element.last + 2 * element.width, equation.t1)])
        t = later[: len(lags), None]
        s = equation.before(t, self.t[None, -len(self.x) :])

        def sample(equation: Equation) -> Array:
            return equation.terms[number].sample(t, s, lags)[0]

        samples = stored(finite(jnp.stack(system.with_probe(sample))))
        rough = roughness(samples, self.x, system.method.main.points - 2, integral=True)
        error = jnp.maximum(rough - sampling_noise(samples, self.reach, element.width), 0)
        rows = _LASTING * self.in_rows(number, error.max(axis=-1), element.width)
        moves = self.jump_moves(sample, self.x)
        return self.nothing._replace(in_rows=rows[0], along_probe=rows[-1], jump_moves=moves)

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
        s = equation.t0 + _EARLIER * equation.length
        samples = stored(
            finite(term.sample(equation.t1[None, None], s[None, None], lag)[0][:, :, 0])
        )
        rough = roughness(samples, x, degree + 2, integral=True)
        error = jnp.maximum(rough - sampling_noise(samples, high, high - low), 0)
        error = self.in_rows(number, error * (high - low) / end, end)
        uncut = system.pieces is None or system.pieces.reach(element.start, equation.length) >= end
        return self.nothing._replace(in_integrals=jnp.where(uncut, error, 0))

    def in_rows(self, number: int, error: Array, span: Array) -> Array:
        """The effect on each row of an error, (..., r, m), in a term over the shortest lags."""
        alpha = self.system.equation.terms[number].alpha
        weight = span if alpha is None else span ** (1 - alpha)
        return (error * weight * self.sizes.largest_g).sum(axis=-1)

    def hidden(self, sample: Sampler, of_y: bool = False) -> _Hidden:
        """`of_y` says whether the function is nonlinear in y."""
        scheme, eps = self.system.method.auditor, self.system.equation.eps
        samples = stored(jnp.stack(self.with_probe(sample)))
        at_nodes, between = jnp.split(finite(samples), [scheme.n], axis=-1)
        expected = at_nodes @ scheme.cast(interpolation(scheme.nodes, self.x).T)
        sound = jnp.isfinite(samples[..., scheme.n :])
        noise = sampling_noise(at_nodes, self.reach, self.element.width)
        distance = jnp.where(sound, jnp.abs(between - expected), 0)
        early = jnp.maximum(distance[..., : self.early] - noise[..., None], 0)
        stray = jnp.maximum(distance[..., self.early :].max(axis=-1) - noise, 0)
        counts = sound & (np.arange(len(self.x)) >= self.early)

        # At twice the degree, little is left of what is smooth.
        seen, height = tail(scheme, at_nodes[0]), jnp.abs(at_nodes[0]).max(axis=-1)
        falling = ~has_stopped_falling(scheme, at_nodes[0]) & (seen < height)
        decay = jnp.where(falling & (seen > _CLEAR_OF_NOISE * noise[0]), seen / height, 1)
        rough = roughness(
            jnp.where(counts[0], between[0], expected[0]), self.x, 2 * scheme.n, integral=False
        )
        pulse = jnp.maximum(rough - _SHOWN_BY_NODES * seen * jnp.sqrt(decay) - noise[0], 0)
        moves = self.jump_moves(lambda x: sample(x, self.y), np.append(scheme.nodes, self.x))
        return _Hidden(
            stray=stray[0],
            tail=seen,
            pulse=pulse * eps**_FOOT_TO_PEAK,
            change=stray[-1],
            before_nodes=early,
            jump_moves=moves | self.switches_in_y(sample) if of_y else moves,
        )

    def with_probe(self, sample: Sampler) -> list[Array]:
        """The samples and, if there is a probe, their change as the parameters and y follow it."""
        probe, tangent = self.system.probe, self.tangent
        if probe is None or tangent is None:
            return [sample(self.system.equation, self.y)]
        zero = jnp.zeros((), self.system.equation.real)
        value, change = jax.jvp(
            lambda x: sample(probe.shifted(x), self.y + x * tangent), (zero,), (zero + 1,)
        )
        return [value, finite(change)]

    def jump_moves(self, sample: Callable[[Equation], Array], x: np.ndarray) -> Array:
        probe = self.system.probe
        if probe is None:
            return jnp.array(False)
        share, (left, right) = self.element.width / self.reach, self.element.declared
        near_edge = (left & (x < _CLEAR_OF_EDGE)) | (right & (x > 1 - _CLEAR_OF_EDGE))
        near_edge |= share <= self.system.equation.eps**_TOO_NARROW
        return jump_moves(probe, sample, share, ~(probe.edges_move & near_edge))

    def switches_in_y(self, sample: Sampler) -> Array:
        """Whether y passes a value at which the function jumps. Any parameter moves that time."""
        equation, scheme = self.system.equation, self.system.method.auditor
        if self.system.probe is None:
            return jnp.array(False)
        table = interpolation(scheme.nodes, np.append(scheme.nodes, self.x))
        slope = self.y[:, : scheme.n] @ scheme.cast((table @ differentiation(scheme.nodes)).T)
        step = _PATH_STEP * slope + LEAST_MOVE * equation.eps * jnp.abs(self.y) * jnp.sign(slope)
        return jumps_along(lambda x: sample(equation, self.y + x * step), equation.real, True)
