"""`Solution`: the result of a solve, its printed form, and raising on failure."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PyTree

from ._coordinates.point import Rows
from ._inputs.options import is_known
from ._model.layout import Layout
from ._model.status import Report
from ._xla.settings import solver_settings

_MAX_FIXED_STEP_ERROR = 0.1
"""Warn above this relative error in a fixed step, since no digit is then reliable."""


class Solution(eqx.Module):
    """The result of `solve` or `solve_batch`; a pytree.

    After `solve_batch` or `vmap`, every array has the batch as its first axis. Printing
    a solution shows the outcome, and counts a batch's failures by cause.

    Attributes:
        ts: The save times, shape `(T,)`.
        ys: The states, shaped like `y0` after a first axis of length `T`. Rows that
            the solve did not reach are NaN.
        success: Whether the solve reached its last time, or an `Event` ended it.
        stats: `num_steps`, `num_accepted_steps`, `num_rejected_steps`,
            `time_reached`, and `max_local_error`, the largest relative error estimate
            of an accepted step. With events, also `num_events`, the number of firings,
            and `ended_by`, the index of the event that ended the solve, or -1.

    Examples:
        >>> import spidec_jax as sp
        >>> sol = sp.solve(lambda t, y, args: -y, 1.0, [0, 1000])
        >>> print(sol.success, sol.ys[-1], f"{sol.log_ys[-1]:.0f}")
        True 0.0 -1000
    """

    ts: Float[Array, "*batch times"]
    ys: PyTree
    _deep: PyTree
    """`Rows.log_if_tiny`, under the name that pickled solutions have."""
    success: Bool[Array, "*batch"]
    stats: dict[str, Array]
    _report: Report = eqx.field(repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)
    _end: tuple[Array, PyTree] | None = eqx.field(default=None, repr=False)
    """The last time and state, if there are events."""

    @property
    def t_end(self) -> Float[Array, "*batch"]:
        """The time at which the solve ended; differentiable."""
        if self._end is not None:
            return self._end[0]
        return jnp.where(self.success, self.ts[..., -1], self.stats["time_reached"])

    @property
    def y_end(self) -> PyTree:
        """The state at `t_end`; differentiable. After a failure it is NaN."""
        if self._end is not None:
            return self._end[1]
        last = (slice(None),) * (self.ts.ndim - 1) + (-1,)
        return jax.tree.map(lambda x: x[last], self.ys)

    @property
    def log_ys(self) -> PyTree:
        """The logarithms of `ys`, accurate also where `ys` underflows to 0.

        They are `-inf` at an empty compartment, and NaN where a signed component is
        negative.
        """
        # Computed on request, since a logarithm costs more than saving a point.
        with solver_settings():
            return jax.tree.map(_log, self.ys, self._deep)

    @property
    def message(self) -> Any:
        """The outcome in words, with advice after a failure; a list for a batch."""
        if isinstance(self.success, Tracer):
            raise TypeError(
                "message is text, so it does not exist inside jit or vmap. Use success "
                "there, or return the Solution and read message outside."
            )
        texts = self._report.messages(self._layout)
        if self._end is not None:
            by, times = np.asarray(self.stats["ended_by"]), np.asarray(self._end[0])
            for member in map(tuple, np.argwhere((by >= 0) & np.asarray(self.success))):
                texts[member] = (
                    f"Event {by[member]} ended the solve at t = {times[member]:.7g}."
                )
        return texts.tolist()

    def __repr__(self) -> str:
        return _summary(self) if _can_summarise(self) else super().__repr__()


@jax.jit
def _log(y: Array, log_if_tiny: Array) -> Array:
    return jnp.where(y < 0, jnp.nan, Rows(y, log_if_tiny).log_y)


def _can_summarise(solution: Solution) -> bool:
    """False if `solution` is traced, or `jax.tree.map` has altered its arrays' form."""
    per_member = [solution.success, *solution._report, *solution.stats.values()]
    return (
        all(eqx.is_array(x) and is_known(x) for x in (solution.ts, *per_member))
        and {x.shape for x in per_member} == {solution.ts.shape[:-1]}
        and (solution.success.dtype, solution._report.status.dtype.kind) == (bool, "i")
        and solution.ts.ndim * solution.ts.size > 0
    )


def _summary(solution: Solution) -> str:
    ts, report = np.asarray(solution.ts), jax.device_get(solution._report)
    steps, failed = solution.stats["num_steps"], np.count_nonzero(report.status)
    if not report.status.ndim:
        outcome = f"failed at t = {report.time:g}" if failed else "success"
        details = [solution.message]
    else:
        outcome = f"{report.status.size - failed:,} of {report.status.size:,} succeeded"
        details = report.causes(solution._layout)
    rows = {
        "t": f"from {_range_text(ts[..., 0], 'g')} to {_range_text(ts[..., -1], 'g')}, "
        f"saved at {ts.shape[-1]:,} time{'s' * (ts.shape[-1] != 1)}",
        "ys": eqx.tree_pformat(solution.ys, width=10_000).replace("(numpy)", ""),
        "steps": f"{_range_text(steps, ',')}, of which "
        f"{_range_text(solution.stats['num_rejected_steps'], ',')} rejected",
    }
    lines = [*(f"{name}: {text}" for name, text in rows.items()), *details]
    return "\n  ".join([f"Solution: {outcome}", *lines])


def _range_text(values: Any, spec: str) -> str:
    """Format `values` as one number if all print alike, or else as `[min .. max]`."""
    low, high = (
        format(end(np.asarray(values)).item(), spec) for end in (np.min, np.max)
    )
    return low if low == high else f"[{low} .. {high}]"


def first_rows(solution: Solution, count: int) -> Solution:
    """Keep the first `count` save times, which drops the padding that `solve` added."""

    def cut(rows: Array) -> Array:
        if not is_known(rows):
            return rows[:count]
        # Slice on the host. A slice on the device would compile for each length.
        sharding = rows.sharding if rows.committed else None
        return jax.device_put(np.asarray(rows)[:count], sharding)

    ts, ys, log_if_tiny = jax.tree.map(cut, (solution.ts, solution.ys, solution._deep))
    return dataclasses.replace(solution, ts=ts, ys=ys, _deep=log_if_tiny)


def raise_or_warn(solution: Solution, *, throw: bool, fixed: bool) -> Solution:
    """Raise on failure if `throw`, and warn if `fixed` steps were too long."""
    report, layout = solution._report, solution._layout
    if throw and is_known(report.status):
        report.raise_failure(layout)
    elif throw:
        solution = _with_runtime_check(solution)
    error = solution.stats["max_local_error"]
    if fixed and is_known(error):
        worst = np.max(error, where=np.asarray(solution.success), initial=0)
        if worst > _MAX_FIXED_STEP_ERROR:
            warnings.warn(
                f"The step dt is too large to resolve the model: one step's relative "
                f"error is estimated at {worst:.2g}. The values are not negative, but "
                "may be far off. Use a smaller dt, or leave it out for adaptive steps.",
                RuntimeWarning,
                stacklevel=3,
            )
    return solution


@jax.jit
def _with_runtime_check(solution: Solution) -> Solution:
    """Tie the results of a traced solve to a check that raises if it failed."""

    def results(solution: Solution) -> tuple:
        ends = () if solution._end is None else (solution._end,)
        return solution.ys, solution._deep, *ends, solution.success

    one = solution._report.runtime_check(solution._layout)
    *rows, success = results(solution)
    rows = jax.tree.map(lambda x: one * x, rows)
    return eqx.tree_at(results, solution, (*rows, success & (one > 0)))
