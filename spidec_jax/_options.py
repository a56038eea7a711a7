"""The options of a solve, checked and sorted into static and traced ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ._diffrax.solver import AbstractSPIDeC
from ._inputs.doses import Doses, as_doses
from ._inputs.options import (
    as_longest_step,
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
"""A small model that is stuck fails within seconds."""
_STEPS_PER_STOP = 200
"""What each dose, jump or flip of a switch in t adds to that, for the restart there."""


@dataclass(frozen=True)
class StaticOptions:
    """The options that shape the compiled program."""

    grid: Grid | None
    progress: bool
    forward: bool
    stiff_scheme: Scheme | None
    """The scheme that takes over if the model turns stiff."""
    throw: bool = False
    """Raise if only a derivative fails."""
    fused: bool = False

    def workload(self, scheme: Scheme, size: int) -> Workload:
        return (self.stiff_scheme or scheme).workload(size)


class TracedOptions(NamedTuple):
    """The options that are data."""

    solver: AbstractSPIDeC
    ts: Array
    rtol: Array | None
    atol: PyTree
    max_dt: Array | None
    max_steps: Array | None
    steps_per_stop: Array | None
    """These five are None with fixed steps. Otherwise they are always given, so that
    passing one for the first time compiles nothing."""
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
    solver, stiff_scheme = as_solvers(solver, dt is not None)
    ts = as_save_times(ts)
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f'autodiff must be "reverse" or "forward", not {autodiff!r}.')
    if max_steps is not None:
        max_steps = whole_number(max_steps, "max_steps", 1, MAX_FIXED_STEPS)
    if jump_ts is not None:
        jump_ts = as_times(jump_ts, "jump_ts")
    if dt is None:
        grid, limits = None, _limits(layout, ts, rtol, atol, max_dt, max_steps)
    elif rtol is None and atol is None and max_dt is None:
        eps, dt = float(np.finfo(layout.dtype).eps), as_step_size(dt, ts)
        grid, limits = Grid.of(np.asarray(ts, float), dt, eps, max_steps), [None] * 5
    else:
        raise ValueError(
            "dt asks for fixed steps, which ignore rtol, atol and max_dt. "
            "Pass one or the other."
        )
    static = StaticOptions(grid, bool(progress), autodiff == "forward", stiff_scheme)
    doses, events = as_doses(doses, layout), as_events(events, dt is not None)
    return static, TracedOptions._make((solver, ts, *limits, jump_ts, doses, events))


def _limits(
    layout: Layout, ts: Any, rtol: Any, atol: Any, max_dt: Any, max_steps: int | None
) -> list[Any]:
    rtol = as_array(limits_of(layout).default_rtol if rtol is None else rtol)
    if rtol.ndim:
        raise ValueError(f"rtol must be one number, but has shape {rtol.shape}.")
    most = max_steps or _DEFAULT_MAX_STEPS
    max_dt = np.inf if max_dt is None else as_longest_step(max_dt, ts, most)
    numbers = jax.tree.map(_as_float, [rtol, 0 if atol is None else as_state(atol)])
    more = 0 if max_steps else _STEPS_PER_STOP
    return [*numbers, _as_float(max_dt), np.int32(most), np.int32(more)]


def _as_float(x: Any) -> Any:
    """`atol=0` and `atol=1e-9` are to share a program."""
    return x if isinstance(x, jax.Array) else np.asarray(x, float)
