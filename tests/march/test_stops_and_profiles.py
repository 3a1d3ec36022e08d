"""The stops around an offset, and the profile by which an element is judged, on plain arrays."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jax_galerkin._backend.tracing import standard_arithmetic
from jax_galerkin._element.profile import Profile
from jax_galerkin._galerkin.scheme import Scheme
from jax_galerkin._march.stops import Jumps, Stops

DELAYED = SimpleNamespace(
    t0=0.0,
    length=jnp.asarray(10.0),
    real=np.dtype(float),
    eps=2.2e-16,
    has_delays=True,
    delays=[jnp.asarray(4.0)],
    lookups=(),
    index=0,
)
STOPS = Stops(DELAYED, jnp.array([4.0, 8.0, 10.0, 10.0]))


@pytest.mark.parametrize(("start", "between"), [(0, (0, 4)), (4, (4, 8)), (9, (8, 10))])
def test_anchors(start, between):
    assert STOPS.around(jnp.asarray(float(start))) == between


@standard_arithmetic()
def test_a_located_jump_is_a_stop_and_so_is_each_echo():
    jumps = Jumps.none(DELAYED)._replace(ahead=jnp.asarray(1.5))
    start, seen = jnp.zeros(()), []
    while start < 10:
        last, following = STOPS.around(start, jumps)
        assert last == start == STOPS.around(start + 0.1, jumps).last
        start, jumps = following, jumps.reached(following)
        seen.append(float(start))
    assert seen == [1.5, 4, 5.5, 8, 9.5, 10]


@standard_arithmetic()
def test_the_tail_of_a_kink_is_flat_and_that_of_a_smooth_function_is_not():
    scheme = Scheme(n=18, family="radau", tests=18, points=20, dtype=np.dtype(float))
    x = scheme.nodes
    profile = Profile.of(scheme, jnp.stack([-np.exp(8 * x), np.abs(x - 0.3)]))
    np.testing.assert_allclose(profile.height, [np.exp(8), 0.7])
    assert profile.flat.tolist() == [False, True]
    assert profile.tail[0] < 1e-8 * profile.height[0] and profile.tail[1] > 1e-3
