"""The direct method for the system family, vectorised by hand in NumPy.

With n Gauss points the method is collocation at them, so the unknowns are the values there.
"""

import numpy as np
from numpy.polynomial import legendre


class DirectMethod:
    def __init__(self, n):
        nodes, weights = legendre.leggauss(n)
        self.n, self.t = n, (nodes + 1) / 2
        self.s = self.t[:, None] * self.t
        to_coefficients = np.linalg.inv(legendre.legvander(nodes, n - 1))
        basis = legendre.legvander(2 * self.s - 1, n - 1) @ to_coefficients
        self.rule = basis * (self.t[:, None] * weights / 2)[..., None]

    def assemble(self, pairs):
        n, t, s = self.n, self.t[:, None, None], self.s[:, None]
        a, b = pairs.T[:, None, :, None]
        # The node comes first, so that the inner integrals are n large matrix products.
        kernel = [a * (t + s), np.exp(-b * (t - s)), s - a * t**2, 1 + b * (t + s)]
        matrix = np.empty((len(pairs), 2, n, 2, n))
        for entry, samples in enumerate(kernel):
            matrix[:, entry // 2, :, entry % 2] = (samples @ self.rule).swapaxes(0, 1)
        matrix[:, 0, :, 0] += np.eye(n)
        rhs = np.concatenate([np.cos(a[0] * self.t), b[0] * np.sin(self.t)], axis=1)
        return matrix.reshape(-1, 2 * n, 2 * n), rhs[..., None]

    def solve(self, pairs, chunk):
        chunks = np.split(pairs, range(chunk, len(pairs), chunk))
        values = np.concatenate([np.linalg.solve(*self.assemble(part)) for part in chunks])
        return values.reshape(-1, 2, self.n).swapaxes(1, 2)
