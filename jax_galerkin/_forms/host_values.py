"""Numbers from Python, NumPy and pandas, in forms that JAX takes without changing their meaning."""

from typing import Any

import jax
import numpy as np

_MOST_SHOWN = 3  # entries of a list in a message


def for_jax(value: Any) -> Any:
    """A Series of numbers as an array, and integers too large for JAX as floats."""
    if is_series(value):
        value = np.asarray(value)
    if isinstance(value, int | np.ndarray | np.integer) and _would_wrap(value):
        return float(value) if np.ndim(value) == 0 else np.asarray(value, float)
    return value


def is_series(value: Any) -> bool:
    """Whether it is a pandas Series or Index of numbers."""
    one_column = hasattr(value, "to_numpy") and getattr(value, "ndim", None) == 1
    return one_column and np.asarray(value).dtype.kind in "biufc"


def _would_wrap(value: Any) -> bool:
    dtype = np.dtype(np.int64) if isinstance(value, int) else value.dtype
    if dtype.kind not in "iu":
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
    return bool(np.any((value < limits.min) | (value > limits.max)))


def described(value: Any) -> str:
    """For a message: an array by its shape, and a long list by its first entries."""
    if getattr(value, "ndim", 0):
        return f"an array of shape {value.shape}"
    if not isinstance(value, list | tuple):
        return repr(value)
    entries = [*map(described, value[:_MOST_SHOWN]), *["..."] * (len(value) > _MOST_SHOWN)]
    return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(entries))


def has_names(value: Any) -> bool:
    labels = getattr(value, "index", ()) if is_series(value) else ()
    return any(isinstance(label, str) for label in labels[:1])


def with_its_labels(value: Any) -> Any:
    """As `for_jax`, but a Series with numbers for labels is still indexed by those."""
    labels = getattr(value, "index", None) if is_series(value) else None
    if labels is None or labels.dtype.kind not in "iuf":
        return for_jax(value)
    if np.array_equal(labels, np.arange(len(labels))):
        return for_jax(value)
    array = for_jax(value).view(LabelledArray)
    array.series = value
    return array


class LabelledArray(np.ndarray):
    """An array, which `jnp` takes whole, whose entries are picked as those of its Series are."""

    series: Any = None

    def __array_finalize__(self, source: Any) -> None:
        if np.shape(source) == self.shape:
            self.series = getattr(source, "series", None)

    def __getitem__(self, key: Any) -> Any:
        if self.series is None or key is None or isinstance(key, tuple):
            return self.view(np.ndarray)[key]
        if isinstance(key, jax.Array):
            raise TypeError(
                "A Series in `args` has labels other than 0, 1, 2 and so on, and a traced index "
                "cannot look those up. Pass series.to_numpy(), and index it by position."
            )
        relabelled = type(self.series)(self.view(np.ndarray), index=self.series.index)
        return with_its_labels(relabelled[key])


def rounded_times(t: Any, real: np.dtype) -> tuple[Any, Any]:
    """Times in the type `real`, and what they lose to it, which matters far from zero."""
    wide = t if isinstance(t, jax.Array) else np.asarray(t, float)
    if wide.dtype == real:
        return wide, np.zeros((), real)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = wide.astype(real)
        return rounded, (wide - rounded.astype(wide.dtype)).astype(real)
