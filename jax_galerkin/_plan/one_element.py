"""Whether the members of a family should try a single element first.

Its program has no loops, so it compiles and runs several times faster than one that chooses
elements, and it has the same checks. A few samples of the data show whether it is worth compiling.
They decide only what is tried first, and never what is accepted.
"""

import jax.numpy as jnp
from jax import Array

from .._equation.equation import Equation
from .._galerkin.quadrature import gauss, highest_terms
from .plan import DEFAULT_N, Inputs, Plan

_EXTRA_DEGREE = 6  # added to the default degree, so that one element does the work of two or three
_SLACK = 10  # the top coefficients of the data may be this many times the tolerance
_STRONGEST_MEMORY = 8  # ∫ |k| over |A|: about the number of e-foldings or radians in the solution


def one_element_plan(plan: Plan, equation: Equation, inputs: Inputs) -> Plan | None:
    """The plan of that trial, unless the integrals need panels or the user has chosen otherwise."""
    plain = not (equation.singular or equation.has_delays) and inputs.breakpoints is None
    plain &= not equation.large  # GMRES converges only on narrower elements
    if not (plan.adaptive and plain and plan.quadrature is None and plan.method != "direct"):
        return None
    n = plan.n or DEFAULT_N[equation.real] + _EXTRA_DEGREE
    return plan._replace(adaptive=False, one_element=True, trial=True, n=n, max_elements=0)


def looks_easy(equation: Equation, inputs: Inputs, n: int) -> Array:
    """Whether a linear equation's data are polynomials below degree n, and its memory is weak."""
    nodes, weights = gauss(n + 2)
    lag = equation.length * nodes.astype(equation.real)[None]
    t0, t1 = equation.t0[None, None], equation.t1[None, None]
    lines = [(t0 + lag, t0, lag), (t1, t1 - lag, lag)][: 1 if equation.convolution else 2]
    kernel = [sum(term.sample(*line)[0][:, :, 0] for term in equation.terms) for line in lines]
    t = equation.t0 + lag[0]
    A = jnp.broadcast_to(equation.sample_A(t), (equation.size, equation.size, len(t)))
    samples = jnp.concatenate([*kernel, A, equation.sample_rhs(t)[0][:, None]], axis=1)

    top = highest_terms(n + 2).astype(equation.real)
    size = (jnp.abs(samples) * weights.astype(equation.real)).sum(axis=-1)
    tails = jnp.abs((samples[..., None] * top).sum(axis=-2))
    smooth = tails <= _SLACK * inputs.rtol * size[..., None]
    r = equation.size
    lead = size[:, -r - 1 : -1].sum(axis=1, keepdims=True)
    memory = jnp.where(lead > 0, equation.length * size[:, :r] / lead, 0)
    return jnp.all(smooth) & jnp.all(memory * memory.T <= _STRONGEST_MEMORY**2)
