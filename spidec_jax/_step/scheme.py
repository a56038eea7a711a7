"""The interface of a solver of the collocation equations: sweeps or Newton."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._model.model import Model
from .._xla.blocks import Workload
from .._xla.lanes import Lanes, Mask, Stages, Times, Vector
from .equations import Equations
from .history import History
from .implicit.linear_solvers import NewtonSystem
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .tolerance import Tolerance


class Control(NamedTuple):
    """The inputs that only an adaptive step has."""

    predictor: Predictor
    history: History
    tolerance: Tolerance
    adapts: Bool[Array, " lanes"] | None = None
    """Under Diffrax, the lanes in which its controller is known to adapt the size."""
    as_fixed: Bool[Array, " lanes"] | None = None
    """Under Diffrax, the lanes to step as fixed steps: it may never reject them."""

    @property
    def delegated(self) -> bool:
        """Whether Diffrax controls the error, and `tolerance` only stands in."""
        return self.adapts is not None


class Outcome(NamedTuple):
    """A scheme's solution of the collocation equations of one step."""

    linear: Mask
    """The components stepped in y. A scheme may add to `Equations.linear`."""
    rates: Rates
    states: Stages
    increment: Vector
    """The change in y or in log y over the whole step, without the drift."""
    integral_of_f: Vector
    """The change in y by the quadrature of f itself, which keeps every linear total."""
    error: Vector
    """The error estimate: relative in log y, and absolute in y."""
    stiffness: Array
    """|h λ| of the fastest mode, for each lane or component. `Sweeps` gives zero."""
    history: History | None
    converged: Bool[Array, " lanes"] | None = None
    """Whether Newton's iteration converged; None for sweeps."""
    iterations: Int[Array, " lanes"] | None = None
    """The number of Newton iterations; None for sweeps."""


class Scheme(Protocol):
    """A solver of the collocation equations. `control` is None in a fixed step."""

    @property
    def rule(self) -> Quadrature: ...

    @property
    def order(self) -> int: ...

    @property
    def error_order(self) -> int: ...

    @property
    def is_implicit(self) -> bool: ...

    @property
    def system(self) -> NewtonSystem | None:
        """The solver of Newton's linear systems; None for sweeps."""
        ...

    @property
    def is_tuned(self) -> bool:
        """Whether adaptive steps choose coordinates by smoothness, and keep totals."""
        ...

    @property
    def production_threshold(self) -> float | None:
        """The h f / y above which a fixed step tests for inflow; None for never."""
        ...

    def workload(self, size: int) -> Workload:
        """How to batch `size` components. Lanes must not affect each other."""
        ...

    def initial_matrix(self, model: Model, y: Vector) -> Any:
        """The initial `History.matrix`, or None if Newton's matrix is not reused."""
        ...

    def __call__(self, equations: Equations, control: Control | None) -> Outcome: ...


def node_times(rule: Quadrature, t0: Lanes, t1: Lanes) -> Times:
    """The times of the nodes after the start, the last being exactly `t1`."""
    return times_at(rule.grid[1:], t0, t1)


def times_at(shares: np.ndarray, t0: Lanes, t1: Lanes) -> Times:
    """The times at these `shares` of a step. A share of 1 gives exactly `t1`."""
    tau = shares[:, None].astype(t0.dtype)
    return jnp.where(tau == 1, t1, t0 + tau * (t1 - t0))
