"""The work of a solve follows its problem and its tolerance."""

import jax
import numpy as np
import pytest
from scipy.special import erfcx

import jax_galerkin as jg

pytestmark = pytest.mark.slow

RELAXATION = jg.IAE.caputo(order=0.5, rate=lambda t, y: -y, y0=1, interval=(0, 4))
T = np.linspace(0, 4, 101)


def test_a_looser_tolerance_takes_a_lower_degree_and_no_more_elements_in_a_trace():
    shapes = []
    for rtol in (1e-8, 1e-6, 1e-4):
        sol = jax.jit(lambda rtol=rtol: jg.solve(RELAXATION, rtol=rtol))()
        assert np.abs(sol(T) - erfcx(np.sqrt(T))).max() <= rtol
        shapes.append(sol.coefficients.shape)
    elements, degrees = np.transpose(shapes)
    assert degrees.tolist() == [16, 12, 10]
    assert np.all(np.diff(elements) <= 0)


def test_an_eager_solve_keeps_its_program_at_any_tolerance(compilations):
    counts = [len(jg.solve(RELAXATION).coefficients)]
    compilations.clear()
    for rtol in (1e-6, 1e-4):
        sol = jg.solve(RELAXATION, rtol=rtol)
        assert np.abs(sol(T) - erfcx(np.sqrt(T))).max() <= rtol
        counts.append(len(sol.coefficients))
    assert not compilations and counts[0] > counts[1] > counts[2]


def test_a_first_call_compiles_one_program(compilations):
    problem = jg.IAE.second_kind(kernel=lambda t, s: -2 / (s - t - 1) ** 2, rhs=1, interval=(0, 4))
    assert len(jg.solve(problem).coefficients) > 1 and len(compilations) == 1


@pytest.mark.parametrize(("traced", "n"), [(False, 10), (True, 16)])
def test_only_a_tolerance_that_is_known_sets_the_degree(traced, n):
    def coefficients(rtol):
        return jg.solve(RELAXATION, rtol=rtol if traced else 1e-4).coefficients

    assert jax.eval_shape(coefficients, 1e-4).shape == (1000, n)
