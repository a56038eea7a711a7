"""Stiff models from chemical kinetics.

The equations and reference values of ROBER, HIRES, OREGO and POLLU are from the Test
Set for IVP Solvers (F. Mazzia and C. Magherini, University of Bari).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike
from numpy.typing import ArrayLike

from ._problem import Problem


def _day_and_night(t: ScalarLike, y: Array, args: Array) -> Array:
    brightness, decay = args
    return brightness * jnp.maximum(0, jnp.sin(t)) ** 2 - decay * y


def day_and_night() -> Problem:
    """A short-lived species made by sunlight: y' = b max(0, sin t)² − k y.

    It underflows each night, and production dominates each morning. The state has shape
    (1,), and `args` is (b, k).

    Examples:
        >>> noon, midnight = day_and_night().exact([1.5708, 4.7124])[:, 0]
        >>> print(f"{noon:.3g} {midnight:.3g}")
        1e-06 0
    """
    k = 1e6

    def exact(t: ArrayLike) -> np.ndarray:
        # What is left of one day at the next sunrise, exp(−π k), is far below the
        # smallest float, so every day starts from zero.
        since_sunrise = np.asarray(t)[..., None] % (2 * np.pi)
        day = np.minimum(since_sunrise, np.pi)
        night = since_sunrise - day
        forced = (k * np.sin(day)) ** 2 - k * np.sin(2 * day) - 2 * np.expm1(-k * day)
        return forced / (k * (k**2 + 4)) * np.exp(-k * night)

    return Problem(
        f=_day_and_night,
        y0=np.zeros(1),
        args=np.array([1.0, k]),
        t1=20.0,
        reference=exact(20.0),
        exact=exact,
    )


def _rober(t: ScalarLike, y: Array, args: Array) -> Array:
    y1, y2, y3 = y
    k1, k2, k3 = args
    r1, r2, r3 = k1 * y1, k2 * y2**2, k3 * y2 * y3
    return jnp.stack([r3 - r1, r1 - r2 - r3, r2])


def rober() -> Problem:
    """Robertson's autocatalytic reaction, to t = 1e11 (Test Set for IVP Solvers).

    The state has shape (3,), and `args` is the rates of A → B, 2B → B + C and
    B + C → A + C.

    Examples:
        >>> rober().args
        array([4.e-02, 3.e+07, 1.e+04])
    """
    return Problem(
        f=_rober,
        y0=np.array([1.0, 0.0, 0.0]),
        args=np.array([0.04, 3e7, 1e4]),
        t1=1e11,
        reference=np.array(
            [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]
        ),
        conserved=np.ones((1, 3)),
    )


def _hires(t: ScalarLike, y: Array, args: Array) -> Array:
    y1, y2, y3, y4, y5, y6, y7, y8 = y
    k1, k2, k3, k4, k5, k6, binding, release, turnover, source = args
    net_binding = binding * y6 * y8 - (k2 + release + turnover) * y7
    return jnp.stack(
        [
            -k1 * y1 + k2 * y2 + k6 * y3 + source,
            k1 * y1 - (k2 + k3) * y2,
            -(k1 + k6) * y3 + k2 * y4 + k5 * y5,
            k3 * y2 + k1 * y3 - (k2 + k4) * y4,
            -(k1 + k5) * y5 + k2 * (y6 + y7),
            -binding * y6 * y8 + k4 * y4 + k1 * y5 - k2 * y6 + release * y7,
            net_binding,
            -net_binding,
        ]
    )


def hires() -> Problem:
    """The response of a plant to high irradiance (Test Set for IVP Solvers).

    The state has shape (8,). `args` has shape (10,): six first-order rates, the
    enzyme's rates of binding, release and turnover, and the source of y1.

    Examples:
        >>> problem = hires()
        >>> problem.conserved @ problem.y0
        array([0.0057])
    """
    return Problem(
        f=_hires,
        y0=np.array([1.0, 0, 0, 0, 0, 0, 0, 0.0057]),
        args=np.array([1.71, 0.43, 8.32, 0.69, 0.035, 8.32, 280, 0.69, 0.69, 0.0007]),
        t1=321.8122,
        reference=np.array([
            7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5,
            1.175651343283149e-3, 2.386356198831331e-3, 6.238968252742796e-3,
            2.849998395185769e-3, 2.850001604814231e-3,
        ]),
        conserved=np.array([[0.0, 0, 0, 0, 0, 0, 1, 1]]),
    )  # fmt: skip


def _orego(t: ScalarLike, y: Array, args: Array) -> Array:
    y1, y2, y3 = y
    s, q, w = args
    return jnp.stack(
        [s * (y2 + y1 * (1 - q * y1 - y2)), (y3 - (1 + y1) * y2) / s, w * (y1 - y3)]
    )


def orego() -> Problem:
    """The Oregonator, a chemical oscillator (Test Set for IVP Solvers).

    The state has shape (3,), and `args` is its dimensionless constants (s, q, w).

    Examples:
        >>> orego().y0
        array([1., 2., 3.])
    """
    return Problem(
        f=_orego,
        y0=np.array([1.0, 2.0, 3.0]),
        args=np.array([77.27, 8.375e-6, 0.161]),
        t1=360.0,
        reference=np.array([1.000814870318523, 1228.178521549917, 132.0554942846706]),
    )


def _pollu(t: ScalarLike, y: Array, args: Array) -> Array:
    # Species and reactions are numbered from 1, as they are published.
    c = dict(enumerate(y, start=1))
    reactants = [
        c[1], c[2] * c[4], c[2] * c[5], c[7], c[7],
        c[6] * c[7], c[9], c[6] * c[9], c[2] * c[11], c[1] * c[11],
        c[13], c[2] * c[10], c[14], c[1] * c[6], c[3],
        c[4], c[4], c[16], c[16], c[6] * c[17],
        c[19], c[19], c[1] * c[4], c[1] * c[19], c[20],
    ]  # fmt: skip
    r = {i + 1: args[i] * product for i, product in enumerate(reactants)}
    return jnp.stack(
        [
            (r[2] + r[3] + r[9] + r[11] + r[12] + r[22] + r[25])
            - (r[1] + r[10] + r[14] + r[23] + r[24]),
            (r[1] + r[21]) - (r[2] + r[3] + r[9] + r[12]),
            (r[1] + r[17] + r[19] + r[22]) - r[15],
            r[15] - (r[2] + r[16] + r[17] + r[23]),
            (2 * r[4] + r[6] + r[7] + r[13] + r[20]) - r[3],
            (r[3] + 2 * r[18]) - (r[6] + r[8] + r[14] + r[20]),
            r[13] - (r[4] + r[5] + r[6]),
            r[4] + r[5] + r[6] + r[7],
            -(r[7] + r[8]),
            (r[7] + r[9]) - r[12],
            (r[8] + r[11]) - (r[9] + r[10]),
            r[9],
            r[10] - r[11],
            r[12] - r[13],
            r[14],
            r[16] - (r[18] + r[19]),
            -r[20],
            r[20],
            (r[23] + r[25]) - (r[21] + r[22] + r[24]),
            r[24] - r[25],
        ]
    )


def pollu() -> Problem:
    """Air pollution: 25 reactions among 20 species (Test Set for IVP Solvers).

    The state has shape (20,), and `args` is the 25 rate constants. The three totals in
    `conserved` are nitrogen, carbon and sulphur.

    Examples:
        >>> problem = pollu()
        >>> problem.conserved @ problem.y0
        array([0.2  , 0.42 , 0.007])
    """
    return Problem(
        f=_pollu,
        y0=np.array(
            [0, 0.2, 0, 0.04, 0, 0, 0.1, 0.3, 0.01, 0, 0, 0, 0, 0, 0, 0, 0.007, 0, 0, 0]
        ),
        args=np.array([
            0.35, 26.6, 1.23e4, 8.6e-4, 8.2e-4,
            1.5e4, 1.3e-4, 2.4e4, 1.65e4, 9e3,
            0.022, 1.2e4, 1.88, 1.63e4, 4.8e6,
            3.5e-4, 0.0175, 1e8, 4.44e11, 1240,
            2.1, 5.78, 0.0474, 1780, 3.12,
        ]),
        t1=60.0,
        reference=np.array([
            5.646255480022769e-2, 1.342484130422339e-1, 4.139734331099427e-9,
            5.523140207484359e-3, 2.018977262302196e-7, 1.464541863493966e-7,
            7.784249118997964e-2, 3.245075353396018e-1, 7.494013383880406e-3,
            1.622293157301561e-8, 1.135863833257075e-8, 2.230505975721359e-3,
            2.087162882798630e-4, 1.396921016840158e-5, 8.964884856898295e-3,
            4.352846369330103e-18, 6.899219696263405e-3, 1.007803037365946e-4,
            1.772146513969984e-6, 5.682943292316392e-5,
        ]),
        conserved=np.array([
            [1.0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 0, 0, 1, 2],
            [0.0, 0, 0, 0, 0, 0, 1, 1, 2, 1, 2, 1, 2, 1, 0, 0, 0, 0, 0, 0],
            [0.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0],
        ]),
    )  # fmt: skip
