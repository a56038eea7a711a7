"""A model as formulas: its ODEs, its start and its events."""

import dataclasses
import itertools
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from ..formula import TIME, Formula, apply, number, piecewise, symbol, symbols_in
from ..program import Program, Slots


def rate_of(name: str) -> str:
    return f"rateOf({name})"


def amount_of(name: str) -> str:
    return f"amount({name})"


def concentration_of(name: str) -> str:
    return f"concentration({name})"


def given(name: str) -> str:
    """The symbol for the number that the file, or the user, gives for `name`."""
    return f"given({name})"


class EventFormulas(NamedTuple):
    trigger: Formula
    initial_value: bool
    """The trigger's value just before the start."""
    persistent: bool
    from_trigger_time: bool
    """Whether the assignments read the state that triggered the event."""
    priority: Formula | None
    assignments: dict[str, Formula]


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """Each id has a rule, or else is a state or a constant.

    A solve's `args` is the vector of `numbers`, followed by the `derived` constants.
    """

    numbers: dict[str, float]
    """The file's number for each id without a rule; NaN if it has none."""
    initial: dict[str, Formula]
    """The value at the start, for the ids whose number is not simply that."""
    assigned: frozenset[str]
    """The ids whose start is an initial assignment."""
    rules: dict[str, Formula]
    """The values that follow from others at all times."""
    rates: dict[str, Formula]
    """The time derivative of the state that each of these ids has."""
    sizes: dict[str, Formula]
    """For a concentration whose state is its amount, the size of its compartment."""
    diluted: dict[str, Formula]
    """The same for a concentration that is itself the state, if an event can resize."""
    positive: frozenset[str]
    events: tuple[EventFormulas, ...]

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(self.rates)

    @cached_property
    def index(self) -> dict[str, int]:
        """The position of each of `numbers`."""
        return {name: k for k, name in enumerate(self.numbers)}

    @cached_property
    def defined(self) -> set[str]:
        """The ids that cannot be set, since a rule gives their value at all times."""
        return self.rules.keys() - self.numbers.keys()

    def __contains__(self, name: str) -> bool:
        return name in self.numbers or name in self.rules

    @cached_property
    def derived(self) -> tuple[str, ...]:
        """The constants that are computed at the start."""
        return tuple(x for x in self.initial if x not in self.rates)

    @cached_property
    def slots(self) -> Slots:
        """Where the arguments `(t, y, args)` hold each symbol."""
        constants = [*self.numbers, *self.derived]
        return (
            {TIME: (0, None)}
            | {name: (2, k) for k, name in enumerate(constants)}
            | {self._variable(name): (1, k) for k, name in enumerate(self.states)}
        )

    def program(self, formulas: Iterable[Formula]) -> Program:
        """`formulas` as a function of `(t, y, args)`."""
        return Program.of(formulas, self.slots, self.rules)

    @cached_property
    def rivals(self) -> set[tuple[int, int]]:
        """The pairs of events of which the first reads or sets what the second sets."""
        touched = [
            symbols_in([x.trigger, *x.assignments.values()], self.rules)
            | {*x.assignments}
            for x in self.events
        ]
        return {
            (k, other)
            for k, other in itertools.permutations(range(len(self.events)), 2)
            if not touched[k].isdisjoint(self.events[other].assignments)
        }

    @cached_property
    def field(self) -> Program:
        return self.program(self.rates.values())

    @cached_property
    def to_state(self) -> Program:
        """The factor from the value that formulas see to each state."""
        return self.program(self.sizes.get(x, number(1)) for x in self.states)

    @cached_property
    def start_of_constants(self) -> Program:
        return self.at_start(map(symbol, self.derived))

    @cached_property
    def start_of_states(self) -> Program:
        return self.at_start(symbol(self._variable(x)) for x in self.states)

    def needed(self) -> set[str]:
        """The ids that a solve may read."""
        roots = [
            *self.rates.values(),
            *map(symbol, self.states),
            *self.diluted.values(),
        ]
        for event in self.events:
            roots += [event.trigger, event.priority or number(0)]
            roots += event.assignments.values()
        return self.read_at_start(names := symbols_in(roots, self.rules)) | names

    def read_at_start(self, names: Iterable[str]) -> set[str]:
        """The ids that the values of `names` at the start are computed from."""
        definitions = self.rules | self.initial
        return symbols_in(
            (definitions[x] for x in names if x in definitions), definitions
        )

    def _variable(self, name: str) -> str:
        return amount_of(name) if name in self.sizes else name

    def at_start(self, formulas: Iterable[Formula]) -> Program:
        """`formulas` at time 0, as a function of the vectors `(numbers, replaced)`.

        Where `replaced` is not zero, the number is the value that formulas see at the
        start, whatever the file says.
        """
        slots, definitions = {}, self.rules | {TIME: number(0)}
        for name, k in self.index.items():
            slots |= {given(name): (0, k), (replaced := f"replaced({name})"): (1, k)}
            definitions[name] = own = symbol(given(name))
            if name in self.initial:
                pieces = [(own, symbol(replaced))]
                definitions[name] = piecewise(pieces, self.initial[name])
        for name, size in self.sizes.items():
            definitions[amount_of(name)] = apply("mul", symbol(name), size)
        return Program.of(formulas, slots, definitions)
