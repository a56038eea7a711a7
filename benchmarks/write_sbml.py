"""Small SBML files from a few dicts, for the benchmarks and the tests."""

from pathlib import Path
from typing import Any

import libsbml


def write_sbml(
    path: Path,
    *,
    compartments: dict[str, float] | None = None,
    species: dict[str, Any] | None = None,
    parameters: dict[str, float | None] | None = None,
    functions: dict[str, str] | None = None,
    reactions: dict[str, Any] | None = None,
    rules: dict[str, str] | None = None,
    rates: dict[str, str] | None = None,
    initial: dict[str, str] | None = None,
    events: list[dict[str, Any]] | None = None,
    level: tuple[int, int] = (3, 2),
) -> Path:
    """A species is its concentration, or a dict of libSBML's attributes.

    A reaction maps "A + 2 B -> C" to its law, or to that and its own parameters. An
    event has "when" and "then", and perhaps "priority", "delay", "InitialValue",
    "Persistent" and "UseValuesFromTriggerTime".
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    compartments, rules, rates = compartments or {"cell": 1.0}, rules or {}, rates or {}
    varying = {*rules, *rates, *(name for x in events or () for name in x["then"])}
    for name, text in (functions or {}).items():
        _set(model.createFunctionDefinition(), Id=name, Math=text)
    for name, size in compartments.items():
        _set(
            model.createCompartment(), Id=name, Size=size, Constant=name not in varying
        )
    for name, own in (species or {}).items():
        usual = dict.fromkeys(
            ["HasOnlySubstanceUnits", "BoundaryCondition", "Constant"], False
        )
        own = own if isinstance(own, dict) else {"InitialConcentration": own}
        usual |= {"Id": name, "Compartment": next(iter(compartments))}
        _set(model.createSpecies(), **usual | own)
    for name, value in (parameters or {}).items():
        _set(
            model.createParameter(), Id=name, Value=value, Constant=name not in varying
        )
    for name, text in initial.items() if initial else ():
        _set(model.createInitialAssignment(), Symbol=name, Math=text)
    for name, text in rules.items():
        _set(model.createAssignmentRule(), Variable=name, Math=text)
    for name, text in rates.items():
        _set(model.createRateRule(), Variable=name, Math=text)
    for k, (scheme, law) in enumerate((reactions or {}).items()):
        _reaction(_set(model.createReaction(), Id=f"r{k}"), scheme, law)
    for k, event in enumerate(events or ()):
        _event(_set(model.createEvent(), Id=f"e{k}"), event)
    path.write_text(libsbml.writeSBMLToString(document))
    return path


def _set(element: Any, **attributes: Any) -> Any:
    for name, value in attributes.items():
        if value is not None:
            value = libsbml.parseL3Formula(str(value)) if name == "Math" else value
            getattr(element, f"set{name}")(value)
    return element


def _reaction(reaction: Any, scheme: str, law: Any) -> None:
    _set(reaction, Reversible=False, Fast=False)
    makers = reaction.createReactant, reaction.createProduct, reaction.createModifier
    sides = scheme.replace(";", "->").split("->")
    for make, side in zip(makers, sides, strict=False):
        for *count, name in (term.split() for term in side.split("+") if term.strip()):
            reference = _set(make(), Species=name)
            if not reference.isModifier():
                _set(reference, Stoichiometry=float(*count or [1]), Constant=True)
    text, own = (law, {}) if isinstance(law, str) else law
    law = _set(reaction.createKineticLaw(), Math=text)
    for name, value in own.items():
        make = law.createLocalParameter if law.getLevel() > 2 else law.createParameter
        _set(make(), Id=name, Value=value)


def _event(event: Any, given: dict[str, Any]) -> None:
    _set(event, UseValuesFromTriggerTime=given.get("UseValuesFromTriggerTime", True))
    flags = {name: given.get(name, True) for name in ("InitialValue", "Persistent")}
    _set(event.createTrigger(), Math=given["when"], **flags)
    if "priority" in given:
        _set(event.createPriority(), Math=given["priority"])
    if "delay" in given:
        _set(event.createDelay(), Math=given["delay"])
    for name, text in given["then"].items():
        _set(event.createEventAssignment(), Variable=name, Math=text)


def write_network(path: Path, species: int) -> Path:
    """A stiff chain of binding and enzyme steps, with two reactions a species."""
    names = [f"x{k}" for k in range(species)]
    reactions, parameters = {}, {}
    for k, name in enumerate(names):
        after, partner = names[(k + 1) % species], names[(k + 5) % species]
        law = f"cell * v{k} * {name} * {partner} / (0.5 + {name})"
        reactions[f"{name} -> {after}; {partner}"] = law
        if k % 3:
            reactions[f"{after} -> {name}"] = f"cell * k{k} * {after}"
        else:
            bound = names[(k + 2) % species]
            law = f"cell * k{k} * ({name} * {after} - 0.3 * {bound})"
            reactions[f"{name} + {after} -> {bound}"] = law
        parameters |= {f"v{k}": 10 ** (k % 4 - 1), f"k{k}": 10 ** (k % 5 - 1)}
    start = {name: float(k % 2 == 0) for k, name in enumerate(names)}
    return write_sbml(
        path,
        compartments={"cell": 2.0},
        species=start,
        parameters=parameters,
        reactions=reactions,
    )
