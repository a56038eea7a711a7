"""A solve in one kernel, with its derivative by tangents.

Each input's tangent has a lane of its own, which solves the problem again. So the
kernel's registers and its length do not grow with the number of inputs.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import equinox as eqx
import jax
from jaxtyping import Array

from .._dispatch.call import Execution, call
from .._integrate import adaptive, fixed
from .._integrate.controller import Controller
from .._integrate.ivp import IVP, Result, leaves_with_tangents, split
from .._kernel.limits import CannotFuse
from .._xla.settings import solver_settings
from .tangents import (
    Jacobian,
    basis,
    count_inputs,
    warn_of_unlocated_jumps,
    with_slopes,
)

_MAX_INPUTS = 64
"""Time and memory grow with the number of inputs, and a fused solve has no adjoint."""


def fused_solve(
    execution: Execution, controller: Controller, grid: fixed.Grid | None, ivp: IVP
) -> Result:
    """Solve `ivp` in one kernel, with fixed steps if there is a `grid`."""

    def run(with_tangents: bool, ivp: IVP) -> Result:
        if grid is not None:
            return fixed.run(controller.scheme, grid, None, ivp)
        return adaptive.run(replace(controller, with_tangents=with_tangents), None, ivp)

    @eqx.filter_custom_jvp
    def solve(ivp: IVP) -> Result:
        values = functools.partial(run, False)
        return call(execution, values, Result.zeros, ivp)

    @solve.def_jvp
    @solver_settings()
    def _(primals: tuple[IVP], tangents: tuple[IVP]) -> tuple[Result, Result]:
        (ivp,), (tangent,) = primals, tangents
        warn_of_unlocated_jumps(ivp)
        wanted = leaves_with_tangents(ivp, tangent)
        inputs = split(ivp, wanted)[0]
        if (count := count_inputs(inputs)) > _MAX_INPUTS:
            raise CannotFuse(
                f"has derivatives in at most {_MAX_INPUTS} numbers of a member's, and "
                f"this one is in {count}: all those of each array that it moves, in "
                "y0, args, ts or the doses"
            )
        run_with_tangents = functools.partial(run, True)
        along = functools.partial(
            _solve_along, execution, run_with_tangents, wanted, ivp
        )
        results, slopes = jax.vmap(along)(basis(inputs))
        result = jax.tree.map(lambda x: x[0], results)
        return result, result.tangent(Jacobian(slopes).push(inputs, tangent))

    return solve(ivp)


def _solve_along(
    execution: Execution,
    run: Callable[[IVP], Result],
    wanted: list[bool],
    ivp: IVP,
    direction: IVP,
) -> tuple[Result, list[Array]]:
    """The result and its tangents along one `direction`, from one kernel."""

    def zeros(inputs: tuple[IVP, IVP]) -> tuple[Result, list[Array]]:
        result = Result.zeros(inputs[0])
        return result, result.outputs

    @jax.custom_jvp
    def solve(inputs: tuple[IVP, IVP]) -> tuple[Result, list[Array]]:
        return call(execution, lambda x: with_slopes(run, wanted, *x), zeros, inputs)

    @solve.defjvp
    def _(primals: tuple, tangents: tuple) -> NoReturn:
        raise CannotFuse("has no second derivatives")

    return solve((ivp, direction))
