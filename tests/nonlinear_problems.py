"""Nonlinear and fractional equations, with exact solutions or with reference values."""

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, pi, sin, sqrt, tan
from jax.scipy.special import gamma
from problems import Case

import jax_galerkin as jg


def _garrappa(t, y, a=0.5):
    powers = 40320 / gamma(9 - a) * t ** (8 - a)
    powers -= 3 * gamma(5 + a / 2) / gamma(5 - a / 2) * t ** (4 - a / 2)
    return powers + 9 * gamma(a + 1) / 4 + (1.5 * t ** (a / 2) - t**4) ** 3 - y**1.5


def two_branches(guess):
    return jg.IAE.nonlinear(
        local=_two_branches_local,
        kernel=_growing,
        nonlinearity=_square,
        guess=guess,
        interval=(0, 1),
    )


def _two_branches_local(t, y):
    return exp(t) - exp(2 * t)


def _growing(t, s):
    return exp(t - s)


def _square(s, y):
    return y**2


def _track(s, state):
    x, y, u, v, force = state
    push = -2 * pi * sin(s)
    return [-u, -v, y * push - 2 * x * force, -2 * y * force - x * push, x**2 + y**2 - 1]


def _on_track(t):
    x, y, speed = cos(2 * pi * sin(t)), sin(2 * pi * sin(t)), 2 * pi * cos(t)
    return [x, y, -speed * y, speed * x, -(speed**2) / 2]


EXACT = {
    "garrappa": Case(
        jg.IAE.caputo(order=0.5, rate=_garrappa, y0=0, interval=(0, 1)),
        lambda t: t**8 - 3 * t**4.25 + 9 * sqrt(t) / 4,
    ),
    "nag_d05ba": Case(
        jg.IAE.second_kind(
            kernel=lambda t, s: exp(s - t),
            rhs=lambda t: exp(-t),
            nonlinearity=lambda s, y: y + exp(-y),
            interval=(0, 20),
        ),
        lambda t: log(t + jnp.e),
    ),
    "gutleb_tan": Case(
        jg.IAE.with_memory(
            rate=lambda t, y, m: t + cos(t) - tan(t) + tan(t) ** 2 + m,
            kernel=1,
            nonlinearity=lambda s, y: sin(s) + y**2,
            y0=0,
            interval=(0, 1),
        ),
        tan,
    ),
    "upper_branch": Case(two_branches(0.7), exp),
    "lower_branch": Case(two_branches(-2.0), lambda t: -exp(t)),
    "iae_index1": Case(
        jg.IAE.nonlinear(
            local=lambda t, y: [
                y[0] - (2 * t - 1 + 2 * exp(-t)),
                -(t**3 + 4 * t - 2 + 3 * exp(-t) - exp(-2 * t)),
            ],
            kernel=lambda t, s: [[1 + t - s, 0], [0, exp(s - t)]],
            nonlinearity=lambda s, y: [y[0] * y[1], y[0] ** 2 + y[1] ** 3 + y[1]],
            guess=[0.5, 0.5],
            interval=(0, 2),
        ),
        lambda t: [exp(-t), 1 + t],
    ),
    "jay_index2": Case(
        jg.IAE.nonlinear(
            local=lambda t, y: [y[0] - 1, y[1] - 1, 0],
            kernel=np.eye(3),
            nonlinearity=lambda s, y: [
                -y[0] * y[1] ** 2 * y[2] ** 2,
                3 * y[1] ** 2 * y[2] - y[0] ** 2 * y[1] ** 2,
                y[0] ** 2 * y[1] - 1,
            ],
            guess=[1, 1, 1.1],
            interval=(0, 1),
            index=2,
        ),
        lambda t: [exp(t), exp(-2 * t), exp(2 * t)],
    ),
    "circular_track_index3": Case(
        jg.IAE.nonlinear(
            local=lambda t, y: [y[0] - 1, y[1], y[2], y[3] - 2 * pi, 0],
            kernel=np.eye(5),
            nonlinearity=_track,
            guess=[1, 0, 0, 6, 0],
            interval=(0, 1.4),
            index=3,
        ),
        _on_track,
    ),
}


def _blow_up_forcing(t):
    gap = jnp.maximum(jnp.abs(1 - t), 1e-300)
    angle = jnp.where(t < 1, jnp.arctan2(sqrt(gap), sqrt(t)), jnp.arcsinh(sqrt(gap)))
    return 2 * angle / (pi**2 * sqrt(gap))


# y = 1 / (π √(1 - t))
ABEL_BLOW_UP = jg.IAE.second_kind(
    kernel=jg.WeaklySingular(1, 0.5), rhs=_blow_up_forcing, nonlinearity=_square, interval=(0, 2)
)


def brusselator(t, y, b=3.0):
    return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]


def heston_rates(t, y, u):
    kappa, theta, v0, sigma, rho = 0.3, 0.04, 0.04, 0.4, -0.7
    riccati = (
        -(u * u + 1j * u) / 2 + (1j * u * rho * sigma - kappa) * y[0] + (sigma * y[0]) ** 2 / 2
    )
    return [riccati, kappa * theta * y[0] + v0 * riccati]


HESTON = jg.IAE.caputo(order=[0.6, 1], rate=heston_rates, y0=[0, 0], interval=(0, 1))

# Each is a problem, its `args`, and values at some times.
REFERENCE = {
    "radiation_cooling": (
        jg.IAE.caputo(order=0.5, rate=lambda t, y: -(y**4), y0=1, interval=(0, 1000)),
        None,
        {1: 0.6865706112212006, 10: 0.5532069315460078, 1000: 0.3365452171846087},
    ),
    "kermack_mckendrick": (
        # The unknowns are the susceptibles and the force of infection, whose product is incidence.
        jg.IAE.second_kind(
            kernel=jg.Convolution(lambda lag: [-1, 5 * lag**2 * exp(-lag / 2) / 32]),
            rhs=lambda t: [1, 5 * t**2 * exp(-t / 2) / 32000],
            nonlinearity=lambda s, y: y[0] * y[1],
            interval=(0, 100),
        ),
        None,
        {
            10: [0.9941340885113429, 0.0013379407675203963 / 0.9941340885113429],
            30: [0.7880296231987849, 0.02990389765701987 / 0.7880296231987849],
            100: [0.10699799694904556, 1.5545172298421824e-06 / 0.10699799694904556],
        },
    ),
    "renewal_window": (
        # The first term of f is the part of the window that lies before t0, where y = 0.01.
        jg.IAE.second_kind(
            kernel=jg.Window(1, end=1),
            rhs=lambda t: 0.0297 * jnp.maximum(1 - t, 0),
            nonlinearity=lambda s, y: 3 * y * (1 - y),
            interval=(0, 5),
        ),
        None,
        {
            1: 0.2839723721548778,
            2: 0.6953063949169827,
            3: 0.6620554467292233,
            5: 0.6669356405360606,
        },
    ),
    "brusselator": (
        jg.IAE.caputo(order=0.7, rate=brusselator, y0=[1.2, 2.8], interval=(0, 100)),
        None,
        {5: [0.8904632063463058, 3.3266035326939885], 100: [0.8538315674238719, 3.436564029650036]},
    ),
    "brusselator_mixed_orders": (
        jg.IAE.caputo(
            order=[1.3, 0.8], rate=brusselator, y0=[1.2, 2.8], dy0=[1, 0], interval=(0, 220)
        ),
        None,
        {220: [1.0097684170663332, 2.15812640308358]},
    ),
    "robertson_fractional_dae": (
        jg.IAE.caputo(
            order=0.8,
            rate=lambda t, y: [
                1e4 * y[1] * y[2] - y[0] / 25,
                y[0] / 25 - 3e7 * y[1] ** 2 - 1e4 * y[1] * y[2],
            ],
            constraint=lambda t, y: y.sum() - 1,
            y0=[1, 0, 0.1],
            interval=(0, 1e4),
        ),
        None,
        {
            1: [0.9655617954536676, 3.0599809049211424e-05, 0.034407604737283236],
            1e4: [0.3566275520823865, 2.194784408444187e-06, 0.6433702531332051],
        },
    ),
    "rough_heston": (
        HESTON,
        10 - 0.5j,
        {1: [-13.694552110605482 + 11.745454249854868j, -0.7289514563130449 + 0.5747793539933871j]},
    ),
    "rough_heston_stiff": (
        HESTON,
        100 - 0.5j,
        {1: [-173.06913469207953 + 169.45763848993147j, -9.758464476521521 + 9.522474771154126j]},
    ),
}
