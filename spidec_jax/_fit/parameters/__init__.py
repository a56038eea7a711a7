"""The free parameters: their layout in one vector, guesses and bounds."""

from .pattern import Pattern
from .reading import for_each_experiment, read_names, read_parameters
from .vector import Names, Parameters

__all__ = [
    "Names",
    "Parameters",
    "Pattern",
    "for_each_experiment",
    "read_names",
    "read_parameters",
]
