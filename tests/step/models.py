"""The small polynomial models of this folder, which share one compiled solve."""

from spidec_jax import problems

from ..common import binding
from ..model.combined import Combined

ROBER, OREGO = problems.rober(), problems.orego()


def seeded(t, y, trickle):
    """A constant trickle starts exponential growth."""
    return [-y[0], trickle[0] + y[1]]


def remainder(t, y, _):
    """What is left of a decay, found by subtraction, feeds a chain."""
    return [-y[0], (1 + y[0]) - 1 - 5 * y[1], 5 * y[1] - 3 * y[2]]


def unstable_and_stiff(t, y, k):
    """An unstable equilibrium at y[0] = 1, beside an exchange at the rate k."""
    flow = k[0] * (y[1] - 3 * y[2])
    return [y[0] * (y[0] - 1), -flow, flow]


def linear_pair(t, y, entries):
    return entries.reshape(2, 2) @ y


POLYNOMIAL = Combined(
    {
        ROBER.f: (3, len(ROBER.args)),
        OREGO.f: (3, len(OREGO.args)),
        binding: (3, 4),
        seeded: (2, 1),
        remainder: (3, 0),
        unstable_and_stiff: (3, 1),
        linear_pair: (2, 4),
    }
)
