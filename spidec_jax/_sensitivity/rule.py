"""An adaptive solve with its derivative rule, which serves forward and reverse mode.

With few inputs, one solve gives the values and the whole Jacobian. With more, the
tangent is a linear primitive: a solve with tangents, whose transpose is the adjoint.
"""

import functools
from dataclasses import dataclass, replace

import equinox as eqx
import jax
from jaxtyping import Array

from .._dispatch.call import Execution, call
from .._dispatch.multilinear import derivative
from .._integrate import adaptive
from .._integrate.controller import Controller
from .._integrate.ivp import IVP, Result, leaves_with_tangents, split
from .._integrate.progress import Progress
from .._xla.settings import solver_settings
from .directional import RowDerivatives, Solved
from .tangents import Jacobian, are_few, basis, suits_tangents, warn_of_unlocated_jumps


@dataclass(frozen=True)
class AdaptiveSolve:
    """An adaptive solve as a differentiable function of the `IVP`."""

    controller: Controller
    progress: Progress | None
    execution: Execution
    forward: bool
    """The caller asked for forward mode, so use tangents whenever the inputs are
    few."""
    throw: bool
    """Raise if the solve succeeded but its derivative fails."""

    def __call__(self, ivp: IVP) -> Result:
        @eqx.filter_custom_jvp
        def solve(ivp: IVP) -> Result:
            run = functools.partial(adaptive.run, self.controller, self.progress)
            return call(self.execution, run, Result.zeros, ivp)

        @solve.def_jvp
        @solver_settings()
        def _(primals: tuple[IVP], tangents: tuple[IVP]) -> tuple[Result, Result]:
            (ivp,), (tangent,) = primals, tangents
            warn_of_unlocated_jumps(ivp)
            wanted = leaves_with_tangents(ivp, tangent)
            costly = self.controller.scheme.is_implicit and not self.forward
            if are_few(tangent, costly) and (
                self.forward or suits_tangents(wanted, ivp)
            ):
                result, jacobian = self._with_jacobian(wanted, ivp)
                rows = jacobian.push(split(ivp, wanted)[0], tangent)
            else:
                result = solve(ivp)
                rows = self._derivative(ivp, result, tangent)
            return result, result.tangent(rows)

        return solve(ivp)

    def _with_jacobian(self, wanted: list[bool], ivp: IVP) -> tuple[Result, Jacobian]:
        @eqx.filter_custom_jvp
        def solve(ivp: IVP) -> tuple[Result, Jacobian]:
            controller = replace(self.controller, with_tangents=True)
            run = functools.partial(adaptive.run, controller, self.progress)
            of = functools.partial(Jacobian.of, run, wanted)
            return call(
                self.execution, of, functools.partial(Jacobian.zeros, wanted), ivp
            )

        @solve.def_jvp
        @solver_settings()
        def _(primals: tuple[IVP], tangents: tuple[IVP]) -> tuple[tuple, tuple]:
            (ivp,), (tangent,) = primals, tangents
            (result, jacobian), inputs = solve(ivp), split(ivp, wanted)[0]
            if leaves_with_tangents(ivp, tangent) == wanted:
                rows = jacobian.push(inputs, tangent)
            else:
                rows = self._derivative(ivp, result, tangent)
            second = functools.partial(self._derivative, ivp, result, tangent)
            slopes = Jacobian(jax.vmap(second)(basis(inputs)))
            return (result, jacobian), (result.tangent(rows), slopes)

        return solve(ivp)

    def _derivative(self, ivp: IVP, result: Result, *tangents: IVP) -> list[Array]:
        """The mixed derivative of the outputs along all of `tangents`."""
        solved = Solved(ivp, result.succeeded)
        leaves, structure = jax.tree.flatten(solved)
        constant = [None] * (len(leaves) - len(jax.tree.leaves(ivp)))
        return derivative(
            self.execution,
            RowDerivatives(self.controller, structure, self.throw),
            leaves,
            [
                [*jax.tree.structure(ivp).flatten_up_to(dx), *constant]
                for dx in tangents
            ],
            result.outputs,
        )
