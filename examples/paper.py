"""Example 1 of B. Shiri, "Galerkin method for linear Integral-Algebraic Equations of index 1".

Prints the paper's three tables beside ours, plots their convergence, and solves a family.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from figures import save

import jax_galerkin as jg

SIZES = (2, 4, 6, 8, 10)
PUBLISHED = {
    "direct": {
        "x": (4.0e-2, 3.0e-4, 7.4e-7, 9.4e-10, 7.6e-13),
        "y": (1.6e-1, 2.2e-3, 8.1e-6, 1.4e-8, 1.4e-11),
    },
    "indirect": {
        "x": (3.8e-2, 2.6e-4, 6.7e-7, 8.8e-10, 6.8e-13),
        "y": (7.3e-2, 5.1e-4, 1.3e-6, 1.7e-9, 1.3e-12),
    },
    "projection": {
        "sin": (5.1e-2, 3.3e-4, 8.1e-7, 1.0e-9, 8.0e-13),
        "cos": (7.8e-2, 5.4e-4, 1.4e-6, 1.7e-9, 1.3e-12),
    },
}

# At strength 1 this is the paper's example, with x = sin t and y = cos t.
PROBLEM = jg.IAE.semi_explicit(
    k11=lambda t, s, strength: strength * (s + t),
    k12=lambda t, s, strength: s**2 + t**2,
    k21=lambda t, s, strength: s - t**2,
    k22=lambda t, s, strength: s + t + 1,
    f1=lambda t, strength: 2 * (1 - t**2) * jnp.sin(t) - t,
    f2=lambda t, strength: 1 + t**2 - 2 * (t + 1) * jnp.sin(t) + (t - t**2 - 1) * jnp.cos(t),
    interval=(0, 1),
)


def exact(t):
    return jnp.stack([jnp.sin(t), jnp.cos(t)], axis=-1)


def largest_errors(table):
    """One row for each component, and one column for each n."""

    def approximation(n):
        if table == "projection":
            return jg.project(exact, n=n, interval=(0, 1))
        return jg.solve(PROBLEM, 1.0, n=n, method=table, estimate=False)

    t = jnp.linspace(0, 1, 1001)
    return np.transpose([np.abs(approximation(n)(t) - exact(t)).max(axis=0) for n in SIZES])


def compare(table):
    """Print and plot one table, and return its largest relative difference from the paper."""
    import matplotlib.pyplot as plt  # here, so that the tables can be checked without it

    ours, published = largest_errors(table), PUBLISHED[table]
    axes = plt.subplots(figsize=(5, 3.6), layout="constrained")[1]
    print(f"\n{table + ', n':<14}" + "".join(f"{n:>10}" for n in SIZES))
    for (name, theirs), row in zip(published.items(), ours, strict=True):
        print(f"{name + ', paper':<14}" + "".join(f"{error:>10.1e}" for error in theirs))
        print(f"{name + ', ours':<14}" + "".join(f"{error:>10.2e}" for error in row))
        (line,) = axes.semilogy(SIZES, row, label=f"{name}, ours")
        axes.semilogy(SIZES, theirs, "o", color=line.get_color(), label=f"{name}, paper")
    axes.set(xlabel="n", ylabel="largest error", title=table.capitalize(), xticks=SIZES)
    axes.legend()
    save(axes.figure, f"paper_{table}")
    return np.abs(ours / np.array(list(published.values())) - 1).max()


def time_family(members=10_000):
    strengths = np.linspace(0.5, 1.5, members)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        family = jax.block_until_ready(jg.solve_batch(PROBLEM, strengths, n=12))
        seconds.append(time.perf_counter() - start)
    print(f"\n{family}")
    print(f"{members / seconds[1]:,.0f} solves a second, after {seconds[0]:.0f} s to compile")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    difference = max(compare(table) for table in PUBLISHED)
    print(f"\nThe 30 entries differ from the paper's by at most {difference:.1%}.")
    time_family()
