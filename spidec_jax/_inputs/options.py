"""Checking and tidying times, step sizes, tolerances and counts."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .._model.labels import as_numbers, is_labelled
from .._model.layout import as_array
from .._model.precision import limits_of
from .._model.status import MESSAGES, Status, flag
from .._xla.settings import is_transforming

_IN_UNITS = (
    " Count from the start in the model's unit of time, as with "
    "(times - start) / np.timedelta64(1, 'D')."
)

_LENGTHS, _MOST_PADDED = (64, 256, 1024, 4096), 2**17
"""A table of more values would take noticeably longer to fill and to cut."""


def is_known(x: Any) -> bool:
    """Can the values of this array be read now?"""
    return not isinstance(x, Tracer) and getattr(x, "is_fully_addressable", True)


def rank(x: Any) -> int:
    """The number of axes, by the first entry of each list, so lists may be ragged."""
    if isinstance(x, list | tuple | range):
        return 1 + (rank(x[0]) if x else 0)
    return len(getattr(x.values if is_labelled(x) else x, "shape", ()))


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (whole and least <= value <= most and value == int(value)):  # pyright: ignore
        raise ValueError(
            f"{name} must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)  # pyright: ignore


def as_times(times: Any, name: str) -> Any:
    times = as_array(times)
    if times.dtype == object:
        times = as_numbers(times, name)
    if times.ndim > 1 or times.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a 1-D list of numbers, but has shape {times.shape} and "
            f"dtype {times.dtype}." + _IN_UNITS * (times.dtype.kind in "mM")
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
    if not isinstance(ts, Tracer) and not are_sorted(np.asarray(ts, float)):
        raise ValueError(MESSAGES[Status.BAD_TIMES])
    return ts


def padded(ts: Any, size: int) -> Any:
    """With its last time, so that a few more save times need no new program."""
    length = next((n for n in _LENGTHS if n >= len(ts)), 0)
    if is_transforming() or not (0 < length * size <= _MOST_PADDED and is_known(ts)):
        return ts
    return np.asarray(ts, float)[np.minimum(np.arange(length), len(ts) - 1)]


def are_sorted(ts: np.ndarray) -> Any:
    """Finite, and increasing or decreasing along the last axis."""
    early, late = ts[..., :-1], ts[..., 1:]
    if ts.ndim == 1:  # On the path of every call, so in as few operations as can be.
        ordered = early <= late if ts[0] <= ts[-1] else early >= late
        return ordered.all() and math.isfinite(ts[0]) and math.isfinite(ts[-1])
    ordered = (early <= late).all(axis=-1) | (early >= late).all(axis=-1)
    return ordered & np.isfinite(ts).all(axis=-1)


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
