"""Second differences on a line, whose eigenvectors give large systems their exact solutions."""

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.special import erfcx


def laplacian(u):
    """On (0, 1) with zero ends, along the first axis."""
    ends = jnp.zeros_like(u[:1])
    return (jnp.concatenate([u[1:], ends]) - 2 * u + jnp.concatenate([ends, u[:-1]])) * (
        len(u) + 1
    ) ** 2


def places(size):
    return np.arange(1, size + 1) / (size + 1)


def modes(size, numbers=None):
    """Eigenvectors of `laplacian`, one in each row, and their eigenvalues."""
    k = np.arange(1, size + 1) if numbers is None else np.array(numbers)
    values = -4 * (size + 1) ** 2 * np.sin(np.pi * k / (2 * (size + 1))) ** 2
    return np.sin(np.pi * k[:, None] * places(size)), values


def in_modes(u):
    """The share of each eigenvector in u."""
    return modes(len(u))[0] @ u * 2 / (len(u) + 1)


def relaxation(order, rates, t):
    """y(t), (len(t), len(rates)), if D^order y = rate y and y(0) = 1."""
    z = np.asarray(t, float)[:, None] ** order * rates
    if order in (0.5, 1):
        return erfcx(-z) if order == 0.5 else np.exp(z)

    def series(z):
        """Mittag-Leffler's, with enough digits for its terms to cancel."""
        reach = abs(z) ** (1 / order)
        with mpmath.workdps(30 + int(reach / 2)):
            z, a = mpmath.mpmathify(z), mpmath.mpf(order)
            return complex(sum(z**k / mpmath.gamma(a * k + 1) for k in range(60 + int(5 * reach))))

    values = np.reshape([series(x) for x in z.ravel().tolist()], z.shape)
    return values if np.iscomplexobj(z) else values.real
