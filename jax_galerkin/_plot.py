"""Drawing a solution, a family or an inversion."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EVEN_POINTS = 400
_MOST_MEMBERS = 20_000  # in a band; more change it by less than a line's width
_MOST_LINES = 10  # Matplotlib's colours repeat after so many
_MOST_CURVES = 5  # of an inversion; more would hide each other
_STDS_IN_BAND = 1.96  # on each side, for 95% of a Gaussian


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "`plot` needs Matplotlib. Install it with `pip install matplotlib`, or with "
            "this package's `plot` extra."
        ) from error
    return plt


def plot_inversion(fit: Any, axes: Any) -> "Figure":
    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, figsize=(7, 5.5), layout="constrained")[1]
    top, bottom = axes
    batch = np.shape(fit.ok)
    for number, index in enumerate(itertools.islice(np.ndindex(batch), _MOST_CURVES)):
        curve = fit[index] if batch else fit
        t = np.union1d(np.linspace(curve._t0, curve._times[-1], _EVEN_POINTS), curve._times)
        y, half_width = np.asarray(curve(t)), _STDS_IN_BAND * np.asarray(curve.std(t))
        for prefix, part in _parts(y).items():
            (line,) = top.plot(curve._times, part(curve.predicted), label=prefix + "predicted")
            style = {"color": line.get_color()}
            top.plot(curve._times, part(curve._values), ".", alpha=0.4, label="samples", **style)
            bottom.plot(t, part(y), label=prefix + "y", **style)
            low = np.maximum(part(y) - half_width, 0 if fit._nonnegative else -np.inf)
            high = part(y) + half_width
            bottom.fill_between(t, low, high, alpha=0.25, linewidth=0, label="95% band", **style)
        if number == 0:
            top.legend(), bottom.legend()
    titles = ["Not to be trusted: see `message`"] * (not np.all(fit.ok))
    if math.prod(batch) > _MOST_CURVES:
        titles.append(f"The first {_MOST_CURVES} of {math.prod(batch):,} curves")
    top.set(title=". ".join(titles))
    bottom.set(xlabel="t")
    return top.figure


def _parts(values: np.ndarray) -> dict[str, Any]:
    return {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(values) else {"": np.real}


def plot(solution: Any, ax: Any, labels: Any) -> "Figure":
    if ax is None:
        ax = _pyplot().subplots(layout="constrained")[1]

    family = bool(solution._batch_shape)
    t, values, title = _family_values(solution) if family else _single_values(solution)
    values = values.reshape(len(values), len(t), -1)
    r = values.shape[-1]
    if r > _MOST_LINES and labels is None:
        return _colour_map(ax, t, values, title.replace(" and 5% to 95% band", ""))
    names = [labels] if isinstance(labels, str) else labels
    if names is None:
        names = ["y"] if r == 1 else [f"y[{i}]" for i in range(r)]
    if len(names) != r:
        raise ValueError(f"`labels` has {len(names)} names. Give one for each of {r} components.")

    for i, name in enumerate(names):
        for prefix, part in _parts(values).items():
            low, median, high = np.quantile(part(values[..., i]), [0.05, 0.5, 0.95], axis=0)
            (line,) = ax.plot(t, median, label=prefix + name)
            if family:
                ax.fill_between(t, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="t", title=title)
    ax.legend()
    return ax.figure


def _colour_map(ax: Any, t: np.ndarray, values: np.ndarray, title: str) -> "Figure":
    """`values` has shape (members, times, components). The median over the members is drawn."""
    label, shown = ("|y|", np.abs(values)) if np.iscomplexobj(values) else ("y", values)
    components = np.arange(values.shape[-1])
    image = ax.pcolormesh(t, components, np.median(shown, axis=0).T, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="t", ylabel="component", title=title)
    return ax.figure


def _single_values(solution: Any) -> tuple[np.ndarray, np.ndarray, str]:
    title = "" if solution.ok else "The solve failed"
    if solution.ts is not None:
        return *_in_order(solution.ts, solution.ys[None]), title
    edges = np.asarray(solution.mesh)
    each = 2 * solution._coefficients.shape[-2]
    inside = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, each, endpoint=False)
    t = np.union1d(inside, np.linspace(edges[0], edges[-1], _EVEN_POINTS))
    return t, np.asarray(solution(t))[None], title


def _family_values(solution: Any) -> tuple[np.ndarray, np.ndarray, str]:
    axes = len(solution._batch_shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), solution)
    solved = np.flatnonzero(flat.ok)
    if not len(solved):
        raise ValueError(f"No member was solved, so there is nothing to plot. {solution.message}")
    drawn = flat[np.random.default_rng(0).permutation(solved)[:_MOST_MEMBERS]]
    title = f"Median and 5% to 95% band of {len(solved):,} members"
    if len(solved) < len(flat):
        title += f" ({len(flat) - len(solved):,} more failed)"
    if drawn.ts is not None:
        if np.any(np.asarray(drawn.ts) != np.asarray(drawn.ts[0])):
            raise ValueError("The members differ in `ts`, so they have no band. Plot each, sol[i].")
        return *_in_order(drawn.ts[0], drawn.ys), title
    edges = np.asarray(drawn.mesh)
    t = np.linspace(edges[:, 0].max(), edges[:, -1].min(), _EVEN_POINTS)
    return t, np.asarray(drawn(t)), title


def _in_order(ts: Any, ys: Any) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(np.asarray(ts).ravel())
    values = np.reshape(np.asarray(ys), (len(ys), len(order), -1))
    return np.asarray(ts).ravel()[order], values[:, order]
