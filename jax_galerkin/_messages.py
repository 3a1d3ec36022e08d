"""The cause and the remedy of each status, in words."""

from ._equation.status import Status

_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.BAD_INTERVAL: (
        "The `interval` is empty, reversed or not finite, or the edges in `mesh` do not rise from "
        "its start to its end. Give t0 < t1, and increasing edges from t0 to t1."
    ),
    Status.BAD_ALPHA: "`alpha` of a WeaklySingular kernel is out of range. Keep 0 < alpha < 1.",
    Status.BAD_TOLERANCE: "`rtol` or `atol` is negative or NaN. Pass zero or more.",
    Status.NONFINITE_A: (
        "`A` (or `B`) is NaN or infinite at t = {time}. Check its formula and `args` there, or "
        "end the interval earlier."
    ),
    Status.NONFINITE_KERNEL: (
        "The `kernel` k(t, s), or a derivative that the method needs, is NaN or infinite at "
        "t = {time}, for some s up to t. Check its formula and `args` there. If it is unbounded "
        "as s reaches t, declare it with WeaklySingular."
    ),
    Status.NONFINITE_RHS: (
        "The right-hand side `rhs` f(t), or a derivative that the method needs, is NaN or "
        "infinite at t = {time}. Check its formula and `args` there, or end the interval earlier."
    ),
    Status.SINGULAR_KERNEL: (
        "The `kernel` is infinite on the diagonal s = t. Write it as (t - s)^(-alpha) k(t, s) with "
        "a bounded k, and pass WeaklySingular(k, alpha)."
    ),
    Status.RANK_CHANGE: (
        "`A` changes rank near t = {time}, and the method needs a constant rank. Solve on an "
        "interval that stays clear of that time, or rewrite the equation."
    ),
    Status.INDEX_TOO_LOW: "The equation's index is higher than the `index` declared. {index}",
    Status.NOT_UNIQUE: (
        "The equation has no unique solution, or an index above 3: three differentiations leave "
        "some unknown undetermined. Look for an equation that repeats another, or an unknown "
        "that appears in none."
    ),
    Status.INDEX_CHANGE: (
        "The index condition fails near t = {time}: k22(t, t), or in general the matrix of the "
        "differentiated equation, crosses zero and is singular there. The solution may blow up "
        "or branch. Solve on an interval that stays clear of that time."
    ),
    Status.INCONSISTENT: (
        "The data are inconsistent at t0 = {time}, so no bounded solution exists. The integral "
        "vanishes there, so the `rhs` of a constraint must too: f2(t0) = 0. Above index 1, so "
        "must that of each differentiated constraint. Correct f, for instance by subtracting "
        "f2(t0)."
    ),
    Status.UNSTABLE_METHOD: (
        "The direct method can diverge on a mesh when the index is 2 or more. Use "
        "method='indirect', or one element (`n` alone)."
    ),
    Status.SINGULAR_SYSTEM: (
        "The Galerkin matrix of the element at t = {time} is singular. Change `n` or `mesh`, or "
        "let the solver choose the elements."
    ),
    Status.OVERFLOW: (
        "The solution overflows {dtype} near t = {time}.{reach} End the interval earlier, or "
        "solve for exp(-c t) y.{x64}"
    ),
    Status.HIDDEN_JUMP: (
        "The solution of the differentiated equation does not satisfy the original one, in the "
        "element from t = {time}. A constraint's `rhs` or `kernel` has a jump, which autodiff "
        "and so the indirect method cannot see. Remove or smooth a jump in f, which allows no "
        "bounded solution. For one in the kernel, smooth it, or use method='direct' on a `mesh`."
    ),
    Status.ROUNDING: (
        "The tolerance cannot be met because rounding errors in {dtype}, amplified by the "
        "equation, exceed it; more elements will not help.{reach} Loosen `rtol` or `atol`, or "
        "shorten the interval.{x64}"
    ),
    Status.ROUGH_DATA: (
        "The tolerance cannot be met near t = {time}, even on the narrowest element: the data "
        "jump, blow up or are noisy there.{reach} List the time of a jump in `breakpoints`, or "
        "loosen `rtol`.{x64}"
    ),
    Status.ROUGH_KERNEL: (
        "The tolerance cannot be met because the `kernel` has jumps or kinks in t - s, which limit "
        "the quadrature. The estimated error is {error}.{reach} Loosen `rtol`, raise `quadrature`, "
        "or smooth the kernel, for instance with a cubic interpolant in place of a linear one."
    ),
    Status.MAX_ELEMENTS: (
        "The solve ran out of elements at t = {time}.{reach} Raise `max_elements` or `n`, loosen "
        "`rtol`, or list the jumps and kinks of the data in `breakpoints`.{x64}"
    ),
    Status.TOLERANCE_NOT_MET: (
        "The estimated error, {error}, is above the tolerance.{reach} Use a finer `mesh` or a "
        "larger `n`, list jumps in `breakpoints`, or loosen `rtol`.{x64}"
    ),
}

COARSE = (
    "may have no correct digit: the estimated error is as large as the solution. Raise `n`, "
    "use a `mesh`, or leave both out to solve to a tolerance."
)


def describe(
    status: Status,
    *,
    t0: float,
    t1: float,
    time: float,
    reach: float,
    error: float,
    dtype: str,
    index: int,
) -> str:
    """`index` is the one that the equation needs, or negative if that is not known."""
    # The first node lies a hair after t0.
    time = t0 if abs(time - t0) < 1e-12 * (t1 - t0) else time
    good = f"good up to t = {reach:.6g}" if reach > t0 else f"not good beyond t = {t0:.6g}"
    return _MESSAGES[status].format(
        time=f"{time:.6g}",
        reach=f" The solution is {good}.",
        error=f"{error:.1e}",
        dtype=dtype,
        index=(
            f"It has index {index}: pass index={index} to the problem."
            if index >= 0
            else "Call diagnose(problem, args) for the one to pass. If it finds none, the "
            "solution is not unique."
        ),
        x64=(
            " For more than float32 can reach, use float64: "
            'jax.config.update("jax_enable_x64", True).'
            if dtype == "float32"
            else ""
        ),
    )
