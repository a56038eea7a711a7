"""CVODE with a compiled right-hand side, through libRoadRunner if it is installed."""

import contextlib
import importlib.util
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spidec_jax.problems import Problem

from .formulas import Formulas, formulas, in_logs

IS_INSTALLED = importlib.util.find_spec("roadrunner") is not None


def cvode_solve(
    problem: Problem,
    ts: np.ndarray,
    smallest: float,
    stiff: bool = True,
    log: bool = False,
) -> Callable[..., np.ndarray]:
    """`(tolerance, starts) -> ys` after the start, by BDF or by Adams's method."""
    for kind in ("WARNING", "ERROR"):
        os.environ.setdefault(f"SUNLOGGER_{kind}_FILENAME", os.devnull)
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    names = [f"y{k}" for k in range(problem.y0.size)]
    rates = in_logs(formulas(problem), _exp) if log else formulas(problem)
    runner = roadrunner.RoadRunner(_sbml(names, rates))
    runner.timeCourseSelections = names
    integrator, model, times = runner.integrator, runner.model, ts.tolist()
    integrator.stiff, integrator.maximum_num_steps = stiff, 1_000_000

    def run(tolerance: float, starts: np.ndarray) -> np.ndarray:
        rtol, atol = (1e-15, tolerance) if log else (tolerance, tolerance * smallest)
        integrator.relative_tolerance = rtol
        integrator.absolute_tolerance = [atol] * len(names)
        ys = np.full((len(starts), len(ts), len(names)), np.nan)
        for member, start in enumerate(starts.reshape(len(starts), -1)):
            model.setGlobalParameterValues(np.log(start) if log else start)
            with contextlib.suppress(RuntimeError):
                ys[member] = runner.simulate(times=times)
        ys = np.exp(ys[:, 1:]) if log else ys[:, 1:]
        return ys.reshape(len(starts), -1, *problem.y0.shape)

    return run


def _operator(name: str, reflected: bool = False) -> Callable[..., "_MathML"]:
    def apply(*operands: Any) -> "_MathML":
        first, second = map(_text, operands[:: -1 if reflected else 1])
        return _MathML(f"<apply><{name}/>{first}{second}</apply>")

    return apply


@dataclass(frozen=True)
class _MathML:
    text: str

    __add__ = __radd__ = _operator("plus")
    __mul__ = __rmul__ = _operator("times")
    __sub__, __rsub__ = _operator("minus"), _operator("minus", reflected=True)
    __truediv__ = _operator("divide")


def _exp(x: _MathML) -> _MathML:
    return _MathML(f"<apply><exp/>{x.text}</apply>")


def _text(x: _MathML | float) -> str:
    return x.text if isinstance(x, _MathML) else f"<cn>{float(x)!r}</cn>"


def _sbml(names: list[str], rates: Formulas) -> str:
    symbols = np.array([_MathML(f"<ci>{name}</ci>") for name in names])
    states = "".join(f'<parameter id="{x}" value="1" constant="false"/>' for x in names)
    rules = "".join(
        f'<rateRule variable="{name}"><math xmlns="http://www.w3.org/1998/Math/MathML">'
        f"{_text(rate)}</math></rateRule>"
        for name, rate in zip(names, rates(symbols), strict=True)
    )
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" '
        f'version="1"><model><listOfParameters>{states}</listOfParameters>'
        f"<listOfRules>{rules}</listOfRules></model></sbml>"
    )
