"""The cause and the remedy of each status, in words.

Advice must apply, and must not be what the user has done already. So a solution carries `facts`:
words for what is true of its problem and its options.
"""

from ._equation.status import Status
from ._running.options import for_more_digits
from ._running.report import MOST_DECADES
from ._running.report import Facts as Facts

COARSE = (
    "may have no correct digit: the estimated error is as large as the solution. Raise `n`, "
    "use a finer `mesh`, or leave both out to solve to a tolerance."
)


_IF_MEASURED = (
    "invertible",
    "If `rhs` comes from noisy measurements, pass the samples to `invert`, which smooths y and "
    "gives it a band.",
)

# Each message is a list of sentences. One that is a pair holds only if its condition does: every
# word of the condition is a fact, or with "!" in front, is not.
_MESSAGES: dict[Status, list[str | tuple[str, str]]] = {
    Status.SUCCESS: [
        "The solve succeeded.",
        (
            "no_digit",
            "Each element met the tolerance, but the errors grew, and no digit of the trajectory "
            "is left after t = {last_digit}. Beyond that, rely only on its statistics.",
        ),
    ],
    Status.BAD_INTERVAL: [
        "The `interval` is empty, reversed or not finite, or the edges in `mesh` do not rise from "
        "its start to its end. Give t0 < t1, and increasing edges from t0 to t1.",
        (
            "float32",
            "An interval that is a function of `args` must also lie within 1000 of its lengths "
            "from zero, or float32 blurs it. Subtract its start from all times.",
        ),
    ],
    Status.BAD_ALPHA: ["`alpha` of a WeaklySingular kernel is out of range. Keep 0 < alpha < 1."],
    Status.BAD_ORDER: [
        ("!delay", "`order` is out of range or NaN. Keep 0 < order < 2."),
        ("delay", "`order` is out of range or NaN. Keep 0 < order <= 1."),
    ],
    Status.BAD_DELAY: ["One of the `delays` is negative, infinite or NaN. Give zero or more."],
    Status.BAD_WINDOW: ["A Window is empty, negative or NaN. Keep 0 <= `start` < `end`."],
    Status.BAD_TOLERANCE: ["`rtol` or `atol` is negative or NaN. Pass zero or more."],
    Status.NONFINITE_A: [
        "`A` (or `B`) is NaN or infinite at t = {time}. Check its formula and `args` there, or "
        "end the interval earlier."
    ],
    Status.NONFINITE_KERNEL: [
        "The `kernel` k(t, s), or a derivative that the method needs, is NaN or infinite at "
        "t = {time}, for some s up to t. Check its formula and `args` there.",
        ("!singular", "If it is unbounded as s reaches t, declare it with WeaklySingular."),
    ],
    Status.NONFINITE_RHS: [
        (
            "!initial",
            "The right-hand side `rhs` f(t), or a derivative that the method needs, is NaN or "
            "infinite at t = {time}. Check its formula and `args` there, or end the interval "
            "earlier.",
        ),
        (
            "initial !delay",
            "An initial value, `y0` or `dy0`, is NaN or infinite. Check it and `args`.",
        ),
        ("delay", "`y0`, or the `history` at t0, is NaN or infinite. Check it and `args`."),
    ],
    Status.NONFINITE_FUNCTION: [
        "{functions}, or a derivative, is NaN or infinite at t = {time}, at the solution's own "
        "value.{reach} Check the formula and `args` there. If the solution leaves the function's "
        "domain, as under a root or a logarithm, end the interval earlier.",
        ("guess !started", "At t0 that value is the guess, so give one inside the domain."),
    ],
    Status.SINGULAR_KERNEL: [
        (
            "!singular !started",
            "The `kernel` is infinite on the diagonal s = t. Write it as (t - s)^(-alpha) k(t, s) "
            "with a bounded k, and pass WeaklySingular(k, alpha).",
        ),
        (
            "singular !started",
            "The `kernel` is still infinite at s = t once (t - s)^(-alpha) is taken out. Raise "
            "`alpha` until what is left is bounded, and do not repeat the power inside k. In a "
            "sum, each singular term needs its own `alpha`.",
        ),
        (
            "started",
            "The `kernel` is infinite at the start of a Window, at the lag {lag}. Only a "
            "singularity at s = t can be integrated. Make the integral without the delay an "
            'unknown of its own, and delay that unknown: see "A singular kernel after a delay" '
            "in docs/recipes.md.",
        ),
        (
            "constraint !started",
            "A logarithm is solved only in an equation that is not a constraint.",
        ),
    ],
    Status.KERNEL_CANCELS: [
        "The formula of the `kernel` cancels near s = t: it subtracts nearly equal terms, and "
        "rounding swamps what is left. For small t - s, use its Taylor series: "
        "jnp.where(u < 0.1, series(u), formula(jnp.maximum(u, 0.1))). jnp.expm1, jnp.log1p and "
        "jnp.sinc mend the simplest cases."
    ],
    Status.RANK_CHANGE: [
        "`A` changes rank near t = {time}, and the method needs a constant rank. Solve on an "
        "interval that stays clear of that time, or rewrite the equation."
    ],
    Status.INDEX_TOO_LOW: [
        ("!caputo !singular", "The equation's index is higher than the `index` declared."),
        ("detail", "It has index {detail}: pass index={detail} to the problem."),
        (
            "!detail !singular",
            "Call diagnose(problem, args) for the one to pass. If it finds none, the solution is "
            "not unique.",
        ),
        (
            "singular !caputo !detail",
            "With a singular kernel the index can be at most 1, and this equation's is higher than "
            "declared. Each constraint must determine an unknown through k(t, t) itself.",
        ),
        (
            "caputo",
            "The `constraint` does not determine the components that follow those of `rate`: its "
            "Jacobian with respect to them is singular. Order `y0` so that they come last.",
        ),
        ("window", "A Window that starts at a positive lag says nothing of y(t) itself."),
    ],
    Status.NOT_UNIQUE: [
        "The equation has no unique solution, or an index above 3: three differentiations leave "
        "some unknown undetermined.",
        (
            "!single",
            "Look for an equation that repeats another, or an unknown that appears in none.",
        ),
        (
            "single",
            "The kernel and its first two derivatives in t vanish at s = t. Differentiate the "
            "equation by hand until the kernel does not.",
        ),
        ("window", "If a Window starts at a positive lag, shift t by that lag."),
    ],
    Status.INDEX_CHANGE: [
        "The index condition fails near t = {time}: k22(t, t), or in general the matrix of the "
        "differentiated equation, crosses zero and is singular there. The solution may blow up "
        "or branch. Solve on an interval that stays clear of that time."
    ],
    Status.INCONSISTENT: [
        "The data are inconsistent at t0 = {time}, so no bounded solution exists.",
        (
            "first_kind",
            "If y has an impulse or is infinite at t0, pass cumulative=True to IAE.first_kind, "
            "which solves for its integral.",
        ),
        (
            "!guess !cumulative",
            "The integral vanishes at t0, so for a bounded y the `rhs` of a constraint must too: "
            "f2(t0) = 0. Above index 1, so must that of each differentiated constraint. "
            "Subtracting f2(t0) achieves that, but changes the answer: it drops the part of y "
            "that the first value stands for, such as a dose at t0. Do so only for an offset in "
            "the measurement.",
        ),
        (
            "cumulative",
            "Even the integral of y is unbounded: the kernel vanishes at s = t, and `rhs` does "
            "not vanish as fast at t0. Integrate the equation once more, or correct `rhs`.",
        ),
        (
            "guess",
            "The integral vanishes at t0, so `local` must be zero there, and so must each "
            "differentiated constraint. The start that `guess` leads to breaks one of these. "
            "Correct the initial values inside `local`, or try another `guess`.",
        ),
        _IF_MEASURED,
    ],
    Status.NO_CONSISTENT_START: [
        "No consistent start at t0 = {time} was found near {guess}: Newton's method did not "
        "converge from it. Give a closer one, and check that the equations have a solution at t0."
    ],
    Status.SINGULAR_JACOBIAN: [
        "The Jacobian turns singular near t = {time}, where the solution may branch or end.{reach}",
        (
            "started",
            "End the interval earlier. The solver does not choose among branches for you.",
        ),
        ("!started", "That is the start itself. Move {guess} toward the branch that you want."),
    ],
    Status.BLOW_UP: [
        "The solution blows up near t = {time}.{reach} End the interval before that time.",
        ("float32", "A pulse that is too narrow for float32 looks the same. {x64}"),
    ],
    Status.NO_CONVERGENCE: [
        "Newton's method does not converge on the element at t = {time}.{reach}",
        (
            "!adaptive",
            "Use a finer `mesh`, or leave `n` and `mesh` out so that elements are chosen.",
        ),
        (
            "adaptive",
            "The element cannot be narrower, so the solution may end or jump there. Smooth a "
            "function that jumps in y, or end the interval earlier.",
        ),
    ],
    Status.UNSTABLE_METHOD: [
        "The direct method can diverge on a mesh when the index is 2 or more. Use "
        "method='indirect', or one element (`n` alone)."
    ],
    Status.SINGULAR_SYSTEM: [
        "The Galerkin matrix of the element at t = {time} is singular. Change `n`.",
        ("!adaptive", "Or change `mesh`, or let the solver choose the elements."),
    ],
    Status.OVERFLOW: [
        "The solution overflows {dtype} near t = {time}.{reach} End the interval earlier, or "
        "solve for exp(-c t) y.",
        ("float32", "{x64}"),
    ],
    Status.HIDDEN_JUMP: [
        "The solution of the differentiated equation does not satisfy the original one, in the "
        "element from t = {time}. A constraint's data or `kernel` have a jump, which autodiff "
        "cannot see. Remove or smooth a jump in f, which allows no bounded solution. Declare a "
        "jump of the kernel in t - s with Window(k, start, end), and smooth any other.",
        (
            "cumulative",
            "With cumulative=True the kernel must not jump in s, even at a breakpoint. If it is "
            "b(s) times a continuous kernel, solve for b y. Or leave cumulative out, and take any "
            "impulse out of `rhs`.",
        ),
        _IF_MEASURED,
    ],
    Status.ROUNDING: [
        "The tolerance cannot be met because rounding errors in {dtype}, amplified by the "
        "equation, exceed it; more elements will not help.{reach} Loosen `rtol` or `atol`, or "
        "shorten the interval.",
        (
            "nonlinear_in_y",
            "If a component falls by many decades and then grows again, its trough is too deep "
            "for the arithmetic: make log y the unknown.",
        ),
        ("!local reached", "{local}"),
        ("singular constraint", "If y jumps at some time, list that time in `breakpoints`."),
        _IF_MEASURED,
        ("float32", "{x64}"),
    ],
    Status.ROUGH_DATA: [
        "The tolerance cannot be met near t = {time}, even on the narrowest element.{reach}",
        (
            "!detail",
            "The data blow up, are noisy, or jump in a way that could not be located. Loosen "
            "`rtol`, or list the time of a jump in `breakpoints`.",
        ),
        (
            "detail",
            "That time is already an edge, so the solution is unbounded there, or the data are "
            "noisy. Take the unbounded part out of the unknown, or loosen `rtol`.",
        ),
        ("detail first_kind", "With cumulative=True, IAE.first_kind solves for the integral of y."),
        _IF_MEASURED,
        ("float32", "{x64}"),
    ],
    Status.ROUGH_KERNEL: [
        "The tolerance cannot be met because the `kernel` has jumps, kinks or narrow spots that "
        "limit the quadrature. The estimated error is {error}.{reach} Declare jumps or kinks in "
        "t - s with Window(k, start, end), one for each smooth piece. Or loosen `rtol`, or smooth "
        "the kernel, for instance with a cubic interpolant in place of a linear one."
    ],
    Status.MAX_ELEMENTS: [
        "The solve ran out of elements at t = {time}.{reach}",
        ("!detail", "Raise `max_elements` or `n`, or loosen `rtol`."),
        (
            "detail",
            "It stopped because at its pace there it would need {needed} elements. The solution "
            "varies far too fast for so long an interval, or ever faster, as where it chatters at "
            "a switch. Shorten the interval, or smooth the switch. If the pace will slacken, "
            "raise `max_elements`.",
        ),
        (
            "detail padded",
            "A large family gives each member less room, since all are padded to the longest mesh. "
            "With `ts` they are not.",
        ),
        ("!local grown", "{local}"),
        ("!breakpoints", "If the data have jumps or kinks, list them in `breakpoints`."),
        _IF_MEASURED,
        ("float32", "{x64}"),
    ],
    Status.UNSTABLE: [
        "The equation is unstable by t = {time}: a fast oscillation or another mode grows there, "
        "and amplifies errors that are too small to see, even those of rounding.{reach} End the "
        "interval earlier, or check the parameters that make it unstable.",
        ("!adaptive", "The `mesh` is too coarse to follow that mode, and damps it. Refine it."),
        ("adaptive !local", "{local}"),
        ("float32", "{x64}"),
    ],
    Status.TOLERANCE_NOT_MET: [
        "The estimated error, {error}, is above the tolerance.{reach}",
        ("!adaptive", "Use a finer `mesh` or a larger `n`, or loosen `rtol`."),
        ("adaptive", "Narrower elements have stopped helping. Loosen `rtol`, or change `n`."),
        ("adaptive !local reached", "{local}"),
        ("!breakpoints", "If the data have jumps, list them in `breakpoints`."),
        _IF_MEASURED,
        ("float32", "{x64}"),
    ],
}

# A tolerance that was lost within this share of the march was lost to errors that grew.
_LOST_EARLY = 0.99
_FUNCTIONS = {
    "caputo": "`rate` or `constraint`",
    "delay": "`rate` or `history`",
    "with_memory": "`rate` or `nonlinearity`",
    "nonlinear": "`local` or `nonlinearity`",
}


def fixed_message(status: Status) -> str:
    """For a status whose cause and remedy are always the same."""
    return " ".join(map(str, _MESSAGES[status]))


def describe(
    status: Status,
    *,
    t0: float,
    t1: float,
    time: float,
    reach: float,
    error: float,
    dtype: str,
    detail: int,
    facts: frozenset[str],
) -> str:
    """`detail` is negative, or says more of some statuses.

    It is the index that is needed, or 1 for rough data at a declared edge, or the power of ten of
    the elements that the solve would need.
    """
    # The first node lies a hair after t0.
    time = t0 if abs(time - t0) <= 1e-12 * (t1 - t0) else time
    truths = {
        "detail": detail >= 0,
        "invertible": "single" in facts and not facts.isdisjoint({"first_kind", "cumulative"}),
        "started": time > t0,
        "reached": reach > t0,
        "grown": t0 < reach < t0 + _LOST_EARLY * (time - t0),
    }
    known = {*facts, dtype} | {fact for fact, true in truths.items() if true}

    def holds(condition: str) -> bool:
        return all(
            (word.lstrip("!") in known) != word.startswith("!") for word in condition.split()
        )

    pairs = [("", x) if isinstance(x, str) else x for x in _MESSAGES[status]]
    good = f"good up to t = {reach:.6g}" if reach > t0 else f"not good beyond t = {t0:.6g}"
    if "local" in facts and reach > t0:
        good += ", but only element by element"
    return " ".join(text for condition, text in pairs if holds(condition)).format(
        time=f"{time:.6g}",
        lag=f"{time - t0:.6g}",
        reach=f" The solution is {good}.",
        error=f"{error:.1e}",
        dtype=dtype,
        detail=detail,
        needed=f"about 1e{detail}" if detail < MOST_DECADES else "endlessly many",
        last_digit=f"{reach:.4g}",
        local="If errors grow by the equation's nature, as in chaos, pass error_control='local': "
        "each element then meets the tolerance, and the summary says how long the digits last.",
        functions=next((text for x, text in _FUNCTIONS.items() if x in facts), "`nonlinearity`"),
        guess="`y0`" if "caputo" in facts else "`guess`",
        x64=f"For more than float32 can reach, {for_more_digits()}",
    )
