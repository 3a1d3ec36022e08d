"""Numbering the unknowns so that those which depend on each other lie close together."""

import functools

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from .._equation.band import DENSE, Band

# An unknown that is coupled to this many times more others than is usual, such as a mean or a
# total, is left out of the band, if there are few of them.
_HUB_FACTOR, _MOST_HUBS = 8, 8
# A band wider than this share of the unknowns saves nothing over a dense matrix.
_NARROWEST_DENSE = 1 / 3


def is_narrow(size: int, width: int) -> bool:
    return width <= _NARROWEST_DENSE * size


def band_of(size: int, rows: np.ndarray, columns: np.ndarray) -> Band:
    """`rows` and `columns` are the places of the entries that are not zero."""
    pairs = np.unique(np.concatenate([rows * size + columns, columns * size + rows]))
    return _band_of(size, pairs.astype(np.int64).tobytes())


@functools.lru_cache(maxsize=4)
def _band_of(size: int, pairs: bytes) -> Band:
    rows, columns = np.divmod(np.frombuffer(pairs, np.int64), size)
    degrees = np.bincount(rows, minlength=size)
    hubs = degrees > _HUB_FACTOR * max(np.median(degrees), 1)
    if hubs.sum() <= _MOST_HUBS:
        kept = ~(hubs[rows] | hubs[columns])
        rows, columns = rows[kept], columns[kept]
    order = _from_a_far_end(size, rows, columns)
    places = np.argsort(order).astype(np.int32)
    as_given = int(np.abs(rows - columns).max(initial=0))
    reordered = int(np.abs(places[rows] - places[columns]).max(initial=0))
    if not is_narrow(size, min(as_given, reordered)):
        return DENSE
    if as_given <= reordered:
        return Band(order=None, places=None, width=as_given)
    return Band(order=order, places=places, width=reordered)


def _from_a_far_end(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The order of Cuthill and McKee, whose fronts are narrowest if they start at a far end.

    SciPy starts where a row has the fewest entries. A first ordering shows the far ends, and every
    other row then gets an entry on the diagonal.
    """
    apart = rows != columns
    graph = csr_array((np.ones(apart.sum()), (rows[apart], columns[apart])), shape=(size, size))
    order, parts = reverse_cuthill_mckee(graph, True), connected_components(graph)[1]
    ends = order[np.unique(parts[order], return_index=True)[1]]
    marked = graph + diags_array(np.isin(np.arange(size), ends, invert=True).astype(float))
    return reverse_cuthill_mckee(marked, True).astype(np.int32)
