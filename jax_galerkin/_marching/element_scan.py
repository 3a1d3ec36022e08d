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
    has_stopped_falling,
    jump_moves,
    jumps_along,
    roughness,
    sampling_noise,
    scan_points,
    tail,
)

# Roughness up to this many times the tail at the nodes is not hidden, so the two solves show it.
SHOWN_BY_NODES = 30
# A sample may meet only the foot of a narrow pulse, so what it finds is multiplied by eps to this
# power: 1400 in float64, and 24 in float32, where more would magnify noise.
FOOT_TO_PEAK = -0.2
_CLEAR_OF_NOISE = 1000  # times the noise that is expected, since terms may cancel inside a function
_POWER_AT_EDGE = 1000  # times its tail: how far a power strays before the first of Radau's nodes
_CLEAR_OF_EDGE = 0.25  # of an element: no jump that moves with an edge comes further in
_TOO_NARROW = 0.6  # the power of eps, as a share of t, below which the least move passes it
_PATH_STEP = 1 / SCAN_POINTS  # of an element: so some sample steps across any switch in y
_STRETCH_AT_EDGE = 10  # widths, by which an element at a declared edge is taken to stretch

Sampler = Callable[[Equation, Array, Array], Array]  # of an equation, the times, and y at them


class Hidden(NamedTuple):
    """Of a function that was sampled at the nodes and between them."""

    stray: Array  # its largest distance from the polynomial through the nodes
    early: Array  # that distance at each point before the first node, along a further axis
    tail: Array  # of that polynomial
    pulse: Array  # the likely height of a feature of which the nodes show nothing
    change: Array  # `stray`, for its change with the parameters
    early_change: Array
    jump_moves: Array

    def up_to_edge(self) -> "Hidden":
        """With any switch before the first node. A power there is left to the jump in y."""
        early = self.early.max(axis=-1, initial=0) - _POWER_AT_EDGE * self.tail
        return self._replace(stray=jnp.maximum(self.stray, early))


class ElementScan(NamedTuple):
    system: Discretisation
    element: Element
    x: np.ndarray  # the points of the scan
    t: Array  # the times of the nodes, and then of those points
    y: Array  # there
    tangent: Array | None  # the change of y along the probe
    y_tail: Array
    miss: Array  # (r,): what was added to y at the left edge

    @staticmethod
    def of(
        system: Discretisation, element: Element, y: Array, tangent: Array | None, left: Array
    ) -> "ElementScan":
        """y and its `tangent` are at the auditor's nodes. `left` is y at the start, or NaN."""
        scheme, equation = system.method.auditor, system.equation
        radau = scheme.family == "radau"
        x = scan_points(SCAN_POINTS, 2 * scheme.n, equation.eps, radau)
        both = np.append(scheme.nodes, x)
        t = equation.t0 + (element.start + element.width * scheme.cast(both))
        table = scheme.cast(interpolation(scheme.nodes, both).T)
        between, miss = y @ table, jnp.zeros_like(left)
        if radau and not equation.linear:
            # Before the first node y is only extrapolated, and may miss a switch that it passed.
            miss = finite(left - between[:, scheme.n])
            between += miss[:, None] * scheme.cast(np.maximum(1 - both / scheme.nodes[0], 0))
        return ElementScan(
            system=system,
            element=element,
            x=x,
            t=jnp.clip(t, element.first, element.last),
            y=between,
            tangent=None if tangent is None else tangent @ table,
            y_tail=tail(scheme, y),
            miss=miss,
        )

    @property
    def places(self) -> np.ndarray:
        """Of the times t, on [0, 1]."""
        return np.append(self.system.method.auditor.nodes, self.x)

    @property
    def early(self) -> int:
        """How many points lie before the first node. Radau's nodes leave that stretch open."""
        scheme = self.system.method.auditor
        return int(np.sum(self.x < scheme.nodes[0])) if scheme.family == "radau" else 0

    @property
    def reach(self) -> Array:
        return jnp.maximum(jnp.abs(self.element.first), jnp.abs(self.element.last))

    def hidden(self, sample: Sampler, nonlinear: bool = False) -> Hidden:
        """`nonlinear` says whether the function may switch in y."""
        scheme, eps = self.system.method.auditor, self.system.equation.eps
        samples = self.layers(sample, nonlinear)
        at_nodes, between = jnp.split(finite(samples), [scheme.n], axis=-1)
        expected = at_nodes @ scheme.cast(interpolation(scheme.nodes, self.x).T)
        sound = jnp.isfinite(samples[..., scheme.n :])
        noise = sampling_noise(at_nodes, self.reach, self.element.width)
        flat, tails = has_stopped_falling(scheme, at_nodes), tail(scheme, at_nodes)
        explained = noise
        if len(samples) > 2:  # the further layers only look for kinks
            explained = noise.at[2:].add(jnp.where(flat[2:], 0, SHOWN_BY_NODES * tails[2:]))
        distance = jnp.where(sound, jnp.abs(between - expected), 0)
        early = jnp.maximum(distance[..., : self.early] - explained[..., None], 0)
        stray = jnp.maximum(distance[..., self.early :].max(axis=-1) - explained, 0)

        # At twice the degree, little is left of what is smooth.
        seen, height = tails[0], jnp.abs(at_nodes[0]).max(axis=-1)
        falling = ~flat[0] & (seen < height) & (seen > _CLEAR_OF_NOISE * noise[0])
        decay = jnp.where(falling, seen / height, 1)
        counts = sound[0] & (np.arange(len(self.x)) >= self.early)
        rough = roughness(
            jnp.where(counts, between[0], expected[0]), self.x, 2 * scheme.n, integral=False
        )
        pulse = jnp.maximum(rough - SHOWN_BY_NODES * seen * jnp.sqrt(decay) - noise[0], 0)
        moves = self.jump_moves(sample, self.places)
        return Hidden(
            stray=stray[0],
            early=early[0],
            tail=seen,
            pulse=pulse * eps**FOOT_TO_PEAK,
            change=stray[1:].sum(axis=0),
            early_change=early[1:].sum(axis=0),
            jump_moves=moves | self.switches_in_y(sample) if nonlinear else moves,
        )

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
            speed = jnp.where(probe.mesh_moves, self._speed(), 0)
            # The chord serves to cross a switch in y, and has less noise than the slope.
            chord = (self.y[:, -1:] - self.y[:, :1]) / self.element.width
            along = speed, speed * chord
            slope = jax.jvp(lambda *x: sample(self.system.equation, *x), (self.t, self.y), along)[1]
            layers.append(finite(slope))
        return stored(jnp.stack(layers))

    def _speed(self) -> Array:
        """How far each time may move. Data at a declared edge move with it.

        The edge of a delay may move past a kink in the rate that stays where it is.
        """
        (left, right), x = self.element.declared, self.system.method.cast(self.places)
        bulge = jnp.where(left, x, 1) * jnp.where(right, 1 - x, 1)
        if self.system.equation.lookups is not None:
            bulge += 1 / _STRETCH_AT_EDGE
        length = self.system.equation.length
        beside = jnp.minimum(_STRETCH_AT_EDGE * self.element.width, length)
        return bulge * jnp.where(left | right, beside, length)

    def jump_moves(self, sample: Sampler, x: np.ndarray) -> Array:
        """`x` are the places of the samples that it returns."""
        probe = self.system.probe
        if probe is None:
            return jnp.array(False)
        share, (left, right) = self.element.width / self.reach, self.element.declared
        near_edge = (left & (x < _CLEAR_OF_EDGE)) | (right & (x > 1 - _CLEAR_OF_EDGE))
        near_edge |= share <= self.system.equation.eps**_TOO_NARROW
        seen = ~(probe.edges_move & near_edge)
        return jump_moves(probe, lambda equation: sample(equation, self.t, self.y), share, seen)

    def switches_in_y(self, sample: Sampler) -> Array:
        """Whether y passes a value at which the function jumps. Any parameter moves that time."""
        equation, scheme = self.system.equation, self.system.method.auditor
        if self.system.probe is None:
            return jnp.array(False)
        table = interpolation(scheme.nodes, self.places) @ differentiation(scheme.nodes)
        slope = self.y[:, : scheme.n] @ scheme.cast(table.T)
        step = _PATH_STEP * slope + LEAST_MOVE * equation.eps * jnp.abs(self.y) * jnp.sign(slope)
        return jumps_along(
            lambda x: sample(equation, self.t, self.y + x * step), equation.real, True
        )
