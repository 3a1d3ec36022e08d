"""Sampling a function at the nodes of an element and at hundreds of points between them.

This measures how far the function is from the polynomial through the nodes. `between_nodes` says
what that means for the solution.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.reductions import Largest, Total, reduced
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.profile import Profile
from .._element.scanning import (
    LEAST_MOVE,
    SCAN_POINTS,
    cell_widths,
    jumps_along,
    lower_orders,
    sampling_noise,
    scan_points,
    trial_move,
)
from .._equation.equation import Equation, finite
from .._galerkin.basis import differentiation, interpolation
from .._trace.levels import Levels
from .._trace.reading import Reading
from .closer_look import Hidden, Line, look_closer

# Noise or a kink can make a deviation up to this many times the tail at the nodes.
SHOWN_BY_NODES = 30
# So can a pulse whose foot meets a node, and the two solves then feel only that foot. They are
# trusted to show a deviation in full only up to this many times the tail.
FELT_BY_NODES = 5
# Across a jump, the slope between two samples exceeds this many times those on both sides together.
_JUMP_TO_SLOPE = 4
# That factor in the first gap, which has only one side. It is large, since even t^0.01 is no jump.
_JUMP_AT_EDGE = 300
# Before the first Radau node, a fractional power deviates by up to this many times its tail.
_POWER_AT_EDGE = 1000
# A jump that moves with a breakpoint stays within this share of the element from it.
_CLEAR_OF_EDGE = 0.25
# On an element narrower than eps**this times |t|, even the least move of a parameter carries a jump
# right across.
_TOO_NARROW = 0.6
# Samples that move with the mesh keep clear of its edges by this many roundings of t, and by this
# share of the move, since an edge need not move in proportion to the parameters.
_INSET_ROUNDINGS, _INSET_SHARE = 32, 0.05
# y is moved along its path by this share of the element, so that some sample crosses any switch in
# y.
_PATH_STEP = 1 / SCAN_POINTS
# An element at a declared edge is assumed to stretch by this many of its widths.
_STRETCH_AT_EDGE = 10

Sampler = Callable[[Equation, Array, Array], Array]  # of an equation, the times, and y at them
LevelSampler = Callable[
    [Array | None, Array, Array], Levels
]  # of any twin's phase, and the same two


class Deviations(NamedTuple):
    """How far a function is, between the nodes, from the polynomial through the nodes."""

    samples: Array  # the function at each point of the scan, or the polynomial if it is not finite
    noise: Array  # the rounding in those samples
    deviation: Array  # the largest distance
    mean: Array  # the mean distance
    early: Array  # the distance at each point before the first node, along a further axis
    tail: Array  # the tail of that polynomial
    hidden: Hidden | None  # what lay between the points of the scan, in each layer
    change: Array  # `deviation`, for its change with the parameters
    early_change: Array
    jump_moves: Array

    def up_to_edge(self) -> "Deviations":
        """Include a switch before the first node in `deviation`.

        A fractional power there is left out, because the jump in y from the previous element
        measures it.
        """
        early = self.early.max(axis=-1, initial=0) - _POWER_AT_EDGE * self.tail
        return self._replace(deviation=jnp.maximum(self.deviation, early))


class ElementScan(NamedTuple):
    system: Discretisation
    element: Element
    x: np.ndarray  # the points of the scan
    t: Array  # the times of the nodes, and then of those points
    y: Array  # y at those times
    tangent: Array | None  # the change of y along the probe
    edge_correction: Array  # (r,): what was added to y at the left edge
    at_nodes: Profile  # the auditor's y
    tangent_at_nodes: Profile | None
    main: Array  # the main solve's y, at its own nodes

    @staticmethod
    def of(
        system: Discretisation,
        element: Element,
        main: Array,
        y: Profile,
        tangent: Profile | None,
        left: Array,
    ) -> "ElementScan":
        """`left` is y at the start, or NaN."""
        scheme, equation = system.method.auditor, system.equation
        radau = scheme.family == "radau"
        x = scan_points(SCAN_POINTS, 2 * scheme.n, equation.eps, radau, tuple(scheme.nodes))
        both = np.append(scheme.nodes, x)
        t = equation.t0 + (element.start + element.width * scheme.cast(both))
        table = scheme.cast(interpolation(scheme.nodes, both).T)
        between, edge_correction = y.values @ table, jnp.zeros_like(left)
        if radau and not equation.linear:
            # Before the first node y is extrapolated, and may miss a switch that the true y passed.
            # So it is corrected to meet the previous element.
            edge_correction = finite(left - between[:, scheme.n])
            between += edge_correction[:, None] * scheme.cast(
                np.maximum(1 - both / scheme.nodes[0], 0)
            )
        return ElementScan(
            system=system,
            element=element,
            x=x,
            t=jnp.clip(t, element.first, element.last),
            y=between,
            tangent=None if tangent is None else tangent.values @ table,
            at_nodes=y,
            tangent_at_nodes=tangent,
            edge_correction=edge_correction,
            main=main,
        )

    @property
    def places(self) -> np.ndarray:
        """Where the times `t` lie in the element, from 0 to 1."""
        return np.append(self.system.method.auditor.nodes, self.x)

    @property
    def early(self) -> int:
        """How many points lie before the first node. Radau's nodes leave that stretch open."""
        scheme = self.system.method.auditor
        return int(np.sum(self.x < scheme.nodes[0])) if scheme.family == "radau" else 0

    def measure(
        self, sample: Sampler, reading: Reading, levels: LevelSampler, nonlinear: bool = False
    ) -> Deviations:
        """Measure the deviations of a function. `nonlinear` says whether it may switch in y."""
        scheme = self.system.method.auditor
        samples = self.layers(sample, nonlinear, reading.switches)
        at_nodes, between = jnp.split(finite(samples), [scheme.n], axis=-1)
        expected = at_nodes @ scheme.cast(interpolation(scheme.nodes, self.x).T)
        sound = jnp.isfinite(samples[..., scheme.n :])
        noise = sampling_noise(at_nodes, self.element.largest_time, self.element.width)
        profile, explained = Profile.of(scheme, at_nodes), noise
        if len(samples) > 2:  # the further layers only look for kinks
            smooth = jnp.where(profile.flat, 0, SHOWN_BY_NODES * profile.tail)
            explained = noise.at[2:].add(smooth[2:])
        distance = jnp.where(sound, jnp.abs(between - expected), 0)
        early = jnp.maximum(distance[..., : self.early] - explained[..., None], 0)
        later, widths = distance[..., self.early :], scheme.cast(cell_widths(self.x)[self.early :])
        furthest, mean = reduced(Largest(later), Total(later * widths))
        deviation = jnp.maximum(furthest - explained, 0)

        filled, moves = jnp.where(sound, between, expected), jnp.array(False)
        if reading.sharp:
            moves = self.jump_moves(sample) | (nonlinear and self.switches_in_y(sample))
        return Deviations(
            samples=filled[0],
            noise=noise[0],
            deviation=deviation[0],
            mean=mean[0],
            early=early[0],
            tail=profile.tail[0],
            hidden=self.look_closer(sample, reading, levels, filled),
            change=deviation[1:].sum(axis=0),
            early_change=early[1:].sum(axis=0),
            jump_moves=moves,
        )

    def look_closer(
        self, sample: Sampler, reading: Reading, levels: LevelSampler, layers: Array
    ) -> Hidden | None:
        """What lies between the samples of a function, and between those of its change."""
        if not reading.sharp:
            return None
        element, equation, scheme = self.element, self.system.equation, self.system.method.auditor

        def path(x: Array, basis: Array) -> tuple[Array, ...]:
            t = equation.t0 + (element.start + element.width * x)
            y = self.y[:, : scheme.n] @ basis.T
            if scheme.family == "radau":
                y += self.edge_correction[:, None] * jnp.maximum(1 - x / float(scheme.nodes[0]), 0)
            tangent = [] if self.tangent is None else [self.tangent[:, : scheme.n] @ basis.T]
            return jnp.clip(t, element.first, element.last), y, *tangent

        line = Line(
            path=path,
            sample=lambda *x: jnp.stack(self._with_change(sample, *x)),
            levels=lambda phase, t, y, *_: levels(phase, t, y),
            scanned=levels(None, self.t[scheme.n :], self.y[:, scheme.n :]),
            distance=(jnp.abs(equation.t0) + element.start) / element.width,
            opaque_share=element.width / equation.length if reading.opaque else None,
            places=(self.t[scheme.n :] - equation.t0 - element.start) / element.width,
        )
        return look_closer(line, self.x, layers[:2], scheme.nodes, self.system.holds_back)

    def _with_change(
        self, sample: Sampler, t: Array, y: Array, tangent: Array | None = None
    ) -> list[Array]:
        probe = self.system.probe
        if probe is None or tangent is None:
            return [sample(self.system.equation, t, y)]
        return list(probe.change(lambda equation, x: sample(equation, t, y + x * tangent)))

    def jump_height(self, measured: Deviations, from_y: Array) -> Array:
        """The largest change between two samples that the slopes beside them do not explain.

        `from_y` is the error that the function inherits from y.
        """
        changes, gaps = jnp.abs(jnp.diff(measured.samples)), np.diff(self.x)
        cast = self.system.method.cast
        # What each change would be at the slope of the gap after it, and of the gap before it.
        by_next = cast(gaps[:-1] / gaps[1:]) * changes[..., 1:]
        by_last = cast(gaps[1:] / gaps[:-1]) * changes[..., :-1]
        explained = _JUMP_TO_SLOPE * (by_next[..., 1:] + by_last[..., :-1])
        (inner,) = reduced(Largest(changes[..., 1:-1] - explained))
        noise = measured.noise + SHOWN_BY_NODES * from_y
        if self.early:  # a jump at the very edge then shows before the first node
            power = (SHOWN_BY_NODES + _POWER_AT_EDGE) * (measured.tail + from_y)
            return jnp.maximum(inner - noise, measured.early[..., 0] - power)
        return jnp.maximum(inner, changes[..., 0] - _JUMP_AT_EDGE * by_next[..., 0]) - noise

    def layers(self, sample: Sampler, nonlinear: bool = False, kinks: bool = False) -> Array:
        """The samples and, with a probe, their changes: along it, by y alone, and by a stretch.

        A derivative by the interval or a delay moves the nodes, and so samples the data's slope.
        """
        probe, tangent = self.system.probe, self.tangent
        if probe is None:
            return stored(sample(self.system.equation, self.t, self.y)[None])
        y = self._past_edge_nodes() if nonlinear and kinks else self.y
        layers = self._with_change(sample, self.t, y, tangent)
        if y is not self.y:
            layers[0] = sample(self.system.equation, self.t, self.y)
        if nonlinear:
            # The probe may move y and the level of a kink alike, which hides the kink. A single
            # parameter would not, so the part that y contributes is looked at alone too.
            in_y = functools.partial(sample, self.system.equation, self.t)
            layers.append(finite(jax.jvp(in_y, (y,), (tangent,))[1]))
        if probe.anchors is not None:
            speed = jnp.where(probe.mesh_moves, self._stretch_speed(), 0)
            # y moves along its chord. That crosses any switch in y too, and has less noise than its
            # slope.
            chord = (self.y[:, -1:] - self.y[:, :1]) / self.element.width
            along = speed, speed * chord
            slope = jax.jvp(lambda *x: sample(self.system.equation, *x), (self.t, y), along)[1]
            layers.append(finite(slope))
        return stored(jnp.stack(layers))

    def _past_edge_nodes(self) -> Array:
        """y, but at an edge that is a node it goes a little beyond the main solve's value.

        An edge is often put at a kink in y. The derivative comes from the main solve, whose node
        may lie across that kink although the auditor's does not.
        """
        y, scheme, eps = self.y, self.system.method.main, self.system.equation.eps
        if scheme.family == "gauss":
            return y
        points, first = np.arange(len(self.t)), self.system.method.auditor.n
        # The derivative gets its values back from the coefficients, which rounds all these terms.
        terms = float((np.abs(scheme.to_coefficients) @ np.abs(scheme.to_values)).sum(axis=0).max())
        rounding = terms * eps * jnp.abs(self.main).max(axis=-1, keepdims=True)

        def beyond(own: Array, neighbour: Array) -> Array:
            return own + rounding * jnp.sign(own - neighbour)

        y = jnp.where(points == points[-1], beyond(self.main[:, -1:], self.main[:, -2:-1]), y)
        if scheme.family == "radau":
            return y
        return jnp.where(points == first, beyond(self.main[:, :1], self.main[:, 1:2]), y)

    def _stretch_speed(self) -> Array:
        """How far each time may move, relative to the data, when the mesh stretches.

        Data at a declared edge move with it, so the distance falls to zero there. In a delay
        equation it does not, because the edge of a delay may move past a kink in the rate that
        stays where it is.
        """
        (left, right), x = self.element.declared, self.system.method.cast(self.places)
        bulge = jnp.where(left, x, 1) * jnp.where(right, 1 - x, 1)
        if self.system.equation.lookups is not None:
            bulge += 1 / _STRETCH_AT_EDGE
        length = self.system.equation.length
        beside = jnp.minimum(_STRETCH_AT_EDGE * self.element.width, length)
        return bulge * jnp.where(left | right, beside, length)

    def jump_moves(self, sample: Sampler) -> Array:
        """Whether a differentiated parameter moves a jump through the mesh."""
        probe = self.system.probe
        if probe is None:
            return jnp.array(False)
        element, eps = self.element, self.system.equation.eps
        share, x = element.width / element.largest_time, self.places
        move, t, speed, watched = trial_move(share), self.t, 0 * self.t, jnp.array(True)
        if probe.anchors is not None:
            # A jump may move with an edge, or stay while the edge moves. So the samples move too.
            times, speeds = probe.anchors
            ends = (
                self.system.equation.t0
                + element.start
                + element.width * np.arange(2, dtype=t.dtype)
            )
            first, last = jnp.interp(ends, times, finite(speeds))
            speed = first + (last - first) * self.system.method.cast(x)
            inset = (
                _INSET_SHARE * move * jnp.abs(speed) + _INSET_ROUNDINGS * eps * element.largest_time
            )
            t = jnp.clip(t, element.first + inset, element.last - inset)
            unknown = jnp.interp(ends, times, jnp.isnan(speeds).astype(t.dtype)) > 0.5
            left, right = (unknown[i] & element.declared[i] for i in (0, 1))
            watched = ~((left & (x < _CLEAR_OF_EDGE)) | (right & (x > 1 - _CLEAR_OF_EDGE)))
            watched &= ~(probe.edges_move & (share <= eps**_TOO_NARROW))

        def at(step: Array) -> Array:
            times = t + step * move * speed
            return self._lower_orders(sample, times, self.y, step * move)

        return jumps_along(at, probe.real, watched)

    def switches_in_y(self, sample: Sampler) -> Array:
        """Whether y passes a value at which the function jumps. Any parameter moves that time."""
        equation, scheme = self.system.equation, self.system.method.auditor
        if self.system.probe is None:
            return jnp.array(False)
        table = interpolation(scheme.nodes, self.places) @ differentiation(scheme.nodes)
        slope = self.y[:, : scheme.n] @ scheme.cast(table.T)
        step = _PATH_STEP * slope + LEAST_MOVE * equation.eps * jnp.abs(self.y) * jnp.sign(slope)
        return jumps_along(
            lambda x: self._lower_orders(sample, self.t, self.y + x * step, 0),
            equation.real,
            watched=True,
        )

    def _lower_orders(self, sample: Sampler, t: Array, y: Array, share: Array | int) -> Array:
        probe, tangent = self.system.probe, self.tangent
        assert probe is not None and tangent is not None
        speed = 0 if probe.anchors is None else jnp.where(probe.mesh_moves, self.element.width, 0)
        return lower_orders(
            probe, lambda equation, x: sample(equation, t + x * speed, y + x * tangent), share
        )
