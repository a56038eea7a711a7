"""Noise models, written once for NumPy (the search) and JAX (the public loss).

Each works on the measured values of all experiments, end to end.
"""

from .base import AbstractNoise
from .reading import read_noise

__all__ = ["AbstractNoise", "read_noise"]
