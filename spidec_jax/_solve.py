"""`solve`: one initial value problem, from the user's inputs to a `Solution`."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ._diffrax.solver import AbstractSPIDeC
from ._dispatch.call import Execution, call
from ._dispatch.devices import replicated
from ._dispatch.jit import Compiled
from ._inputs.options import padded, tolerance_status
from ._inputs.scalars import with_traced_numbers
from ._integrate import fixed
from ._integrate.attempt import MAX_RESTARTS
from ._integrate.controller import Controller
from ._integrate.ivp import IVP, Result
from ._integrate.progress import Bar
from ._integrate.schedule import correct_initial_rows, make_schedule
from ._model.args import as_args
from ._model.events import Event
from ._model.layout import Layout, as_state
from ._model.model import Extras, VectorField
from ._model.status import Report, Status, flag
from ._options import StaticOptions, TracedOptions, prepare
from ._sensitivity.fused import fused_solve
from ._sensitivity.rule import AdaptiveSolve
from ._solution import Solution, first_rows, raise_or_warn
from ._solvers import AutoSPIDeC, SPIDeC
from ._step.scheme import Scheme
from ._xla.autodiff import guard_derivative
from ._xla.lanes import add_lane, drop_lane
from ._xla.settings import is_transforming, solver_settings


def solve(
    f: VectorField,
    y0: PyTree,
    ts: Any,
    args: Any = None,
    *,
    solver: AbstractSPIDeC | AutoSPIDeC | Literal["auto"] = SPIDeC(),  # noqa: B008
    dt: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_dt: Any = None,
    jump_ts: Any = None,
    doses: tuple[Any, PyTree] | tuple[Any, PyTree, Any] | None = None,
    events: Sequence[Event] | Event | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    progress: bool = False,
    autodiff: Literal["reverse", "forward"] = "reverse",
) -> Solution:
    """Solve `y' = f(t, y, args)` from `y0` at `ts[0]`, and save at every `ts`.

    Args:
        f: The model. It returns the rates, shaped like `y0`.
        y0: An array of any shape, or a pytree of them. A list of numbers is a vector.
        ts: Shape `(T,)`, increasing or decreasing; repeats are allowed.
        args: Anything else that `f` needs, such as a dict of parameters.
        solver: `SPIDeC()`, or `ImplicitSPIDeC()` for a stiff model. `"auto"` starts
            explicit, and switches to the implicit solver if the model turns stiff.
            `AutoSPIDeC` does the same, and takes `positive=` and `conserve=`.
        dt: Take fixed steps of this size. `dt` and `ts` must then be concrete.
        rtol: The relative tolerance of adaptive steps: by default 1e-6, and 1e-5 in
            float32.
        atol: The absolute tolerance, a number or shaped like `y0`. The default, 0,
            keeps relative accuracy however small a component gets.
        max_dt: The longest adaptive step, so that a brief pulse in `f` is not missed.
        jump_ts: Times at which `f` jumps. Jumps that come from comparisons, as in
            `jnp.where(t < 2, ...)`, are located automatically by adaptive steps.
        doses: `(times, amounts)` adds `amounts[k]`, shaped like `y0`, at `times[k]`.
            A value saved at that time is the one after the dose. With
            `(times, amounts, durations)`, the amount is infused at a constant rate over
            `durations[k]`; 0 is a bolus, and a single number applies to all doses.
        events: A list of `Event`, which change the state or end the solve.
        max_steps: The most steps to attempt; by default 100,000 adaptive ones, and
            200 more for each dose or jump.
        throw: Raise if the solve fails. Otherwise see `success` and `message`.
        progress: Show a bar.
        autodiff: A hint, never needed. If f has roots or fractional powers,
            `"forward"` saves one solve in `jax.jacfwd` with respect to a few inputs.

    Returns:
        A `Solution`, whose `ys` has time as its first axis.

    Raises:
        ValueError: For bad input.
        RuntimeError: If the solve fails, and `throw` is True.

    Examples:
        >>> import spidec_jax as sp
        >>> def absorb(t, y, k):
        ...     return [-k * y[0], k * y[0] - 0.1 * y[1]]
        >>> sol = sp.solve(absorb, [1, 0], [0, 1, 2], 1.0)
        >>> print(sol.ys.shape, f"{sol.ys[-1, 1]:.4f}")
        (3, 2) 0.7593
    """
    y0, args = as_state(y0), as_args(args)
    layout = Layout.of(y0)
    static, traced = prepare(
        layout,
        ts,
        solver=solver,
        dt=dt,
        rtol=rtol,
        atol=atol,
        max_dt=max_dt,
        jump_ts=jump_ts,
        doses=doses,
        events=events,
        max_steps=max_steps,
        progress=progress,
        autodiff=autodiff,
    )
    # `static.throw` affects only derivatives. Outside a JAX transformation there are
    # none, so both values of `throw` can share one compiled program.
    static = replace(static, throw=throw and is_transforming())
    save_times = traced.ts
    if dt is None:
        traced = traced._replace(ts=padded(save_times, layout.size))
    solution = with_traced_numbers(
        lambda args: _compiled(f, y0, args, static, traced), f, args
    )
    if len(traced.ts) > len(save_times):
        solution = first_rows(solution, len(save_times))
    return raise_or_warn(solution, throw=throw, fixed=dt is not None)


def solve_one(
    f: VectorField, y0: PyTree, args: Any, static: StaticOptions, traced: TracedOptions
) -> Solution:
    """The traced part of `solve`: trace f, build the `IVP` and integrate it."""
    y0, args, traced = replicated((y0, args, traced))
    layout = Layout.of(y0)
    solver, jump_ts, doses = traced.solver, traced.jump_ts, traced.doses
    ts = jnp.asarray(traced.ts, layout.dtype)
    if jump_ts is not None:
        jump_ts = jnp.asarray(jump_ts, layout.dtype)
    if doses is not None:
        doses = doses.flattened(layout)
    schedule, input_status = make_schedule(ts, jump_ts, doses)
    limits = _StepLimits()
    if static.grid is None:
        stops = sum(len(x) for x in (jump_ts, doses and doses.times) if x is not None)
        limits, input_status = _step_limits(traced, layout, stops, input_status)
    flat, input_status, limits = add_lane(
        (layout.flatten(y0, "y0"), input_status, limits)
    )
    extras = Extras(
        has_infusion=schedule.inflows is not None,
        follows_switches=static.grid is None,
        events=traced.events,
    )
    model = solver._trace(f, args, layout, (ts[0], drop_lane(flat), traced), extras)
    ivp = IVP(
        model=model,
        y0=flat,
        schedule=schedule,
        input_status=input_status,
        **limits._asdict(),
    )
    result = drop_lane(_integrate(solver._scheme, static, ivp))
    result = result._replace(ys=correct_initial_rows(result.ys, ts, doses))
    return _solution(result, ts, ivp, layout)


_compiled = Compiled(solve_one)


class _StepLimits(NamedTuple):
    """The fields of an `IVP` that control adaptive steps; None with fixed steps."""

    rtol: Array | None = None
    atol: Array | None = None
    max_dt: Array | None = None
    max_steps: Array | None = None
    steps_per_flip: Array | None = None


def _step_limits(
    traced: TracedOptions, layout: Layout, stops: int, input_status: Array
) -> tuple[_StepLimits, Array]:
    """The limits as arrays, and `input_status` updated for any that are invalid."""
    rtol, max_dt = (jnp.asarray(x, layout.dtype) for x in (traced.rtol, traced.max_dt))
    atol = layout.broadcast(traced.atol, "atol")
    input_status = jnp.maximum(input_status, tolerance_status(rtol, atol))
    input_status = jnp.maximum(input_status, flag((~(max_dt > 0), Status.BAD_MAX_DT)))
    max_steps = jnp.asarray(traced.max_steps)
    steps_per_stop = jnp.asarray(traced.steps_per_stop)
    if stops:
        max_steps += steps_per_stop * min(stops, MAX_RESTARTS)
    rtol, atol, max_dt = lax.stop_gradient((rtol, atol, max_dt))
    limits = _StepLimits(
        rtol=rtol,
        atol=atol,
        max_dt=max_dt,
        max_steps=max_steps,
        steps_per_flip=steps_per_stop,
    )
    return limits, input_status


@solver_settings()
def _integrate(scheme: Scheme, static: StaticOptions, ivp: IVP) -> Result:
    """Run the fused, fixed-step or adaptive loop, with its derivative rule."""
    progress = Bar(100, "%").follow if static.progress else None

    execution = Execution.of(
        ivp.model,
        static.workload(scheme, len(ivp.y0)),
        reports=static.progress,
    )
    controller = Controller(scheme, stiff_scheme=static.stiff_scheme)
    if static.fused:
        return fused_solve(replace(execution, fused=True), controller, static.grid, ivp)
    if static.grid is not None:
        run = functools.partial(fixed.run, scheme, static.grid)
        return guard_derivative(
            functools.partial(
                call, execution, functools.partial(run, progress), Result.zeros
            ),
            functools.partial(run, None),
            lambda result: result.succeeded,
        )(ivp)
    return AdaptiveSolve(controller, progress, execution, static.forward, static.throw)(
        ivp
    )


@solver_settings()
def _solution(result: Result, ts: Array, ivp: IVP, layout: Layout) -> Solution:
    """Restore the user's time and state structure, with NaN in rows not reached."""
    schedule, status = drop_lane(ivp.schedule), result.statuses.max()
    t, worst_error = lax.stop_gradient((result.t, result.worst_error))
    # After a bad dose or event, the state at that time is itself invalid.
    invalid_at_t = status >= Status.BAD_CONDITION
    reached = jnp.where(invalid_at_t, schedule.saves < t, schedule.saves <= t)
    reached &= status <= Status.BAD_DOSE
    ys, log_if_tiny = (
        layout.unflatten(jnp.where(reached[:, None], rows, jnp.nan))
        for rows in (result.ys, result.log_if_tiny)
    )
    time = lax.stop_gradient(jnp.where(status == 0, ts[-1], schedule.user_time(t)))
    stats, end = {}, None
    if result.ending is not None:
        clock, firings, ended_by = result.ending
        stats = {"num_events": firings, "ended_by": ended_by}
        t_end = jnp.where(ended_by >= 0, schedule.user_time(clock), ts[-1])
        t_end = jnp.where(status == 0, t_end, time)
        # Rows after a terminal event hold the final state, so the last row has it.
        y_end = layout.unflatten(jnp.where(status == 0, result.ys[-1], jnp.nan))
        end, time = (t_end, y_end), lax.stop_gradient(t_end)
    stats |= {
        "num_steps": result.attempts,
        "num_accepted_steps": result.accepted,
        "num_rejected_steps": result.attempts - result.accepted,
        "time_reached": time,
        "max_local_error": worst_error,
    }
    report = Report(status=status, component=result.statuses.argmax(), time=time)
    return Solution(
        ts=ts,
        ys=ys,
        _deep=log_if_tiny,
        success=status == 0,
        stats=stats,
        _report=report,
        _layout=layout,
        _end=end,
    )
