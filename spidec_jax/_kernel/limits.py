"""The limits of `fused=True`, and the error that it raises past them."""

from .._xla.blocks import Workload

_MOST_STATES = 32
"""A member's state lives in registers, and the kernel's length grows with it."""

_MOST_WITH_MATRIX = 12
"""With Newton's matrix, the length grows as the cube of the state's size."""

MOST_OPERATIONS = 200_000
"""A kernel of this many scalar operations takes some minutes to compile."""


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
