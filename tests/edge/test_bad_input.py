import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import Merged, case

import jax_galerkin as jg
from jax_galerkin import Status


def problem(**changes):
    return jg.IAE(**{"A": 1, "kernel": 1, "rhs": 1, "interval": (0, 1)} | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rhs": lambda t: np.exp(t)}, "`rhs`.*NumPy.*jax.numpy"),
        ({"rhs": np.exp}, "`rhs`.*NumPy.*jax.numpy"),
        ({"kernel": lambda t, s: math.exp(s)}, "`kernel`.*math.*jax.numpy"),
        ({"A": lambda t: 1 if t < 0.5 else 2}, "`A`.*`if`.*jnp.where"),
        ({"kernel": lambda t: t}, r"kernel\(t, s\).*signature"),
        ({"rhs": lambda t, p: t}, "pass `args`"),
        ({"rhs": [1, 2]}, r"`A` has shape \(\).*\(2, 2\)"),
        ({"rhs": np.ones((2, 2))}, "`rhs` has shape.*ravel"),
        ({"rhs": lambda t: None}, "`rhs` must give"),
        ({"kernel": "exp"}, "`kernel` must be a function"),
        ({"rhs": jg.Convolution(jnp.exp)}, "describes a kernel"),
        ({"interval": (1, 0)}, "`interval`.*reversed"),
        ({"interval": (1, 1)}, "`interval`.*empty"),
        ({"interval": (0, np.inf)}, "`interval`.*finite"),
        ({"interval": 1}, "`interval` must be two"),
        ({"index": 4}, "`index`"),
    ],
)
def test_bad_problems(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jg.solve(problem(**changes))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 0}, "`n` must be a positive"),
        ({"n": 2.5}, "`n` must be a positive"),
        ({"n": 10**6}, "`n`.*limit"),
        ({"mesh": 10**9}, "`mesh`.*limit"),
        ({"mesh": 10**6, "n": 1000}, "too large"),
        ({"mesh": [0, 0.7, 0.5, 1]}, "`mesh`.*increasing"),
        ({"mesh": [0, 0.5]}, "`mesh`.*ends of the interval"),
        ({"method": "spectral"}, "`method`"),
        ({"rtol": -1}, "`rtol`"),
        ({"rtol": 0}, "`rtol` is zero"),
        ({"atol": [1, 2]}, "`atol` has shape"),
        ({"n": 8, "quadrature": 4}, "`quadrature`"),
        ({"breakpoints": [np.nan]}, "`breakpoints`"),
        ({"estimate": False}, "tolerance needs"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jg.solve(problem(), **options)


@pytest.mark.parametrize(
    ("args", "options", "words"),
    [
        (1.0, {}, "leading axis"),
        ((np.ones(2), np.ones(3)), {}, "leading axis"),
        (np.ones(0), {}, "empty"),
        (np.ones(2), {"chunk_size": 0}, "`chunk_size`"),
        (np.ones(2), {"devices": "gpu"}, "`devices`"),
        (np.ones(2), {"tol": 1e-3}, "`tol` is not an option"),
    ],
)
def test_bad_batches(args, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jg.solve_batch(problem(), args, **options)


ROWS = np.full((50, 3), 0.123)
OWN = {"hours": ROWS, "rate": ROWS[:, 0]}


@pytest.mark.parametrize(
    ("args", "options", "words"),
    [
        (
            OWN | {"grid": ROWS[0]},
            {},
            r"args\['grid'\] has shape \(3,\).*in_axes=\{'grid': None, 'hours': 0, 'rate': 0\}",
        ),
        ({"hours": [ROWS[0], ROWS[0, :2]]}, {}, r"args\['hours'\]\[1\].*pad the lists with NaN"),
        (OWN | {"hours": np.array([ROWS[0], ROWS[0, :2]], object)}, {}, r"args\['hours'\].*pad"),
        (OWN, {"ts": lambda p: [ROWS[0], ROWS[0, :2]]}, "`ts` must give.*pad the lists"),
        (OWN, {"ts": lambda p: p["hours"][p["hours"] > 0]}, "`ts` must give.*Leave the NaN"),
        (OWN, {"in_axes": None}, "no array with a leading axis"),
        (OWN, {"in_axes": 1}, "`in_axes` may hold only 0.*moveaxis"),
        (OWN, {"in_axes": {"rate": ROWS, "hours": 0}}, "`in_axes`.*holds an array"),
        (OWN, {"in_axes": {"rate": 0}}, r"laid out like `args`.*\{'hours': 0, 'rate': 0\}"),
        (OWN, {"breakpoints": ROWS}, r"`breakpoints`.*shape \(50, 3\).*breakpoints=lambda"),
        (OWN, {"ts": [ROWS[0], ROWS[0, :2]]}, "`ts`.*NaN.*ts=lambda"),
        (OWN, {"breakpoints": lambda p: ROWS}, r"`breakpoints` must give.*shape \(50, 3\)"),
        (OWN, {"ts": lambda p: 1j * p["hours"]}, "`ts` must give real"),
        (OWN, {"ts": lambda t, p: t}, r"`ts` is called as ts\(args\)"),
        (OWN, {"interval": (0, ROWS[:, 0])}, r"`interval`.*shape \(50,\).*function of `args`"),
        (OWN, {"interval": lambda p: p["rate"]}, r"`interval` must give two.*shape \(\)"),
    ],
)
def test_a_bad_shape_is_named_and_not_printed(args, options, words):
    with pytest.raises((TypeError, ValueError), match=words) as caught:
        jg.solve_batch(problem(interval=options.pop("interval", (0, 1))), args, **options)
    assert "0.123" not in str(caught.value)


def test_a_grid_of_parameters_is_told_to_be_flat():
    rates, heights = np.meshgrid([1.0, 2, 3], [1.0, 2])
    with pytest.raises(ValueError, match=r"(?s)shape \(2, 3\).*ravel"):
        jg.solve_batch(problem(kernel=lambda t, s, p: p[0] * p[1]), (rates, heights))


def test_one_start_for_many_rates_is_told_to_be_as_long():
    many = jg.IAE.caputo(order=0.5, rate=lambda t, y: jnp.ones(5) - y, y0=0, interval=(0, 1))
    with pytest.raises(ValueError, match="give `y0` 5 values too"):
        jg.solve(many)


@pytest.mark.parametrize("alpha", [0, 1, -0.5, [0.2, 0.3]])
def test_bad_alpha(alpha):
    with pytest.raises(ValueError, match="`alpha`"):
        jg.WeaklySingular(1, alpha)


def late_nan(t):
    return 1 + jnp.sqrt(0.5 - t)


FAULTS = {
    "A": (Status.NONFINITE_A, r"`A`.* t = 0\.[56]", (late_nan, 1, 1)),
    "k": (Status.NONFINITE_KERNEL, r"`kernel`.* t = 0\.[56]", (1, lambda t, s: late_nan(s), 1)),
    "f": (Status.NONFINITE_RHS, r"`rhs`.* t = 0\.[56]", (1, 1, late_nan)),
    "undeclared": (Status.SINGULAR_KERNEL, "WeaklySingular", (1, lambda t, s: (t - s) ** -0.5, 1)),
    "start": (Status.INCONSISTENT, r"f2\(t0\) = 0", (0, 1, lambda t: t + 1e-6)),
    "rank": (Status.RANK_CHANGE, r"rank near t = 0\.4", (lambda t: t - 0.4, 1, 1)),
    "k22": (Status.INDEX_CHANGE, r"near t = 0\.4", (0, lambda t, s: s - 0.4, lambda t: t)),
    "jump in f": (Status.HIDDEN_JUMP, "jump", (0, 1, lambda t: t + jnp.where(t > 0.4, 0.01, 0))),
    "jump in k": (
        Status.HIDDEN_JUMP,
        "jump",
        (0, lambda t, s: jnp.where(t - s < 0.4, 1.0, 0), lambda t: t),
    ),
}
FAULTY = Merged({name: case(*data, None) for name, (_, _, data) in FAULTS.items()})


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize(
    "options", [{"n": 12}, {"max_elements": 60}], ids=["one element", "adaptive"]
)
def test_numerical_faults_raise(name, options):
    status, words, _ = FAULTS[name]
    with pytest.raises(jg.SolveError, match=words) as caught:
        FAULTY.solve(name, **options)
    assert caught.value.status == status


def test_under_jit_and_vmap_they_give_a_status_and_nan():
    solve = jax.jit(jax.vmap(lambda which: jg.solve(FAULTY.whole.problem, which, n=12)))
    sol = solve(np.arange(len(FAULTS)))
    assert sol.status.tolist() == [status for status, _, _ in FAULTS.values()]
    assert np.isnan(sol(0.1)).all() and not sol.ok.any()


def test_traced_values_out_of_range_give_a_status():
    def solve(end, alpha, rtol):
        singular = problem(kernel=jg.WeaklySingular(1, alpha), interval=(0, end), index=0)
        return jg.solve(singular, n=4, mesh=1, rtol=rtol).status

    statuses = jax.vmap(solve)(*np.array([[-1, 0.5, 1], [1, 1.5, 1], [1, 0.5, -1]]).T)
    assert statuses.tolist() == [Status.BAD_INTERVAL, Status.BAD_ALPHA, Status.BAD_TOLERANCE]
