"""The bridge from a problem and its `args` to the solver, and from its result to a `Report`."""

import functools
import warnings
from collections.abc import Callable, Sequence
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
from .._families.member import Members
from .._families.records import Record
from .._forms.binding import RecordedProblem, bind
from .._forms.functions import Reader, Recorded
from .._forms.host_values import LabelledArray, for_jax, has_names, with_its_labels
from .._forms.recorder import record_data
from .._forms.signatures import warn
from .._forms.times import own_times, record_times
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
        inputs = with_exact_times(inputs, next(iter(problem.interval), 0.0), problem.dtype)
        return cls(problem, args, with_defaults(plan, inputs, problem.dtype))

    def all_inputs(self) -> Inputs:
        """With those that are functions of `args`."""
        read, times = Reader(self.args, self.problem.dtype), self.problem.times
        own = {name: own_times(read, name, times[name]) for name in times if name != "interval"}
        return self.inputs._replace(**{x: own[x] for x in own if x == "ts" or own[x].size})

    def parameters(self) -> tuple[Parameters, Equation]:
        """The solver's input, and the shapes of its equation."""
        model, abstract_equation = close_over(lambda: bind(self.problem, self.args))
        return Parameters(self.all_inputs().cast(abstract_equation), model), abstract_equation

    def members(self, places: tuple[int, ...]) -> Members:
        """The family in which the numbers at these `places` in `args` have an axis of members."""

        def parameters(own: list[Array]) -> Parameters:
            return self._replace(args=substitute(self.args, places, own)).parameters()[0]

        return Members.of(parameters, [jnp.asarray(self.args[place]) for place in places])

    def report(self, plan: Plan, parameters: Parameters, record: Record) -> Report:
        equation = parameters.equation()

        def for_user(x: Array, join: Callable[[Array, Array], Array]) -> Array:
            x = x[..., : equation.user_size]
            return join(x[..., ::2], x[..., 1::2]) if equation.paired else x

        result, ts, ys = record.result, parameters.inputs.ts, None
        t0, t1 = equation.t0, equation.t1
        status, time = result.fault
        times = t0, t1, time, result.good_until, *jax.tree.leaves(parameters.inputs.t0_remainder)
        detail = jnp.where((status == Status.ROUGH_DATA.value) & result.at_anchor, 1, -1)
        codes = [jnp.int32(code) for code in (status, result.elements, result.coarse, detail)]
        error = for_user(result.error, jnp.hypot)
        error = jnp.where(jnp.isnan(error), NOT_ESTIMATED, error)
        if record.values is not None:
            ys = for_user(record.values, lax.complex)
        return Report(
            _coefficients=for_user(result.coefficients, lax.complex) if ys is None else None,
            _offsets=result.edges if ys is None else None,
            _times=jnp.stack(times),
            _codes=jnp.stack(codes),
            _error=error[..., 0] if equation.scalar else error,
            _scalar=equation.scalar,
            _method="indirect" if plan.discretisation(equation).indirect else "direct",
            _facts=facts_of(self.problem.form, equation, plan, parameters.inputs),
            _ts=ts,
            _ys=ys[..., 0] if equation.scalar and ys is not None else ys,
        )


def read_problem(
    problem: Any, args: Any, whole_kernel: bool = False, **times: Any
) -> tuple[RecordedProblem, list[Any]]:
    """An `IAE` as its functions are now, and the numbers in `args`.

    A large system is recognised as one, unless the caller needs its `whole_kernel`. Those of the
    options in `times` that are functions are recorded too.
    """
    differ = [False] * len(jax.tree.leaves(args))
    return read_family(problem, args, differ, whole_kernel, **times)[:2]


def read_family(
    problem: Any, args: Any, differ: Sequence[bool], whole_kernel: bool = False, **times: Any
) -> tuple[RecordedProblem, list[Any], tuple[int, ...]]:
    """`read_problem`, if the leaves that `differ` have an axis of members; and their places."""
    times = {x: y for x, y in (times | {"interval": problem.interval}).items() if callable(y)}
    recorded, given = _read(functools.partial(_recorded, problem, times, differ), args, differ)
    parts = [x for x in (*problem._data.others, *times.values()) if x is not None]
    code = tuple(getattr(x, "__code__", type(x)) for x in parts)
    source = code, recorded.form, recorded.dtype, *_examples(given, differ)
    if keeps_changing(source, tuple(x.closure.function for x in recorded.functions)):
        warn(_REPEATED_COMPILATION)
    members = _places(given, differ)
    recorded = recorded if whole_kernel else with_band(recorded, given.numbers, members)
    return recorded, given.numbers, members


def _read(
    record: Callable[[Split], RecordedProblem], args: Any, differ: Sequence[bool]
) -> tuple[RecordedProblem, Split]:
    """Every number is traced, and a Series is an array, unless the functions cannot take that.

    They may branch on a Python integer or bool, or look things up in a Series by its labels.
    """
    leaves, structure = jax.tree.flatten(args)
    leaves = [for_jax(x) if own else x for x, own in zip(leaves, differ, strict=True)]
    as_given = jax.tree.unflatten(structure, leaves)
    arrays = jax.tree.map(with_its_labels, as_given)
    traced = split(arrays, trace_integers=True, untraced=LabelledArray)
    if as_floats := _with_floats(record, traced):
        return as_floats
    try:
        return record(traced), traced
    except Exception:
        labelled = any(map(has_names, leaves))
        if not labelled and not any(isinstance(x, int) for x in traced.numbers):
            raise
    plain = split(as_given if labelled else arrays, untraced=LabelledArray)
    return record(plain), plain


def _with_floats(
    record: Callable[[Split], RecordedProblem], args: Split
) -> tuple[RecordedProblem, Split] | None:
    """With floats for Python's integers if that is the same, so that 2 and 2.5 share a program."""
    places = [i for i, x in enumerate(args.numbers) if type(x) is int and abs(x) <= _EXACT_INTEGER]
    if not places:
        return None
    args = args.with_numbers(
        substitute(args.numbers, places, [float(args.numbers[i]) for i in places])
    )
    try:
        with warnings.catch_warnings(action="error"):
            recorded = record(args)
    except Exception:  # some may be indices. Any other error comes back with the integers.
        return None
    for function in recorded.functions:
        own = len(function.own_numbers)
        if sensitive_to_type(function.closure.function) & {own + place for place in places}:
            return None
    return recorded, args


@standard_arithmetic()
def _recorded(
    problem: Any, times: dict[str, Any], differ: Sequence[bool], args: Split
) -> RecordedProblem:
    examples = args.with_numbers(_examples(args, differ))
    interval = () if "interval" in times else problem.interval
    data, dtype = record_data(problem._data, interval, examples)
    check_resolution(interval, dtype)
    orders = _known_orders(data.get("order"))
    return RecordedProblem(
        data=data,
        interval=interval,
        times=record_times(times, examples, dtype),
        form=problem._form,
        index=problem.index,
        dtype=dtype,
        # An ordinary derivative has a constant kernel, and so a program of its own.
        ordinary=orders is not None and bool(np.all(orders == 1)),
        fractional=orders is not None and bool(np.all(orders != 1)),
    )


def _places(args: Split, differ: Sequence[bool]) -> tuple[int, ...]:
    """Where the leaves that `differ` are among the numbers."""
    numbers = [own for own, other in zip(differ, args.others, strict=True) if other is None]
    return tuple(place for place, own in enumerate(numbers) if own)


def _examples(args: Split, differ: Sequence[bool]) -> list[jax.ShapeDtypeStruct]:
    """The types of one member's numbers."""
    members = _places(args, differ)
    return [example_of(x, int(place in members)) for place, x in enumerate(args.numbers)]


def _known_orders(order: Any) -> np.ndarray | None:
    if order is None or isinstance(order, Recorded) or is_traced(order):
        return None
    return np.ravel(order)


def compiled(problem: RecordedProblem) -> Callable[..., Any]:
    """`call(function, static, *arguments)`, which reuses the programs of this problem."""
    return functools.partial(call_compiled, jax.tree.structure(problem))
