"""What a solve returns."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PyTree

from ._model.layout import Layout
from ._model.status import Report

_UNRESOLVED = 0.1


class Solution(eqx.Module):
    """The result of `solve` or `solve_batch`; a pytree.

    After `solve_batch` or `vmap`, every array has the batch as its first axis.

    - `ts`: the save times, shape `(T,)`.
    - `ys`: the states, shaped like `y0` after a first axis of length `T`. Rows that
      a failed solve did not reach are NaN.
    - `log_ys`: their logarithms, accurate also where `ys` underflows to 0; `-inf` at
      an empty compartment, and NaN where a signed component is negative.
    - `success`: whether the solve reached its last time.
    - `message`: the cause of a failure and its cure; a list for a batch.
    - `stats`: `num_steps`, `num_accepted_steps`, `num_rejected_steps`,
      `time_reached`, and `max_local_error`, the largest relative error estimate of
      an accepted step.

    >>> import spidec_jax as sp
    >>> sol = sp.solve(lambda t, y, args: -y, 1.0, [0, 1000])
    >>> print(sol.success, sol.ys[-1], f"{sol.log_ys[-1]:.0f}")
    True 0.0 -1000
    """

    ts: Float[Array, "*batch times"]
    ys: PyTree
    log_ys: PyTree
    success: Bool[Array, "*batch"]
    stats: dict[str, Array]
    _report: Report = eqx.field(repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    @property
    def message(self) -> Any:
        if isinstance(self.success, Tracer):
            raise TypeError(
                "message is text, so it does not exist inside jit or vmap. Use success "
                "there, or return the Solution and read message outside."
            )
        return self._report.messages(self._layout).tolist()


def is_on_host(x: Array) -> bool:
    return not isinstance(x, Tracer) and x.is_fully_addressable


def announce(solution: Solution, *, throw: bool, fixed: bool) -> Solution:
    """Raise for a failure if asked to, and warn of fixed steps that were too long."""
    report, layout = solution._report, solution._layout
    if throw and is_on_host(report.status):
        report.raise_failure(layout)
    elif throw:
        one = report.checked_one(layout)
        solution = eqx.tree_at(
            lambda s: (s.ys, s.log_ys, s.success),
            solution,
            (
                *jax.tree.map(one.__mul__, (solution.ys, solution.log_ys)),
                solution.success & (one > 0),
            ),
        )
    error = solution.stats["max_local_error"]
    if fixed and is_on_host(error):
        worst = np.max(error, where=np.asarray(solution.success), initial=0)
        if worst > _UNRESOLVED:
            warnings.warn(
                f"The step dt is too large to resolve the model: one step's relative "
                f"error is estimated at {worst:.2g}. The values are not negative, but "
                "may be far off. Use a smaller dt, or leave it out for adaptive steps.",
                RuntimeWarning,
                stacklevel=3,
            )
    return solution
