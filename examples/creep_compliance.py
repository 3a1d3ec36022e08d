"""The creep compliance J of a material from its measured relaxation modulus E.

They satisfy ∫ E(t - s) J(s) ds = t, an equation of the first kind. The CSV file has columns of
time and modulus. It was written for examples/time_user_master.csv of NREL/pyvisco (BSD-3-Clause,
copyright 2022 Alliance for Sustainable Energy, LLC).
"""

import interpax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save
from measurements import UnusableFile, numbers, read_columns, require, run_on_file
from scipy.integrate import simpson

import jax_galerkin as jg

RTOL = 1e-3  # about the scatter of a measured master curve


def read_modulus(path, chosen=None):
    wanted = {"the time": r"\bt\b|time", "the modulus": r"\b[eg](\b|_)|modul"}
    columns = read_columns(path, wanted, chosen)
    times, moduli = map(numbers, columns)
    require(times >= 0, columns[0], "a negative time. Measure from the start of the test.")
    require(moduli > 0, columns[1], "but a modulus is positive. Mend or delete it.")
    rising = np.diff(times, prepend=-1) > 0
    require(rising, columns[0], "no later than the line before. Give the times in rising order.")
    if len(times) < 4:
        raise UnusableFile(f"it has {len(times)} samples. Give at least 4.")
    return times, moduli


def generated_modulus():
    times = np.geomspace(1e-3, 1e12, 151)
    return times, 20 + 1500 / (1 + times / 10) ** 0.3


def interpolated(times, moduli):
    """E as a function of the lag. Before the first sample it keeps that sample's value."""
    if times[0] > 0:
        times, moduli = np.append(0, times), np.append(moduli[0], moduli)
    shift = times[1]
    spline = interpax.Interpolator1D(
        np.log(times + shift), np.log(moduli), method="cubic2", extrap=True
    )
    return lambda lag: jnp.exp(spline(jnp.log(lag + shift)))


def creep_compliance(modulus, end):
    problem = jg.IAE.first_kind(kernel=jg.Convolution(modulus), rhs=lambda t: t, interval=(0, end))
    # Measured data are rough, so a low degree does as well as a high one, for less.
    return jg.solve(problem, n=8, rtol=RTOL)


def residual(modulus, compliance, t):
    """∫ E(t - s) J(s) ds / t - 1 by Simpson's rule, in log s and log(t - s) on the two halves."""
    u = t * np.geomspace(1e-12, 0.5, 4001)
    integrand = modulus(t - u) * compliance(u) + modulus(u) * compliance(t - u)
    return simpson(integrand * u, x=np.log(u)) / t - 1


def plot(times, moduli, compliance):
    axes = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    t = np.geomspace(times[times > 0][0], times[-1], 600)
    axes.loglog(times, 1 / moduli, ".", color="0.6", markersize=3, label="1 / E(t), samples")
    axes.loglog(t, compliance(t), label="J(t)")
    axes.set(xlabel="time", ylabel="compliance (1 / unit of E)", title="Creep compliance")
    axes.legend()
    save(axes.figure, "creep_compliance")


def main(path, columns=None):
    if path is None:
        print("No file was given, so the modulus is generated: a power law with a plateau.")
    times, moduli = generated_modulus() if path is None else read_modulus(path, columns)
    modulus = interpolated(times, moduli)
    compliance = creep_compliance(modulus, times[-1])
    first = times[times > 0][0]
    print(f"{len(times)} samples over {np.log10(times[-1] / first):.1f} decades\n{compliance}")
    print(f"{'t':>10}{'J(t)':>12}{'E(t) J(t)':>12}{'residual':>12}")
    checks = []
    for t in np.geomspace(first, times[-1], 9):
        checks.append(residual(modulus, compliance, t))
        print(f"{t:10.1e}{compliance(t):12.4e}{modulus(t) * compliance(t):12.4f}{checks[-1]:12.1e}")
    plot(times, moduli, compliance)
    return compliance, np.abs(checks).max()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_on_file(main, __doc__)
