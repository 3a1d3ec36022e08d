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
# Written at ea293a5 in the same way. It also holds p = (0.5, 1.5) with `ts`, p = 1 / 500 from
# t0 = 1.7e9, and the inversion of 20 noisy samples of t + t² under a kernel of 1.
FORMAT_3 = Path(__file__).with_name("solutions_format_3.pickle")
# What that release gave for the inversion: y and its deviation at 0.5, the noise and the strength.
AT_HALF = 1.9996298779754835, 0.0003005551341101957, 6.862278802429414e-05, 1.6393228848474527e-05
FORMATS = pytest.mark.parametrize("file", [FORMAT_1, FORMAT_2, FORMAT_3], ids=lambda x: x.stem)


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
        "SINGULAR_JACOBIAN NONFINITE_FUNCTION BAD_ORDER BAD_WINDOW KERNEL_CANCELS BAD_DELAY"
    )
    assert [jg.Status[name] for name in names.split()] == list(range(31))


def test_values_at_given_times():
    family = pickle.loads(FORMAT_3.read_bytes())["at_times"]
    np.testing.assert_allclose(family.ys, np.exp(-np.outer([0.5, 1.5], [0.5, 1])), rtol=1e-8)
    assert family.ts.tolist() == [[0.5, 1]] * 2 and family.ok.all()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("stored_again", [False, True], ids=["format 3", "today's format"])
def test_float64_opens_whole_in_either_precision(x64, stored_again):
    stored = FORMAT_3.read_bytes()
    stored = pickle.dumps(pickle.loads(stored)) if stored_again else stored
    with jax.enable_x64(x64):
        opened = pickle.loads(stored)
        assert jax.enable_x64.value == x64
        late, fit = opened["late"], opened["inversion"]
        assert abs(late(1.7e9 + 60) - np.exp(-60 / 500)) <= late.error < 1e-12
        assert late.mesh.tolist() == [1.7e9, 1.7e9 + 2048, 1.7e9 + 4096]
        assert opened["family"][0](1.0) == pytest.approx(np.exp(-0.5), rel=1e-12)
        assert jax.jit(opened["single"].__call__)(0.7) == pytest.approx(np.exp(-1.4), rel=1e-6)
        found = fit(0.5), fit.std(0.5), fit.noise, fit.strength
        assert found == pytest.approx(AT_HALF, rel=1e-12) and fit.ok


def test_a_new_pickle_names_nothing_of_jax():
    assert b"jax." not in pickle.dumps(pickle.loads(FORMAT_3.read_bytes()))


def test_a_broken_old_pickle_leaves_the_precision_as_it_was():
    with jax.enable_x64(False):
        with pytest.raises((pickle.UnpicklingError, EOFError)):
            pickle.loads(FORMAT_3.read_bytes()[:400])
        assert not jax.enable_x64.value
