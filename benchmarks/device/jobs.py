"""What one process does. Each job has its own, since a device's fault ends a process.

Jobs compile side by side, and hold a lock in common while they do. To time a run, a job
takes that lock for itself.
"""

import contextlib
import faulthandler
import fcntl
import platform
import time
from collections.abc import Iterator
from importlib.metadata import version

import jax

from spidec_jax._kernel.limits import CannotFuse

from .checks import CHECKS
from .timings import RACES, compiled

_SECONDS_TO_COMPILE, _SECONDS_TO_TIME = 200, 120
"""Past these a job is taken to hang."""

Result = tuple[float, float] | str
"""The seconds to run and to compile; or why there are none."""


@contextlib.contextmanager
def _holding(lock: str, mode: int, seconds: float) -> Iterator[None]:
    with open(lock) as file:
        fcntl.flock(file, mode)
        faulthandler.dump_traceback_later(seconds, exit=True)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()


def describe() -> tuple[str, str]:
    """The platform, and a sentence on the device and the versions."""
    device = jax.devices()[0]
    return device.platform, (
        f"{device.device_kind}, with Python {platform.python_version()}, "
        f"JAX {version('jax')} and Diffrax {version('diffrax')}."
    )


def check(
    lock: str, name: str, dtype: str, toy: bool
) -> list[tuple[str, str, str, str]]:
    """For each finding: what was checked, the error, its limit and the verdict."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    rows = []
    with _holding(lock, fcntl.LOCK_SH, _SECONDS_TO_COMPILE):
        try:
            for what, error, limit in CHECKS[name](dtype, toy):
                verdict = "right" if error <= limit else "**WRONG**"
                rows.append((what, f"{error:.0e}", f"{limit:.0e}", verdict))
        except CannotFuse as refusal:
            rows.append(("", "", "", f"refused: {refusal}"))
        except Exception as error:  # The findings before it still count.
            rows.append(("", "", "", f"**FAILED**: {type(error).__name__}: {error}"))
    return rows


def race(lock: str, name: str, contender: str, members: int, dtype: str) -> Result:
    jax.config.update("jax_enable_x64", dtype == "float64")
    with _holding(lock, fcntl.LOCK_SH, _SECONDS_TO_COMPILE):
        start = time.perf_counter()
        try:
            measure = compiled(RACES[name], contender, members)
        except CannotFuse:
            return "refused"
        to_compile = time.perf_counter() - start
    with _holding(lock, fcntl.LOCK_EX, _SECONDS_TO_TIME):
        to_run = measure()
    return (to_run, to_compile) if to_run < float("inf") else "never this accurate"
