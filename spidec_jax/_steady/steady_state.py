"""`steady_state`: from the user's inputs to the state that the model settles to."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from .._diffrax.solver import AbstractSPIDeC
from .._dispatch.jit import Compiled
from .._inputs.options import is_known
from .._inputs.scalars import with_traced_numbers
from .._model.args import as_args
from .._model.layout import Layout, as_state
from .._model.model import VectorField
from .._model.precision import limits_of
from .._options import prepare
from .._solvers import AutoSPIDeC, ImplicitSPIDeC
from .._xla.settings import solver_settings
from .derivative import differentiable_search
from .outcome import may_raise
from .problem import Problem, trace_functions
from .search import SearchResult


def steady_state(
    f: VectorField,
    y0: PyTree,
    args: Any = None,
    *,
    solver: AbstractSPIDeC | AutoSPIDeC | Literal["auto"] = ImplicitSPIDeC(),  # noqa: B008
    rtol: Any = None,
    atol: Any = None,
    max_dt: Any = None,
    jump_ts: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
    dt: None = None,
) -> PyTree:
    """The stable state that `y' = f(t, y, args)` settles to from `y0` at t = 0.

    Derivatives in `y0`, `args` and anything that f closes over come from the equations
    at that state, in both modes.

    Args:
        f: The model.
        y0: The start.
        args: Passed to `f`.
        solver: As for `solve`, and it carries `positive=`. The default is the implicit
            one, whose steps grow freely as the model comes to rest.
        rtol: As for `solve`, on the way there. The state itself is then refined by
            Newton's method.
        atol: As for `solve`.
        max_dt: As for `solve`.
        jump_ts: As for `solve`.
        max_steps: About the most steps to attempt; by default 100,000.
        throw: Raise if there is no steady state. Otherwise the result is NaN. Within an
            `Experiment`, it is always that.
        dt: Refused, since the time that it takes to settle is not known beforehand.

    Returns:
        A state shaped like `y0`, with its conserved totals, which need not be declared.
        What dies out is exactly zero.

    Raises:
        RuntimeError: If the model oscillates, grows, or heads for an unstable state.

    Examples:
        >>> import spidec_jax as sp
        >>> def exchange(t, y, k):
        ...     return [y[1] - k * y[0], k * y[0] - y[1]]
        >>> print(sp.steady_state(exchange, [8, 0], 3.0).round(4))
        [2. 6.]
    """
    if dt is not None:
        raise ValueError(
            "steady_state cannot take fixed steps: their number is set when compiling, "
            "and the time that it takes to settle is not known then. Leave dt out."
        )
    y0, args = as_state(y0), as_args(args)
    layout = Layout.of(y0)
    static, options = prepare(
        layout,
        [0.0],
        solver,
        rtol=rtol,
        atol=atol,
        max_dt=max_dt,
        jump_ts=jump_ts,
        max_steps=max_steps,
    )
    initial = options.solver  # With "auto", the solver that a solve starts with.
    f, field, preconditioner = with_traced_numbers(
        lambda args: _trace(f, y0, args, initial._preconditioner), f, args
    )
    if preconditioner is not None:
        initial = eqx.tree_at(lambda x: x.preconditioner, initial, preconditioner)
    flat, signed, rtol, max_dt = _flattened(
        y0, initial.positive, options.rtol, options.max_dt
    )
    options = options._replace(solver=initial, rtol=rtol, max_dt=max_dt)
    problem = Problem(
        f=f,
        field=field,
        y0=flat,
        signed=signed,
        options=options,
        static=static,
        layout=layout,
    )
    found = differentiable_search(problem)
    throw = throw and may_raise()
    if throw and is_known(found.outcome.status):
        found.outcome.raise_failure(layout)
        throw = False
    return _result(found, layout, throw)


_trace = Compiled(trace_functions)


@Compiled
def _flattened(y0: PyTree, positive: PyTree, rtol: Any, max_dt: Any) -> tuple:
    """The flat `y0`, its signed components, and `rtol` and `max_dt` in its dtype."""
    layout = Layout.of(y0)
    flat = layout.flatten(y0, "y0")
    return (
        flat,
        layout.broadcast(True if positive is None else positive, "positive") == 0,
        jnp.asarray(limits_of(flat).default_rtol if rtol is None else rtol, flat.dtype),
        jnp.asarray(jnp.inf if max_dt is None else max_dt, flat.dtype),
    )


@Compiled
@solver_settings()
def _result(found: SearchResult, layout: Layout, throw: bool) -> PyTree:
    y = jnp.where(found.outcome.status == 0, found.y, jnp.nan)
    return layout.unflatten(found.outcome.runtime_check(layout) * y if throw else y)
