"""Powers and the gamma function from sums and products, which every device rounds well.

On a TPU up to v5e, a float32 logarithm may be off by 4000 roundings, and an exponential by 100.
That is more than the default tolerance, so the weights of a singular kernel cannot rest on them.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import zetac

_FRACTION_BITS, _BIAS = 23, 127  # of float32
# Each series has as many terms as its type needs.
_ATANH = [1 / (2 * k + 1) for k in range(5)]  # of atanh(z) / z, in z²
_EXP2 = [math.log(2) ** k / math.factorial(k) for k in range(8)]
_GAMMA_TERMS = 28


def power(x: Array, exponent: Array) -> Array:
    """x ** exponent, for a positive x."""
    if x.dtype != np.float32:
        return jnp.exp(exponent * jnp.log(x))
    return _exp2(exponent * _log2(x))


def inverse_gamma(x: Array) -> Array:
    """1 / Γ(x) for x from 0 to 2. It compiles far sooner than JAX's gamma, too."""
    factors = np.tri(_GAMMA_TERMS, k=-1, dtype=bool)
    powers = jnp.where(factors[None], x.reshape(-1, 1, 1) - 1, 1).prod(axis=-1)
    return x * (powers @ _inverse_gamma_series().astype(x.dtype)).reshape(x.shape)


@functools.cache
def _inverse_gamma_series() -> np.ndarray:
    """Taylor's series of 1 / Γ(2 + u), from that of the slope of its logarithm."""
    k = np.arange(2, _GAMMA_TERMS)
    slope, series = np.append(np.euler_gamma - 1, -((-1.0) ** k) * zetac(k)), [1.0]
    for n in range(1, _GAMMA_TERMS):
        series.append(slope[:n] @ series[::-1] / n)
    return np.array(series)


@jax.custom_jvp
def _log2(x: Array) -> Array:
    """With x = 2^e m and m near 1, log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, np.int32)
    e = (bits - np.float32(0.5**0.5).view(np.int32)) >> _FRACTION_BITS
    m = lax.bitcast_convert_type(bits - (e << _FRACTION_BITS), np.float32)
    z = (m - 1) / (m + 1)
    value = e.astype(x.dtype) + 2 / math.log(2) * z * _polynomial(_ATANH, z * z)
    return jnp.where(x > 0, value, np.nan)


@jax.custom_jvp
def _exp2(x: Array) -> Array:
    whole = jnp.round(x)
    biased = jnp.clip(whole + _BIAS, 0, 2 * _BIAS + 1).astype(np.int32)  # the ends give 0 and inf
    scale = lax.bitcast_convert_type(biased << _FRACTION_BITS, np.float32)
    return scale * _polynomial(_EXP2, x - whole)


_log2.defjvps(lambda change, _, x: change / (math.log(2) * x))
_exp2.defjvps(lambda change, value, _: math.log(2) * value * change)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]
