"""What was found, as a function of the parameters that JAX can differentiate."""

import jax
from jax import Array, lax

from .._backend.deferred import Context, LinearMap, with_rule
from .._element.mesh import anchors, follow_anchors
from .._galerkin.piecewise import evaluate
from .._march.pipeline import Result
from .._plan.plan import Parameters, Plan
from .implicit import Derivative


def differentiable_coefficients(result: Result, parameters: Parameters, plan: Plan) -> Array:
    """The coefficients of `result`, with their implicit derivative.

    `plan` is the one that gave them.
    """
    leaves, structure = jax.tree.flatten((parameters, lax.stop_gradient(result)))
    unchecked = plan._replace(estimate=False)

    def rule(argnums: tuple[int, ...]) -> tuple[LinearMap, LinearMap]:
        def derivative(context: Context, fixed: list[Array]) -> Derivative:
            parameters, result = jax.tree.unflatten(structure, fixed[:-1])
            result = result._replace(coefficients=fixed[-1])
            return Derivative(
                context=context,
                plan=unchecked,
                parameters=parameters,
                result=result,
                argnums=argnums,
            )

        return (
            lambda context, fixed, changes: [derivative(context, fixed).forward(changes)],
            lambda context, fixed, weights: derivative(context, fixed).backward(*weights),
        )

    return with_rule(result.coefficients, leaves, rule)


def differentiable_edges(result: Result, parameters: Parameters) -> Array:
    """The edges of `result`, which stretch when the interval, a breakpoint or a delay changes."""
    stops = anchors(parameters.equation(), parameters.inputs.breakpoints)
    return follow_anchors(result.edges, stops)


def values_at_ts(result: Result, parameters: Parameters) -> Array:
    """The unknowns that the user sees, at the times that were asked for."""
    equation, inputs = parameters.equation(), parameters.inputs
    exact = inputs.ts_remainder is None
    coefficients = result.coefficients[..., : equation.user_size]
    return evaluate(
        coefficients,
        result.edges,
        count=result.elements,
        t0=equation.t0,
        t1=equation.t1,
        t=inputs.ts,
        remainder=None if exact else inputs.ts_remainder - inputs.t0_remainder,
        slope=False,
    )
