"""One model function for any small network, so that all cases share a compilation."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import spidec_jax as sp

SPECIES, ROOM = "ABCD", 8


def mass_action(t, y, args):
    rates, volumes, orders, changes = args
    y = y[None]
    powers = jnp.where(orders > 0, y, 1) * jnp.where(orders > 1, y, 1)
    powers *= jnp.where(orders > 2, y, 1)
    flux = rates * powers[:, 0] * powers[:, 1] * powers[:, 2] * powers[:, 3]
    return sum(changes[r] * flux[r] for r in range(ROOM)) / volumes


def network(reactions, volumes=(1, 1, 1, 1)):
    """The `args` for reactions such as `{"AB>C": 3.0}`."""
    rates, sides = np.zeros(ROOM), np.zeros((2, ROOM, len(SPECIES)), int)
    for r, (reaction, rate) in enumerate(reactions.items()):
        rates[r] = rate
        sides[:, r] = [list(map(x.count, SPECIES)) for x in reaction.split(">")]
    return rates, np.array(volumes, float), sides[0], sides[1] - sides[0]


def padded(y):
    return np.pad(np.array(y, float), (0, len(SPECIES) - len(y)))


def settled(y0, reactions, **options):
    return sp.steady_state(mass_action, padded(y0), network(reactions), **options)


def by_scipy(y0, args, end):
    rates, volumes, orders, changes = args

    def f(t, y):
        return rates * np.prod(y**orders, axis=1) @ changes / volumes

    options = {"rtol": 1e-11, "atol": 1e-20, "mxstep": 10**6}
    return odeint(f, y0, [0, end], tfirst=True, **options)[-1]


def bound(a, b, constant):
    """The complex, for the totals `a` and `b` and a dissociation constant."""
    whole = a + b + constant
    root = jnp.sqrt((a - b) ** 2 + constant * (2 * (a + b) + constant))
    return 2 * a * b / (whole + root)


LOGISTIC = {"A>AA": 1, "AA>A": 1}
EPIDEMIC = {"AB>BB": 2, "B>C": 1}
PREDATION = {"A>AA": 1, "AB>BB": 1, "B>": 1}
# y' = -(y - 1) (y - 2) (y - 3).
SWITCH = {">A": 6, "A>": 11, "AA>AAA": 6, "AAA>AA": 1}
