"""The model's states under all conditions, as one batch."""

import dataclasses
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.labels import Labelled
from ..._solve import solve
from ..._steady import steady_state
from ..sbml.model import SBMLModel
from .duals import Dual, through, through_each
from .tables import Tables, Value
from .values import Settings, Values


class States(NamedTuple):
    ys: Array
    """Shape `(conditions, times, states)`. The last time is the steady state."""
    args: Array
    """Shape `(conditions, constants)`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    model: SBMLModel
    own: Settings
    before: Settings
    """The distinct pre-equilibrations."""
    follows: np.ndarray
    """The index of each condition's pre-equilibration, or -1."""
    active: np.ndarray
    """Whether each of `own`, and then of `before`, depends on each parameter."""
    titles: list[str]
    """Their names, for messages."""

    @staticmethod
    def of(tables: Tables, model: SBMLModel, values: Values) -> "Conditions":
        equations, conditions = model._equations, tables.conditions.values()
        distinct: list[dict[str, Value]] = []
        for x in conditions:
            if x.before is not None and x.before not in distinct:
                distinct.append(x.before)
        if equations.events and (distinct or np.isinf(tables.times).any()):
            raise ValueError(
                "Steady states are not supported in a model with events. Solve up to a "
                "long finite time instead."
            )
        own, before = (
            Settings.of(x, tables, equations, values)
            for x in ([x.changes for x in conditions], distinct)
        )
        follows = np.array(
            [-1 if x.before is None else distinct.index(x.before) for x in conditions]
        )
        needed = [name in model._needed for name in equations.numbers]
        places = np.vstack([own.places, before.places])[:, needed]
        active = np.zeros((len(places), len(tables.parameters)), bool)
        for row, own_places in zip(active, places, strict=True):
            row[[k for place in own_places for k in values.sources[place]]] = True
        active[: len(follows)] |= (
            active[len(follows) + follows] & (follows >= 0)[:, None]
        )
        titles = [f"condition {name!r}" for name in tables.conditions]
        for k in range(len(distinct)):
            titles.append(
                f"the pre-equilibration of {titles[follows.tolist().index(k)]}"
            )
        return Conditions(model, own, before, follows, active, titles)

    def states(
        self,
        values: Dual,
        free: np.ndarray,
        ts: Any,
        settles: Sequence[int],
        options: dict[str, Any],
    ) -> Dual:
        """The `States` at `ts`, and at rest for the conditions in `settles`.

        `free` lists the parameters that have tangents. A failure gives NaN.
        """

        def each(fn: Callable, inputs: Dual, known: Any, members: np.ndarray) -> Dual:
            return through_each(fn, inputs, known, self.active[members][:, free])

        return self._run(each, values, ts, settles, options | {"throw": False})

    def raise_failure(
        self, values: Array, ts: Any, settles: Sequence[int], options: dict[str, Any]
    ) -> None:
        """Solve the conditions one by one, so that a failure can name its own."""

        def each(fn: Callable, inputs: Dual, known: Any, members: np.ndarray) -> Dual:
            results = []
            for k, member in enumerate(members):
                try:
                    results.append(
                        fn(*jax.tree.map(itemgetter(k), (inputs.value, known)))
                    )
                except (RuntimeError, ValueError) as error:
                    raise type(error)(f"Under {self.titles[member]}: {error}") from None
            return Dual(jnp.stack(results))

        self._run(each, Dual(values), ts, settles, options)

    def _run(
        self,
        each: Callable[..., Dual],
        values: Dual,
        ts: Any,
        settles: Sequence[int],
        options: dict[str, Any],
    ) -> Dual:
        dynamics, names = self.model._dynamics, (self.model.states,)
        members, earlier = np.split(np.arange(len(self.titles)), [len(self.follows)])

        def settle(start: tuple[Array, Array], _: None) -> Array:
            own = {k: x for k, x in options.items() if k != "autodiff"}
            return steady_state(
                dynamics.field, Labelled(start[0], names), start[1], **own
            )

        def integrate(start: tuple[Array, Array], ts: Array) -> Array:
            y0, args = start
            y0 = Labelled(dynamics.after_first_events(y0, args), names)
            ts, events = jnp.append(0.0, ts), dynamics.events
            return solve(dynamics.field, y0, ts, args, events=events, **options).ys[1:]

        start = through(lambda x: self._start(self.own, x), values)
        if len(earlier):
            early = through(lambda x: self._start(self.before, x), values)
            rest = each(settle, early, None, earlier)
            start = through(self._restart, values, start, rest)
        ys = through(lambda x: x[0][:, None][:, :0], start)
        if ts.size:
            ys = each(integrate, start, ts, members)
        last = through(lambda x: x[0], start)
        if len(some := np.array(settles, int)):
            chosen = through(lambda x: (x[0][some], x[1][some]), start)
            rest = each(settle, chosen, None, some)
            last = through(lambda x, rest: x.at[some].set(rest), last, rest)
        return through(
            lambda ys, last, x: States(jnp.hstack([ys, last[:, None]]), x[1]),
            ys,
            last,
            start,
        )

    def _start(self, settings: Settings, values: Array) -> tuple[Array, Array]:
        return jax.vmap(self.model._dynamics.start)(
            values[settings.places], settings.replaced
        )

    def _restart(
        self, values: Array, start: tuple[Array, Array], rest: Array
    ) -> tuple[Array, Array]:
        """The start after a pre-equilibration: at `rest`, but for what is set anew."""
        equations, (y0, args) = self.model._equations, start
        columns = [equations.index[name] for name in equations.states]
        places, replaced = (x[:, columns] for x in self.own)
        y = jnp.where(replaced, values[places], rest[self.follows])
        factors = jax.vmap(equations.to_state, (None, 0, 0))(0.0, y, args)
        y = jnp.where(replaced, y * factors, y)
        return jnp.where(self.follows[:, None] >= 0, y, y0), args
