"""The result of `invert`, and what it says when there is reason to doubt it."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.tracing import known_value, standard_arithmetic, static_field
from ._equation.equation import confine
from ._forms.host_values import for_jax
from ._galerkin.piecewise import is_inside
from ._inverse.curve import FEWEST_SAMPLES
from ._inverse.doubts import Doubt
from ._inverse.splines import interval_of, spline_values, with_midpoints
from ._plot import plot_inversion
from ._running.options import for_more_digits
from ._running.storage import Stored, in_own_precision

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MISFIT = "The model does not fit: the residuals"
DOUBTS = {
    Doubt.BAD_MODEL: "`times` do not rise from `t0`, or the `kernel` is not finite, or its `alpha` "
    "or Window is out of range. Call `invert` outside jit and vmap to learn which.",
    Doubt.INFINITE_VALUE: "`values` has an infinite sample. Mark it as missing, with NaN.",
    Doubt.TOO_FEW_SAMPLES: "`values` has too few samples that are not NaN. Give at least "
    f"{FEWEST_SAMPLES}.",
    Doubt.BAD_NOISE: "`noise` is zero, negative or not finite at a sample that is present. Give a "
    "positive standard deviation, such as sqrt(counts + 1) for counts, or mark the sample as "
    "missing, with NaN in `values`.",
    Doubt.BAD_STRENGTH: "`strength` is zero, negative or not finite. Give a positive number.",
    Doubt.UNSEEN: "The data cannot determine y on part of the interval, because no sample depends "
    "on y there, as at the end when the `kernel` has a dead time. The estimate there only "
    "continues its surroundings: use it where `std` is small.",
    Doubt.VAGUE: "The data cannot determine y: on much of the interval the band is wider than y is "
    "large. Use the estimate only where `std` is small, or take more or better samples.",
    Doubt.LARGE_RESIDUALS: f"{_MISFIT} are larger than the noise. Check `kernel` and `t0`, and any "
    "`noise`, `strength` or `nonnegative` that you gave.",
    Doubt.CORRELATED_RESIDUALS: f"{_MISFIT} of neighbouring samples are alike, so the band is too "
    "narrow. Check `kernel` and `t0`, and lower any `strength` that you gave. Otherwise the noise "
    "is correlated, or y has finer detail than the splines: invert a shorter record.",
    Doubt.UNEVEN_RESIDUALS: f"{_MISFIT} are much larger in one part of the record than in another. "
    "If the noise differs from sample to sample, as that of counts does, give it in `noise`. "
    "Otherwise check `kernel` and `t0`.",
    Doubt.OUTLIER: f"{_MISFIT} have an outlier. Find it in `values - predicted`, and mark it as "
    "missing, with NaN. If it is the first sample, the integral began earlier, so give `t0`, or "
    "the samples have an offset.",
    Doubt.ROUGH_KERNEL: "The `kernel` is too rough to be integrated to within the noise. Declare "
    "its jumps in t - s with Window, and a singularity with WeaklySingular.",
    Doubt.NO_CONVERGENCE: "The estimate was lost to rounding or overflow. Give a larger "
    "`strength`.",
}
_FLOAT32 = (
    "In float32 the estimate can follow at most about 25 cycles. For more, or for precise samples, "
)
_SHARED = ("_times", "_t0", "_knots")  # by the curves of one call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Inversion(Stored):
    """An estimate of y that can be called, with its standard deviation.

    It is a pytree. Everything has the curves' axes first, and `fit[i]` picks among the curves.

    Attributes:
        predicted: The integral of the estimate at `times`, missing samples included.
        noise: The standard deviation that was found, or was given. It has an axis of samples only
            if the one that was given has.
        strength: That of the smoothing, as found or given.
    """

    predicted: Array
    noise: Array
    strength: Array
    _coefficients: Array  # of the B-splines
    _std: Array  # at the knots and midway between them
    _doubts: Array
    _values: Array
    _times: Array
    _t0: Array
    _knots: Array  # from 0 at t0 to 1 at the last time
    _nonnegative: bool = static_field()

    @in_own_precision
    def __call__(self, t: Any) -> Array:
        """The estimate of y(t). It is NaN before t0 and after the last sample."""
        return _evaluate(self, jnp.asarray(for_jax(t)), std=False)

    @in_own_precision
    def std(self, t: Any) -> Array:
        """The standard deviation of y(t). The 95% band reaches 1.96 of them to each side.

        With `nonnegative=True` it is that of the estimate without the constraint, which errs on
        the wide side where y is near zero.
        """
        return _evaluate(self, jnp.asarray(for_jax(t)), std=True)

    @property
    def ok(self) -> Array:
        """For each curve, whether it has an estimate and no reason was found to doubt it."""
        return self._doubts == 0

    @property
    def message(self) -> str:
        """Each reason for doubt and its remedy, in words."""
        doubts = known_value(self._doubts)
        if doubts is None:
            return "The result is being traced. Read the message outside jit and vmap."
        lines = []
        for doubt, text in DOUBTS.items():
            found = np.argwhere(doubts & doubt.value)
            if len(found) and doubts.ndim:
                first = ", ".join(map(str, found[0]))
                lines.append(f"{len(found)} of {doubts.size} curves, first fit[{first}]: {text}")
            elif len(found):
                lines.append(text)
        if self._t0.dtype == np.float32 and np.any(doubts & Doubt.CORRELATED_RESIDUALS.value):
            lines.append(_FLOAT32 + for_more_digits())
        return "\n".join(lines) or "No reason was found to doubt the estimate."

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the samples with the prediction, and y with its 95% band, on a pair of `axes`.

        Of many curves it draws the first five. It needs Matplotlib.
        """
        return plot_inversion(self, axes)

    def __len__(self) -> int:
        if not self._doubts.ndim:
            raise TypeError("This Inversion is of one curve. For y at the time t, call fit(t).")
        return len(self._doubts)

    def __bool__(self) -> bool:
        raise TypeError("An Inversion is neither true nor false. Read `fit.ok`.")

    def __getitem__(self, index: Any) -> "Inversion":
        len(self)
        batch, mapped = self._doubts.shape, self._t0.ndim
        # JAX would clamp an index that is out of range, so NumPy picks the curves' numbers.
        picked = np.unravel_index(np.arange(self._doubts.size).reshape(batch)[index], batch)
        return dataclasses.replace(
            self,
            **{
                name: value[picked[:mapped] if name in _SHARED else picked]
                for name, value in vars(self).items()
                if name != "_nonnegative"
            },
        )

    def __repr__(self) -> str:
        if not isinstance(self._doubts, Array | np.ndarray | np.generic):
            return object.__repr__(self)
        doubts, samples = known_value(self._doubts), f"{self._times.shape[-1]} samples"
        if doubts is None:
            return f"Inversion({samples}, traced)"
        if doubts.ndim:
            count = np.count_nonzero(doubts)
            return f"Inversion({doubts.size} curves of {samples}, {count} in doubt)"
        noise, strength = known_value(jnp.nanmedian(self.noise)), known_value(self.strength)
        verdict = "in doubt" if doubts else "ok"
        return f"Inversion({samples}, noise {noise:.3g}, strength {strength:.3g}, {verdict})"


@functools.partial(jax.jit, static_argnames="std")
@standard_arithmetic()
def _evaluate(fit: Inversion, t: Array, std: bool) -> Array:
    if jnp.iscomplexobj(t):
        raise TypeError("An estimate is evaluated at real times, but `t` is complex.")
    if fit._t0.ndim:  # it came from jax.vmap, so each member has knots of its own
        return jax.vmap(lambda member: _evaluate(member, t, std))(fit)
    t, t0, t1 = t.astype(fit._t0.dtype), fit._t0, fit._times[-1]
    inside = is_inside(t, t0, t1)
    x = confine(jnp.where(inside, (t - t0) / (t1 - t0), 0), 0, 1)
    if not std:
        return jnp.where(inside, spline_values(fit._knots, fit._coefficients, x), np.nan)
    marks = with_midpoints(fit._knots)
    i = interval_of(marks, x)
    share = (x - marks[i]) / (marks[i + 1] - marks[i])
    return jnp.where(inside, (1 - share) * fit._std[..., i] + share * fit._std[..., i + 1], np.nan)
