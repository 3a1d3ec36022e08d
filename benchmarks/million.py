"""A million members of the system family, with no options: time a member, and peak memory."""

import resource
import sys
import time

import jax
from families import pairs, system
from timing import duration, race, show, target, use_float64

import jax_galerkin as jg

SYSTEM = system(jg)


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main():
    use_float64()
    large = pairs(1_000_000)
    small = large[:10_000]
    jg.solve_batch(SYSTEM, small)
    before, start = peak_megabytes(), time.perf_counter()
    family = jg.solve_batch(SYSTEM, large)
    many = (time.perf_counter() - start) / len(large)
    results = sum(x.nbytes for x in jax.tree.leaves(family)) / 1e6
    beyond = peak_megabytes() - before - results
    few = race(lambda: jg.solve_batch(SYSTEM, small))[0] / len(small)
    show("a member of 10,000, and of a million", f"{duration(few)}, {duration(many)}")
    show("results", f"{results:.0f} MB")
    target("time a member, million / 10,000", many / few, most=1.3)
    target("growth of peak host memory beyond the results, in MB", beyond, most=500)


if __name__ == "__main__":
    main()
