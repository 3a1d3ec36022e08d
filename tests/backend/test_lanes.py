"""`vmap_in_lanes` gives what `jax.vmap` does, whichever operands the members share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jax_galerkin._backend.lanes import vmap_in_lanes


def arithmetic(x, y):
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.pow, lax.atan2, lax.complex]
    binary += [lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
    return [[f(x, y), f(x[0, 0], y), f(x, y[:1])] for f in binary]


def logic(x, y):
    p, q = x > 1, y > 1
    return p & q, p | q, p ^ q, jnp.where(p, x, y), jnp.where(q[0, 0], x, y)


def products(x, y):
    return x @ y, jnp.einsum("ij,ij->i", x, y), jnp.outer(x[0], y[1]).max(axis=0)


def rearrangements(x, y):
    updated = lax.dynamic_update_slice(x, y[:1], (1, 0))
    return jnp.concatenate([x, y.T]), jnp.stack([x, y]).reshape(2, -1), updated


def sum_of_cotangents(x, y):
    return jax.grad(lambda z: jnp.sum(z * x) + jnp.sum(z * y))(x)


def loop(x, y):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * y), (0, x))[1]


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
@pytest.mark.parametrize(
    "function", [arithmetic, logic, products, rearrangements, sum_of_cotangents, loop]
)
def test_it_agrees_with_vmap(function, axes):
    both = np.random.default_rng(0).uniform(0.5, 1.5, (2, 5, 3, 3))
    operands = [x[0] if axis is None else x for x, axis in zip(both, axes, strict=True)]
    ours, theirs = (jax.jit(vmap(function, axes))(*operands) for vmap in (vmap_in_lanes, jax.vmap))
    for x, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(x, expected, rtol=1e-13, strict=True)
