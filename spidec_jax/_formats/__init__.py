"""Models and fitting problems from SBML and PEtab files.

The files that import the libraries of the extra "sbml" are loaded on first use.
"""

from .petab.problem import PEtabProblem, read_petab
from .sbml.model import SBMLModel, read_sbml
from .sbml.solution import SBMLSolution

__all__ = ["PEtabProblem", "SBMLModel", "SBMLSolution", "read_petab", "read_sbml"]
