"""The layout of the history, on arrays."""

import itertools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jax_galerkin._history.columns import Carried, Columns, column_count, only


@pytest.mark.parametrize(("shared", "local", "probe"), list(itertools.product([0, 1], repeat=3)))
def test_each_function_comes_back_under_its_name(shared, local, probe):
    system = SimpleNamespace(
        method=SimpleNamespace(audited=True),
        follows_shared_errors=shared,
        local_control=local,
        probe=probe or None,
    )
    one = jnp.ones((2, 3))
    carried = Carried(
        g=2 * one,
        rounding=jnp.stack([3 * one, 4 * one]),
        shared_error=5 * one if shared else None,
        earlier_errors=6 * one if local else None,
        tangent=7 * one if probe else None,
    )
    stack = Columns(one[None], carried.stacked(), 8 * one).stacked()
    assert len(stack) == column_count(system)

    columns = Columns.of(system, stack)
    np.testing.assert_array_equal([columns.main[0], columns.audited_g], [one, 2 * one])
    np.testing.assert_array_equal(columns.size, 8 * one)
    for name, found in Carried.of(system, columns.carried)._asdict().items():
        np.testing.assert_array_equal(found, getattr(carried, name))
    if shared:
        changed = Carried.of(system, columns.carried + only(system, "shared_error", one))
        np.testing.assert_array_equal([changed.g, changed.shared_error], [2 * one, 6 * one])
