"""The options of a solve: checked, and split into what shapes the program and what feeds it."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.tracing import is_traced
from .._forms.host_values import described, for_jax, rounded_times
from .._forms.times import PADDING
from .._plan.plan import Inputs, Plan

MAX_ELEMENTS = 1000
DEFAULT_RTOL = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-4}

LIMIT_N = 1024
LIMIT_QUADRATURE = 2048
LIMIT_ELEMENTS = 1_000_000
_FOR_EACH_MEMBER = f' {PADDING} Then write {{0}}=lambda args: args["{{0}}"].'


def read_options(
    interval: Any,
    *,
    method: Any = None,
    n: Any = None,
    mesh: Any = None,
    rtol: Any = None,
    atol: Any = None,
    quadrature: Any = None,
    breakpoints: Any = None,
    ts: Any = None,
    error_control: Any = "global",
    max_elements: Any = None,
    estimate: bool = True,
    throw: bool = True,
) -> tuple[Plan, Inputs]:
    """`ts` and `breakpoints` are left out if they are functions, which are recorded later."""
    if method is not None and not (isinstance(method, str) and method in ("indirect", "direct")):
        raise ValueError(f"`method` must be 'indirect', 'direct' or None, but it is {method!r}.")
    if not (isinstance(error_control, str) and error_control in ("global", "local")):
        raise ValueError(
            f"`error_control` must be 'global' or 'local', but it is {error_control!r}."
        )
    n = None if n is None else count("n", n, LIMIT_N, "For more detail, use more elements.")
    if quadrature is not None:
        quadrature = count("quadrature", quadrature, LIMIT_QUADRATURE, "Use more elements.")
    if max_elements is not None:
        max_elements = count("max_elements", max_elements, LIMIT_ELEMENTS, "Raise `n` instead.")
    elements, edges = _mesh(mesh, interval)
    if breakpoints is not None and not callable(breakpoints):
        breakpoints = _breakpoints(breakpoints)

    asked = rtol is not None or atol is not None
    adaptive = mesh is None and (n is None or asked)
    if (asked or adaptive) and not estimate:
        raise ValueError(
            "`estimate=False` skips the error estimate, which a tolerance needs. Give `n` or "
            "`mesh` without `rtol` and `atol`, or leave the estimate on."
        )
    plan = Plan(
        method=method,
        n=n,
        quadrature=quadrature,
        elements=elements,
        max_elements=(max_elements or MAX_ELEMENTS) if adaptive else 0,
        adaptive=adaptive,
        one_element=not adaptive and elements == 1 and breakpoints is None,
        has_tolerance=asked or adaptive,
        estimate=bool(estimate),
        automatic_room=adaptive and max_elements is None,
        local_control=error_control == "local" and (asked or adaptive),
    )
    rtol, atol = _tolerances(rtol, atol)
    return plan, Inputs(
        edges=edges,
        breakpoints=None if callable(breakpoints) else breakpoints,
        rtol=rtol,
        atol=atol,
        has_atol=None,
        ts=None if ts is None or callable(ts) else _ts(ts),
        throw=float(bool(throw)),
    )


def with_defaults(plan: Plan, inputs: Inputs, dtype: np.dtype) -> Inputs:
    """A default tolerance is passed like any other, so that giving one compiles nothing."""
    if not plan.has_tolerance:
        return inputs
    return inputs._replace(
        rtol=DEFAULT_RTOL[np.finfo(dtype).dtype] if inputs.rtol is None else inputs.rtol,
        atol=0.0 if inputs.atol is None else inputs.atol,
        has_atol=inputs.atol is not None,
    )


def with_exact_times(inputs: Inputs, t0: Any, dtype: np.dtype) -> Inputs:
    """In float32, t0 and `ts` bring along what they lose to rounding."""
    real = np.finfo(dtype).dtype
    if real == np.float64:
        return inputs
    inputs = inputs._replace(t0_remainder=rounded_times(t0, real)[1])
    if inputs.ts is None:
        return inputs
    ts, remainder = rounded_times(inputs.ts, real)
    return inputs._replace(ts=ts, ts_remainder=remainder)


def check_resolution(interval: tuple[Any, ...], dtype: np.dtype) -> None:
    """Refuse an interval that float32 would blur, because it is so short and so far from zero."""
    real = np.finfo(dtype).dtype
    if real == np.float64 or not interval or any(isinstance(end, jnp.ndarray) for end in interval):
        return
    t0, t1 = map(float, interval)
    spacing = float(np.spacing(real.type(min(abs(t0), abs(t1)))))
    if spacing / 2 > DEFAULT_RTOL[real] * (t1 - t0):
        raise ValueError(
            f"The times run from {t0!r} to {t1!r}, where float32 can tell them apart only in steps "
            f"of {spacing:.2g}. Subtract the start of the `interval` from all times, or "
            + for_more_digits()
        )


def for_more_digits() -> str:
    """The end of a sentence, for a user of float32."""
    if jax.default_backend() == "tpu":
        return "solve on a CPU or a GPU, since a TPU has no wider numbers."
    return 'use float64: jax.config.update("jax_enable_x64", True).'


def count(name: str, value: Any, limit: float = np.inf, remedy: str = "") -> int:
    """A size, which fixes the shape of the program."""
    if type(value) is not int:
        if is_traced(value):
            raise TypeError(
                f"`{name}` sets the size of arrays, so it cannot be traced. Pass a Python "
                "integer, and mark it static under jax.jit."
            )
        whole = isinstance(value, numbers.Integral) or (
            getattr(value, "shape", None) == () and value.dtype.kind in "iu"
        )
        if isinstance(value, bool) or not whole:
            raise TypeError(f"`{name}` must be a positive integer, but it is {value!r}.")
        value = int(value)
    if value < 1:
        raise ValueError(f"`{name}` must be a positive integer, but it is {value}.")
    if value > limit:
        raise ValueError(f"`{name}` is {value}, too large: the limit is {limit}. {remedy}")
    return value


def _times(name: str, values: Any) -> Any:
    def wrong() -> str:
        hint = _FOR_EACH_MEMBER.format(name) * (name == "breakpoints")
        found = described(values)
        return f"`{name}` must be a flat sequence of finite times, but it is {found}.{hint}"

    try:
        times = jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise TypeError(wrong()) from error
    if times.ndim > 1 or not (is_traced(times) or np.isfinite(times).all()):
        raise ValueError(wrong())
    return times.reshape(-1)


def _ts(values: Any) -> Any:
    """They may have any shape and any order, as in a call of the solution."""

    def wrong() -> str:
        hint = _FOR_EACH_MEMBER.format("ts")
        return f"`ts` must be a real time or an array of them, but it is {described(values)}.{hint}"

    values = for_jax(values)
    on_device = is_traced(values) or isinstance(values, jnp.ndarray)
    try:
        times = jnp.asarray(values) if on_device else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise TypeError(wrong()) from error
    if not any(jnp.issubdtype(times.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(wrong())
    return for_jax(times)


def _breakpoints(values: Any) -> Any:
    times = _times("breakpoints", values)
    return times if len(times) else None


def _mesh(mesh: Any, interval: Any) -> tuple[int, Any]:
    if mesh is None:
        return 1, None
    if not isinstance(mesh, list | tuple) and np.ndim(mesh) == 0:
        return count("mesh", mesh, LIMIT_ELEMENTS, "Raise `n` instead."), None
    edges = _times("mesh", mesh)
    if len(edges) < 2 or not (is_traced(edges) or (np.diff(edges) > 0).all()):
        raise ValueError(
            "`mesh` must be a count of elements, or at least two edges in strictly increasing "
            f"order, but it is {edges}."
        )
    if not (callable(interval) or is_traced((edges, interval))):
        ends = np.array([float(end) for end in interval])
        if np.abs(edges[[0, -1]] - ends).max() > 1e-6 * np.abs(ends).max():
            raise ValueError(
                f"`mesh` runs from {edges[0]} to {edges[-1]}, but the interval is ({ends[0]}, "
                f"{ends[1]}). Its first and last edges must be the ends of the interval."
            )
    return count("mesh", len(edges) - 1, LIMIT_ELEMENTS, "Raise `n` instead."), edges


def _tolerances(rtol: Any, atol: Any) -> tuple[Any, Any]:
    def checked(name: str, value: Any, most_axes: int) -> Any:
        if value is None or is_traced(value):
            return value
        array = np.asarray(value)
        sound = array.dtype.kind in "fiu" and array.ndim <= most_axes
        if not (sound and (np.isfinite(array) & (array >= 0)).all()):
            raise ValueError(
                f"`{name}` must be a finite number, zero or more, but it is {value!r}."
            )
        return array.astype(float) if array.ndim else float(array)

    rtol, atol = checked("rtol", rtol, 0), checked("atol", atol, 1)
    if isinstance(rtol, float) and rtol == 0 and not is_traced(atol) and not np.any(atol):
        raise ValueError("`rtol` is zero and there is no `atol`. Make one of them positive.")
    return rtol, atol
