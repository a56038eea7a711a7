"""An adaptive solve with its derivative rule, which serves forward and reverse mode.

In a few inputs, one solve gives the values and the whole Jacobian. In more, the
tangent is a linear primitive: a solve with tangents, whose transpose is the adjoint.
"""

import functools
from dataclasses import dataclass, replace

import equinox as eqx
import jax
from jaxtyping import Array

from .._backend.call import Execution, call
from .._backend.multilinear import derivative
from .._backend.settings import solver_settings
from .._loops import adaptive
from .._loops.controller import Controller, Purpose
from .._loops.ivp import IVP, Result, moved_by, split
from .._loops.progress import Progress
from .._loops.trail import Trail
from .directional import RowDerivatives, Solved
from .retrace import can_retrace
from .tangents import Jacobian, are_few, basis, suits_tangents, warn_of_loose_jumps


@dataclass(frozen=True)
class AdaptiveSolve:
    controller: Controller
    progress: Progress | None
    execution: Execution
    forward: bool
    """The caller expects forward mode, so the adjoint need not be kept open."""
    in_chunks: bool
    """It is one of many parts of a batch, whose trails are too large to keep."""

    def __call__(self, ivp: IVP) -> Result:
        @eqx.filter_custom_jvp
        def solve(ivp: IVP) -> Result:
            run = functools.partial(adaptive.run, self.controller, self.progress)
            blank = functools.partial(adaptive.blank, self.controller)
            return call(self.execution, run, blank, ivp)

        @solve.def_jvp
        @solver_settings()
        def _(primals: tuple[IVP], tangents: tuple[IVP]) -> tuple[Result, Result]:
            (ivp,), (tangent,) = primals, tangents
            warn_of_loose_jumps(ivp)
            solver, wanted = self._for(Purpose.TANGENTS), moved_by(ivp, tangent)
            retraced = can_retrace(solver.controller, ivp, wanted)
            dear = self.controller.scheme.is_stiff and retraced and not self.forward
            if are_few(tangent, dear) and (self.forward or suits_tangents(wanted, ivp)):
                result, jacobian = solver._with_jacobian(wanted, ivp)
                rows = jacobian.push(split(ivp, wanted)[0], tangent)
            else:
                trail = Purpose.TRAIL_LATER if self.in_chunks else Purpose.TRAIL
                result = (self._for(trail) if retraced else solver)(ivp)
                rows = solver._derivative(ivp, result, tangent)
            result = self._with_own_trail(ivp, result)
            return result, result.tangent(rows)

        return solve(ivp)

    def _for(self, purpose: Purpose) -> "AdaptiveSolve":
        return replace(self, controller=replace(self.controller, purpose=purpose))

    def _with_own_trail(self, ivp: IVP, result: Result) -> Result:
        """`result`, with a trail only if the caller expects one."""
        if not self.controller.keeps_trail:
            return result._replace(trail=None)
        if result.trail is not None:
            return result
        # One of too many steps, so that none is retraced.
        trail = Trail.blank(self.controller.last.scheme, ivp.model, ivp.y0)
        return result._replace(trail=trail._replace(length=trail.length + trail.room))

    def _with_jacobian(self, wanted: list[bool], ivp: IVP) -> tuple[Result, Jacobian]:
        @eqx.filter_custom_jvp
        def solve(ivp: IVP) -> tuple[Result, Jacobian]:
            run = functools.partial(adaptive.run, self.controller, self.progress)
            of = functools.partial(Jacobian.of, run, wanted)
            return call(
                self.execution, of, functools.partial(Jacobian.blank, wanted), ivp
            )

        @solve.def_jvp
        @solver_settings()
        def _(primals: tuple[IVP], tangents: tuple[IVP]) -> tuple[tuple, tuple]:
            (ivp,), (tangent,) = primals, tangents
            (result, jacobian), inputs = solve(ivp), split(ivp, wanted)[0]
            if moved_by(ivp, tangent) == wanted:
                rows = jacobian.push(inputs, tangent)
            else:
                rows = self._derivative(ivp, result, tangent)
            second = functools.partial(self._derivative, ivp, result, tangent)
            slopes = Jacobian(jax.vmap(second)(basis(inputs)))
            return (result, jacobian), (result.tangent(rows), slopes)

        return solve(ivp)

    def _derivative(self, ivp: IVP, result: Result, *tangents: IVP) -> list[Array]:
        """Of the outputs, along each of `tangents` in turn."""
        solved = Solved(ivp, result.succeeded, result.trail)
        leaves, structure = jax.tree.flatten(solved)
        constant = [None] * (len(leaves) - len(jax.tree.leaves(ivp)))
        return derivative(
            self.execution,
            RowDerivatives(self.controller, structure),
            leaves,
            [
                [*jax.tree.structure(ivp).flatten_up_to(dx), *constant]
                for dx in tangents
            ],
            result.outputs,
        )
