"""The limits of `fused=True`, and the error that it raises past them."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax

from .._xla.blocks import Workload
from .._xla.versions import COMPILES_KERNELS

_MOST_STATES = 32
"""A member's state lives in registers, and the kernel's length grows with it."""

_MOST_WITH_MATRIX = 12
"""With Newton's matrix, the length grows as the cube of the state's size."""

MOST_OPERATIONS = 200_000
"""A kernel of this many scalar operations takes some minutes to compile."""

_LEAST_CAPABILITY = 8.0
"""Mosaic GPU writes `max` and `min` as instructions that older cards lack."""

_INTERPRETED = (
    "On a CPU, fused=True runs in Pallas's interpreter. That is slow, and for checking "
    "only. Leave fused out."
)


class CannotFuse(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"fused=True {cause}. Leave fused out.")


def check_workload(load: Workload) -> None:
    if not load.lanes_allowed:
        raise CannotFuse("has no Krylov solver, which linear_solver asks for")
    most = _MOST_WITH_MATRIX if load.has_matrix else _MOST_STATES
    if load.size > most:
        raise CannotFuse(
            f"takes at most {most} states with this solver, and y0 has {load.size}"
        )


def checked_platform(
    platform: str | None, present: Sequence[Any], used: int | None
) -> str:
    """`platform`, if a kernel can run there.

    `present` are the backend's devices. `used` is the number that XLA compiles for, if
    it is to split the batch by itself.
    """
    if platform is None:
        raise CannotFuse("runs only on NVIDIA's GPUs and on TPUs")
    if platform == "cpu":
        warnings.warn(_INTERPRETED, UserWarning, stacklevel=1)
        return platform
    cards = [x for x in present if hasattr(x, "compute_capability")]
    if cards and all(float(x.compute_capability) < _LEAST_CAPABILITY for x in cards):
        raise CannotFuse(
            f"needs compute capability {_LEAST_CAPABILITY} or later, as on an A100, "
            f"and this {cards[0].device_kind} has {cards[0].compute_capability}"
        )
    if not COMPILES_KERNELS:
        raise CannotFuse(
            f"needs JAX 0.11 or later on a GPU or TPU, and this is {jax.__version__}"
        )
    if used not in (None, 1):
        raise CannotFuse("splits a batch only over the devices that `devices` names")
    return platform
