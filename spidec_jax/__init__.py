"""An ODE solver in JAX for models whose states cannot be negative."""

from . import problems
from ._batch import solve_batch
from ._fit import Experiment, FitResult, PopulationResult, fit, negative_log_likelihood
from ._formats import PEtabProblem, SBMLModel, SBMLSolution, read_petab, read_sbml
from ._model.events import Event
from ._model.model import PerCapita
from ._solution import Solution
from ._solve import solve
from ._solvers import AutoSPIDeC, ImplicitSPIDeC, SPIDeC
from ._spidec_step import spidec_step
from ._steady import steady_state

__all__ = [
    "AutoSPIDeC",
    "Event",
    "Experiment",
    "FitResult",
    "ImplicitSPIDeC",
    "PEtabProblem",
    "PerCapita",
    "PopulationResult",
    "SBMLModel",
    "SBMLSolution",
    "SPIDeC",
    "Solution",
    "fit",
    "negative_log_likelihood",
    "problems",
    "read_petab",
    "read_sbml",
    "solve",
    "solve_batch",
    "spidec_step",
    "steady_state",
]
