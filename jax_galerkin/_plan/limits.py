"""How large a problem may be. One that is larger is refused before anything is compiled."""

from .._equation.equation import Equation

LIMIT_ELEMENT_ENTRIES = 2**28  # entries of one element's matrix, or of its samples of the kernel
LIMIT_COEFFICIENTS = 2**27
LIMIT_UNKNOWNS = 2**16
LIMIT_BAND_ENTRIES = 2**25
LIMIT_HISTORY = 2**31
# Copies of g that the history keeps for each element: six functions, and two blocks for each
# element.
HISTORY_COPIES = 12

_STRUCTURE = (
    "A large system must be a `caputo` without a constraint, or a `second_kind`, `with_memory` or "
    "`integro_differential` with a scalar kernel. Solve components that do not interact with "
    "`solve_batch`."
)


def check_size(equation: Equation, n: int, tests: int, points: int, elements: int) -> None:
    r, (rows, columns) = equation.size, equation.kernel_shape
    entries = (rows * columns if equation.large else r * max(r, columns)) * tests * points
    hint = "" if equation.large or r < n else f" {_STRUCTURE}"
    if entries > LIMIT_ELEMENT_ENTRIES:
        raise ValueError(
            f"The problem is too large: with {r} equations and n = {n}, one element needs "
            f"{entries:.1e} numbers, and the limit is {LIMIT_ELEMENT_ENTRIES:.1e}. "
            f"Lower `n` or `quadrature`, and use more elements.{hint}"
        )
    stored, limit = elements * r * max(n, r), LIMIT_COEFFICIENTS
    if equation.large:
        stored, limit = elements * r * points * HISTORY_COPIES, LIMIT_HISTORY
    if stored > limit:
        raise ValueError(
            f"The problem is too large: {elements} elements of {r} equations with "
            f"n = {n} pass the limit of {limit:.1e} stored numbers. "
            f"Lower `mesh`, `max_elements` or `n`.{hint}"
        )


def check_whole_kernel(size: int) -> None:
    """Refuse a system whose r × r kernel is too large at any degree, before that matrix is made."""
    if size**2 > LIMIT_COEFFICIENTS:
        raise ValueError(f"The problem is too large: it has {size} equations. {_STRUCTURE}")


def check_unknowns(size: int) -> None:
    if size > LIMIT_UNKNOWNS:
        raise ValueError(
            f"The problem is too large: it has {size} real or complex unknowns, with any memory "
            f"terms, and the limit is {LIMIT_UNKNOWNS}. Use a coarser grid, or solve components "
            "that do not interact with `solve_batch`."
        )


def check_band(size: int, width: int) -> None:
    """`width` is the width of the band on one side, or `size` for a dense Jacobian."""
    if size * width > LIMIT_BAND_ENTRIES:
        raise ValueError(
            f"The problem is too large: the Jacobian of its {size} unknowns needs "
            f"{size * width:.1e} numbers, and the limit is {LIMIT_BAND_ENTRIES:.1e}. Use a coarser "
            "grid, or one on which each unknown depends on fewer others. Under `jit`, make "
            "matrices and arrays of indices with NumPy and close over them, since a traced one "
            "hides its zeros."
        )
