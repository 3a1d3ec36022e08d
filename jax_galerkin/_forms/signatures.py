"""How a user's function is called, and what to say if it cannot be."""

import inspect
import os
import re
import warnings
from typing import Any

import numpy as np

# Not tau or lag, which are natural names for a delay that comes as `args`.
_TIME_NAMES = frozenset({"t", "s", "tt", "ts", "time", "times", "now"})
_GIVE_TIMES = frozenset({"interval", "breakpoints", "ts"})  # their `args` may well be times
_STATE_NAMES = frozenset({"y", "u", "state"})
_SLOPE_NAME = re.compile(r"d_?(y|past).*|.*(dot|prime|deriv|slope).*")
_NEUTRAL = (
    "A neutral equation, whose rate depends on an earlier y', is not supported: `rate` gets only "
    "earlier values of y."
)


def call_with_args(function: Any, leading: tuple, args: tuple) -> Any:
    """`args` holds the user's `args`, or nothing. A function with no room for them goes without."""
    return function(*leading, *(args if _accepts(function, len(leading) + len(args)) else ()))


def check_signature(name: str, function: Any, leading: tuple[str, ...], has_args: bool) -> None:
    if isinstance(function, np.ufunc):
        raise TypeError(
            f"`{name}` is the NumPy or SciPy function {function.__name__}. {FROM_NUMPY}"
        )
    signature = _signature(function)
    if signature is None:
        return
    names = list(signature.parameters)
    if leading == ("t", "s") and names[:2] == ["s", "t"]:
        warn(
            f"The parameters of `{name}` are named (s, t), but it is called as {name}(t, s), with "
            "the present time first. Swap them, unless the first really is the present time."
        )
    varying = _TIME_NAMES | _STATE_NAMES if name == "delays" else _TIME_NAMES
    of_time = not leading and bool(names) and names[0].strip("_").lower() in varying
    of_time &= name not in _GIVE_TIMES
    neutral = "past" in leading and any(_SLOPE_NAME.fullmatch(x.lower()) for x in names[3:])
    if neutral and has_args and _accepts(function, len(leading) + 1):
        warn(f"The fourth parameter of `rate`, {names[3]}, receives `args`. {_NEUTRAL}")
    if of_time and has_args and _accepts(function, 1):
        warn(
            f"The parameter of `{name}` is named {names[0]}, like "
            f"{'the solution' if names[0] in _STATE_NAMES else 'a time'}, but it receives `args`. "
            f"{_constancy(name)} If it does stand for `args`, rename it."
        )
    if _accepts(function, len(leading) + has_args) or _accepts(function, len(leading)):
        return
    call = f"{name}({', '.join([*leading, *['args'] * has_args])})"
    if of_time:
        remedy = f"{_constancy(name)} Give a number, or a function of `args` alone."
    elif neutral:
        remedy = _NEUTRAL
    elif has_args:
        remedy = "Give it those arguments. All parameters come as the one `args`, last."
    else:
        remedy = "Give it those arguments, or pass `args` to the solve if it takes parameters."
    if leading == ("t", "s") and _accepts(function, 1):
        remedy += " For a function of t - s, write Convolution(g)."
    raise TypeError(
        f"`{name}` is called as {call}, but its signature is ({', '.join(names)}). {remedy}"
    )


def _constancy(name: str) -> str:
    if name in ("y0", "dy0", "guess"):
        return "It is the value at t0 alone, and cannot vary with time."
    if name == "delays":
        return "A delay that varies with t or with y is not supported: each must be constant."
    return "Orders, exponents and delays are constant: they cannot vary with time."


FROM_NUMPY = (
    "Write it with jax.numpy (jnp.exp for np.exp) and jax.scipy.special (gamma, erf and others), "
    "so that it can be compiled and differentiated. For a scipy.sparse matrix, use its toarray()."
)


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and blame the first line that lies outside this package and JAX."""
    ours = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if not frame.f_code.co_filename.startswith(ours) and package not in ("jax", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _accepts(function: Any, count: int) -> bool:
    if isinstance(getattr(function, "nin", None), int):  # a ufunc, whose signature says nothing
        return bool(count == function.nin)
    signature = _signature(function)
    try:
        return signature is None or signature.bind(*[None] * count) is not None
    except TypeError:
        return False
