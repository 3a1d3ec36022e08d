"""The past of a constant kernel, as a running sum. Ordinary derivatives have such a kernel.

A sum over blocks is rounded anew on every element, by a share of the largest value that y has had.
In a trough that swamps y. A running sum keeps its old errors, and they fade along with y. It must
also keep what each addition rounds away, because in a trough it cancels against y(t0).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._element.discretisation import Discretisation
from .._element.element import Element
from .._equation.equation import Equation
from .._equation.products import entrywise, kernel_times
from .history import Past
from .memory import sum_and_error


class RunningSums(NamedTuple):
    high: Array  # (columns, r): ∫ k g so far, for each function that the history holds
    low: Array  # what that has lost to rounding
    mass: Array  # (m,): ∫ |g|, if there is an audit
    integral: Array | None  # (m,): ∫ g, if there is a probe, along which k may change

    def with_element(
        self, system: Discretisation, element: Element, values: Array
    ) -> "RunningSums":
        """`values` are those that the history stores."""
        integrals = element.width * (values @ system.method.rule[1])
        term = kernel_times(system.equation, _kernel(system), integrals[: len(self.high)])
        high, lost = sum_and_error(self.high, term)
        integral = None if self.integral is None else self.integral + integrals[1]
        return RunningSums(
            high=high, low=self.low + lost, mass=self.mass + integrals[-1].real, integral=integral
        )

    def added_to(self, system: Discretisation, past: Past) -> Past:
        parts = zip(past.values, (self.high[:1], self.high[1:]), strict=False)
        values = [
            jnp.concatenate([(blocks[0] + sums.T[..., None])[None], blocks[1:]])
            for blocks, sums in parts
        ]
        if self.integral is not None:
            change = system.with_probe(lambda moved: _constant_part(system, moved))[1]
            along_probe = kernel_times(system.equation, change, self.integral)
            values[1] = values[1].at[system.order + 1, :, 0].add(along_probe[:, None])
        return past._replace(values=values, low=self.low[:2])

    def sizes(self, system: Discretisation) -> Array:
        """The size of the terms in the sums, (r, m)."""
        return entrywise(system.equation, jnp.abs(_kernel(system)), self.mass)


def no_sums(system: Discretisation, columns: int) -> RunningSums | None:
    """None if no term can need them. With an audit, the last of the `columns` is |g|."""
    equation = system.equation
    if not system.summed and all(system.summed_rows(x) is None for x in equation.terms):
        return None
    zero = jnp.zeros((columns - system.method.audited, equation.size), equation.dtype)
    integral = jnp.zeros(equation.integrands, equation.dtype)
    probed = system.probe is not None and system.summed
    return RunningSums(
        high=zero, low=zero, mass=integral.real, integral=integral if probed else None
    )


def _constant_part(system: Discretisation, equation: Equation) -> Array:
    """The sum of the constant terms of `equation`, which may be moved along the probe."""
    zero = jnp.zeros(equation.kernel_shape, equation.dtype)
    return sum((equation.constant_value(equation.terms[i]) for i in system.summed), zero)


def _kernel(system: Discretisation) -> Array:
    equation = system.equation
    parts = [
        jnp.where(rows, equation.constant_value(term), 0)
        for term in equation.terms
        if (rows := system.summed_rows(term)) is not None
    ]
    return sum(parts, _constant_part(system, equation))
