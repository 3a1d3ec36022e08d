"""The system family on one device and on two."""

import functools

import jax
from families import pairs, system
from timing import duration, race, show, target, use_float64

import jax_galerkin as jg

SYSTEM = system(jg)
MEMBERS = 10_000


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    use_float64()
    devices = jax.devices() if jax.device_count() > 1 else jax.devices("cpu")
    for name, options in [("direct", {"method": "direct", "estimate": False}), ("defaults", {})]:
        solve = functools.partial(jg.solve_batch, SYSTEM, pairs(MEMBERS), n=12, **options)
        one, two = race(*(functools.partial(solve, devices=devices[:k]) for k in (1, 2)), rounds=15)
        show(
            f"{name}, a member, on one and two",
            f"{duration(one / MEMBERS)}, {duration(two / MEMBERS)}",
        )
        target(f"one device / two, {name}", one / two, least=1.5)


if __name__ == "__main__":
    main()
