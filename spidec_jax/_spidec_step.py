"""`spidec_step`: one step, as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._coordinates.point import Point, point_at
from ._diffrax.solver import AbstractSPIDeC
from ._dispatch.devices import replicated
from ._dispatch.jit import Compiled
from ._inputs.options import is_known
from ._inputs.scalars import with_traced_numbers
from ._model.args import as_args
from ._model.layout import Layout, as_array, as_state
from ._model.model import Model, VectorField
from ._model.status import Report
from ._solvers import SPIDeC, check_solver
from ._step.isolated import isolated_step
from ._step.scheme import Scheme
from ._xla.lanes import Lanes, Vector, add_lane, drop_lane
from ._xla.settings import solver_settings


def spidec_step(
    f: VectorField,
    t: Any,
    y: PyTree,
    dt: Any,
    args: Any = None,
    *,
    solver: AbstractSPIDeC = SPIDeC(),  # noqa: B008
    log: bool = False,
) -> PyTree:
    """One step, as a pure function. Nothing checks that `dt` is small enough.

    Args:
        f: The model, `f(t, y, args)`.
        t: The time at the start.
        y: The state at `t`.
        dt: The size of the step.
        args: Passed to `f`.
        solver: The scheme.
        log: If True, `y` and the result hold log y, so a component may lie far below
            the float range. Signed components still hold y.

    Returns:
        The state at `t + dt`, shaped like `y`.

    Raises:
        RuntimeError: If the step fails. Under `jit` and `vmap` it gives NaN instead.

    Examples:
        >>> import spidec_jax as sp
        >>> decay = lambda t, y, args: -50 * y
        >>> print(f"{sp.spidec_step(decay, 0, 0.0, 100, log=True):.0f}")
        -5000
    """
    check_solver(solver)
    y, t, dt = as_state(y), as_array(t), as_array(dt)
    args = as_args(args)
    if t.ndim or dt.ndim:
        raise ValueError("t and dt must be single numbers. For many, use jax.vmap.")
    y1, report = with_traced_numbers(
        lambda args: _step(f, t, y, dt, args, solver, log), f, args
    )
    if is_known(report.status):
        report.raise_failure(Layout.of(y))
    return y1


@Compiled
def _step(
    f: VectorField,
    t: Any,
    y: PyTree,
    dt: Any,
    args: Any,
    solver: AbstractSPIDeC,
    log: bool,
) -> tuple[PyTree, Report]:
    layout = Layout.of(y)
    y, args = replicated((y, args))
    flat = layout.flatten(y, "y")
    t, dt = (jnp.asarray(x, layout.dtype) for x in (t, dt))
    model = solver._trace(f, args, layout, (t, jnp.exp(flat) if log else flat, dt))
    y1, report = _flat_step(solver._scheme, model, *add_lane((t, flat, dt)), log=log)
    return layout.unflatten(y1), report


@solver_settings()
def _flat_step(
    scheme: Scheme, model: Model, t: Lanes, y: Vector, dt: Lanes, log: bool
) -> tuple[Array, Report]:
    point = _from_log(model, y) if log else point_at(model, y)
    end, statuses = isolated_step(scheme, model, point, t, dt)
    out = end.log_y if log else end.y
    if log and model.signed is not None:
        out = jnp.where(model.signed, end.y, out)
    report = Report(statuses.max(), statuses.argmax(), jax.lax.stop_gradient(t[0]))
    return drop_lane(jnp.where(report.status > 0, jnp.nan, out)), report


def _from_log(model: Model, log_y: Vector) -> Point:
    """The `Point` with these logarithms, computed without underflow."""
    signed = False if model.signed is None else model.signed
    empty = (log_y == -jnp.inf) & ~jnp.asarray(signed)
    # Apply `log_y` as an increment: to y = 1 in log coordinates, or to y = 0 for the
    # empty and signed components, which are in linear coordinates.
    linear = empty | signed
    zero = jnp.zeros_like(log_y)
    origin = Point(
        scale=jnp.where(linear, zero, 1),
        exponent=zero,
        linear=linear,
        leaving_zero=linear,
        totals=None,
    )
    point = origin.moved(jnp.where(empty, 0, log_y), model.signed)
    return point._replace(totals=point_at(model, point.y).totals)
