"""What is read from a function, and what a closer look finds. No solver is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import erf, gamma
from jax.scipy.stats import norm

from jax_galerkin._backend.recording import record
from jax_galerkin._backend.tracing import standard_arithmetic
from jax_galerkin._element.scanning import scan_points
from jax_galerkin._galerkin.quadrature import gauss
from jax_galerkin._scan.closer_look import Line, look_closer
from jax_galerkin._trace.reading import Course, Reading

X, WIDTH = scan_points(256, 36, 2e-16), 1e-7
TIME = jax.ShapeDtypeStruct((), float)
PLACES = [0.5, 0.37123, 1e-4, 1 - 1e-5, X[100]]


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with standard_arithmetic():
        yield


def read(function):
    return Reading.of(function, [Course.STRAIGHT], TIME)


def hidden_in(function, place):
    """What a closer look finds, and the largest size of `function` at the points of the scan."""
    one = record(lambda t: jnp.cos(3 * t) + function(t, place), TIME)[0]
    reading, samples = read(one), jax.vmap(one)(X)
    assert reading.sharp

    def levels(phase, t):
        return jax.vmap(lambda t: reading.levels(phase, t), out_axes=1)(t)

    line = Line(
        path=lambda x, _: (x,),
        sample=jax.vmap(one),
        levels=levels,
        scanned=levels(None, jnp.asarray(X)),
        distance=jnp.zeros(()),
        opaque_share=jnp.ones(()) if reading.opaque else None,
    )
    hidden = look_closer(line, X, samples, gauss(18)[0], holds_back=lambda _: False)
    return hidden, jnp.abs(samples - np.cos(3 * X)).max()


def scaled(shape):
    return lambda t, place: shape((t - place) / WIDTH)


def in_a_loop(t, place):
    return lax.fori_loop(0, 2, lambda i, y: y + jnp.exp(-(((t - place - i) / WIDTH) ** 2)), 0.0)


def by_searches(t, place):
    starts = jnp.array([-1, place])
    return jnp.searchsorted(starts, t) - jnp.searchsorted(starts + WIDTH, t)


PULSES = {
    "box": lambda t, place: (t > place) & (t < place + WIDTH),
    "square": scaled(lambda x: x**2 < 1),
    "hat": scaled(lambda x: jnp.max(jnp.stack([0 * x, 1 - jnp.abs(x)]))),
    "ramps": scaled(lambda x: jnp.clip(x, 0, 1) - jnp.clip(x - 2, 0, 1)),
    "floors": lambda t, place: jnp.floor(t - place) - jnp.floor(t - place - WIDTH),
    "searches": by_searches,
    "periodic": lambda t, place: (t - place) % 0.3 < WIDTH,
    "branch": lambda t, place: lax.cond(t > place, lambda: t < place + WIDTH, lambda: False),
    "loop": in_a_loop,
    "Gauss": scaled(lambda x: jnp.exp(-x * x)),
    "Lorentz": scaled(lambda x: (1 + x * x) ** -3.0),
    "Laplace": scaled(lambda x: 2 ** -jnp.abs(x)),
    "sech": scaled(lambda x: 1 - jnp.tanh(x) ** 2),
    "sinc": scaled(lambda x: jnp.sinc(x) ** 2),
    "sigmoids": scaled(lambda x: jax.nn.sigmoid(x) - (1 + erf(x - 30)) / 2),
    "logarithm": lambda t, place: jnp.exp(-((jnp.log((1 + t) / (1 + place)) / WIDTH) ** 2)),
    "top of a wave": lambda t, place: jnp.cos(t - place) > 1 - 1e-13,
    "power": lambda t, place: jnp.abs(jnp.cos(t - place)) ** 1e12,
}


@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_pulse_is_found_at_any_place(name):
    found = jax.jit(lambda place: hidden_in(PULSES[name], place))
    for place in PLACES:
        hidden, scanned = found(place)
        assert hidden.height + scanned > 0.7 and hidden.height < 1.01, place
        if place not in X:
            assert WIDTH / 2 < hidden.area < 300 * WIDTH, place
            assert abs((hidden.place - place + 0.1) % 0.3 - 0.1) < 40 * WIDTH, place


KNOTS = np.linspace(0, 1, 50_001)
SLIGHT = {
    "table": lambda t: jnp.interp(t, KNOTS, np.sin(KNOTS)),
    "two tables": lambda t: jnp.interp(t, KNOTS, np.sin(KNOTS)) * jnp.interp(t, KNOTS, KNOTS),
    "gamma": lambda t: gamma(t + 0.3),
    "removable": lambda t: (1 - jnp.cos(t - 0.4321)) / (t - 0.4321) ** 2,
    "noise": lambda t: jnp.maximum(1 - jnp.exp(-t) * (1 + t + t * t / 2 + t**3 / 6), 0),
    "noise in a sum": lambda t: jnp.abs(t * t - jnp.log(1 + t * t)),
    "switched off": lambda t: 0 * norm.pdf(t, 0.3, WIDTH),
}


@pytest.mark.parametrize("name", SLIGHT)
def test_a_slight_switch_counts_for_nothing(name):
    assert jax.jit(lambda: hidden_in(lambda t, _: SLIGHT[name](t), 0))()[0].height < 2e-9


def test_a_callback_is_sampled_more_closely():
    def bell(t, place):
        def on_host(x):
            return np.exp(-((x / 3e-4) ** 2))

        return jax.pure_callback(on_host, t, t - place, vmap_method="expand_dims")

    assert jax.jit(lambda: hidden_in(bell, 0.37123))()[0].height > 0.7


@pytest.mark.parametrize(
    "function",
    [lambda t: jnp.exp(-2 * t) * jnp.sin(t) ** 2, lambda t: 3 / (1 + t) + jnp.log(t) + t**0.3],
)
def test_a_function_without_a_peak_needs_no_search(function):
    assert not read(function).sharp and not read(function).switches


OF_Y = {
    "polynomial": (lambda t, y: 1 - y**2 / 3 + jnp.pad(y[1:] * y[:-1], (1, 0)), True),
    "waves": (lambda t, y: np.eye(3) @ jnp.sin(y - y[0]), True),
    "forced": (lambda t, y: jnp.cos(t) - y, False),
    "of t alone": (lambda t, y: [y[0], t * jnp.exp(-t)], False),
    "t in a branch": (lambda t, y: lax.cond(True, lambda: t**2, lambda: y[0]), False),
    "logarithm": (lambda t, y: jnp.log(1e-20 + y**2), False),
    "pole": (lambda t, y: (1 + y**2) ** -1, False),
    "high power": (lambda t, y: jnp.cos(y) ** 1000, False),
    "kink": (lambda t, y: jnp.abs(y), False),
}


@pytest.mark.parametrize("name", OF_Y)
def test_only_a_plain_function_of_y_goes_without_a_scan(name):
    (function, plain), y = OF_Y[name], jax.ShapeDtypeStruct((3,), float)
    assert Reading.of(function, [Course.STRAIGHT, Course.WITH_Y], TIME, y).plain == plain
