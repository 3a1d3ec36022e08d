"""Linear Volterra integral-algebraic equations, A(t) y + ∫ k(t, s) y(s) ds = f(t), in JAX."""

from ._batch import solve_batch
from ._diagnose import diagnose
from ._equation.status import Status
from ._kernels import Convolution, WeaklySingular
from ._parts import assemble, gauss_legendre, legendre, project
from ._problem import IAE
from ._solution import Solution, SolveError
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "IAE",
    "Convolution",
    "Solution",
    "SolveError",
    "Status",
    "WeaklySingular",
    "assemble",
    "diagnose",
    "gauss_legendre",
    "legendre",
    "project",
    "solve",
    "solve_batch",
]
