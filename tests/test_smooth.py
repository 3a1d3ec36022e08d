import pytest
from problems import SMOOTH, relative_error

import jax_galerkin as jg


@pytest.mark.parametrize("name", ["shiri", "creep"])
def test_one_element_reaches_rounding(name):
    problem, exact = SMOOTH[name]
    assert relative_error(jg.solve(problem, n=16), exact) < 1e-11
