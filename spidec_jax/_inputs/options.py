"""Validation and normalisation of times, step sizes, tolerances and counts."""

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

_DATE_ADVICE = (
    " Count from the start in the model's unit of time, as with "
    "(times - start) / np.timedelta64(1, 'D')."
)

_PADDED_LENGTHS = 64, 256, 1024, 4096
"""`ts` is padded to one of these lengths, so that few programs are compiled."""
_MAX_PADDED_VALUES = 2**17
"""The largest padded output. More values take noticeably longer to fill and to trim."""


def is_known(x: Any) -> bool:
    """Whether `x` is concrete and fully addressable, so that the host can read it."""
    return not isinstance(x, Tracer) and getattr(x, "is_fully_addressable", True)


def rank(x: Any) -> int:
    """The number of axes, judged by each list's first entry, so lists may be ragged."""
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
            f"dtype {times.dtype}." + _DATE_ADVICE * (times.dtype.kind in "mM")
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
    """Pad `ts` with its last time, so that similar lengths share a compiled program."""
    length = next((n for n in _PADDED_LENGTHS if n >= len(ts)), 0)
    if is_transforming() or not (
        0 < length * size <= _MAX_PADDED_VALUES and is_known(ts)
    ):
        return ts
    return np.asarray(ts, float)[np.minimum(np.arange(length), len(ts) - 1)]


def are_sorted(ts: np.ndarray) -> Any:
    """Whether `ts` is finite and monotonic along its last axis."""
    early, late = ts[..., :-1], ts[..., 1:]
    if ts.ndim == 1:  # Every call runs this, so it uses few NumPy operations.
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
    valid = np.ndim(dt) == 0 and np.asarray(dt).dtype.kind in "iuf" and np.isfinite(dt)
    if not valid or dt == 0 or (dt < 0 and not ts[-1] < ts[0]):
        raise ValueError(f"dt must be a positive, finite number, not {dt!r}.")
    return abs(float(dt))


def as_max_dt(max_dt: Any, ts: Any, max_steps: int) -> Any:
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
    """The `Status` for invalid tolerances, found at run time as they are traced."""
    valid = (rtol > 0) & (rtol < 1) & ((atol >= 0) & jnp.isfinite(atol)).all()
    return flag(
        (~valid, Status.BAD_TOLERANCE),
        (rtol < limits_of(rtol).min_rtol, Status.TOLERANCE_TOO_TIGHT),
    )
