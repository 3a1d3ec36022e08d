"""Families with a few hard members, or members that fail, beside their parts."""

import functools
import warnings

import families
import jax.numpy as jnp
import numpy as np
from timing import duration, race, show, target, use_float64

import jax_galerkin as jg


def compare(name, problem, easy, odd):
    mixed = np.random.default_rng(0).permutation(np.concatenate([easy, odd]))
    solve = functools.partial(jg.solve_batch, problem)
    times = race(*(functools.partial(solve, x) for x in (easy, odd, mixed)), rounds=4)
    show(f"the easy, the {name}, and both", ", ".join(map(duration, times)))
    target("both / the sum of the parts", times[2] / times[:2].sum(), most=2)


def main():
    use_float64()
    warnings.simplefilter("ignore", RuntimeWarning)
    for name, factor in [("hard", [300, 1]), ("failing", [np.nan, 1])]:
        compare(name, families.scalar(jg), families.pairs(9900), families.pairs(100) * factor)
    kernel = jg.Convolution(lambda lag, w: -jnp.cos(w * lag))
    waves = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 10))
    compare("fast kernel", waves, np.linspace(2, 3, 39), np.array([1000.0]))


if __name__ == "__main__":
    main()
