import jax.numpy as jnp
import pytest
from problems import (
    HIGHER_INDEX,
    INDEX_CHANGES,
    NOT_UNIQUE,
    assert_honest,
    assert_meets,
    relative_error,
)

import jax_galerkin as jg


def twice_integrated(rhs, index):
    return jg.IAE.first_kind(kernel=lambda t, s: t - s, rhs=rhs, interval=(0, 1), index=index)


@pytest.mark.parametrize("name", HIGHER_INDEX)
@pytest.mark.parametrize("options", [{"n": 16}, {"n": 8, "mesh": 16}])
def test_reaches_1e_11(name, options):
    problem, exact = HIGHER_INDEX[name]
    sol = jg.solve(problem, **options)
    assert relative_error(sol, exact) < 1e-11
    assert_honest(sol, exact)


def test_tolerance_at_a_coarse_n():
    problem, exact = HIGHER_INDEX["vanishing_diagonal"]
    for rtol in (1e-3, 1e-8):
        assert_meets(jg.solve(problem, n=5, rtol=rtol), exact, rtol)


def test_an_index_that_is_too_low_names_the_one_to_pass():
    with pytest.raises(jg.SolveError, match="pass index=2"):
        jg.solve(twice_integrated(jnp.square, 1), n=4, estimate=False)


def test_the_hidden_condition_is_checked():
    problem = twice_integrated(jnp.sin, 2)
    assert not jg.diagnose(problem).consistent
    with pytest.raises(jg.SolveError, match="inconsistent"):
        jg.solve(problem, n=4, estimate=False)


def test_the_direct_method_is_refused_on_a_mesh():
    with pytest.raises(jg.SolveError, match="diverge"):
        jg.solve(twice_integrated(jnp.square, 2), n=4, mesh=3, method="direct", estimate=False)


@pytest.mark.parametrize(
    ("problem", "index", "rank", "remark"),
    [
        (jg.IAE.second_kind(kernel=1, rhs=1, interval=(0, 1)), 0, 1, "index: 0"),
        (HIGHER_INDEX["gear_petzold"].problem, 2, 1, "rank of A: 1 of 2"),
        (INDEX_CHANGES, 1, 1, "near t = 1"),
        (NOT_UNIQUE, None, 1, "no unique solution"),
    ],
)
def test_diagnose(problem, index, rank, remark):
    report = jg.diagnose(problem)
    assert (report.index, report.rank, report.consistent) == (index, rank, True)
    assert remark in str(report)


@pytest.mark.parametrize(
    ("problem", "status"),
    [(INDEX_CHANGES, jg.Status.INDEX_CHANGE), (NOT_UNIQUE, jg.Status.NOT_UNIQUE)],
)
def test_defects_are_refused(problem, status):
    with pytest.raises(jg.SolveError) as caught:
        jg.solve(problem, n=8, estimate=False)
    assert caught.value.status == status
