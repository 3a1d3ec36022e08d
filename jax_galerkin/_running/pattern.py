"""Finding the band of a matrix that is known only by its products with vectors."""

from collections.abc import Callable, Sequence

import numpy as np

from .._equation.band import DENSE, Band
from .ordering import band_of, is_narrow

Product = Callable[[np.ndarray], np.ndarray]  # of the matrix with each row of (COLUMNS, r)

COLUMNS = 127  # a prime, so that it divides the side of few grids
_NEAR_WHOLE = 1e-3  # a ratio names a column if it is this close to a whole number
# A column is full if it has this share of all entries. Its entries below the second share of its
# largest are then dropped.
_FULL, _WEAK = 1 / 3, 1e-3
_MOST_ENTRIES = 2**21  # with more, it would take too long to look for a better numbering


def shared_band(products: Sequence[Product], size: int) -> Band:
    """The band that holds the entries of all these matrices."""
    found = [_decoded(product, size) for product in products]
    places = [x for x in found if x is not None]
    if len(places) < len(found):
        return _by_columns(products, size)
    return band_of(size, *np.divmod(np.concatenate(places), size))


def _decoded(product: Product, size: int) -> np.ndarray | None:
    """The places of the entries, from two products; or None if the matrix is too full for that.

    Each vector adds up a set of columns. Mostly a row has at most one entry in the set. If each
    column is then multiplied by its number in the set, the ratio of the two results names it.
    """
    numbers, sets = np.divmod(np.arange(size), COLUMNS)
    weights = np.random.default_rng(0).uniform(1, 2, size) * (sets == np.arange(COLUMNS)[:, None])
    plain, numbered = product(weights), product(weights * (numbers + 1))
    which, rows = np.nonzero(plain)
    ratios = numbered[which, rows] / plain[which, rows] - 1
    named = np.rint(ratios.real)
    columns = named * COLUMNS + which
    if not np.all((np.abs(ratios - named) < _NEAR_WHOLE) & (columns >= 0) & (columns < size)):
        return None
    return None if len(rows) > _FULL * size**2 else columns.astype(np.int64) * size + rows


def _by_columns(products: Sequence[Product], size: int) -> Band:
    """This looks at every entry, in a time like r²."""
    entries, count, width = [], 0, 0
    for first in range(0, size, COLUMNS):
        units = np.eye(COLUMNS, size, first)
        present = np.any([_strong(np.abs(product(units))) for product in products], axis=0)
        places = np.flatnonzero(present) + first * size
        columns, rows = np.divmod(places, size)
        count, width = count + len(rows), max(width, int(np.abs(rows - columns).max(initial=0)))
        if count <= _MOST_ENTRIES:
            entries.append(places)
        elif not is_narrow(size, width):
            return DENSE
    if count > _MOST_ENTRIES:
        return Band(order=None, places=None, width=width)
    return band_of(size, *np.divmod(np.concatenate(entries), size))


def _strong(columns: np.ndarray) -> np.ndarray:
    """Without the weak entries that a mean or a long tail puts in every row."""
    full = np.count_nonzero(columns, axis=1, keepdims=True) > _FULL * columns.shape[1]
    return columns > np.where(full, _WEAK * columns.max(axis=1, keepdims=True), 0)
