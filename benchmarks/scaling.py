"""How the time of one warm solve, on one element, grows with n and with r."""

import functools

import jax.numpy as jnp
import numpy as np
from families import system
from timing import duration, race, show, use_float64

import jax_galerkin as jg

SYSTEM = system(jg)


def system_of(r):
    """Index 1, with half of the equations as constraints."""
    coupling = np.eye(r) + np.random.default_rng(0).normal(size=(r, r)) / (4 * np.sqrt(r))
    return jg.IAE(
        A=np.diag(np.arange(r) < r // 2).astype(float),
        kernel=lambda t, s: coupling * jnp.exp(s - t * t),
        rhs=lambda t: jnp.sin(t * np.linspace(1, 2, r)),
        interval=(0, 1),
    )


def main():
    use_float64()
    for n in (8, 16, 32, 64, 128, 256):
        call = functools.partial(jg.solve, SYSTEM, np.ones(2), n=n)
        show(f"r = 2, n = {n}", duration(*race(call, rounds=15)))
    for r in (1, 2, 4, 8, 16, 32, 64):
        call = functools.partial(jg.solve, system_of(r), n=12)
        show(f"n = 12, r = {r}", duration(*race(call, rounds=15)))


if __name__ == "__main__":
    main()
