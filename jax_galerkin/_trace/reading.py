"""Reading a function's operations for its `levels`. One that has none compiles no search."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.jaxprs import AT_AN_EDGE, QUOTIENTS, interpret, rebind, scan_layout
from . import levels
from .levels import Levels, Switch
from .rounding import jittered

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min"})
_SIGNS = frozenset({"abs", "sign", "bitcast_convert_type", "atan2"})
_EXPONENTIALS = frozenset({"exp", "exp2", "expm1"})
# Each with a factor on its argument that makes the peak of its slope as wide as the logistic's.
_SIGMOIDS = {"logistic": 1, "tanh": 2, "erf": 2, "erfc": 2, "cosh": 2, "sinh": 2}
_LONG_TAILED = frozenset(
    {"atan", "sinc", "igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e"}
)
_LARGEST, _SMALLEST = frozenset({"reduce_max", "argmax"}), frozenset({"reduce_min", "argmin"})
_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint", "closed_call"})
_OPAQUE = frozenset(
    {"while", "pure_callback", "io_callback", "ffi_call", "sort", "top_k", "cummax", "cummin"}
    | {"call_hi_primitive", "scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min"}
)
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "stop_gradient", "reduce_sum"}
    | {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack", "pad", "select_n"}
    | {"transpose", "dynamic_slice", "gather", "real", "imag", "complex", "optimization_barrier"}
)
# These have no singular point, not even off the real axis, and no peak.
_PLAIN = _LINEAR | frozenset(
    {"mul", "dot_general", "square", "sin", "cos", "conj", "cumsum", "rev", "split", "tile", "fft"}
    | {"dynamic_update_slice", "scatter", "scatter-add", "unstack", "conv_general_dilated"}
)
_KINKS = frozenset({"max", "min", "abs", "clamp"})
# An array of more kinks in y than this is a network or an upwind grid, whose kinks are all slight.
_FEW_KINKS = 12
_MOST_TURNS = 4096  # a longer loop counts as opaque, since each turn has levels of its own


class Course(enum.IntEnum):
    """How a value varies along the line on which a function is sampled."""

    FIXED = enum.auto()
    STEPPED = enum.auto()  # it changes only where a switch does, as an index or a knot
    STRAIGHT = enum.auto()
    CURVED = enum.auto()
    WITH_Y = enum.auto()  # curved, and not known before the solution is


class Reading(NamedTuple):
    """A function, and what its operations allow it to do."""

    function: Callable[..., Any]
    courses: tuple[Course, ...]  # of its arguments
    real: np.dtype
    sharp: bool  # whether it could hide something between two samples
    switches: bool  # whether it could have a jump or a kink, or a rise in t that is as steep
    opaque: bool  # whether it has a part that cannot be read
    has_levels: bool  # whether it is sharp in a part that can
    plain: bool  # whether it depends on y alone, by sums, products, sines and cosines

    @staticmethod
    def of(function: Callable[..., Any], courses: Sequence[Course], *examples: Any) -> "Reading":
        found, real = _Findings(), np.finfo(examples[0].dtype).dtype

        def read(*arguments: Array) -> None:
            traced = jax.make_jaxpr(function)(*arguments)
            results = found.run(traced, map(_Value, arguments, courses))
            found.plain &= not any(x.follows_time for x in results)

        jax.eval_shape(read, *examples)
        return Reading(
            function=function,
            courses=tuple(courses),
            real=real,
            sharp=found.sharp,
            switches=found.may_jump,
            opaque=found.opaque,
            has_levels=found.sharp and bool(found.switches or found.ramps),
            plain=found.plain and not (found.sharp or found.may_jump),
        )

    @property
    def rough(self) -> bool:
        return self.sharp or self.switches

    def levels(self, phase: Array | None, *arguments: Array) -> Levels:
        """The levels at one point. With a `phase`, they are those of that `jittered` twin."""

        def function(*arguments: Array) -> Any:
            if phase is None:
                return self.function(*arguments)
            return jittered(self.function, phase, *arguments)

        found = _Findings()
        found.run(jax.make_jaxpr(function)(*arguments), map(_Value, arguments, self.courses))
        return levels.gathered(found.switches, found.ramps, self.real)


class _Value(NamedTuple):
    array: Any
    course: Course = Course.FIXED

    @property
    def follows_time(self) -> bool:
        return Course.STEPPED < self.course < Course.WITH_Y


@dataclasses.dataclass
class _Findings:
    switches: list[Switch] = dataclasses.field(default_factory=list)
    ramps: list[Array] = dataclasses.field(default_factory=list)
    searches: list[tuple[Array, Switch]] = dataclasses.field(default_factory=list)
    sharp: bool = False
    may_jump: bool = False
    opaque: bool = False
    plain: bool = True

    def run(self, traced: Any, arguments: Any) -> list[_Value]:
        return interpret(traced, list(arguments), self._apply, _Value)

    def _apply(self, step: Any, operands: list[_Value]) -> list[_Value]:
        name = step.params["name"] if step.primitive.name == "jit" else step.primitive.name
        results = rebind(step, *(x.array for x in operands))
        course = max((x.course for x in operands), default=Course.FIXED)
        if course <= Course.STEPPED:
            return [_Value(x, course) for x in results]
        if name in _CALLS:
            return self.run(step.params.get("call_jaxpr") or step.params["jaxpr"], operands)
        self.plain &= name not in ("cond", "scan")
        if name == "cond":
            for branch in step.params["branches"]:
                self.run(branch, operands[1:])
        elif name == "scan" and step.params["length"] <= _MOST_TURNS:
            self._read_loop(step, operands)
        elif name in _OPAQUE or name == "scan":
            self.sharp = self.may_jump = self.opaque = True
        elif switches := _switches(name, step.params, operands, results):
            self._add_switches(name, operands, switches)
        else:
            self._read_smooth(name, step.params, operands)
        course = _course(name, operands)
        return [_Value(x, course if _is_inexact(x) else Course.STEPPED) for x in results]

    def _add_switches(self, name: str, operands: list[_Value], switches: list[Switch]) -> None:
        x, y = operands[0].array, operands[-1].array
        if name == "searchsorted":
            self.searches.append((y, switches[0]))
        for searched, piece in self.searches if name in _COMPARISONS else ():
            if x is searched:
                # To compare it with the knots that enclose it, as `jnp.interp` does, is no further
                # switch, though the level would touch zero at every knot.
                again = (y == piece.low) | (y == piece.high)
                switches = [levels.sign_of(jnp.where(again, np.nan, x - y))]
        in_y = any(x.course is Course.WITH_Y for x in operands)
        if name in _KINKS and in_y and switches[0].value.size > _FEW_KINKS:
            switches = [x._replace(slight=True) for x in switches]
        self.switches += switches
        self.sharp = self.may_jump = True

    def _read_smooth(self, name: str, params: dict[str, Any], operands: list[_Value]) -> None:
        """Note where a smooth step may peak.

        The exponential of a straight line cannot peak, though it may cut short what a switch
        begins. A pole in a straight line has tails that every sample feels.
        """
        (x, course), (y, second) = operands[0], operands[-1]
        poles, ramps, sharp = [], [], course >= Course.CURVED
        if name in _EXPONENTIALS:
            ramps = [x.real]
        elif name in _SIGMOIDS:
            ramps, sharp = [_SIGMOIDS[name] * x.real], True
        elif name in _LONG_TAILED:
            ramps, sharp = [levels.long_tails_of(y.real)], True
        elif name == "div" and second >= Course.CURVED:
            poles, sharp = [y], True
        elif name == "pow" and second >= Course.STRAIGHT:
            ramps, sharp = [jnp.real(y) * jnp.log(jnp.abs(x))], sharp or second >= Course.CURVED
        elif name == "pow" and sharp:
            poles = [jnp.where(jnp.real(y) < 0, x, 1)]
            ramps = [levels.high_power_of(x, jnp.real(y))]
        elif name == "integer_pow" and sharp:
            poles = [x] * (params["y"] < 0)
            ramps = [levels.high_power_of(x, params["y"])] * levels.is_high_power(params["y"])
        elif name == "rsqrt" and sharp:
            poles = [x]
        if any(x.course is Course.WITH_Y for x in operands):
            product = name == "integer_pow" or (name == "div" and second is Course.FIXED)
            self.plain &= (product or name in _PLAIN) and not any(x.follows_time for x in operands)
        self.switches += map(levels.pole_of, poles)
        self.ramps += ramps
        self.sharp |= sharp and bool(poles or ramps)
        # A rise in t may be as steep as a jump. One in y would not be located any sooner.
        self.may_jump |= sharp and bool(ramps) and max(course, second) < Course.WITH_Y
        self.may_jump |= sharp and name in ("sqrt", "rsqrt", "cbrt")  # √(x²) has a kink

    def _read_loop(self, step: Any, operands: list[_Value]) -> None:
        shared, carried = scan_layout(step)
        constants, rows = operands[:shared], operands[shared + carried :]
        inner, course = _Findings(), max(Course.CURVED, *(x.course for x in operands))

        def turn(state: list[Array], row: list[Array]) -> tuple[list[Array], Any]:
            inner.switches, inner.ramps, inner.searches = [], [], []
            varying = [_Value(x, course if _is_inexact(x) else Course.STEPPED) for x in state]
            own = [_Value(x, whole.course) for x, whole in zip(row, rows, strict=True)]
            results = inner.run(step.params["jaxpr"], constants + varying + own)
            return [jnp.asarray(x.array) for x in results[:carried]], (inner.switches, inner.ramps)

        start, arrays = ([x.array for x in each] for each in (operands[shared:][:carried], rows))
        with jax.disable_jit(False):
            switches, ramps = lax.scan(
                turn, start, arrays, step.params["length"], step.params["reverse"]
            )[1]
        self.switches += switches
        self.ramps += ramps
        self.sharp |= inner.sharp
        self.may_jump |= inner.may_jump
        self.opaque |= inner.opaque


def _switches(
    name: str, params: dict[str, Any], operands: list[_Value], results: list[Array]
) -> list[Switch]:
    """The choices that a step makes."""
    arrays = [jnp.asarray(x.array) for x in operands]
    x, y = arrays[0], arrays[-1]
    if any(map(jnp.iscomplexobj, arrays)):
        return []
    if name in _COMPARISONS:
        return [levels.sign_of(x - y)]
    if name == "clamp":
        return [levels.sign_of(arrays[1] - x), levels.sign_of(arrays[1] - y)]
    if name in _SIGNS:
        return [levels.sign_of(x)]
    if name in ("floor", "ceil", "round"):
        return [levels.whole_part_of(x + 0.5 * (name == "round"))]
    if name == "convert_element_type" and jnp.issubdtype(results[0].dtype, jnp.integer):
        return [levels.whole_part_of(x)]
    if name == "rem" or name in QUOTIENTS:
        return [levels.whole_part_of(x / y)]
    if name == "searchsorted":
        return [levels.place_among(x.astype(jnp.result_type(x, y, 1.0)), 1.0 * y, results[0])]
    if name in _LARGEST | _SMALLEST and x.size > 1:
        return [levels.lead_of(x if name in _LARGEST else -x, params["axes"])]
    return []


def _course(name: str, operands: list[_Value]) -> Course:
    """That of a step's floating-point results, if some operand is at least straight."""
    courses = [x.course for x in operands]
    varying = [course for course in courses if course is not Course.FIXED]
    if name in ("floor", "ceil", "round", "sign", "floor_divide"):
        return Course.STEPPED
    scaled = name in ("mul", "dot_general") or (name == "div" and courses[1] is Course.FIXED)
    linear = name in _LINEAR or name == AT_AN_EDGE or (scaled and len(varying) == 1)
    return (
        Course.STRAIGHT
        if linear and set(varying) == {Course.STRAIGHT}
        else max(Course.CURVED, *varying)
    )


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.inexact)
