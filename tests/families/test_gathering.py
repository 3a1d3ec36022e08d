import dataclasses

import jax
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._running.gathering import Gathering
from jax_galerkin._running.report import Facts


@pytest.mark.parametrize("on_host", [True, False], ids=["in NumPy", "as on an accelerator"])
def test_parts_of_different_sizes_come_back_in_order(on_host):
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: p, rhs=1, interval=(0, 1))
    gathering = Gathering(4, 12, jax.devices()[0], trim=False)
    gathering._on_host = on_host
    for member, options in [(2, {"n": 12}), (0, {"n": 8, "mesh": 3}), (1, {"n": 12})]:
        sol = jg.solve(problem, member / 2, estimate=False, **options)
        gathering.add_one(member, sol)
    # Of a slab, only the rows that are kept count, and its padding never does.
    slab = jg.solve_batch(problem, np.array([9, 1.5, 9]), n=12, estimate=False)
    gathering.add(np.array([0, 3, 0]), slab, np.array([False, True, False]))
    family = gathering.whole()
    np.testing.assert_allclose(family(1.0), np.exp([0, 0.5, 1, 1.5]), rtol=1e-11)
    assert [len(member.mesh) for member in family] == [4, 2, 2, 2]


def test_a_family_on_an_accelerator_keeps_its_own_facts():
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: p, rhs=1, interval=(0, 1))
    sol = jg.solve(problem, 0.5, n=12, estimate=False)
    for facts in ({"local"}, {"window"}):
        gathering = Gathering(1, 12, jax.devices()[0], trim=False)
        gathering._on_host = False
        gathering.add_one(0, dataclasses.replace(sol, _facts=Facts(facts)))
        assert set(gathering.whole()._facts) == facts
