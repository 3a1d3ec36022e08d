"""The bridge from a problem and its `args` to the solver, and from its result to a `Solution`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._backend.programs import programs_for
from ._backend.tracing import Split, close_over, split, substitute
from ._control.pipeline import Found
from ._control.plan import Inputs, Parameters, Plan
from ._equation.equation import Equation
from ._equation.status import Status
from ._forms.functions import as_array_if_series
from ._forms.signatures import warn
from ._messages import facts_of
from ._problem import IAE
from ._solution import Solution

_REPEATED_COMPILATION = (
    "The same code has now been compiled for several new functions or changed objects, and each "
    "time takes seconds. Build the problem once, and pass what varies in `args`, as numbers or "
    "arrays in a dict, a tuple or a NamedTuple."
)


class Job(NamedTuple):
    """The arguments of a compiled program."""

    problem: IAE
    args: Split
    inputs: Inputs

    def parameters(self, members: tuple[int, ...] = ()) -> tuple[Parameters, Equation]:
        """The solver's input, and the shapes of its equation.

        `members` lists the numbers in `args` that have a leading axis of members.
        """
        numbers = self.args.numbers

        def bound(own: list[Array]) -> Equation:
            args = Split(substitute(numbers, members, own), self.args.structure, self.args.others)
            return self.problem._bind(args.join())

        own = [jnp.asarray(numbers[place]) for place in members]
        examples = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=x.weak_type) for x in own]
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
            _facts=facts_of(self.problem._form, like, plan, parameters.inputs),
        )


def read_args(problem: IAE, args: Any) -> Split:
    """A Series is an array, unless the problem's functions look things up in it by their labels."""
    arrays = as_arrays(args)
    if any(_has_names(leaf) for leaf in jax.tree.leaves(args)):
        try:
            jax.eval_shape(lambda numbers: problem._bind(numbers.join()).t0, arrays)
        except (AttributeError, IndexError, TypeError):
            return split(args, trace_integers=True)
    return arrays


def as_arrays(args: Any) -> Split:
    return split(jax.tree.map(as_array_if_series, args), trace_integers=True)


def _has_names(value: Any) -> bool:
    labels = getattr(value, "index", ()) if as_array_if_series(value) is not value else ()
    return any(isinstance(label, str) for label in labels[:1])


def compiled(problem: IAE, args: Split) -> Callable[..., Any]:
    """`call(function, static, *arguments)`, which reuses the programs of this problem."""
    data = problem._data
    objects = tuple(x for x in (*data.others, *args.others) if x is not None)
    key = (problem._form, data.structure, data.others, args.structure, args.others)
    programs, repeated = programs_for(key, objects)
    if repeated:
        warn(_REPEATED_COMPILATION)
    return programs.call
