"""Published measurements to fit models to."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Records:
    """Measurements at known times.

    Attributes:
        ts: The times, of shape (T,).
        observed: The values, of shape (T,) for one series and (T, k) for several.

    Examples:
        >>> records = influenza()
        >>> records.ts.shape, records.observed.shape
        ((14,), (14,))
    """

    ts: Float[np.ndarray, " T"]
    observed: Float[np.ndarray, "T *series"]


def hare_and_lynx() -> Records:
    """Pelts of hare and lynx, in thousands, for each year from 1900 to 1920.

    These are records of the Hudson's Bay Company, published by C. G. Hewitt (1921).
    `ts` is the years, of shape (21,), and `observed` is (hare, lynx), of shape (21, 2).

    Examples:
        >>> hare_and_lynx().observed[0]
        array([30.,  4.])
    """
    hare = [
        30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7,
    ]  # fmt: skip
    lynx = [
        4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6,
    ]  # fmt: skip
    return Records(ts=np.arange(1900.0, 1921.0), observed=np.column_stack([hare, lynx]))


def influenza() -> Records:
    """Boys in bed with influenza, in a school of 763 with one case on day 0.

    The counts are from "Influenza in a boarding school", British Medical Journal,
    4 March 1978. `ts` is days 1 to 14; it and `observed` have shape (14,).

    Examples:
        >>> print(influenza().observed.max())
        298.0
    """
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    return Records(ts=np.arange(1.0, 15.0), observed=np.array(in_bed, dtype=float))
