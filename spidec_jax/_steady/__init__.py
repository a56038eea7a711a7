"""The stable equilibrium that a model settles to, and its derivative.

`search` integrates over ever longer segments. After each, `equilibrium` refines the
state by Newton's method and tests the root. `separatrix` repeats the search on
perturbed models, and `derivative` applies the implicit function theorem. All of this is
written for one member of a batch, with a flat state and no lanes. Imports run one way:

    compensated <- problem <- sampling <- segment, null_space <- linearisation
        <- conservation <- equilibrium, outcome <- search
        <- separatrix, differentiability <- derivative <- steady_state
"""

from .outcome import failures_as_nan
from .steady_state import steady_state

__all__ = ["failures_as_nan", "steady_state"]
