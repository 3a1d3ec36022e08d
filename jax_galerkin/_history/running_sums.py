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
from .columns import Columns, column_count
from .memory import sum_and_error
from .past import Past


class RunningSums(NamedTuple):
    high: Array  # (columns, r): ∫ k g so far, for each of the `Columns`
    low: Array  # what that has lost to rounding
    plain: Array  # (columns, m): ∫ g

    def with_element(
        self, system: Discretisation, element: Element, values: Array
    ) -> "RunningSums":
        """`values` are the stacked `Columns`."""
        integrals = element.width * (values @ system.method.rule[1])
        term = kernel_times(system.equation, _kernel(system), integrals)
        high, lost = sum_and_error(self.high, term)
        return RunningSums(high=high, low=self.low + lost, plain=self.plain + integrals)

    def added_to(self, system: Discretisation, past: Past) -> Past:
        equation, (high, low, plain) = system.equation, (Columns.of(system, x) for x in self)
        values = [
            jnp.concatenate([(blocks[0] + sums.T[..., None])[None], blocks[1:]])
            for blocks, sums in zip(past.values, high.of_each_scheme, strict=True)
        ]
        if system.probe is not None and system.summed:  # k may change along it
            change = system.with_probe(lambda moved: _constant_part(system, moved))[1]
            along_probe = kernel_times(equation, change, plain.audited_g)
            values[1] = values[1].at[system.order + 1, :, 0].add(along_probe[:, None])
        past = past._replace(values=values, low=jnp.stack([x[0] for x in low.of_each_scheme]))
        if plain.size is None:
            return past
        return past._replace(summed=entrywise(equation, jnp.abs(_kernel(system)), plain.size.real))


def no_sums(system: Discretisation) -> RunningSums | None:
    """None if no term can need them."""
    equation = system.equation
    if not system.summed and all(system.summed_rows(x) is None for x in equation.terms):
        return None
    of_rows, of_g = (
        jnp.zeros((column_count(system), size), equation.dtype)
        for size in (equation.size, equation.integrands)
    )
    return RunningSums(high=of_rows, low=of_rows, plain=of_g)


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
