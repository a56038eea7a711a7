"""An adaptive solve with its derivative rule, which picks tangents or the adjoint."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._loops import adaptive as _adaptive
from .._loops.control import Controller
from .._loops.schedule import Result, Task, split
from .adjoint import Rows, pull_back
from .tangents import Jacobian, are_few, suits_tangents


@dataclass(frozen=True)
class AdaptiveSolve:
    controller: Controller
    progress: _adaptive.Progress | None
    fold: Callable
    """As `fold_vmap`."""

    def for_forward_mode(self, task: Task) -> Result:
        @eqx.filter_custom_jvp
        def solve(task: Task) -> Result:
            return self._plain(task)

        @solve.def_jvp
        def _(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Result, PyTree]:
            (task,), (tangent,) = primals, tangents
            perturbed = jax.tree.map(lambda _, x: x is not None, task, tangent)
            wanted = jax.tree.leaves(perturbed)
            if are_few(tangent):
                result, jacobian = self._jacobian(wanted, task)
                ys, log_ys = jacobian.push(split(task, wanted)[0], tangent)
            else:
                result, slopes = eqx.filter_jvp(self._for_tangents, primals, tangents)
                ys, log_ys = jax.tree.map(
                    lambda x: jnp.where(result.succeeded, x, 0),
                    (slopes.ys, slopes.log_ys),
                )
            constant = jax.tree.map(lambda _: None, result)
            return result, constant._replace(ys=ys, log_ys=log_ys)

        return solve(task)

    def for_reverse_mode(self, task: Task) -> Result:
        @eqx.filter_custom_vjp
        def solve(task: Task) -> Result:
            return self._plain(task)

        @solve.def_fwd
        def _(perturbed: Task, task: Task) -> tuple[Result, Jacobian | Array]:
            wanted = jax.tree.leaves(perturbed)
            if are_few(split(task, wanted)[0]) and suits_tangents(wanted, task):
                return self._jacobian(wanted, task)
            result = self._plain(task)
            return result, result.succeeded

        @solve.def_bwd
        def _(
            kept: Jacobian | Array, to_result: Result, perturbed: Task, task: Task
        ) -> Task:
            wanted, rows = jax.tree.leaves(perturbed), (to_result.ys, to_result.log_ys)
            inputs = split(task, wanted)[0]
            if isinstance(kept, Jacobian):
                return kept.pull(inputs, rows)
            leaves = (jnp.where(kept, x, 0) for x in self._adjoint(wanted, task, rows))
            return jax.tree.structure(inputs).unflatten(leaves)

        return solve(task)

    def _plain(self, task: Task) -> Result:
        run = functools.partial(_adaptive.run, self.controller, self.progress)
        return self.fold(run, Result.blank)(task)

    def _for_tangents(self, task: Task) -> Result:
        controller = replace(self.controller, derivative="forward")
        return _adaptive.run(controller, self.progress, task)

    def _jacobian(self, wanted: list[bool], task: Task) -> tuple[Result, Jacobian]:
        run = functools.partial(Jacobian.of, self._for_tangents, wanted)
        return self.fold(run, functools.partial(Jacobian.blank, wanted))(task)

    def _adjoint(self, wanted: list[bool], task: Task, rows: Rows) -> list[Array]:
        controller = replace(self.controller, derivative="reverse")
        return self.fold(
            lambda inputs: pull_back(controller, wanted, *inputs),
            lambda inputs: jax.tree.leaves(split(inputs[0], wanted)[0]),
        )((task, rows))
