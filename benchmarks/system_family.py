"""10,000 systems of index 1 with r = 2 and n = 12 on one device, beside NumPy, and gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from by_hand import DirectMethod
from families import pairs, system
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

SYSTEM = system(jg)
MEMBERS = 10_000
BARE = {"method": "direct", "estimate": False}


def solve(family, **options):
    return jg.solve_batch(SYSTEM, family, n=12, devices=jax.devices()[:1], **options)


def loss(family, **options):
    return jnp.sum(solve(family, **options)(1.0) ** 2)


def main():
    use_float64()
    family, hand = pairs(MEMBERS), DirectMethod(12)
    show("first call, direct with estimate=False", duration(once(lambda: solve(family, **BARE))))
    show("first call, defaults", duration(once(lambda: solve(family))))
    gap = np.abs(solve(family, **BARE)(hand.t) - hand.solve(family, 250)).max()
    show("largest difference from NumPy", f"{gap:.1e}")

    chunks = [50, 100, 250, 1000]
    times = race(*(functools.partial(hand.solve, family, chunk) for chunk in chunks), rounds=3)
    chunk = chunks[np.argmin(times)]
    systems = [hand.assemble(part) for part in np.split(family, MEMBERS // chunk)]
    calls = {
        f"NumPy by hand, in chunks of {chunk}": lambda: hand.solve(family, chunk),
        "NumPy's batched solve alone": lambda: [np.linalg.solve(*system) for system in systems],
        "direct with estimate=False": lambda: solve(family, **BARE),
        "defaults": lambda: solve(family),
    }
    for name, options in [("direct with estimate=False", BARE), ("defaults", {})]:
        gradient = jax.jit(jax.value_and_grad(functools.partial(loss, **options)))
        calls[f"value and reverse gradient, {name}"] = functools.partial(gradient, family)
    times = race(*calls.values()) / MEMBERS
    for name, time in zip(calls, times, strict=True):
        show(f"{name}, a member", duration(time))
    numpy, _, bare, defaults, bare_gradient, gradient = times
    target("NumPy / direct", numpy / bare, least=1.5)
    target("gradient / solve, direct", bare_gradient / bare, most=3)
    target("gradient / solve, defaults", gradient / defaults, most=3)


if __name__ == "__main__":
    main()
