"""Inverting noisy samples of a first-kind integral."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from ._backend.program_cache import call_compiled
from ._backend.sharding import callers_mesh, with_auto_axes
from ._backend.tracing import is_eager, is_traced, known_value, standard_arithmetic
from ._equation.status import Status
from ._forms.binding import RecordedProblem, bind
from ._forms.recorder import term_shapes
from ._forms.signatures import warn
from ._inverse.batch import estimate_all
from ._inverse.curve import FEWEST_SAMPLES, Curve
from ._inverse.doubts import Doubt
from ._inverse.integrals import Integrals, integrate
from ._inverse.jumps import unless_a_jump_moves
from ._inversion import DOUBTS, Inversion
from ._messages import fixed_message
from ._problem import IAE
from ._running.job import compiled, read_problem
from ._running.options import for_more_digits

MOST_SAMPLES = 100_000  # in a curve, whose matrices then take a few gigabytes
_NO_ESTIMATE = Doubt.INFINITE_VALUE | Doubt.TOO_FEW_SAMPLES | Doubt.BAD_NOISE | Doubt.BAD_STRENGTH


def invert(
    kernel: Any,
    times: Any,
    values: Any,
    args: Any = None,
    t0: Any = None,
    noise: Any = None,
    strength: Any = None,
    nonnegative: bool = False,
) -> Inversion:
    """Estimate a smooth y from values[i] = ∫ k(times[i], s) y(s) ds + noise, integrated from t0.

    Args:
        kernel: Any scalar kernel that `IAE.first_kind` takes.
        times: They rise, and may be uneven. There may be from 6 to 100,000.
        values: The samples, along the last axis. Any axes before it are separate curves. NaN marks
            a missing sample.
        args: The kernel's parameters, which all curves share.
        t0: The start of the integral, `times[0]` by default.
        noise: The standard deviation: one number, or one for each sample, in any shape that
            broadcasts to that of `values`. By default one is estimated for each curve.
        strength: Of the smoothing: one number, or one for each curve. It does not depend on units
            or on the number of samples. By default each curve gets its own. With a given
            strength, the result can be differentiated.
        nonnegative: Whether y must be zero or more at every t.

    It warns where the samples cannot determine y, or do not fit the model. Under `jit` it cannot
    warn, so read `ok` of the result.
    """
    if not isinstance(nonnegative, bool | np.bool_):
        raise TypeError(
            f"`nonnegative` must be True or False, but it is {nonnegative!r}. Under jit, make it "
            "a static argument."
        )
    times, values = _numbers("times", times), _numbers("values", values, "fiubc")
    _check_shapes(times, values)
    t0 = times[0] if t0 is None else _numbers("t0", t0)
    # In float32, times that differ only in their last digits become equal.
    precision = jnp.zeros((), jnp.result_type(1.0, times, values))
    _check_times(times, t0, np.finfo(precision.dtype).dtype)
    batch = values.shape[:-1]
    noise = None if noise is None else _positive("noise", noise, values, values.shape)
    strength = None if strength is None else _positive("strength", strength, values, batch)

    t0 = t0 if is_traced(t0) else float(t0)
    equation = IAE.first_kind(kernel=kernel, rhs=precision, interval=(t0, times[-1]))
    problem, numbers = read_problem(equation, args, whole_kernel=True)
    _check_kernel(problem, nonnegative)
    integrals = compiled(problem)(_integrals, not is_eager(), problem, numbers, times)
    _check_integrals(integrals)

    curves = Curve(values, noise, strength)
    fit = call_compiled(None, _inversion, bool(nonnegative), integrals, t0, times, curves)
    doubts = known_value(fit._doubts)
    if doubts is not None and not batch and (faults := Doubt(int(doubts)) & _NO_ESTIMATE):
        raise ValueError(" ".join(DOUBTS[fault] for fault in faults))
    if doubts is not None and doubts.any():
        warn(fit.message)
    return fit


@standard_arithmetic()
def _integrals(
    differentiable: bool, problem: RecordedProblem, numbers: list[Any], times: Array
) -> Integrals:
    equation = bind(problem, numbers)
    integrals = integrate(equation, times.astype(equation.real), differentiable)
    matrix = unless_a_jump_moves(lambda x: bind(*x), (problem, numbers), integrals.matrix)
    return integrals._replace(matrix=matrix)


@standard_arithmetic()
def _inversion(
    nonnegative: bool, integrals: Integrals, t0: Array, times: Array, curves: Curve
) -> Inversion:
    batch, real = curves.values.shape[:-1], integrals.knots.dtype

    def flat(x: Array, trailing_axes: int, dtype: Any) -> Array:
        x = jnp.reshape(x, (1,) * (len(batch) + trailing_axes - x.ndim) + x.shape).astype(dtype)
        trailing = x.shape[len(batch) :]
        shared = math.prod(x.shape[: len(batch)]) == 1
        return (x if shared else jnp.broadcast_to(x, batch + trailing)).reshape(-1, *trailing)

    def run(integrals: Integrals, curves: Curve) -> Any:
        rows = Curve(
            values=flat(curves.values, 1, integrals.matrix.dtype),
            noise=None if curves.noise is None else flat(curves.noise, 1, real),
            strength=None if curves.strength is None else flat(curves.strength, 0, real),
        )
        found = estimate_all(nonnegative, integrals, rows)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)

    found = with_auto_axes(run, callers_mesh(curves), PartitionSpec())(integrals, curves)
    noise = found.noise
    if curves.noise is not None:
        each = curves.noise.shape[-1:] == times.shape
        noise = jnp.broadcast_to(curves.noise.astype(real), (*batch, len(times) if each else 1))
        noise = noise if each else noise[..., 0]
    return Inversion(
        predicted=found.predicted,
        noise=noise,
        strength=found.strength,
        _coefficients=found.coefficients,
        _std=found.std,
        _doubts=found.doubts,
        _values=curves.values,
        _times=times.astype(real),
        _t0=jnp.asarray(t0, real),
        _knots=integrals.knots,
        _nonnegative=nonnegative,
    )


def _numbers(name: str, value: Any, kinds: str = "fiu") -> Any:
    """An array of JAX if it is one or is traced, and otherwise of NumPy."""
    array: Any
    if is_traced(value) or isinstance(value, Array):
        array = jnp.asarray(value)
    elif np.ma.isMaskedArray(value):
        array = (1.0 * value).filled(np.nan)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"`{name}` has rows of different lengths. Fill missing samples with NaN."
            ) from error
    if array.dtype.kind not in kinds:
        dates = " Give dates as the days since the first." * (array.dtype.kind in "Mm")
        raise TypeError(
            f"`{name}` must hold {'' if 'c' in kinds else 'real '}numbers, but its type is "
            f"{array.dtype}.{dates or ' Convert it, with NaN for a missing sample.'}"
        )
    # Large integers, such as counts or seconds, would wrap around in JAX's 32 bits.
    return array.astype(float) if array.dtype.kind in "iub" else array


def _check_shapes(times: Any, values: Any) -> None:
    if times.ndim != 1:
        raise ValueError(
            f"`times` must have one axis, but its shape is {times.shape}. All curves share their "
            "times. Mark with NaN those at which a curve has no sample, or use jax.vmap."
        )
    if values.shape[-1:] != times.shape:
        turned = " Transpose it." * (values.shape[:1] == times.shape)
        raise ValueError(
            f"`values` has shape {values.shape}, but its last axis must have one sample for each "
            f"of the {len(times)} `times`.{turned or ' Mark a missing sample with NaN.'}"
        )
    if len(times) < FEWEST_SAMPLES:
        raise ValueError(
            f"`times` and `values` have too few samples to tell y from the noise: {len(times)}. "
            f"Give at least {FEWEST_SAMPLES}."
        )
    if len(times) > MOST_SAMPLES:
        raise ValueError(
            f"`times` has {len(times):,} samples, and the limit is {MOST_SAMPLES:,}. Average "
            "neighbouring samples, which loses nothing that the splines could show."
        )
    if not values.size:
        raise ValueError(f"`values` has shape {values.shape}, so no curves. Give at least one.")


def _check_times(times: Any, t0: Any, real: np.dtype) -> None:
    if t0.ndim:
        raise ValueError(f"`t0` must be one number, but its shape is {t0.shape}.")
    if (known := known_value(times)) is None:
        return
    if not np.all(finite := np.isfinite(known)):
        raise ValueError(
            f"`times` must be finite, but times[{np.argmin(finite)}] is not. Leave that sample out."
        )
    if not np.all(rises := np.diff(known.astype(real)) > 0):
        i = np.argmin(rises)
        remedy = "Sort the samples by time, and average any that share one."
        if known[i] < known[i + 1]:
            remedy = f"They are equal in {real}. Subtract the first time from all, or "
            remedy += for_more_digits()
        raise ValueError(
            f"`times` must rise, but times[{i + 1}] = {known[i + 1]} follows {known[i]}. {remedy}"
        )
    start = known_value(t0)
    if start is not None and not -np.inf < start.astype(real) <= known[0].astype(real):
        raise ValueError(
            f"`t0` is {start}, but it must be finite and no later than times[0] = {known[0]}. The "
            "integral starts there, so leave out any earlier samples."
        )


def _positive(name: str, given: Any, values: Any, shape: tuple[int, ...]) -> Any:
    """One that all curves share is checked here. One for each curve costs only that curve."""
    array = _numbers(name, given)
    if array.ndim > len(shape) or any(
        a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)
    ):
        wanted = "one for each curve"
        if name == "noise":
            wanted = "one for each sample. For one for each curve, pass noise[..., None]"
        raise ValueError(
            f"`{name}` has shape {array.shape}, which does not match `values`, of shape "
            f"{values.shape}. Give one number, or {wanted}."
        )
    known = known_value(array) if array.size == 1 else None
    if known is not None and not 0 < known.item() < np.inf:
        raise ValueError(
            f"`{name}` must be positive and finite, but it is {known.item()}. Leave it out to have "
            "it found from the samples."
        )
    return array


def _check_kernel(problem: RecordedProblem, nonnegative: bool) -> None:
    for shape in term_shapes(problem.data["kernel"]):
        if math.prod(shape) != 1:
            raise ValueError(
                f"`kernel` must give a scalar, but it gives shape {shape}. If these are samples of "
                "the kernel, pass Convolution(lambda lag: jnp.interp(lag, lags, samples)). To give "
                "each curve a kernel of its own, use jax.vmap over `args` and `values`."
            )
    if nonnegative and problem.dtype.kind == "c":
        raise TypeError("`nonnegative` needs a real y, but `kernel` or `values` is complex.")


def _check_integrals(integrals: Integrals) -> None:
    code = known_value(integrals.status)
    if not code:
        return
    if code == Status.NONFINITE_KERNEL:
        raise ValueError(
            f"The `kernel` k(t, s) is not finite at t = {known_value(integrals.time):.6g}, for "
            "some s between t0 and t. Check its formula and `args` there."
        )
    if code == Status.SINGULAR_KERNEL:
        raise ValueError(
            "The `kernel` is not finite at s = t, or at the start of a Window. Write it as "
            "(t - s)^(-alpha) k(t, s) with a bounded k, and pass WeaklySingular(k, alpha)."
        )
    raise ValueError(fixed_message(Status(int(code))))
