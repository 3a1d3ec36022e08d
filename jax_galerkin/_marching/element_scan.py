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
from .._equation.equation import Equation, finite
from .._galerkin.basis import differentiation, interpolation
from .element import Discretisation, Element
from .scanning import (
    LEAST_MOVE,
    SCAN_POINTS,
    cell_widths,
    has_stopped_falling,
    jump_moves,
    jumps_along,
    roughness,
    sampling_noise,
    scan_points,
    tail,
)

# Noise or a kink can make a deviation up to this many times the tail at the nodes.
SHOWN_BY_NODES = 30
# So can a pulse whose foot meets a node, and the two solves then feel only that foot. They are
# trusted to show a deviation in full only up to this many times the tail.
FELT_BY_NODES = 5
# A sample may meet only the foot of a narrow pulse, so its deviation is multiplied by eps**this.
# That is 1400 in float64, and 24 in float32, where more would magnify noise.
FOOT_TO_PEAK = -0.2
# Noise, and the swings of the polynomial beside a jump or a kink, stand out from their neighbours
# by less than this many times their mean.
_PEAK_TO_MEAN = 6
# Across a jump, the slope between two samples exceeds this many times those on both sides together.
_JUMP_TO_SLOPE = 4
# That factor in the first gap, which has only one side. It is large, since even t^0.01 is no jump.
_JUMP_AT_EDGE = 300
# A tail is real above this many times the expected noise. The factor is large because terms may
# cancel inside a function.
_CLEAR_OF_NOISE = 1000
# Before the first Radau node, a fractional power deviates by up to this many times its tail.
_POWER_AT_EDGE = 1000
# A jump that moves with an edge stays within this share of the element from it.
_CLEAR_OF_EDGE = 0.25
# On an element narrower than eps**this times |t|, even the least move of a parameter carries a jump
# right across.
_TOO_NARROW = 0.6
# y is moved along its path by this share of the element, so that some sample crosses any switch in
# y.
_PATH_STEP = 1 / SCAN_POINTS
# An element at a declared edge is assumed to stretch by this many of its widths.
_STRETCH_AT_EDGE = 10

Sampler = Callable[[Equation, Array, Array], Array]  # of an equation, the times, and y at them


class Deviations(NamedTuple):
    """How far a function is, between the nodes, from the polynomial through the nodes."""

    samples: Array  # the function at each point of the scan, or the polynomial if it is not finite
    noise: Array  # the rounding in those samples
    deviation: Array  # the largest distance
    mean: Array  # the mean distance
    early: Array  # the distance at each point before the first node, along a further axis
    tail: Array  # the tail of that polynomial
    pulse: Array  # the likely height of a feature of which the nodes show nothing
    spike: Array  # the likely height of a feature that only one or two samples meet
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
    y_tail: Array
    edge_correction: Array  # (r,): what was added to y at the left edge

    @staticmethod
    def of(
        system: Discretisation, element: Element, y: Array, tangent: Array | None, left: Array
    ) -> "ElementScan":
        """y and its `tangent` are at the auditor's nodes. `left` is y at the start, or NaN."""
        scheme, equation = system.method.auditor, system.equation
        radau = scheme.family == "radau"
        x = scan_points(SCAN_POINTS, 2 * scheme.n, equation.eps, radau, tuple(scheme.nodes))
        both = np.append(scheme.nodes, x)
        t = equation.t0 + (element.start + element.width * scheme.cast(both))
        table = scheme.cast(interpolation(scheme.nodes, both).T)
        between, edge_correction = y @ table, jnp.zeros_like(left)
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
            tangent=None if tangent is None else tangent @ table,
            y_tail=tail(scheme, y),
            edge_correction=edge_correction,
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

    @property
    def largest_time(self) -> Array:
        return jnp.maximum(jnp.abs(self.element.first), jnp.abs(self.element.last))

    def measure(self, sample: Sampler, nonlinear: bool = False) -> Deviations:
        """Measure the deviations of a function. `nonlinear` says whether it may switch in y."""
        scheme, eps = self.system.method.auditor, self.system.equation.eps
        samples = self.layers(sample, nonlinear)
        at_nodes, between = jnp.split(finite(samples), [scheme.n], axis=-1)
        expected = at_nodes @ scheme.cast(interpolation(scheme.nodes, self.x).T)
        sound = jnp.isfinite(samples[..., scheme.n :])
        noise = sampling_noise(at_nodes, self.largest_time, self.element.width)
        flat, tails = has_stopped_falling(scheme, at_nodes), tail(scheme, at_nodes)
        explained = noise
        if len(samples) > 2:  # the further layers only look for kinks
            explained = noise.at[2:].add(jnp.where(flat[2:], 0, SHOWN_BY_NODES * tails[2:]))
        distance = jnp.where(sound, jnp.abs(between - expected), 0)
        early = jnp.maximum(distance[..., : self.early] - explained[..., None], 0)
        later = distance[..., self.early :]
        deviation = jnp.maximum(later.max(axis=-1) - explained, 0)

        # A smooth function leaves almost nothing above twice the degree, so what is left there is a
        # pulse.
        node_tail, height = tails[0], jnp.abs(at_nodes[0]).max(axis=-1)
        falling = ~flat[0] & (node_tail < height) & (node_tail > _CLEAR_OF_NOISE * noise[0])
        decay = jnp.where(falling, node_tail / height, 1)
        counts = sound[0] & (np.arange(len(self.x)) >= self.early)
        rough = roughness(
            jnp.where(counts, between[0], expected[0]), self.x, 2 * scheme.n, integral=False
        )
        pulse = jnp.maximum(rough - SHOWN_BY_NODES * node_tail * jnp.sqrt(decay) - noise[0], 0)
        # A pulse leaves a step in its integral, whose tail hides the pulse from that test. But
        # unlike a step or a kink, a pulse stands out from the samples on both sides of it.
        mean = later[0] @ scheme.cast(cell_widths(self.x)[self.early :])
        inner = later[0, ..., 1:-1]  # an end may be a node, where even a step has no distance
        beside = jnp.maximum(inner[..., :-4], inner[..., 4:])
        spike = (inner[..., 2:-2] - beside).max(axis=-1) - _PEAK_TO_MEAN * mean - noise[0]
        moves = self.jump_moves(sample, self.places)
        return Deviations(
            samples=jnp.where(sound[0], between[0], expected[0]),
            noise=noise[0],
            deviation=deviation[0],
            mean=mean,
            early=early[0],
            tail=node_tail,
            pulse=pulse * eps**FOOT_TO_PEAK,
            spike=jnp.maximum(spike, 0) * eps**FOOT_TO_PEAK,
            change=deviation[1:].sum(axis=0),
            early_change=early[1:].sum(axis=0),
            jump_moves=moves | self.switches_in_y(sample) if nonlinear else moves,
        )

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
        inner = (changes[..., 1:-1] - explained).max(axis=-1)
        noise = measured.noise + SHOWN_BY_NODES * from_y
        if self.early:  # a jump at the very edge then shows before the first node
            power = (SHOWN_BY_NODES + _POWER_AT_EDGE) * (measured.tail + from_y)
            return jnp.maximum(inner - noise, measured.early[..., 0] - power)
        return jnp.maximum(inner, changes[..., 0] - _JUMP_AT_EDGE * by_next[..., 0]) - noise

    def layers(self, sample: Sampler, nonlinear: bool = False) -> Array:
        """The samples and, with a probe, their changes: along it, by y alone, and by a stretch.

        A derivative by the interval or a delay moves the nodes, and so samples the data's slope.
        """
        probe, tangent, real = self.system.probe, self.tangent, self.system.equation.real
        if probe is None or tangent is None:
            return stored(sample(self.system.equation, self.t, self.y)[None])
        zero = jnp.zeros((), real)
        value, change = jax.jvp(
            lambda x: sample(probe.shifted(x), self.t, self.y + x * tangent), (zero,), (zero + 1,)
        )
        layers = [value, finite(change)]
        if nonlinear:
            # The probe may move y and the level of a kink alike, which hides the kink. A single
            # parameter would not, so the part that y contributes is looked at alone too.
            in_y = functools.partial(sample, self.system.equation, self.t)
            layers.append(finite(jax.jvp(in_y, (self.y,), (tangent,))[1]))
        if probe.may_stretch:
            speed = jnp.where(probe.mesh_moves, self._stretch_speed(), 0)
            # y moves along its chord. That crosses any switch in y too, and has less noise than its
            # slope.
            chord = (self.y[:, -1:] - self.y[:, :1]) / self.element.width
            along = speed, speed * chord
            slope = jax.jvp(lambda *x: sample(self.system.equation, *x), (self.t, self.y), along)[1]
            layers.append(finite(slope))
        return stored(jnp.stack(layers))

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

    def jump_moves(self, sample: Sampler, x: np.ndarray) -> Array:
        """Whether a differentiated parameter moves a jump.

        `x` says where the samples lie, from 0 to 1.
        """
        probe = self.system.probe
        if probe is None:
            return jnp.array(False)
        share, (left, right) = self.element.width / self.largest_time, self.element.declared
        near_edge = (left & (x < _CLEAR_OF_EDGE)) | (right & (x > 1 - _CLEAR_OF_EDGE))
        near_edge |= share <= self.system.equation.eps**_TOO_NARROW
        watched = ~(probe.edges_move & near_edge)
        return jump_moves(probe, lambda equation: sample(equation, self.t, self.y), share, watched)

    def switches_in_y(self, sample: Sampler) -> Array:
        """Whether y passes a value at which the function jumps. Any parameter moves that time."""
        equation, scheme = self.system.equation, self.system.method.auditor
        if self.system.probe is None:
            return jnp.array(False)
        table = interpolation(scheme.nodes, self.places) @ differentiation(scheme.nodes)
        slope = self.y[:, : scheme.n] @ scheme.cast(table.T)
        step = _PATH_STEP * slope + LEAST_MOVE * equation.eps * jnp.abs(self.y) * jnp.sign(slope)
        return jumps_along(
            lambda x: sample(equation, self.t, self.y + x * step), equation.real, watched=True
        )
