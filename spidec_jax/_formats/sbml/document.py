"""From a file to a valid, flat document of SBML level 3, by libSBML."""

import os
import warnings
from typing import Any

import libsbml

_HARMLESS_PACKAGES = {"comp", "layout", "render", "groups", "l3v2extendedmath"}
"""`comp` is flattened, and the others do not change the equations."""
_MAX_ERRORS = 5


def read_file(path: str | os.PathLike) -> str:
    """The text of the model in `path`: checked, flat and without functions."""
    os.stat(path)  # libSBML's own message does not say why a file is unreadable.
    document = libsbml.readSBMLFromFile(os.path.abspath(path))
    _raise_errors(document, f"{os.fspath(path)} is not valid SBML")
    if document.getModel() is None:
        raise ValueError(f"{os.fspath(path)} holds no model.")
    _refuse_packages(document)
    # Units and labels do not enter the equations, and their checks are the slowest.
    for check in "UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE":
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
    document.checkConsistency()
    _raise_errors(document, f"{os.fspath(path)} is not valid SBML")
    if document.isPackageEnabled("comp"):
        _convert(document, "flatten comp", "flatten the submodels")
        _refuse_packages(document)
    if document.getModel().getNumFunctionDefinitions():
        _convert(document, "expandFunctionDefinitions", "expand the functions")
    _refuse_constructs(document.getModel())
    if document.getLevel() < 3 and not document.setLevelAndVersion(3, 2, False):
        _raise_errors(document, "libSBML cannot convert the model to level 3")
        raise ValueError("libSBML cannot convert the model to level 3.")
    return libsbml.writeSBMLToString(document)


def unsupported(what: str, where: Any, cure: str) -> ValueError:
    return ValueError(f"{what} are not supported, as in {describe(where)}. {cure}")


def describe(element: Any) -> str:
    """Such as "event 'dose' (line 12)". An element with no id is named by its owner."""
    owner = element
    while not owner.getId() and (parent := owner.getParentSBMLObject()) is not None:
        if isinstance(parent, libsbml.Model):
            owner = element
            break
        owner = parent
    name = f" {owner.getId()!r}" * bool(owner.getId())
    line = f" (line {element.getLine()})" * bool(element.getLine())
    return f"{owner.getElementName()}{name}{line}"


def _raise_errors(document: Any, what: str) -> None:
    found = (document.getError(k) for k in range(document.getNumErrors()))
    errors = [x for x in found if x.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    if errors:
        lines = [
            f"line {x.getLine()}: {' '.join(x.getMessage().split())}" for x in errors
        ]
        more = [f"and {len(lines) - _MAX_ERRORS} more"] * (len(lines) > _MAX_ERRORS)
        raise ValueError("\n".join([f"{what}:", *lines[:_MAX_ERRORS], *more]))


def _convert(document: Any, option: str, what: str) -> None:
    properties = libsbml.ConversionProperties()
    properties.addOption(option, True)
    if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_errors(document, f"libSBML cannot {what}")
        raise ValueError(f"libSBML cannot {what}.")


def _refuse_packages(document: Any) -> None:
    for k in range(document.getNumPlugins()):
        name = document.getPlugin(k).getPackageName()
        if name not in _HARMLESS_PACKAGES:
            what = "flux balance ('fbc')" if name == "fbc" else repr(name)
            raise ValueError(
                f"The SBML package for {what} is not supported. Only a model with "
                "rate laws or rate rules can be solved."
            )


def _refuse_constructs(model: Any) -> None:
    """Refuse what is no ODE, while the elements still know their lines."""
    for rule in (x for x in model.getListOfRules() if x.isAlgebraic()):
        raise unsupported("Algebraic rules", rule, "Write it as an assignment rule.")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            cure = "Give it a large rate constant instead."
            raise unsupported("Fast reactions", reaction, cure)
        if not reaction.isSetKineticLaw():
            cure = "Give it a rate, or remove it."
            raise unsupported("Reactions with no kinetic law", reaction, cure)
    for event in model.getListOfEvents():
        if event.isSetDelay() and event.getDelay().isSetMath():
            delay = event.getDelay().getMath()
            if not (delay.isNumber() and delay.getValue() == 0):
                cure = "For a trigger in time, add the delay to that time."
                raise unsupported("Events with a delay", event, cure)
    for element in model.getListOfAllElements():
        if isinstance(element, libsbml.Constraint):
            _warn(f"The {describe(element)} is not checked during a solve.")
        elif hasattr(element, "isSetMath"):
            _check_math(element)


def _check_math(element: Any) -> None:
    if not element.isSetMath():
        _warn(f"A formula is missing in {describe(element)}, so that has no effect.")
        return
    nodes = [element.getMath()]
    while nodes:
        if (node := nodes.pop()).getType() == libsbml.AST_FUNCTION_DELAY:
            cure = "A chain of compartments can stand in for one."
            raise unsupported("Delays", element, cure)
        nodes += map(node.getChild, range(node.getNumChildren()))


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=5)
