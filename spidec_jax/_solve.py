"""`solve`: one initial value problem, from the user's inputs to a `Solution`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ._backend.autodiff import guard_derivative
from ._backend.fold import fold_vmap
from ._backend.kernel import with_loops_in_kernels
from ._backend.lanes import add_lane, drop_lane
from ._derivatives.rule import AdaptiveSolve
from ._diffrax import AbstractSPIDeC
from ._inputs.options import (
    DOSES_FORM,
    as_save_times,
    as_step_size,
    as_times,
    check_doses_are_not_rows,
    tolerance_status,
    whole_number,
    with_traced_floats,
)
from ._loops import fixed as _fixed
from ._loops.control import Controller
from ._loops.fixed import MAX_FIXED_STEPS, Grid
from ._loops.progress import Bar
from ._loops.schedule import Result, Task, make_schedule
from ._model.layout import Layout, as_array, as_state, is_number_list
from ._model.model import VectorField, depends_on_time
from ._model.precision import limits_of
from ._model.status import Report, Status
from ._solution import Solution, announce
from ._solvers import SPIDeC, check_solver
from ._steps.step import Scheme

_DEFAULT_MAX_STEPS = 100_000


def solve(
    f: VectorField,
    y0: PyTree,
    ts: Any,
    args: Any = None,
    *,
    solver: AbstractSPIDeC = SPIDeC(),  # noqa: B008
    dt: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    jump_ts: Any = None,
    doses: tuple[Any, PyTree] | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    progress: bool = False,
    autodiff: Literal["reverse", "forward"] = "reverse",
) -> Solution:
    """Solve `y' = f(t, y, args)` from `y0` at `ts[0]`, and save at every `ts`.

    - `y0`: an array of any shape, or a pytree of them. A list of numbers is a vector.
    - `ts`: shape `(T,)`, increasing or decreasing; repeats are allowed.
    - `solver`: `SPIDeC()`, or `ImplicitSPIDeC()` for a stiff model.
    - `dt`: take fixed steps of this size. `dt` and `ts` must then be concrete.
    - `rtol`, `atol`: tolerances of adaptive steps. `rtol` is 1e-6 by default, and
      1e-5 in float32. `atol`, a number or shaped like `y0`, is 0 by default, which
      keeps relative accuracy however small a component gets.
    - `jump_ts`: times at which `f` jumps.
    - `doses`: `(times, amounts)` adds `amounts[k]`, shaped like `y0`, at `times[k]`.
      A value saved at that time is the one after the dose.
    - `max_steps`: the most steps to attempt; by default 100,000 adaptive ones.
    - `throw`: raise if the solve fails. Otherwise see `success` and `message`.
    - `progress`: show a bar.
    - `autodiff`: for adaptive steps, `"reverse"` serves `jax.grad` and `jax.hessian`,
      and `"forward"` serves `jax.jvp` and `jax.jacfwd`. Fixed steps serve both.

    Returns a `Solution`, whose `ys` has time as its first axis.

    >>> import spidec_jax as sp
    >>> def absorb(t, y, k):
    ...     return [-k * y[0], k * y[0] - 0.1 * y[1]]
    >>> sol = sp.solve(absorb, [1, 0], [0, 1, 2], 1.0)
    >>> print(sol.ys.shape, f"{sol.ys[-1, 1]:.4f}")
    (3, 2) 0.7593
    """
    y0 = as_state(y0)
    settings, shared = prepare(
        Layout.of(y0),
        ts,
        solver,
        dt,
        rtol,
        atol,
        jump_ts,
        doses,
        max_steps,
        progress,
        autodiff,
    )
    solution = with_traced_floats(
        lambda args: _compiled(f, y0, args, settings, shared), args
    )
    return announce(solution, throw=throw, fixed=dt is not None)


@dataclass(frozen=True)
class Settings:
    """The options that shape the compiled program."""

    grid: Grid | None
    max_steps: int
    progress: bool
    autodiff: str


class Shared(NamedTuple):
    """The options that are data."""

    solver: AbstractSPIDeC
    ts: Array
    rtol: Array | None
    atol: PyTree
    jump_ts: Array | None
    doses: tuple[Array, PyTree] | None


def prepare(
    layout: Layout,
    ts: Any,
    solver: AbstractSPIDeC = SPIDeC(),  # noqa: B008
    dt: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    jump_ts: Any = None,
    doses: tuple[Any, PyTree] | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    autodiff: str = "reverse",
) -> tuple[Settings, Shared]:
    check_solver(solver)
    ts = as_save_times(ts)
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f'autodiff must be "reverse" or "forward", not {autodiff!r}.')
    if max_steps is not None:
        max_steps = whole_number(max_steps, "max_steps", 1, MAX_FIXED_STEPS)
    grid = None
    if dt is not None:
        if rtol is not None or atol is not None:
            raise ValueError(
                "dt asks for fixed steps, which ignore rtol and atol. "
                "Pass one or the other."
            )
        eps = float(np.finfo(layout.dtype).eps)
        dt = as_step_size(dt, ts)
        grid = Grid.of(np.asarray(ts, float), dt, eps, max_steps)
    if rtol is not None and (rtol := as_array(rtol)).ndim:
        raise ValueError(f"rtol must be one number, but has shape {rtol.shape}.")
    if jump_ts is not None:
        jump_ts = as_times(jump_ts, "jump_ts")
    settings = Settings(grid, max_steps or _DEFAULT_MAX_STEPS, bool(progress), autodiff)
    atol = None if atol is None else as_state(atol)
    return settings, Shared(solver, ts, rtol, atol, jump_ts, _as_doses(doses, layout))


def _as_doses(doses: Any, layout: Layout) -> tuple[Array, PyTree] | None:
    if doses is None:
        return None
    if not isinstance(doses, tuple | list) or len(doses) != 2:
        raise ValueError(DOSES_FORM)
    check_doses_are_not_rows(doses)
    times, amounts = as_times(doses[0], "The times in doses"), doses[1]
    if len(times) == 0:
        return None
    if layout.structure.num_nodes == 1:
        return times, as_array(amounts)
    if (
        isinstance(amounts, list)
        and len(amounts) == len(times)
        and not is_number_list(amounts)
    ):
        each = [as_state(amount) for amount in amounts]
        if all(Layout.of(amount).structure == layout.structure for amount in each):
            return times, jax.tree.map(lambda *x: jnp.stack(x), *each)
    return times, as_state(amounts)


def solve_one(
    f: VectorField, y0: PyTree, args: Any, settings: Settings, shared: Shared
) -> Solution:
    layout = Layout.of(y0)
    solver, ts, rtol, atol, jump_ts, doses = shared
    ts = jnp.asarray(ts, layout.dtype)
    if jump_ts is not None:
        jump_ts = jnp.asarray(jump_ts, layout.dtype)
    if doses is not None:
        amounts = layout.flatten(doses[1], "The amounts in doses", (len(doses[0]),))
        doses = jnp.asarray(doses[0], layout.dtype), amounts
    schedule, refusal = make_schedule(ts, jump_ts, doses)
    if settings.grid is None:
        rtol = jnp.asarray(
            limits_of(ts).default_rtol if rtol is None else rtol, layout.dtype
        )
        atol = layout.broadcast(0.0 if atol is None else atol, "atol")
        refusal = jnp.maximum(refusal, tolerance_status(rtol, atol))
    flat, refusal, rtol, atol = add_lane(
        (layout.flatten(y0, "y0"), refusal, *lax.stop_gradient((rtol, atol)))
    )
    task = Task(solver._trace(f, args, layout), flat, schedule, refusal, rtol, atol)
    result = drop_lane(_integrate(solver._scheme, settings, task))
    return _solution(result, ts, task, layout)


_compiled = eqx.filter_jit(solve_one)


def _integrate(scheme: Scheme, settings: Settings, task: Task) -> Result:
    progress = Bar(100, "%").follow if settings.progress else None

    def fold(fn: Callable, like: Callable | None = None) -> Callable:
        if not scheme.folds(len(task.y0)):
            return fn
        if progress or task.model.has_effects:
            return fold_vmap(fn, None)
        return fold_vmap(fn, with_loops_in_kernels, like)

    if settings.grid is not None:
        run = functools.partial(_fixed.run, scheme, settings.grid)
        return guard_derivative(
            fold(functools.partial(run, progress)),
            functools.partial(run, None),
            lambda result: result.succeeded,
        )(task)
    controller = Controller(
        scheme, settings.max_steps, depends_on_time(task.model, task.y0)
    )
    adaptive = AdaptiveSolve(controller, progress, fold)
    if settings.autodiff == "forward":
        return adaptive.for_forward_mode(task)
    return adaptive.for_reverse_mode(task)


def _solution(result: Result, ts: Array, task: Task, layout: Layout) -> Solution:
    schedule, status = drop_lane(task.schedule), result.trouble.max()
    t, worst_error = lax.stop_gradient((result.t, result.worst_error))
    # A bad dose has spoilt the state at its own time.
    reached = jnp.where(
        status == Status.BAD_DOSE, schedule.saves < t, schedule.saves <= t
    )
    reached &= status <= Status.BAD_DOSE
    ys, log_ys = (
        layout.unflatten(jnp.where(reached[:, None], rows, jnp.nan))
        for rows in (result.ys, result.log_ys)
    )
    time = lax.stop_gradient(jnp.where(status == 0, ts[-1], schedule.user_time(t)))
    stats = {
        "num_steps": result.attempts,
        "num_accepted_steps": result.accepted,
        "num_rejected_steps": result.attempts - result.accepted,
        "time_reached": time,
        "max_local_error": worst_error,
    }
    report = Report(status, result.trouble.argmax(), time)
    return Solution(ts, ys, log_ys, status == 0, stats, report, layout)
