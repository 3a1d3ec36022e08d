"""Which kind of Jacobian an equation gets."""

from .._equation.equation import Equation
from .dense import Matrices
from .matrix_free import MatrixFree
from .operator import Jacobian


def kind_of_jacobian(equation: Equation) -> type[Jacobian]:
    return MatrixFree if equation.large else Matrices
