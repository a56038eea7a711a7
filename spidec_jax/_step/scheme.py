"""What the ways to solve the collocation equations have in common."""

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
    """What an adaptive step has, and a fixed one lacks."""

    predictor: Predictor
    history: History
    tolerance: Tolerance
    delegated: bool = False
    """The caller judges the error, so `tolerance` only stands in for its own."""
    as_fixed: Bool[Array, " lanes"] | None = None
    """Lanes in which the caller may be taking fixed steps after all."""


class Outcome(NamedTuple):
    """What a scheme makes of one step."""

    linear: Mask
    rates: Rates
    states: Stages
    increment: Vector
    gain: Vector
    """The quadrature of f itself, which keeps every linear total."""
    error: Vector
    """Relative in log y, and absolute in y."""
    stiffness: Array
    """E-folds of the fastest mode in the step: in each lane, or each component."""
    history: History | None
    converged: Bool[Array, " lanes"] | None = None
    iterations: Int[Array, " lanes"] | None = None
    """These two are Newton's."""


class Scheme(Protocol):
    @property
    def rule(self) -> Quadrature: ...

    @property
    def order(self) -> int: ...

    @property
    def error_order(self) -> int: ...

    @property
    def is_stiff(self) -> bool: ...

    @property
    def system(self) -> NewtonSystem | None:
        """How its linear equations are solved; None for sweeps."""
        ...

    @property
    def is_tuned(self) -> bool:
        """Its adaptive steps may choose their coordinates, and keep totals."""
        ...

    @property
    def production_threshold(self) -> float | None:
        """The h f / y from which a fixed step takes inflow in y; None for never."""
        ...

    def workload(self, size: int) -> Workload:
        """Lanes are allowed only if each one's result is its own."""
        ...

    def blank_matrix(self, model: Model, y: Vector) -> Any:
        """What the first step is to be handed, if steps hand on Newton's matrix."""
        ...

    def __call__(self, equations: Equations, control: Control | None) -> Outcome: ...


def node_times(rule: Quadrature, t0: Lanes, t1: Lanes) -> Times:
    """The times of the nodes after the start, the last being exactly `t1`."""
    return times_at(rule.grid[1:], t0, t1)


def times_at(shares: np.ndarray, t0: Lanes, t1: Lanes) -> Times:
    """At these shares of a step. A whole one gives exactly `t1`."""
    tau = shares[:, None].astype(t0.dtype)
    return jnp.where(tau == 1, t1, t0 + tau * (t1 - t0))
