"""A quick slice of `make stress`."""

import numpy as np
import pytest
from kinds import BOX, KINDS, KINK, SWITCH
from search import FAMILY_SIZE, search

import jax_galerkin as jg

pytestmark = pytest.mark.slow

SLICE = [(name, "float64", 12, False) for name in KINDS]
SLICE += [(name, "float32", 12, False) for name in ("kernel along s", "Caputo", "window")]
SLICE += [("kernel along s", "float64", FAMILY_SIZE, True)]
SLICE += [("grid with a pulsed source", "float64", 12, False)]


@pytest.mark.parametrize(("name", "precision", "count", "together"), SLICE)
def test_no_false_success(name, precision, count, together):
    # Breakpoints outside the interval stand for none, so that one program serves all.
    options = {} if together else {"undeclared": [-1, -1]}
    statuses, false = search(name, precision, count, together, **options)
    assert false == []
    assert statuses["SUCCESS"] >= count / 2, statuses


@pytest.mark.parametrize("name", [name for name in KINDS if name.startswith("Abel constraint")])
@pytest.mark.parametrize(
    ("shape", "place", "height"),
    [(KINK, 1 - 2e-4, 0.2), (KINK, 1 - 2e-6, 20.0), (SWITCH, 1 - 2e-5, 4e-5), (BOX, 0.17, 4e-5)],
)
def test_a_short_feature_of_y_is_found_although_its_integral_is_slight(name, shape, place, height):
    kind, rtol, t = KINDS[name], 5e-6, np.linspace(0, 1, 1201)
    p = kind.draw(np.random.default_rng(0), "float64", 1.0)
    p |= {"shape": shape, "place": place, "height": height, "width": 6e-3, "alpha": 0.1}
    p = {key: np.float64(value) for key, value in p.items()}
    sol = jg.solve(kind.on(1.0), p, rtol=rtol, breakpoints=[-1, -1], throw=False)
    if shape != KINK and not sol.ok:  # y jumps where f does not, which may need a breakpoint
        assert f"good up to t = {place:g}" in sol.message
        sol = jg.solve(kind.on(1.0), p, rtol=rtol, breakpoints=[place, place + 6e-3])
    assert sol.ok
    truth, away = kind.truth(t, p), np.abs(t[:, None] - [place, place + 6e-3]).min(axis=1) > 1e-9
    assert np.abs(sol(t) - truth)[away].max() <= rtol * np.abs(truth).max()


def test_a_kink_is_found_at_every_distance_from_the_end_of_an_abel_constraint():
    kind, rtol = KINDS["Abel constraint, f"], 5e-6
    p = kind.draw(np.random.default_rng(0), "float64", 1.0) | {"shape": KINK, "alpha": 0.2}
    for distance in np.geomspace(1e-3, 1e-2, 150):
        p |= {"place": 1 - distance, "height": 4 * rtol / distance}
        p = {key: np.float64(value) for key, value in p.items()}
        sol = jg.solve(kind.on(1.0), p, rtol=rtol, breakpoints=[-1, -1])
        assert abs(sol(1.0) / kind.truth(np.ones(1), p)[0] - 1) <= rtol, distance
