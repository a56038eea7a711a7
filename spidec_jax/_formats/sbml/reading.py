"""What an SBML model of level 3 means, as `Equations`."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import libsbml

from ..formula import (
    TIME,
    Formula,
    apply,
    as_number,
    as_truth,
    fold,
    in_order,
    number,
    symbol,
)
from ..program import Program
from .equations import (
    Equations,
    EventFormulas,
    amount_of,
    concentration_of,
    given,
    rate_of,
)
from .mathml import read_math

_CLOCK = "(clock)"
"""The state of a model in which nothing else has a rate."""
_ADD = "sub", "add"
"""How a reactant's term, and a product's, enter a sum."""


def read_equations(text: str) -> Equations:
    """`text` comes from `document.read_file`."""
    document = libsbml.readSBMLFromString(text)
    model = document.getModel()
    rules = _by_target(x for x in model.getListOfRules() if x.isAssignment())
    rates = _by_target(x for x in model.getListOfRules() if x.isRate())
    initial = _by_target(model.getListOfInitialAssignments())
    events = dict(_events(model))
    moving = {TIME, *rates}
    targets = {name for event in events.values() for name in event.assignments}
    numbers = {k: x for k, x in _numbers(model) if k not in rules}
    for name, formula in list(initial.items()):
        if formula.op == "number" and model.getSpecies(name) is None:
            numbers[name] = initial.pop(name).value
    assigned, varying = frozenset(initial), {*rules, *rates, *targets}
    changes = _reactions(model, rules)

    sizes, diluted, derivatives = {}, {}, {}
    for species in model.getListOfSpecies():
        name, place = species.getId(), model.getCompartment(species.getCompartment())
        own, size = symbol(name), symbol(place.getId())
        is_amount = (
            species.getHasOnlySubstanceUnits()
            or place.getSpatialDimensionsAsDouble() == 0
        )
        amount = own if is_amount else apply("mul", own, size)
        concentration = apply("div", own, size) if is_amount else own
        if name not in rules and name not in initial:
            if species.isSetInitialAmount() and not is_amount:
                initial[name] = apply("div", symbol(given(name)), size)
            elif species.isSetInitialConcentration() and is_amount:
                initial[name] = apply("mul", symbol(given(name)), size)
        change = changes.get(name)
        if name in rules or is_amount or place.getId() not in varying:
            if change is not None:
                rates[name] = change if is_amount else apply("div", change, size)
        elif name in rates:
            diluted[name] = size
        else:
            # The amount is the state, so the size needs no derivative.
            amount, sizes[name], rates[name] = None, size, change or number(0)
            rules[name] = apply("div", symbol(amount_of(name)), size)
            growth = apply("mul", own, symbol(rate_of(place.getId())))
            derivatives[name] = apply("div", apply("sub", rates[name], growth), size)
        rules[concentration_of(name)] = concentration
        if amount is not None:
            rules[amount_of(name)] = amount
        if change is not None:
            moving.add(name)

    rates = {x: rates.get(x, number(0)) for x in numbers if x in rates or x in targets}
    if not rates:
        numbers[_CLOCK], rates[_CLOCK] = 0.0, number(1)
    for name in numbers:
        rules[rate_of(name)] = derivatives.get(name) or rates.get(name) or number(0)
    checked = {k: _located(k, x, rules, moving) for k, x in events.items()}
    equations = Equations(
        numbers=numbers,
        initial=initial,
        assigned=assigned,
        rules=rules,
        rates=rates,
        sizes=sizes,
        diluted=diluted,
        positive=frozenset(x for x in rates if model.getSpecies(x) is not None),
        events=tuple(checked.values()),
    )
    _refuse_random_order(list(checked), equations)
    return equations


def _by_target(elements: Any) -> dict[str, Formula]:
    """The formulas of rules or assignments. The id of one is that of its target."""
    formulas = {x.getId(): read_math(x) for x in elements}
    return {name: as_number(x) for name, x in formulas.items() if x is not None}


def _numbers(model: Any) -> Iterator[tuple[str, float]]:
    for x in model.getListOfSpecies():
        is_amount = x.isSetInitialAmount()
        yield (
            x.getId(),
            x.getInitialAmount() if is_amount else x.getInitialConcentration(),
        )
    for x in model.getListOfCompartments():
        yield x.getId(), x.getSize()
    for x in model.getListOfParameters():
        yield x.getId(), x.getValue()
    for reaction in model.getListOfReactions():
        for x in reaction.getKineticLaw().getListOfLocalParameters():
            yield f"{reaction.getId()}.{x.getId()}", x.getValue()
        for x in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if x.isSetId():
                yield x.getId(), x.getStoichiometry()


def _reactions(model: Any, rules: dict[str, Formula]) -> dict[str, Formula]:
    """Add each reaction's rate to `rules`. Returns the rate of each species' amount."""
    terms: dict[str, list[tuple[str, Formula]]] = {}
    for reaction in model.getListOfReactions():
        name, law = reaction.getId(), reaction.getKineticLaw()
        local = {
            x.getId(): f"{name}.{x.getId()}" for x in law.getListOfLocalParameters()
        }
        rules[name] = as_number(read_math(law, local) or number(0))
        # Netted, since a catalyst's two terms would leave their rounding error behind.
        net: dict[str, float] = {}
        sides = reaction.getListOfReactants(), reaction.getListOfProducts()
        for sign, side in zip((-1, 1), sides, strict=True):
            for x in side:
                species = x.getSpecies()
                if x.isSetId():
                    flux = apply("mul", symbol(x.getId()), symbol(name))
                    terms.setdefault(species, []).append((_ADD[sign > 0], flux))
                elif math.isnan(x.getStoichiometry()):
                    raise ValueError(
                        f"Reaction {name!r} needs a stoichiometry for {species!r}."
                    )
                else:
                    net[species] = net.get(species, 0) + sign * x.getStoichiometry()
        for species, count in ((k, x) for k, x in net.items() if x):
            flux = fold(
                "mul", [number(abs(count))] * (abs(count) != 1) + [symbol(name)]
            )
            terms.setdefault(species, []).append((_ADD[count > 0], flux))

    changes = {}
    for name, ((op, total), *rest) in terms.items():
        if (species := model.getSpecies(name)).getBoundaryCondition():
            continue
        total = total if op == "add" else apply("neg", total)
        for op, flux in rest:
            total = apply(op, total, flux)
        factor = species.getConversionFactor() or model.getConversionFactor()
        changes[name] = apply("mul", symbol(factor), total) if factor else total
    return changes


def _events(model: Any) -> Iterator[tuple[str, EventFormulas]]:
    for k, event in enumerate(model.getListOfEvents()):
        trigger = event.getTrigger()
        if (condition := read_math(trigger)) is None:
            continue
        priority = read_math(event.getPriority())
        formulas = EventFormulas(
            trigger=as_truth(condition),
            initial_value=trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            from_trigger_time=event.getUseValuesFromTriggerTime(),
            priority=priority and as_number(priority),
            assignments=_by_target(event.getListOfEventAssignments()),
        )
        yield event.getId() or f"number {k + 1}", formulas


def _located(
    name: str, event: EventFormulas, rules: dict[str, Formula], moving: set[str]
) -> EventFormulas:
    """`event` with a trigger that steps can find, by holding for over an instant."""

    def moves(*formulas: Formula) -> bool:
        """Whether they change between jumps, and not by steps as a comparison does."""
        smooth: dict[Formula, bool] = {}
        for x in in_order(formulas, rules):
            inputs = [rules[x.value]] if x.value in rules else x.operands
            steps = x.is_boolean or x.op in ("floor", "ceil")
            smooth[x] = x.value in moving or (
                not steps and any(map(smooth.get, inputs))
            )
        return any(map(smooth.get, formulas))

    trigger = event.trigger
    if trigger.op == "eq":
        for time, other in trigger.operands, trigger.operands[::-1]:
            if time.value == TIME and not moves(other):
                return event._replace(trigger=apply("ge", time, other))
    for x in in_order([trigger], rules):
        if x.op == "eq" and moves(*x.operands):
            raise ValueError(
                f"The trigger of event {name} tests a changing value for equality, "
                "which is not supported: steps pass over that instant. Write >= or <=."
            )
    return event


def _refuse_random_order(names: list[str], equations: Equations) -> None:
    """SBML fires simultaneous events of equal priority in a random order."""
    numbers, events = list(equations.numbers.values()), equations.events

    @functools.cache
    def rank(index: int) -> tuple[Any, Program, bool]:
        """The priority at the start, the trigger, and whether it fires at the start."""
        event = events[index]
        start = equations.at_start([event.priority or number(math.nan), event.trigger])
        priority, holds = start.scalars(numbers, [0.0] * len(numbers))
        trigger = equations.program([event.trigger])
        return float(priority), trigger, bool(holds) and not event.initial_value

    for pair in sorted(equations.rivals):
        if all(events[k].priority for k in pair):
            priorities, triggers, at_start = zip(*map(rank, pair), strict=True)
            if operator.eq(*priorities) and (operator.eq(*triggers) or all(at_start)):
                raise ValueError(
                    "Events in a random order are not supported: "
                    f"{' and '.join(names[k] for k in pair)} fire together with one "
                    "priority, and their order matters. Give them different priorities."
                )
