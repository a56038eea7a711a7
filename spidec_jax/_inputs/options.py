"""Checking and tidying what the user passes, before anything is compiled."""

import math
import numbers
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .._model.layout import as_array, is_number_list
from .._model.precision import limits_of
from .._model.status import MESSAGES, Status, flag

DOSES_FORM = (
    "doses must be one pair, (times, amounts), such as ([0, 12], [[5, 0], [5, 0]]). "
    "For a list of (time, amount) rows, pass tuple(map(list, zip(*rows)))."
)


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (whole and least <= value <= most and value == int(value)):  # pyright: ignore
        raise ValueError(
            f"{name} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)  # pyright: ignore


def as_times(times: Any, name: str) -> Any:
    times = as_array(times)
    if times.ndim > 1 or times.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a 1-D list of numbers, but has shape {times.shape} and "
            f"dtype {times.dtype}."
        )
    times = times.reshape(-1)
    return times.astype(float) if isinstance(times, np.ndarray) else times


def as_save_times(ts: Any) -> Any:
    ts = as_array(ts)
    if ts.ndim == 0 or len(ts) == 0:
        raise ValueError(
            "ts must list the start and the times to save, such as [0, 10]."
        )
    ts = as_times(ts, "ts")
    if not isinstance(ts, Tracer):
        values = np.asarray(ts, float)
        early, late = values[:-1], values[1:]
        ordered = early <= late if values[0] <= values[-1] else early >= late
        if not (
            ordered.all() and math.isfinite(values[0]) and math.isfinite(values[-1])
        ):
            raise ValueError(MESSAGES[Status.BAD_TIMES])
    return ts


def check_doses_are_not_rows(doses: tuple | list) -> None:
    """Two `(time, amount)` rows also look like the pair `(times, amounts)`."""
    times = doses[0]
    if type(times) not in (list, tuple) or len(times) != 2:
        return
    if is_number_list(times[:1]) and not is_number_list(times):
        raise ValueError(DOSES_FORM)
    if type(doses) is list and is_number_list(doses):
        warnings.warn(
            f"doses is read as the times {times} and the amounts {doses[1]}, not as "
            "(time, amount) rows. If that is meant, pass a tuple: (times, amounts).",
            stacklevel=2,
        )


def as_step_size(dt: Any, ts: Any) -> float:
    if isinstance(dt, Tracer) or isinstance(ts, Tracer):
        raise ValueError(
            "With dt, the number of steps is fixed when compiling, so dt and ts must "
            "be concrete: make them with NumPy, or outside jit. Or leave dt out."
        )
    usable = np.ndim(dt) == 0 and np.asarray(dt).dtype.kind in "iuf" and np.isfinite(dt)
    if not usable or dt == 0 or (dt < 0 and not ts[-1] < ts[0]):
        raise ValueError(f"dt must be a positive, finite number, not {dt!r}.")
    return abs(float(dt))


def as_longest_step(max_dt: Any, ts: Any, max_steps: int) -> Any:
    max_dt = as_array(max_dt)
    if max_dt.ndim or max_dt.dtype.kind not in "iuf":
        raise ValueError(MESSAGES[Status.BAD_MAX_DT])
    if isinstance(max_dt, Tracer) or isinstance(ts, Tracer):
        return max_dt
    if not np.asarray(max_dt) > 0:
        raise ValueError(MESSAGES[Status.BAD_MAX_DT])
    if (count := np.ptp(np.asarray(ts)) / np.asarray(max_dt)) > max_steps:
        raise ValueError(
            f"Too many steps: max_dt needs {count:.3g} of them, and max_steps is "
            f"{max_steps:,}. Raise one of the two."
        )
    return max_dt


def tolerance_status(rtol: Array, atol: Array) -> Array:
    usable = (rtol > 0) & (rtol < 1) & ((atol >= 0) & jnp.isfinite(atol)).all()
    return flag(
        (~usable, Status.BAD_TOLERANCE),
        (rtol < limits_of(rtol).min_rtol, Status.TOLERANCE_TOO_TIGHT),
    )
