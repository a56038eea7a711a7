"""Descent by a user's Optax optimizer, on the same compiled model as the default."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..parameters import Parameters
from .objective import Objective, Point, Search

_PATIENCE = 30
"""Steps to wait for a lower point, once close to the optimum or not moving."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Coordinates:
    """The optimizer's variables: `values / size`, or where `is_log` its logarithm."""

    parameters: Parameters
    is_log: np.ndarray

    def from_values(self, values: np.ndarray) -> np.ndarray:
        x = values / self.parameters.size
        with np.errstate(divide="ignore"):
            return np.log(x, out=x, where=self.is_log)

    def to_values(self, x: Any) -> np.ndarray:
        x, parameters = np.array(x, float), self.parameters
        with np.errstate(over="ignore"):
            values = parameters.size * np.exp(x, out=x, where=self.is_log)
        return np.clip(values, parameters.lower, parameters.upper)

    def gradient(self, point: Point) -> np.ndarray:
        """The gradient in these variables, set to zero at a binding bound."""
        values, slope, parameters = point.values, point.gradient, self.parameters
        blocked = values == np.where(slope > 0, parameters.lower, parameters.upper)
        return slope * ~blocked * np.where(self.is_log, values, parameters.size)


def _on_host() -> contextlib.AbstractContextManager:
    """From an accelerator, a line search would wait for the host at each look-up."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return contextlib.nullcontext()


class OptaxDescent:
    """Runs one optimizer from any number of starts, and compiles its update once.

    A line search calls the loss from inside that update. Tracing the loss there would
    compile the solver again. Instead the line search looks its points up in a table,
    and the update is repeated, with the first missing one added, until none is missing.
    """

    def __init__(self, optimizer: Any):
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._compiled_update = jax.jit(self._update)
        self._table: dict[bytes, tuple[float, np.ndarray]] = {}
        self._missing: list[np.ndarray] = []

    def __call__(
        self,
        objective: Objective,
        point: Point,
        max_iterations: int,
        gain_tolerance: float,
    ) -> Search:
        """Descend from `point`, and return the best point met."""
        parameters = objective.parameters
        coordinates = _Coordinates(parameters, ~parameters.signed & (point.values > 0))
        x = coordinates.from_values(point.values)
        # Weakly typed numbers in a fresh state would compile the update twice.
        with _on_host():
            state = self._optimizer.init(jnp.asarray(x))
        state = jax.tree.map(np.asarray, state)

        best, stalled, step = point, 0, None
        for _ in range(max_iterations):
            if (
                best.fully_converged
                or best.predicted_gain < gain_tolerance
                or stalled > _PATIENCE
            ):
                break
            if step is None:
                step, state = yield from self._step(
                    objective, coordinates, point, state
                )
            if np.isfinite(step).all() and step.any():
                values = coordinates.to_values(x + step)
                trial = yield objective, values
                if trial is None or not values[coordinates.is_log].all():
                    step = step / 2
                    continue
                point, x = trial, coordinates.from_values(values)
            if point.loss < best.loss:
                best, stalled = point, 0
            elif best.predicted_gain < 1e-5 or not (
                np.isfinite(step).all() and step.any()
            ):
                stalled += 1
            step = None
        return best

    def _step(
        self, objective: Objective, coordinates: _Coordinates, point: Point, state: Any
    ) -> Search:
        x, gradient = coordinates.from_values(point.values), coordinates.gradient(point)
        table = {}
        while True:
            self._table, self._missing = table, []
            with _on_host():
                update = self._compiled_update(gradient, state, x, point.loss)
            step, new_state = jax.block_until_ready(update)
            if not self._missing:
                return np.asarray(step, float), new_state
            wanted = self._missing[0]
            trial = yield objective, coordinates.to_values(wanted)
            table[wanted.tobytes()] = (
                (np.inf, np.zeros_like(x))
                if trial is None
                else (trial.loss, coordinates.gradient(trial))
            )

    def _update(self, gradient: Array, state: Any, x: Array, value: Array) -> Any:
        def look_up(x: Array) -> tuple[Array, Array]:
            return jax.pure_callback(self._look_up, (x[0], x), x)

        @jax.custom_jvp
        def loss(x: Array) -> Array:
            return look_up(x)[0]

        @loss.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, slope = look_up(*primals)
            return value, jnp.sum(slope * tangents[0])

        return self._optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )

    def _look_up(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        x = np.array(x)
        if x.tobytes() not in self._table:
            self._missing.append(x)
        # For a missing point, a very low loss with no slope ends the line search.
        value, gradient = self._table.get(x.tobytes(), (-1e30, np.zeros_like(x)))
        return np.asarray(value, x.dtype), gradient.astype(x.dtype)
