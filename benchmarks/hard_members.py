"""The scalar family with 1% of hard members, or of members that fail, beside its parts."""

import functools
import warnings

import families
import numpy as np
from timing import duration, race, show, target, use_float64

import jax_galerkin as jg


def main():
    use_float64()
    warnings.simplefilter("ignore", RuntimeWarning)
    solve, easy = functools.partial(jg.solve_batch, families.scalar(jg)), families.pairs(9900)
    for name, factor in [("hard", [300, 1]), ("failing", [np.nan, 1])]:
        odd = families.pairs(100) * factor
        mixed = np.random.default_rng(0).permutation(np.concatenate([easy, odd]))
        times = race(*(functools.partial(solve, x) for x in (easy, odd, mixed)), rounds=4)
        show(f"the easy, the {name}, and both", ", ".join(map(duration, times)))
        target("both / the sum of the parts", times[2] / times[:2].sum(), most=2)


if __name__ == "__main__":
    main()
