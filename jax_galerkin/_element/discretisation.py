"""An equation with all that is needed to assemble it on any element."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import batch_max, batch_mean
from .._equation.equation import Equation, Term, derivatives, finite
from .._galerkin.scheme import Method
from .._index.reduction import Scales
from .lag_pieces import LagPieces
from .spots import Spot

# In a trial, a search gives up on a member that has taken this many times the mean turns of its
# chunk, plus the spare. That member then fails, and is solved later at its own cost.
_ODD_ONE, _SPARE_TURNS = 3, 16


class Probe(NamedTuple):
    """The equation with the parameters that are being differentiated moved in a generic direction.

    Elements that suit a solution need not suit its derivative, so they must resolve this one too.
    """

    # It moves each parameter by a share of itself, and by an amount of the probe's own unit for it.
    moved: Callable[[Any, Any], Equation]
    order: int  # of the derivative that is being taken
    real: np.dtype
    edges_move: Array  # whether declared edges move with the parameters
    mesh_moves: Array  # whether those or the ends of the interval do, which stretches the elements
    # The times of t0 and the anchors, and their speeds with that share, or NaN where that is not
    # known. It is None if the mesh is known, when tracing, not to stretch.
    anchors: tuple[Array, Array] | None

    def change(self, sample: Callable[[Equation, Array], Array]) -> tuple[Array, Array]:
        """A function of the equation and the amount by which it has moved, and its change.

        That is the sum of its derivatives up to `order`, since a lower one may be zero.
        """
        value, *changes = self.series(sample, self.order)
        return value, finite(sum(changes[1:], changes[0]))

    def series(
        self, sample: Callable[[Equation, Array], Array], order: int, share: Any = 0
    ) -> list[Array]:
        """The same function and its derivatives, once the parameters have moved by a `share`."""
        zero = jnp.zeros((), self.real)
        return derivatives(lambda x: sample(self.moved(share, x), x), zero, order)


class Discretisation(NamedTuple):
    """An equation, with all that is needed to assemble it on any element."""

    equation: Equation
    scales: Scales
    unconstrained: Array  # whether no row is a constraint
    method: Method
    accuracy: Array  # the relative error that is allowed in an integral
    widest_panel: Array  # no panel of an integral may be wider
    shared_mesh: bool  # whether the members of a batch are on one mesh
    mesh_is_given: bool  # whether that mesh is the user's, so that no element can be tried again
    stretched: bool  # whether it is stretched to each member's stops, so only its count is shared
    scans: bool  # whether to look between the nodes, as a tolerance demands
    spots: tuple[Spot | None, ...]  # for each term
    probe: Probe | None = None
    pieces: LagPieces | None = None
    reversible: bool = False  # whether its loops must have a reverse derivative
    uses_running_sums: bool = False  # whether the past of constant terms is kept as sums
    local_control: bool = False  # whether the tolerance is for the error that each element adds
    given_up: Array | bool = False  # whether a search has done so, on an earlier element of a trial

    @property
    def order(self) -> int:
        """How many derivatives of the data the method uses."""
        return self.equation.rounds if self.method.indirect else 0

    @property
    def differentiates(self) -> bool:
        """Whether the equation that is solved may have lost a condition of the one given."""
        return self.order > 0 and not self.equation.explicit

    @property
    def layers(self) -> int:
        """How many arrays a sample of the kernel has.

        They are the kernel and its derivatives in t up to `order`, and then, with a probe, the
        change of each along it.
        """
        return (self.order + 1) * (1 + (self.probe is not None))

    @property
    def second_kind(self) -> bool:
        """Whether the equation that is assembled has an invertible matrix in front of y."""
        return self.method.indirect or self.equation.explicit

    @property
    def is_trial(self) -> bool:
        """Whether a member that fails on this mesh will be solved again on another."""
        return self.shared_mesh and not self.mesh_is_given and self.method.audited

    @property
    def follows_shared_errors(self) -> bool:
        """Whether errors that both solves make alike are carried on to later elements."""
        return self.scans and self.method.audited and self.method.graded and self.second_kind

    @property
    def looks_for_modes(self) -> bool:
        """Whether a mode could oscillate as it grows. Each element sees one that only grows."""
        equation, (term, *others) = self.equation, self.equation.terms
        plain = not (
            others or equation.has_delays or term.uses_lag or (term.uses_t and term.uses_s)
        )
        real_rates = plain and equation.size == 1 and equation.dtype.kind == "f"
        searchable = self.method.graded or not self.mesh_is_given
        return self.scans and self.second_kind and searchable and not real_rates

    @property
    def summed(self) -> list[int]:
        """The numbers of the terms whose past is a running sum."""
        return [i for i in self._constant_terms if not self.equation.terms[i].ends]

    @property
    def windowed(self) -> list[int]:
        """The numbers of the constant terms with a window. Their past is a difference of sums."""
        return [i for i in self._constant_terms if self.equation.terms[i].ends]

    @property
    def swept(self) -> list[int]:
        """The numbers of the other terms, whose past is summed over blocks of elements."""
        return [i for i in range(len(self.equation.terms)) if i not in self._constant_terms]

    @property
    def _constant_terms(self) -> list[int]:
        terms = enumerate(self.equation.terms if self.uses_running_sums else ())
        return [i for i, term in terms if term.constant and term.alpha is None]

    def summed_rows(self, term: Term) -> Array | None:
        """The rows, (r, 1), of a singular term whose exponent is zero. They have running sums too.

        That saves no time, but keeps the digits of a trough.
        """
        wanted = self.uses_running_sums and self.scans and term.constant and not term.ends
        wanted &= not self.equation.fractional
        return term.alpha == 0 if wanted and term.alpha is not None else None

    def strictest(self, demand: Array) -> Array:
        """The largest `demand` among members on a shared mesh.

        They then cut their integrals alike, and can share all tables of the basis.
        """
        return batch_max(demand) if self.shared_mesh else demand

    def holds_back(self, turns: Array) -> Array | bool:
        """Whether a search of so many `turns` must give up on this member, to spare its chunk."""
        if not self.is_trial:
            return False
        turns = turns.astype(self.equation.real)
        return (turns > _ODD_ONE * batch_mean(turns) + _SPARE_TURNS) | self.given_up

    def with_probe(self, sample: Callable[[Equation], Array]) -> list[Array]:
        """`sample` of the equation and, if there is a probe, its change along it."""
        probe = self.probe
        if probe is None:
            return [sample(self.equation)]
        return list(probe.change(lambda equation, _: sample(equation)))

    def sample_kernel(
        self, number: int, t: Array, s: Array, lag: Array, order: int | None = None
    ) -> Array:
        """All layers of one term, (layers, r, m, rows, columns)."""
        term, grid = self.equation.terms[number], np.broadcast_shapes(t.shape, s.shape, lag.shape)
        if self.method.in_lanes and not (term.uses_t or term.uses_s) and lag.shape == grid:
            # In one row, since XLA's CPU library is slow to sum a derivative over many short ones.
            t, s, lag = t[:1, :1], s[:1, :1], lag.reshape(1, -1)

        def sample(equation: Equation) -> Array:
            highest = self.order if order is None else order
            return jnp.stack(equation.terms[number].sample(t, s, lag, highest))

        layers = jnp.concatenate(self.with_probe(sample))
        return layers.reshape(*layers.shape[:-2], *grid)
