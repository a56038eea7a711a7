"""What one kernel cannot hold."""

from .._xla.blocks import Workload

_MOST_STATES, _MOST_WITH_MATRIX = 16, 8
"""A member lives in registers, and its code grows with the state; or with its cube."""
MOST_OPERATIONS = 200_000
"""So many scalar operations take some minutes to compile."""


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
