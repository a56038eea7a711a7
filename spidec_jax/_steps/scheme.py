"""What the explicit and the implicit scheme have in common."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._backend.blocks import Workload
from .._backend.lanes import Lanes, Times, Vector
from .._charts.chart import Chart
from .._charts.switching import FirstStage, Flooding
from .._model.model import Model
from .predictor import Predictor
from .quadrature import Quadrature
from .rates import Rates
from .reuse import Effort, Kept
from .tolerance import Tolerance


class Outcome(NamedTuple):
    """What a scheme makes of one step."""

    chart: Chart
    rates: Rates
    increment: Vector
    error: Vector
    """In the chart: relative for log components, absolute for linear ones."""
    converged: Bool[Array, " lanes"]
    newton: Effort | None = None


Response = Callable[[Vector], Vector]
"""From a change in the rates at all nodes, to about that in the step's increment."""


class Scheme(Protocol):
    @property
    def rule(self) -> Quadrature: ...
    @property
    def flooding(self) -> Flooding | None: ...
    @property
    def order(self) -> int: ...
    @property
    def error_order(self) -> int: ...
    @property
    def is_stiff(self) -> bool: ...
    @property
    def has_plain_steps(self) -> bool: ...

    def workload(self, size: int) -> Workload:
        """Lanes are allowed only if each one's result is its own."""
        ...

    def kept_matrix(self, model: Model, y: Vector) -> Kept | None:
        """What the first step is to be handed, if steps hand on Newton's matrix."""
        ...

    def __call__(
        self,
        model: Model,
        stage0: FirstStage,
        chart: Chart,
        times: Times,
        h: Lanes,
        predictor: Predictor | None,
        tolerance: Tolerance | None,
    ) -> tuple[Outcome, Response]: ...


def has_plain_steps(scheme: Scheme, model: Model) -> bool:
    return scheme.has_plain_steps and model.allows_plain_steps


def node_times(rule: Quadrature, t0: Lanes, t1: Lanes) -> Times:
    """The times of the nodes after the start, the last being exactly `t1`."""
    tau = rule.grid[1:, None].astype(t0.dtype)
    return jnp.where(tau == 1, t1, t0 + tau * (t1 - t0))
