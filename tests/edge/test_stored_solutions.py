"""Solutions that were pickled by a released version still open."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jax_galerkin as jg

# Written at a1e11f2, for y = 1 - p ∫ y on [0, 1]: with p = 2, and with p = (0.5, NaN, 1.5).
FORMAT_1 = Path(__file__).with_name("solutions_format_1.pickle")
# Written at 049d5c8 in the same way.
FORMAT_2 = Path(__file__).with_name("solutions_format_2.pickle")
FORMATS = pytest.mark.parametrize("file", [FORMAT_1, FORMAT_2], ids=["format 1", "format 2"])


@FORMATS
def test_a_single_solution(file):
    sol = pickle.loads(file.read_bytes())["single"]
    np.testing.assert_allclose([sol(0.7), sol.derivative(0.7)], np.exp(-1.4) * np.array([1, -2]))
    np.testing.assert_allclose(jax.jit(lambda sol: sol(0.7))(sol), np.exp(-1.4))
    assert sol.mesh.tolist() == [0, 0.5, 1] and sol.coefficients.shape == (2, 10)
    assert sol.ok and sol.error < 1e-10 and "SUCCESS" in repr(sol)


@FORMATS
def test_a_family(file):
    family = pickle.loads(file.read_bytes())["family"]
    np.testing.assert_allclose(family(1.0), np.exp([-0.5, np.nan, -1.5]), rtol=1e-8)
    assert family[1].status == jg.Status.NONFINITE_KERNEL and "1 of 3" in family.message


def test_released_statuses_keep_their_numbers():
    names = (
        "SUCCESS BAD_INTERVAL BAD_ALPHA BAD_TOLERANCE NONFINITE_A NONFINITE_KERNEL NONFINITE_RHS "
        "SINGULAR_KERNEL RANK_CHANGE INDEX_TOO_LOW NOT_UNIQUE INDEX_CHANGE INCONSISTENT "
        "UNSTABLE_METHOD SINGULAR_SYSTEM OVERFLOW HIDDEN_JUMP ROUNDING ROUGH_DATA ROUGH_KERNEL "
        "MAX_ELEMENTS TOLERANCE_NOT_MET BLOW_UP NO_CONVERGENCE NO_CONSISTENT_START "
        "SINGULAR_JACOBIAN NONFINITE_FUNCTION BAD_ORDER BAD_WINDOW KERNEL_CANCELS"
    )
    assert [jg.Status[name] for name in names.split()] == list(range(30))
