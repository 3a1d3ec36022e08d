"""Equations with memory in JAX: Volterra, integral-algebraic, fractional and delayed."""

from ._batch import solve_batch
from ._diagnose import diagnose
from ._equation.status import Status
from ._forms.kernels import Convolution, WeaklySingular, Window
from ._inversion import Inversion
from ._invert import invert
from ._parts import assemble, gauss_legendre, legendre, project
from ._problem import IAE
from ._solution import Solution, SolveError
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "IAE",
    "Convolution",
    "Inversion",
    "Solution",
    "SolveError",
    "Status",
    "WeaklySingular",
    "Window",
    "assemble",
    "diagnose",
    "gauss_legendre",
    "invert",
    "legendre",
    "project",
    "solve",
    "solve_batch",
]
