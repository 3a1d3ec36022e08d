"""The arrays that a compiled solve returns. `Solution` adds the public methods to them."""

import dataclasses
from typing import Any

import jax
from jax import Array

from .._backend.tracing import static_field
from .._equation.equation import Equation
from .._plan.plan import Inputs, Plan

# The places in `Report._codes` and `Report._times`. They share arrays because each array that a
# compiled program returns adds to the time of a call.
STATUS, COUNT, COARSE, DETAIL = range(4)  # `_messages.describe` explains DETAIL
START, END, FAULT_TIME, REACH = range(4)
START_REMAINDER = slice(4, None)  # what t0 lost to rounding; it may be left out if that is nothing
MOST_DECADES = 12  # the largest power of ten that a message gives for the elements needed
NOT_ESTIMATED = -1  # in place of an error. NaN would stop a sound solve under `jax_debug_nans`.


class Facts(frozenset[str]):
    """Words for what is true of a solve. They shape only messages, so all compare as equal."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Facts)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


def facts_of(form: str, equation: Equation, plan: Plan | None, inputs: Inputs | None) -> Facts:
    truths = {
        form: True,
        "initial": form in ("caputo", "with_memory", "delay"),
        "single": equation.user_size == 1,
        "singular": equation.singular,
        "window": bool(equation.window_ends),
        "constraint": not equation.explicit and equation.index > 0,
        "nonlinear_in_y": not equation.linear,
        "guess": equation.local is not None,
        "adaptive": plan is not None and (plan.adaptive or plan.trial),
        "local": plan is not None and plan.local_control,
        "breakpoints": inputs is not None and inputs.breakpoints is not None,
    }
    return Facts(fact for fact, true in truths.items() if true)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """The names of these fields are those in a pickle, where a missing one takes its default."""

    _coefficients: Any  # (elements, n, r), for the unit interval; None with `ts`
    _offsets: Any  # of the edges, from t0; unused elements come last
    _times: Array
    _codes: Array
    _error: Array
    _scalar: bool = static_field()
    _method: str = static_field()
    _facts: Facts = static_field(default=Facts())
    _ts: Any = None
    _ys: Any = None
