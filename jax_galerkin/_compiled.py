"""The bridge from a problem and its `args` to the solver, and from its result to a `Solution`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._backend.programs import call_compiled, keeps_changing
from ._backend.recording import example_of
from ._backend.tracing import Split, close_over, split, standard_arithmetic, substitute
from ._control.pipeline import Found
from ._control.plan import Inputs, Parameters, Plan
from ._equation.equation import Equation
from ._equation.status import Status
from ._forms.binding import RecordedProblem, bind
from ._forms.functions import Recorded, as_array_if_series
from ._forms.recorder import record_data
from ._forms.signatures import warn
from ._messages import facts_of
from ._problem import IAE
from ._solution import Solution

_REPEATED_COMPILATION = (
    "The same code has now been compiled for several different equations, and each time takes "
    "seconds. New numbers reuse a program, but not one that sets a size, an integer power or a "
    "Python branch, or that is read inside `lax.scan`, `lax.cond` or a nested `jit`. Pass what "
    "varies in `args`, as numbers or arrays in a dict, a tuple or a NamedTuple."
)


class Job(NamedTuple):
    """The arguments of a compiled program."""

    problem: RecordedProblem
    args: list[Any]  # the numbers in the user's `args`
    inputs: Inputs

    def parameters(self, members: tuple[int, ...] = ()) -> tuple[Parameters, Equation]:
        """The solver's input, and the shapes of its equation.

        `members` lists the numbers in `args` that have a leading axis of members.
        """

        def bound(own: list[Array]) -> Equation:
            return bind(self.problem, substitute(self.args, members, own))

        own = [jnp.asarray(self.args[place]) for place in members]
        examples = [example_of(x, 1) for x in own]
        model, like = close_over(bound, examples)
        return Parameters(self.inputs.cast(like), model, own), like

    def solution(
        self, parameters: Parameters, like: Equation, plan: Plan, found: Found
    ) -> Solution:
        """For one member, or with a leading axis for all."""
        coefficients, error = found.coefficients[..., : like.shown], found.error[..., : like.shown]
        if like.paired:
            coefficients = lax.complex(coefficients[..., ::2], coefficients[..., 1::2])
            error = jnp.hypot(error[..., ::2], error[..., 1::2])
        t0, t1 = (jnp.asarray(end, like.real) for end in self.problem.interval)
        status, time = found.fault
        detail = jnp.where((status == Status.ROUGH_DATA.value) & found.at_anchor, 1, -1)
        codes = [jnp.int32(code) for code in (status, found.elements, found.coarse, detail)]
        return Solution(
            _coefficients=coefficients,
            _offsets=found.edges,
            _times=jnp.stack(jnp.broadcast_arrays(t0, t1, time, found.reach), axis=-1),
            _codes=jnp.stack(codes, axis=-1),
            error=error[..., 0] if like.scalar else error,
            _scalar=like.scalar,
            _method="indirect" if plan.discretisation(like).indirect else "direct",
            _facts=facts_of(self.problem.form, like, plan, parameters.inputs),
        )


def read_problem(problem: IAE, args: Any) -> tuple[RecordedProblem, list[Any]]:
    """The problem as its functions are now, and the numbers in `args`.

    A Series is an array, unless the functions look things up in it by their labels.
    """
    arrays = as_arrays(args)
    try:
        return recorded(problem, arrays), arrays.numbers
    except (AttributeError, IndexError, TypeError):
        if not any(_has_names(leaf) for leaf in jax.tree.leaves(args)):
            raise
    labelled = split(args, trace_integers=True)
    return recorded(problem, labelled), labelled.numbers


@standard_arithmetic()
def recorded(problem: IAE, args: Split, members: tuple[int, ...] = ()) -> RecordedProblem:
    """`members` lists the numbers in `args` that have a leading axis of members."""
    examples = [example_of(x, int(place in members)) for place, x in enumerate(args.numbers)]
    data, dtype = record_data(problem._data, problem.interval, args.with_numbers(examples))
    code = tuple(getattr(x, "__code__", type(x)) for x in problem._data.others if x is not None)
    parts = jax.tree.leaves(data, is_leaf=lambda x: isinstance(x, Recorded))
    programs = tuple(x.closure.function for x in parts if isinstance(x, Recorded))
    if keeps_changing((code, problem._form, dtype, *examples), programs):
        warn(_REPEATED_COMPILATION)
    return RecordedProblem(data, problem.interval, problem._form, problem.index, dtype)


def as_arrays(args: Any) -> Split:
    return split(jax.tree.map(as_array_if_series, args), trace_integers=True)


def _has_names(value: Any) -> bool:
    labels = getattr(value, "index", ()) if as_array_if_series(value) is not value else ()
    return any(isinstance(label, str) for label in labels[:1])


def compiled(problem: RecordedProblem) -> Callable[..., Any]:
    """`call(function, static, *arguments)`, which reuses the programs of this problem."""
    return functools.partial(call_compiled, jax.tree.structure(problem))
