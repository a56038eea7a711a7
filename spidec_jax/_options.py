"""The options of a solve, checked and sorted into static and traced ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from ._backend.blocks import Workload
from ._diffrax import AbstractSPIDeC
from ._inputs.doses import Doses, as_doses
from ._inputs.options import (
    as_longest_step,
    as_save_times,
    as_step_size,
    as_times,
    whole_number,
)
from ._loops.fixed import MAX_FIXED_STEPS, Grid
from ._model.events import Event, as_events
from ._model.layout import Layout, as_array, as_state
from ._solvers import SPIDeC, as_solvers
from ._steps.scheme import Scheme

_DEFAULT_MAX_STEPS = 100_000
"""A small model that is stuck fails within seconds."""


@dataclass(frozen=True)
class StaticOptions:
    """The options that shape the compiled program."""

    grid: Grid | None
    max_steps: int
    progress: bool
    forward: bool
    successor: Scheme | None
    """The scheme that takes over if the model turns stiff."""
    in_chunks: bool = False
    """The solve is in one of several chunks of a batch."""
    fused: bool = False

    def workload(self, scheme: Scheme, size: int) -> Workload:
        return (self.successor or scheme).workload(size)


class TracedOptions(NamedTuple):
    """The options that are data."""

    solver: AbstractSPIDeC
    ts: Array
    rtol: Array | None
    atol: PyTree
    max_dt: Array | None
    jump_ts: Array | None
    doses: Doses | None
    events: tuple[Event, ...]


def prepare(
    layout: Layout,
    ts: Any,
    solver: AbstractSPIDeC | str = SPIDeC(),  # noqa: B008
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
    solver, successor = as_solvers(solver, dt is not None)
    ts = as_save_times(ts)
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f'autodiff must be "reverse" or "forward", not {autodiff!r}.')
    if max_steps is not None:
        max_steps = whole_number(max_steps, "max_steps", 1, MAX_FIXED_STEPS)
    grid = None
    if dt is not None:
        if not (rtol is None and atol is None and max_dt is None):
            raise ValueError(
                "dt asks for fixed steps, which ignore rtol, atol and max_dt. "
                "Pass one or the other."
            )
        eps = float(np.finfo(layout.dtype).eps)
        dt = as_step_size(dt, ts)
        grid = Grid.of(np.asarray(ts, float), dt, eps, max_steps)
    if rtol is not None and (rtol := as_array(rtol)).ndim:
        raise ValueError(f"rtol must be one number, but has shape {rtol.shape}.")
    if max_dt is not None:
        max_dt = as_longest_step(max_dt, ts, max_steps or _DEFAULT_MAX_STEPS)
    if jump_ts is not None:
        jump_ts = as_times(jump_ts, "jump_ts")
    static = StaticOptions(
        grid,
        max_steps or _DEFAULT_MAX_STEPS,
        bool(progress),
        autodiff == "forward",
        successor,
    )
    atol = None if atol is None else as_state(atol)
    doses, events = as_doses(doses, layout), as_events(events, dt is not None)
    return static, TracedOptions(solver, ts, rtol, atol, max_dt, jump_ts, doses, events)
