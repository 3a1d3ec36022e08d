import jax.numpy as jnp
import numpy as np
import pytest
from problems import HIGHER_INDEX, SMOOTH

import jax_galerkin as jg


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (SMOOTH["moving_range"], {"n": 14}),
        (SMOOTH["moving_range"], {"n": 14, "method": "direct"}),
        (HIGHER_INDEX["index_three"], {"n": 16, "estimate": False}),
    ],
)
def test_units_change_nothing(case, options):
    data, r = case.problem._data.join(), len(case.exact(0.0))
    problem = jg.IAE(
        A=lambda t, units: jnp.outer(*units) * jnp.array(data["A"](t)),
        kernel=lambda t, s, units: jnp.outer(*units) * jnp.array(data["kernel"](t, s)),
        rhs=lambda t, units: units[0] * jnp.array(data["rhs"](t)),
        interval=(0, 1),
        index=case.problem.index,
    )
    t = np.linspace(0, 1, 9)
    for units in 1e12 ** np.random.default_rng(0).integers(-1, 2, (30, 2, r)):
        sol = jg.solve(problem, units, **options)
        np.testing.assert_allclose(sol(t) * units[1:], np.transpose(case.exact(t)), atol=1e-11)
        assert not np.any(sol.error * units[1] > 1e-10)
