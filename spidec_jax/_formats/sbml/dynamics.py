"""What `solve` needs of a model, as functions of its vector of constants."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.event_queue import Policy, Reading, run_queue
from ..._model.events import PriorityEvent
from ..._xla.lanes import add_lane, drop_lane
from ..formula import number
from ..program import Program
from .equations import Equations


@dataclasses.dataclass(frozen=True)
class _Scalar:
    program: Program

    def __call__(self, t: Any, y: Any, args: Any) -> Array:
        return jnp.asarray(self.program.scalars(t, y, args)[0])


@dataclasses.dataclass(frozen=True)
class _Assignments:
    """An event's `then`."""

    places: tuple[int, ...]
    values: Program
    from_trigger_time: bool
    factors: Program
    """From each value to its state."""
    diluted: tuple[int, ...]
    sizes: Program
    """The size of the compartment of each `diluted` state."""

    def __call__(self, t: Any, y: Array, args: Any, origin: Array) -> Array:
        values = self.values(t, origin if self.from_trigger_time else y, args)
        new = y.at[np.array(self.places, int)].set(values * self.factors(t, y, args))
        if not self.diluted:
            return new
        # A compartment that changes its size keeps the amounts in it.
        ratios = self.sizes(t, y, args) / self.sizes(t, new, args)
        return new.at[np.array(self.diluted)].multiply(ratios)


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """It is compared by value, so it can be a static argument of `jit`."""

    field: Program
    events: tuple[PriorityEvent, ...]
    initial_values: tuple[bool, ...]
    start_of_constants: Program
    start_of_states: Program

    @staticmethod
    def of(equations: Equations) -> "Dynamics":
        return Dynamics(
            field=equations.field,
            events=tuple(_event(equations, k) for k in range(len(equations.events))),
            initial_values=tuple(x.initial_value for x in equations.events),
            start_of_constants=equations.start_of_constants,
            start_of_states=equations.start_of_states,
        )

    def start(self, numbers: Any, replaced: Any) -> tuple[Array, Array]:
        """The state before any event at time 0, and the constants."""
        derived = self.start_of_constants(numbers, replaced)
        return self.start_of_states(numbers, replaced), jnp.append(numbers, derived)

    def extremes(self, numbers: list[float], replaced: np.ndarray) -> np.ndarray:
        """The least and the greatest size of a step in f, in float64 at the start.

        An empty state counts as full as the fullest, since it may become so.
        """

        def run(program: Program, *inputs: Any) -> np.ndarray:
            return np.array([float(x) for x in program.scalars(*inputs)])

        every = dataclasses.replace(
            self.field, outputs=tuple(range(len(self.field.steps)))
        )
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            y = run(self.start_of_states, numbers, replaced)
            args = np.append(numbers, run(self.start_of_constants, numbers, replaced))
            sizes = np.abs(run(every, 0.0, np.where(y == 0, np.abs(y).max(), y), args))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return np.array([sizes.min(initial=1), sizes.max(initial=1)])

    def after_first_events(self, y: Array, args: Array) -> Array:
        """`y` after the events that time 0 triggers; NaN if they do not end."""
        if all(self.initial_values):
            return y
        events, t = self.events, jnp.zeros((), y.dtype)

        def read(y: Array) -> Reading:
            truths = jnp.stack([x.when(t, y, args) for x in events])
            ranks = [x.priority(t, y, args) if x.priority else -np.inf for x in events]
            return add_lane(Reading(y, _signs(truths), jnp.array(ranks, y.dtype)))

        def fire(y: Array, chosen: Array, origins: Array) -> Array:
            chosen, origins = drop_lane((chosen, origins))
            branches: Any = [lambda *x, e=e: e.then(t, y, args, *x) for e in events]  # pyright: ignore
            new = jax.lax.switch(chosen.argmax(), branches, origins[chosen.argmax()])
            return jnp.where(chosen.any(), new, y)

        before = add_lane(_signs(jnp.array(self.initial_values)))
        y, _, endless = run_queue([x.policy for x in events], before, y, read, fire)
        return jnp.where(endless[0], jnp.nan, y)


def _signs(truths: Array) -> Array:
    return 2 * truths.astype(jnp.int32) - 1


def _event(equations: Equations, index: int) -> PriorityEvent:
    event = equations.events[index]
    program, place = equations.program, equations.states.index
    then = _Assignments(
        places=tuple(map(place, event.assignments)),
        values=program(event.assignments.values()),
        from_trigger_time=event.from_trigger_time,
        factors=program(equations.sizes.get(x, number(1)) for x in event.assignments),
        diluted=tuple(map(place, equations.diluted)),
        sizes=program(equations.diluted.values()),
    )
    priority = event.priority and _Scalar(program([event.priority]))
    has_rivals = any(index in pair for pair in equations.rivals)
    policy = Policy(1, event.persistent, repeats=True, has_rivals=has_rivals)
    return PriorityEvent(_Scalar(program([event.trigger])), then, priority, policy)
