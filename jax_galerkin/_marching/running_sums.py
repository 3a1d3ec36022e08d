"""The past of a constant kernel, as a running sum. Ordinary derivatives have such a kernel.

A sum over blocks is rounded anew on every element, by a share of the largest value that y has had.
In a trough that swamps y. A running sum keeps its old errors, and they fade along with y. It must
also keep what each addition rounds away, because in a trough it cancels against y(t0).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._equation.products import entrywise, kernel_times
from .element import Discretisation, Element
from .history import Past


class RunningSums(NamedTuple):
    high: Array  # (columns, r): ∫ k g so far, for each function that the history holds
    low: Array  # what that has lost to rounding
    mass: Array  # (m,): ∫ |g|

    def with_element(
        self, system: Discretisation, element: Element, values: Array
    ) -> "RunningSums":
        """`values` are those that the history stores."""
        integrals = element.width * (values @ system.method.rule[1])
        term = kernel_times(system.equation, _kernel(system), integrals[:-1])
        high = self.high + term
        taken = high - self.high
        lost = (self.high - (high - taken)) + (term - taken)  # Knuth's error of a sum
        return RunningSums(high, self.low + lost, self.mass + integrals[-1].real)

    def added_to(self, past: Past) -> Past:
        parts = zip(past.values, (self.high[:1], self.high[1:]), strict=True)
        values = [
            jnp.concatenate([(blocks[0] + own.T[..., None])[None], blocks[1:]])
            for blocks, own in parts
        ]
        return past._replace(values=values, low=self.low[:2])

    def sizes(self, system: Discretisation) -> Array:
        """(r, m): of the terms in the sums."""
        return entrywise(system.equation, jnp.abs(_kernel(system)), self.mass)


def no_sums(system: Discretisation, columns: int) -> RunningSums | None:
    """None if no term can need them. The last of the `columns` is |g|."""
    equation = system.equation
    if all(system.summed_rows(term) is None for term in equation.terms):
        return None
    zero = jnp.zeros((columns - 1, equation.size), equation.dtype)
    return RunningSums(zero, zero, jnp.zeros(equation.integrands, equation.real))


def _kernel(system: Discretisation) -> Array:
    equation = system.equation
    parts = [
        jnp.where(rows, term.kernel(equation.t0, equation.t0, 0 * equation.t0), 0)
        for term in equation.terms
        if (rows := system.summed_rows(term)) is not None
    ]
    return sum(parts[1:], parts[0])
