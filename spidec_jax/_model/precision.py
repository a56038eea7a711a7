"""The working range of each floating-point type."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Limits(NamedTuple):
    """The thresholds and the default tolerance for one floating-point type."""

    eps: float
    tiny: float
    """The smallest normal number."""
    floor: float
    """f never sees a positive component below this, so f / y stays finite."""
    underflow_bound: float
    """A smaller component is stored with an exponent, and rescaled before f sees it."""
    negligible: float
    """A smaller component counts as negligible. Rescaling aims `gap` e-folds below."""
    gap: float
    """A component this many e-folds below another does not affect it."""
    ceiling: float
    """A component past this has blown up."""
    max_exponent: float
    """The largest |x| for which exp(x) is safely within the float range."""
    default_rtol: float

    @property
    def min_rtol(self) -> float:
        """Below this, the rounding of y alone would use up the tolerance."""
        return 4 * self.eps

    @property
    def rounding(self) -> float:
        """The relative error that a few operations in a row can leave."""
        return 8 * self.eps

    @property
    def unbounded(self) -> float:
        """A bound on the h f / y that rescaled components can cause in each other."""
        return math.exp(2 * self.gap)


_DOUBLE = Limits(
    eps=2.0**-52,
    tiny=2.0**-1022,
    floor=math.exp(-660),
    underflow_bound=math.exp(-600),
    negligible=math.exp(-100),
    gap=40.0,
    ceiling=1e300,
    max_exponent=700.0,
    default_rtol=1e-6,
)
_SINGLE = Limits(
    eps=2.0**-23,
    tiny=2.0**-126,
    floor=math.exp(-70),
    underflow_bound=math.exp(-55),
    negligible=math.exp(-26),
    gap=14.0,
    ceiling=1e35,
    max_exponent=85.0,
    default_rtol=1e-5,
)


def limits_of(x: Any) -> Limits:
    """The `Limits` for `x.dtype`."""
    return _DOUBLE if x.dtype == np.float64 else _SINGLE


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
