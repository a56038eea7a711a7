"""The polynomial models of this folder, which share one compiled solve."""

from spidec_jax import problems

from ..common import absorption
from ..model.combined import Combined

SEIR, SIR = problems.seir(), problems.sir_with_births()


def unseeded(t, y, _):
    """The last two components would grow at once, but nothing else feeds them."""
    return [1 - y[0] + 1e3 * y[2], 50 * y[2] - y[1] * y[0], y[1] - 9 * y[2]]


def coupled_decay(t, y, _):
    return [-3 * y[0], y[0] - 2 * y[1] + y[2], y[1] - 2 * y[2], y[2] - 0.5 * y[3]]


def body(t, y, p):
    """An amount in the gut, a concentration in the blood, and the amount in both."""
    absorb, clear, volume = p
    gut, blood, _ = y
    absorbed = absorb * gut
    return [-absorbed, absorbed / volume - clear * blood, -clear * volume * blood]


def reduced_seir(t, y, _):
    """The susceptible are eliminated, by way of the total."""
    e, i, r = y
    s = 1 - e - i - r
    return [s * i - 0.3 * e, 0.3 * e - 0.25 * i, 0.25 * i - r / 5000]


def capture(t, y, _):
    """A product of two decaying components feeds a fast chain."""
    v, u, a, b = y
    return [-10 * v, -1e5 * v * u, 1e5 * v * u - 1e6 * a, 1e6 * (a - b)]


POLYNOMIAL = Combined(
    {
        absorption: (2, 2),
        SEIR.f: (4, 3),
        SIR.f: (3, 3),
        unseeded: (3, 0),
        coupled_decay: (4, 0),
        body: (3, 3),
        reduced_seir: (3, 0),
        capture: (4, 0),
    }
)
