"""The record that describes an initial value problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An initial value problem y' = f(t, y, args), and what is known of its solution.

    `reference` and `exact` hold for the `y0` and `args` given here.

    Attributes:
        f: The model, as Diffrax takes it. It is the same function object for every
            instance of a model, so compiled solvers are reused.
        y0: The state at `t0`, in float64.
        args: The rate constants: a vector, or the pytree that the model describes.
        t0: The start time.
        t1: The end time.
        reference: The state at `t1`, shaped like `y0`, or None.
        conserved: A (k, N) matrix A with A f = 0 for every state, or None.
        exact: The closed form, from times of shape (...) to states of shape (..., N),
            or None.

    Examples:
        >>> import dataclasses
        >>> from spidec_jax import problems
        >>> problem = problems.rober()
        >>> problem.conserved @ problem.y0
        array([1.])
        >>> dataclasses.replace(problem, t1=40.0, reference=None).t1
        40.0
    """

    f: Callable[[Any, Any, Any], Array]
    y0: Float[np.ndarray, "*state"]
    args: Any
    t0: float = 0.0
    t1: float
    reference: Float[np.ndarray, "*state"] | None = None
    conserved: Float[np.ndarray, "k N"] | None = None
    exact: Callable[[ArrayLike], Float[np.ndarray, "... N"]] | None = None
