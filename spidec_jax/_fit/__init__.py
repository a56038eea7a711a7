"""Parameter estimation by maximum likelihood.

The model is compiled in the user's precision. The search and the statistics work on its
predictions and their Jacobian, which are small, in float64 NumPy. Records that are
passed through `jit` are Equinox modules; the others are frozen dataclasses, whose
methods cost far less to call.

Each folder imports only from those before it: `data`, `parameters`, `noise`,
`prediction`, `search`, `report`, `population`. The files at this level come last.
"""

from .data.experiment import Experiment
from .fit import fit
from .likelihood import negative_log_likelihood
from .population_result import PopulationResult
from .result import FitResult

__all__ = [
    "Experiment",
    "FitResult",
    "PopulationResult",
    "fit",
    "negative_log_likelihood",
]
