"""Validation of a solve's options, and their split into static and traced ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ._diffrax.solver import AbstractSPIDeC
from ._inputs.doses import Doses, as_doses
from ._inputs.options import (
    as_max_dt,
    as_save_times,
    as_step_size,
    as_times,
    whole_number,
)
from ._integrate.fixed import MAX_FIXED_STEPS, Grid
from ._model.events import Event, as_events
from ._model.layout import Layout, as_array, as_state
from ._model.precision import limits_of
from ._solvers import AutoSPIDeC, SPIDeC, as_solvers
from ._step.scheme import Scheme
from ._xla.blocks import Workload

_DEFAULT_MAX_STEPS = 100_000
"""Low enough that a small model that makes no progress fails within seconds."""
_STEPS_PER_STOP = 200
"""Added to the default `max_steps` for the restart at each dose, jump or switch in
t."""


@dataclass(frozen=True)
class StaticOptions:
    """The options that shape the compiled program."""

    grid: Grid | None
    """The fixed steps, or None for adaptive ones."""
    progress: bool
    forward: bool
    """Whether `autodiff="forward"` was given."""
    stiff_scheme: Scheme | None
    """The scheme that takes over if the model turns stiff."""
    throw: bool = False
    """Whether to raise when the solve succeeds but its derivative fails."""
    fused: bool = False

    def workload(self, scheme: Scheme, size: int) -> Workload:
        return (self.stiff_scheme or scheme).workload(size)


class TracedOptions(NamedTuple):
    """The options that are passed to the compiled program as data.

    The fields from `rtol` to `steps_per_stop` are None with fixed steps. Otherwise they
    always have a value, so that overriding a default causes no recompilation.
    """

    solver: AbstractSPIDeC
    ts: Array
    rtol: Array | None
    atol: PyTree
    max_dt: Array | None
    max_steps: Array | np.int32 | None
    steps_per_stop: Array | np.int32 | None
    """`_STEPS_PER_STOP`, or 0 if the user gave `max_steps`."""
    jump_ts: Array | None
    doses: Doses | None
    events: tuple[Event, ...]


def prepare(
    layout: Layout,
    ts: Any,
    solver: AbstractSPIDeC | AutoSPIDeC | str = SPIDeC(),  # noqa: B008
    dt: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_dt: Any = None,
    jump_ts: Any = None,
    doses: tuple[Any, PyTree] | tuple[Any, PyTree, Any] | None = None,
    events: Sequence[Event] | Event | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    autodiff: str = "reverse",
) -> tuple[StaticOptions, TracedOptions]:
    """Validate the options of `solve`, and fill in their defaults."""
    solver, stiff_scheme = as_solvers(solver, dt is not None)
    ts = as_save_times(ts)
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f'autodiff must be "reverse" or "forward", not {autodiff!r}.')
    if max_steps is not None:
        max_steps = whole_number(max_steps, "max_steps", 1, MAX_FIXED_STEPS)
    if jump_ts is not None:
        jump_ts = as_times(jump_ts, "jump_ts")
    if dt is None:
        grid = None
        steps_per_stop = np.int32(0 if max_steps else _STEPS_PER_STOP)
        max_attempts = np.int32(max_steps or _DEFAULT_MAX_STEPS)
        rtol, atol, max_dt = _step_limits(
            layout, ts, rtol, atol, max_dt, int(max_attempts)
        )
    elif rtol is None and atol is None and max_dt is None:
        eps, dt = float(np.finfo(layout.dtype).eps), as_step_size(dt, ts)
        grid = Grid.of(np.asarray(ts, float), dt, eps, max_steps)
        max_attempts = steps_per_stop = None
    else:
        raise ValueError(
            "dt asks for fixed steps, which ignore rtol, atol and max_dt. "
            "Pass one or the other."
        )
    static = StaticOptions(
        grid=grid,
        progress=bool(progress),
        forward=autodiff == "forward",
        stiff_scheme=stiff_scheme,
    )
    return static, TracedOptions(
        solver=solver,
        ts=ts,
        rtol=rtol,
        atol=atol,
        max_dt=max_dt,
        max_steps=max_attempts,
        steps_per_stop=steps_per_stop,
        jump_ts=jump_ts,
        doses=as_doses(doses, layout),
        events=as_events(events, dt is not None),
    )


def _step_limits(
    layout: Layout, ts: Any, rtol: Any, atol: Any, max_dt: Any, max_steps: int
) -> tuple[Any, PyTree, Any]:
    """`rtol`, `atol` and `max_dt` as arrays, with their defaults."""
    rtol = as_array(limits_of(layout).default_rtol if rtol is None else rtol)
    if rtol.ndim:
        raise ValueError(f"rtol must be one number, but has shape {rtol.shape}.")
    max_dt = np.inf if max_dt is None else as_max_dt(max_dt, ts, max_steps)
    atol = 0 if atol is None else as_state(atol)
    return jax.tree.map(_as_float, (rtol, atol, max_dt))


def _as_float(x: Any) -> Any:
    """Convert to float, so that `atol=0` and `atol=1e-9` share a compiled program."""
    return x if isinstance(x, jax.Array) else np.asarray(x, float)
