"""What was found, as a function of the parameters that JAX can differentiate."""

import jax
from jax import Array, lax

from .._backend.deferred import Context, LinearMap, with_rule
from .._galerkin.piecewise import evaluate
from .._marching.mesh import anchors, follow_anchors
from .implicit import Derivative
from .pipeline import Found
from .plan import Parameters, Plan


def moving_coefficients(found: Found, parameters: Parameters, plan: Plan) -> Array:
    """`plan` is the one by which they were found."""
    leaves, structure = jax.tree.flatten((parameters, lax.stop_gradient(found)))
    unchecked = plan._replace(estimate=False)

    def rule(moving: tuple[int, ...]) -> tuple[LinearMap, LinearMap]:
        def derivative(context: Context, fixed: list[Array]) -> Derivative:
            parameters, found = jax.tree.unflatten(structure, fixed[:-1])
            found = found._replace(coefficients=fixed[-1])
            return Derivative(context, unchecked, parameters, found, moving)

        return (
            lambda context, fixed, changes: [derivative(context, fixed).forward(changes)],
            lambda context, fixed, weights: derivative(context, fixed).backward(*weights),
        )

    return with_rule(found.coefficients, leaves, rule)


def moving_edges(found: Found, parameters: Parameters) -> Array:
    stops = anchors(parameters.equation(), parameters.inputs.breakpoints)
    return follow_anchors(found.edges, stops)


def values_at_ts(found: Found, parameters: Parameters) -> Array:
    """The unknowns that the user sees, at the times that were asked for."""
    equation, ts = parameters.equation(), parameters.inputs.ts
    shown = found.coefficients[..., : equation.shown]
    return evaluate(shown, found.edges, found.elements, equation.t0, equation.t1, ts, False)
