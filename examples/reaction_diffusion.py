"""A population that invades a strip of land, with ordinary and with fractional diffusion.

The density u(x, t) obeys a reaction-diffusion equation with a Caputo derivative in time,

    D^order u = u_xx + u (1 - u),

and nothing flows through the ends of the strip. With order 1 this is Fisher's equation. On a grid
it becomes one equation for each cell.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save

import jax_galerkin as jg

LENGTH, CELLS, END = 60.0, 300, 20.0
ORDERS = (1.0, 0.8, 0.6)
SPACING = LENGTH / CELLS
X = SPACING * (np.arange(CELLS) + 0.5)
START = np.exp(-(X**2) / 4)


def rate(t, u):
    # Repeating the values at the ends makes the flux through them zero.
    diffusion = jnp.diff(jnp.pad(u, 1, mode="edge"), 2) / SPACING**2
    return diffusion + u * (1 - u)


INVASION = jg.IAE.caputo(order=lambda order: order, rate=rate, y0=START, interval=(0, END))


def front(u):
    """How far the density is above one half."""
    return SPACING * np.sum(u > 0.5, axis=-1)


def plot(solutions):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    t = np.linspace(0, END, 101)
    for order, solution in solutions.items():
        u = np.asarray(solution(t))
        left.plot(X, u[-1], label=f"order {order}")
        right.plot(t, front(u))
    left.plot(X, START, "k:", label="at t = 0")
    left.set(xlabel="x", ylabel="density u", title=f"The front at t = {END:g}")
    right.set(xlabel="t", ylabel="x", title="Where the density is one half")
    left.legend()
    save(figure, "reaction_diffusion")


def main():
    # Ahead of the front u is tiny. `atol` says that its digits there are of no interest.
    solutions = {order: jg.solve(INVASION, order, rtol=1e-6, atol=1e-6) for order in ORDERS}
    for order, solution in solutions.items():
        print(f"With order {order}, the front reaches x = {front(solution(END)):.1f}.")
    plot(solutions)
    return solutions


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
