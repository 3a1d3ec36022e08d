"""A quick slice of `make stress`."""

import pytest
from kinds import KINDS
from search import FAMILY_SIZE, search

SLICE = [(name, "float64", 12, False) for name in KINDS]
SLICE += [(name, "float32", 12, False) for name in ("kernel along s", "Caputo", "window")]
SLICE += [("kernel along s", "float64", FAMILY_SIZE, True)]


@pytest.mark.parametrize(("name", "precision", "count", "together"), SLICE)
def test_no_false_success(name, precision, count, together):
    # Breakpoints outside the interval stand for none, so that one program serves all.
    options = {} if together else {"undeclared": [-1, -1]}
    statuses, false = search(name, precision, count, together, **options)
    assert false == []
    assert statuses["SUCCESS"] >= count / 2, statuses
