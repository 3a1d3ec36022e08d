"""The single element that an eager solve tries before it chooses elements."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._backend.tracing import standard_arithmetic, static_field
from ._compiled import Job
from ._control.one_element import looks_easy, one_element_plan
from ._control.plan import Plan
from ._solution import Solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Glance:
    promising: Array | None  # None if the data cannot tell
    plan: Plan | None = static_field()  # None if one element cannot serve


def glance(call: Callable[..., Any], plan: Plan, job: Job) -> Glance:
    """The plan for one element, and whether it is likely to be enough."""
    if not plan.adaptive or job.inputs.breakpoints is not None:
        return Glance(None, None)
    return call(_glance_program, plan, job)


@standard_arithmetic()
def _glance_program(plan: Plan, job: Job) -> Glance:
    parameters, like = job.parameters()
    trial = one_element_plan(plan, like, job.inputs)
    if trial is None or trial.n is None or not like.linear:
        return Glance(None, trial)
    return Glance(looks_easy(parameters.equation(), parameters.inputs, trial.n), trial)


def padded(solution: Solution, capacity: int, n: int) -> Solution:
    """Solutions of one problem have one shape, however they were found, so they can be stacked."""
    coefficients, offsets = _padded(solution._coefficients, solution._offsets, capacity, n)
    return dataclasses.replace(solution, _coefficients=coefficients, _offsets=offsets)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _padded(coefficients: Array, offsets: Array, capacity: int, n: int) -> tuple[Array, Array]:
    used, terms, _ = coefficients.shape
    margins = [(0, capacity - used), (0, n - terms), (0, 0)]
    return jnp.pad(coefficients, margins), jnp.pad(offsets, margins[0], mode="edge")
