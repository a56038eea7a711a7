"""Parameter estimation.

The model is compiled, in the user's precision. The search and the statistics work on
its predictions and their Jacobian, which are small, in float64 NumPy. What crosses
`jit` is an Equinox module; the rest are frozen dataclasses, whose methods cost far less
to call.
"""

from .data.experiment import Experiment
from .fit import fit
from .likelihood import negative_log_likelihood
from .result import FitResult

__all__ = ["Experiment", "FitResult", "fit", "negative_log_likelihood"]
