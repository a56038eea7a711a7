"""Did the start decide where the model settled, or did the solver's error?

On the ridge that leads to a saddle, any error picks a side, often before the solve is
near the saddle. So the search is run again with each component's rate skewed by a bit
more than that error, one way and then the other. That moves no root of f, keeps a seed
a seed, and like the solver's error, it is small where the model hardly moves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._model.precision import limits_of
from .._xla.lanes import choose
from .._xla.settings import solver_settings
from .course import measure
from .outcome import Unsettled
from .problem import Problem
from .rest import nearness, tight
from .search import Found, search

_SKEW = 5
"""Tolerances by which a rate is changed, at most."""
_NUDGE = 4
"""Roundings by which the start is moved too, for a component that rests on a ridge."""
_SAME_ROOT = 0.25
"""Two finds of one root agree to this power of eps, even if it is a triple root."""


@solver_settings()
def search_off_ridge(problem: Problem) -> Found:
    """`search`, which fails if a skewed model ends elsewhere."""
    y0, rtol = problem.y0, problem.options.rtol
    assert rtol is not None
    # The golden ratio keeps any two components apart, so it breaks every symmetry.
    pattern = jnp.asarray(1 - 2 * (np.arange(len(y0)) * 0.618034 % 1), y0.dtype)

    def run(wanted: Array, side: Array) -> tuple[Array, Found]:
        skewed = problem.varied(
            y0 * (1 + side * _NUDGE * limits_of(y0).rounding * pattern),
            1 + side * _SKEW * tight(rtol) * pattern,
            jnp.where(side == 0, rtol, tight(rtol)),
        )
        found = search(skewed, wanted)
        return jnp.where(side == 0, _has_ended(found), wanted), found

    # In a loop, so that the search is compiled once.
    runs = lax.scan(run, jnp.array(True), jnp.array([0, 1, -1], y0.dtype))[1]
    found, *others = (jax.tree.map(lambda x, k=k: x[k], runs) for k in range(3))
    pairs = [pair for x in others for pair in ((found, x), (x, found))]
    on_ridge = jnp.stack([_parts_from(problem, *pair, rtol) for pair in pairs]).any()
    on_ridge &= _has_ended(found)
    failure = found.outcome._replace(status=jnp.int32(Unsettled.ON_RIDGE))
    return found._replace(outcome=choose(on_ridge, failure, found.outcome))


def _has_ended(found: Found) -> Array:
    """In either of the ways that an error on a ridge commonly leads to."""
    return (found.outcome.status == 0) | (found.outcome.status == Unsettled.GROWS)


def _parts_from(problem: Problem, found: Found, other: Found, rtol: Array) -> Array:
    """Has `found` settled, and `other` met another fate? A lack of steps is none."""
    status, size = other.outcome.status, measure(found.y, found.peak, problem.signed)
    assert problem.options.max_steps is not None
    allowed = limits_of(size).eps ** _SAME_ROOT * size
    # The skew does move the place along a continuum.
    isolated = found.isolated & other.isolated
    allowed += jnp.where(isolated, 0, jnp.sqrt(nearness(rtol)) * found.peak)
    return (found.outcome.status == 0) & (
        ((status == 0) & (jnp.abs(other.y - found.y) > allowed).any())
        | ((status == Unsettled.GROWS) & (other.steps < problem.options.max_steps))
        | ((status == Unsettled.OSCILLATES) & (other.outcome.time > found.outcome.time))
    )
