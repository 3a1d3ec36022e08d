"""The bridge from a problem and its `args` to the solver, and from its result to a `Report`."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.program_cache import call_compiled, keeps_changing
from .._backend.recording import example_of
from .._backend.tracing import Split, close_over, is_traced, split, standard_arithmetic, substitute
from .._equation.equation import Equation
from .._equation.status import Status
from .._families.records import Record
from .._forms.binding import RecordedProblem, bind
from .._forms.functions import Recorded
from .._forms.host_values import LabelledArray, for_jax, has_names, with_its_labels
from .._forms.recorder import record_data
from .._forms.signatures import warn
from .._plan.plan import Inputs, Parameters, Plan
from .._trace.integers import sensitive_to_type
from .options import check_resolution, with_defaults, with_exact_times
from .report import NOT_ESTIMATED, Report, facts_of
from .sparsity import with_band

_EXACT_INTEGER = 2**24  # up to this, float32 holds every integer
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

    @classmethod
    def of(cls, problem: RecordedProblem, args: list[Any], plan: Plan, inputs: Inputs) -> "Job":
        inputs = with_exact_times(inputs, problem.interval[0], problem.dtype)
        return cls(problem, args, with_defaults(plan, inputs, problem.dtype))

    def parameters(self, members: tuple[int, ...] = ()) -> tuple[Parameters, Equation]:
        """The solver's input, and the shapes of its equation.

        `members` lists the numbers in `args` that have a leading axis of members.
        """
        member_args = [jnp.asarray(self.args[place]) for place in members]

        def bound(member_args: list[Array]) -> Equation:
            return bind(self.problem, substitute(self.args, members, member_args))

        model, abstract_equation = close_over(bound, [example_of(x, 1) for x in member_args])
        return Parameters(
            self.inputs.cast(abstract_equation), model, member_args
        ), abstract_equation

    def report(
        self, parameters: Parameters, abstract_equation: Equation, plan: Plan, record: Record
    ) -> Report:
        """For one member, or with a leading axis for all."""

        def for_user(x: Array, join: Callable[[Array, Array], Array]) -> Array:
            x = x[..., : abstract_equation.user_size]
            return join(x[..., ::2], x[..., 1::2]) if abstract_equation.paired else x

        result, ts, ys = record.result, parameters.inputs.ts, None
        t0, t1 = (jnp.asarray(end, abstract_equation.real) for end in self.problem.interval)
        status, time = result.fault
        times = t0, t1, time, result.good_until, *jax.tree.leaves(parameters.inputs.t0_remainder)
        detail = jnp.where((status == Status.ROUGH_DATA.value) & result.at_anchor, 1, -1)
        codes = [jnp.int32(code) for code in (status, result.elements, result.coarse, detail)]
        error = for_user(result.error, jnp.hypot)
        error = jnp.where(jnp.isnan(error), NOT_ESTIMATED, error)
        if record.values is not None:
            ts, ys = (
                jnp.broadcast_to(ts, status.shape + ts.shape),
                for_user(record.values, lax.complex),
            )
        return Report(
            _coefficients=for_user(result.coefficients, lax.complex) if ys is None else None,
            _offsets=result.edges if ys is None else None,
            _times=jnp.stack(jnp.broadcast_arrays(*times), axis=-1),
            _codes=jnp.stack(codes, axis=-1),
            _error=error[..., 0] if abstract_equation.scalar else error,
            _scalar=abstract_equation.scalar,
            _method="indirect" if plan.discretisation(abstract_equation).indirect else "direct",
            _facts=facts_of(self.problem.form, abstract_equation, plan, parameters.inputs),
            _ts=ts,
            _ys=ys[..., 0] if abstract_equation.scalar and ys is not None else ys,
        )


def read_problem(
    problem: Any, args: Any, family: bool = False, whole_kernel: bool = False
) -> tuple[RecordedProblem, list[Any]]:
    """An `IAE` as its functions are now, and the numbers in `args`.

    A large system is recognised as one, unless the caller needs its `whole_kernel`.
    """
    recorded, numbers = _read(problem, args, family)
    code = tuple(getattr(x, "__code__", type(x)) for x in problem._data.others if x is not None)
    source = code, recorded.form, recorded.dtype, *_examples(numbers, family)
    if keeps_changing(source, tuple(x.closure.function for x in recorded.functions)):
        warn(_REPEATED_COMPILATION)
    return recorded if whole_kernel else with_band(recorded, numbers, family), numbers


def _read(problem: Any, args: Any, family: bool) -> tuple[RecordedProblem, list[Any]]:
    """Every number is traced, and a Series is an array, unless the functions cannot take that.

    They may branch on a Python integer or bool, or look things up in a Series by its labels.
    """
    arrays = jax.tree.map(for_jax if family else with_its_labels, args)
    traced = split(arrays, trace_integers=True, untraced=LabelledArray)
    if as_floats := _with_floats(problem, traced, family):
        return as_floats
    try:
        return _recorded(problem, traced, family), traced.numbers
    except Exception:
        labelled = not family and any(map(has_names, jax.tree.leaves(args)))
        if not labelled and not any(isinstance(x, int) for x in traced.numbers):
            raise
    plain = split(args if labelled else arrays, untraced=LabelledArray)
    return _recorded(problem, plain, family), plain.numbers


def _with_floats(
    problem: Any, args: Split, family: bool
) -> tuple[RecordedProblem, list[Any]] | None:
    """With floats for Python's integers if that is the same, so that 2 and 2.5 share a program."""
    places = [i for i, x in enumerate(args.numbers) if type(x) is int and abs(x) <= _EXACT_INTEGER]
    if not places:
        return None
    numbers = substitute(args.numbers, places, [float(args.numbers[i]) for i in places])
    try:
        with warnings.catch_warnings(action="error"):
            recorded = _recorded(problem, args.with_numbers(numbers), family)
    except Exception:  # some may be indices. Any other error comes back with the integers.
        return None
    for function in recorded.functions:
        own = len(function.own_numbers)
        if sensitive_to_type(function.closure.function) & {own + place for place in places}:
            return None
    return recorded, numbers


@standard_arithmetic()
def _recorded(problem: Any, args: Split, family: bool) -> RecordedProblem:
    examples = args.with_numbers(_examples(args.numbers, family))
    data, dtype = record_data(problem._data, problem.interval, examples)
    check_resolution(problem.interval, dtype)
    orders = _known_orders(data.get("order"))
    return RecordedProblem(
        data=data,
        interval=problem.interval,
        form=problem._form,
        index=problem.index,
        dtype=dtype,
        # An ordinary derivative has a constant kernel, and so a program of its own.
        ordinary=orders is not None and bool(np.all(orders == 1)),
        fractional=orders is not None and bool(np.all(orders != 1)),
        gammas=None if orders is None else np.array([math.gamma(x) for x in orders], dtype).real,
    )


def _examples(numbers: list[Any], family: bool) -> list[jax.ShapeDtypeStruct]:
    """In a `family`, each array has a leading axis of members."""
    return [example_of(x, int(family and np.ndim(x) > 0)) for x in numbers]


def _known_orders(order: Any) -> np.ndarray | None:
    if order is None or isinstance(order, Recorded) or is_traced(order):
        return None
    orders = np.ravel(order)
    # A problem that was rebuilt from its leaves may hold any number.
    return orders if orders.dtype.kind in "fiu" and np.all((orders > 0) & (orders < 2)) else None


def compiled(problem: RecordedProblem) -> Callable[..., Any]:
    """`call(function, static, *arguments)`, which reuses the programs of this problem."""
    return functools.partial(call_compiled, jax.tree.structure(problem))
