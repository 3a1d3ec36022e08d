"""The rough Heston smile at one year, with the checks on: work and precision beside QuantLib."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import QuantLib as ql
from figures import save
from rough_heston import KNOWN, RATE, SPOT, STRIKES, call_prices
from timing import duration, once, race, show, target, use_float64

GOAL = 4e-6
PRICES = np.array([
    28.394102722, 23.981014483, 19.7101963534, 15.6288917743, 11.8046934426, 8.3366361293,
    5.3682346047, 3.0798326057, 1.5887377944, 0.7823133467, 0.3904293821, 0.2022947987,
])  # fmt: skip


def theirs(nodes, steps, approximation=ql.AnalyticRoughHestonEngine.AdamsPredictorCorrector):
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rates = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (RATE, 0.0)]
    values = [KNOWN[name] for name in ("v0", "kappa", "theta", "sigma", "rho")]
    process = ql.HestonProcess(*rates, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *values)
    model = ql.RoughHestonModel(process, KNOWN["order"] - 0.5)
    engine = ql.AnalyticRoughHestonEngine(model, nodes, steps, approximation)
    prices = []
    for strike in STRIKES:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


def ours(frequencies, **options):
    price = functools.partial(
        call_prices, maturities=np.ones(1), frequencies=frequencies, **options
    )
    return functools.partial(jax.jit(price), KNOWN)


def on_chosen_mesh(frequencies, n, elements):
    return ours(frequencies, n=n, mesh=np.append(0, 3.0 ** np.arange(1 - elements, 1)))


def main():
    use_float64()
    curves = {
        "jax_galerkin, only rtol": [ours(20, rtol=1e-2), ours(32, rtol=1e-3)],
        "jax_galerkin, chosen mesh": [on_chosen_mesh(20, 3, 4), on_chosen_mesh(32, 5, 6)],
        "QuantLib, Adams": [
            functools.partial(theirs, *x) for x in [(32, 64), (32, 256), (48, 1024), (64, 4096)]
        ],
        "QuantLib, Padé": [functools.partial(theirs, 16, 256, ql.AnalyticRoughHestonEngine.Pade)],
    }
    axes, best = plt.subplots(figsize=(6.4, 4), layout="constrained")[1], {}
    for label, calls in curves.items():
        show(f"{label}: first call", duration(once(calls[-1])))
        errors, times = [np.abs(call() - PRICES).max() for call in calls], race(*calls, rounds=5)
        axes.loglog(errors, times, "o-", label=label)
        for error, time in zip(errors, times, strict=True):
            show(f"{label}, error {error:.1e}", duration(time))
        best[label] = min(
            (x for x, error in zip(times, errors, strict=True) if error <= GOAL), default=np.inf
        )
    for label in ("jax_galerkin, only rtol", "jax_galerkin, chosen mesh"):
        ratio = best["QuantLib, Adams"] / best[label]
        target(f"QuantLib / {label}, at an error of {GOAL}", ratio, least=50)
    axes.set(
        xlabel="largest error in a price", ylabel="warm time (s)", title="Rough Heston, 12 strikes"
    )
    axes.legend()
    save(axes.figure, "smile_work_precision")


if __name__ == "__main__":
    main()
