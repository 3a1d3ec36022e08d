import jax
import numpy as np
import pytest

from jax_galerkin._backend.lanes import vmap_in_lanes
from jax_galerkin._backend.reductions import Largest, Total, all_of, any_of, least, most, reduced

RANDOM = np.random.default_rng(0)


def several(x, y):
    return reduced(Largest(x), Total(y), Largest(-(y**2) - 1), Total(x[0] * 1j))


@pytest.mark.parametrize("lengths", [(1, 2), (18, 34), (327, 5), (5000, 33)])
@pytest.mark.parametrize("mapping", [jax.vmap, vmap_in_lanes])
def test_they_agree_with_numpy_alone_and_for_members(lengths, mapping):
    x, y = RANDOM.normal(size=(3, 2, lengths[0])), RANDOM.normal(size=(2, lengths[1]))
    x[0, 1, -1] = np.nan
    expected = [x.max(-1), y.sum(-1), (-(y**2) - 1).max(-1), 1j * x[:, 0].sum(-1)]
    expected[1:3] = [np.stack([each] * 3) for each in expected[1:3]]
    together, alone = jax.jit(mapping(several, (0, None)))(x, y), jax.jit(several)(x[0], y)
    for of_all, of_first, right in zip(together, alone, expected, strict=True):
        np.testing.assert_allclose(of_all, right, rtol=1e-12)
        np.testing.assert_allclose(of_first, right[0], rtol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3, 101])
def test_whole_arrays(size):
    x = -1 - RANDOM.random(size)
    results = jax.jit(lambda x: (most(x), least(x), any_of(x == x[-1]), all_of(x != x[-1])))(x)
    assert [each.item() for each in results] == [x.max(), x.min(), True, False]
    assert not jax.jit(any_of)(x > 0) and jax.jit(all_of)(x < 0)
