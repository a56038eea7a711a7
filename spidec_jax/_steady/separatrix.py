"""Detection of a start on a separatrix, where the solver's error decides the outcome.

On the stable manifold of a saddle, any error picks a side, often before the solve is
near the saddle. So the search is repeated with each component's rate scaled by a little
more than that error, one way and then the other. The scaling moves no root of f, keeps
a tiny seed tiny, and like the solver's error is small where the model hardly moves.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._model.precision import limits_of
from .._xla.lanes import choose
from .._xla.settings import solver_settings
from .equilibrium import capped_rtol, root_radius
from .outcome import Unsettled
from .problem import Problem
from .search import SearchResult, search
from .segment import size_of

_RATE_RTOLS = 5
"""The largest relative change of a rate, in units of `capped_rtol`."""
_START_ROUNDINGS = 4
"""The start is perturbed too, by this many `Limits.rounding`, since scaling does not
move a component that starts on its own unstable equilibrium."""
_SAME_ROOT_POWER = 0.25
"""Two estimates of one root agree to this power of eps, even at a triple root."""


@solver_settings()
def checked_search(problem: Problem) -> SearchResult:
    """`search`, with status `ON_SEPARATRIX` if a perturbed model ends elsewhere."""
    y0, rtol = problem.y0, problem.options.rtol
    assert rtol is not None
    # Multiples of the golden ratio differ in all components, so no symmetry survives.
    pattern = jnp.asarray(1 - 2 * (np.arange(len(y0)) * 0.618034 % 1), y0.dtype)

    def run(wanted: Array, side: Array) -> tuple[Array, SearchResult]:
        factors = 1 + side * _RATE_RTOLS * capped_rtol(rtol) * pattern
        own_rtol = jnp.where(side == 0, rtol, capped_rtol(rtol))
        perturbed = dataclasses.replace(
            problem.with_rates(jnp.multiply, factors),
            y0=y0 * (1 + side * _START_ROUNDINGS * limits_of(y0).rounding * pattern),
            options=problem.options._replace(rtol=own_rtol),
        )
        found = search(perturbed, wanted)
        return jnp.where(side == 0, _settles_or_grows(found), wanted), found

    # The three searches run in a loop, so that `search` is compiled once.
    runs = lax.scan(run, jnp.array(True), jnp.array([0, 1, -1], y0.dtype))[1]
    found, *others = (jax.tree.map(lambda x, k=k: x[k], runs) for k in range(3))
    pairs = [pair for x in others for pair in ((found, x), (x, found))]
    on_separatrix = jnp.stack([_differ(problem, *pair, rtol) for pair in pairs]).any()
    on_separatrix &= _settles_or_grows(found)
    failure = found.outcome._replace(status=jnp.int32(Unsettled.ON_SEPARATRIX))
    return found._replace(outcome=choose(on_separatrix, failure, found.outcome))


def _settles_or_grows(found: SearchResult) -> Array:
    """These are the outcomes that an error on a separatrix commonly leads to."""
    return (found.outcome.status == 0) | (found.outcome.status == Unsettled.GROWS)


def _differ(
    problem: Problem, found: SearchResult, other: SearchResult, rtol: Array
) -> Array:
    """Has `found` settled, while `other` settled elsewhere, grows or oscillates?

    An `other` that may only have run out of steps does not count.
    """
    status, size = other.outcome.status, size_of(found.y, found.peak, problem.signed)
    assert problem.options.max_steps is not None
    allowed = limits_of(size).eps ** _SAME_ROOT_POWER * size
    # The perturbation does move the position along a continuum of equilibria.
    isolated = found.isolated & other.isolated
    allowed += jnp.where(isolated, 0, jnp.sqrt(root_radius(rtol)) * found.peak)
    return (found.outcome.status == 0) & (
        ((status == 0) & (jnp.abs(other.y - found.y) > allowed).any())
        | ((status == Unsettled.GROWS) & (other.steps < problem.options.max_steps))
        | ((status == Unsettled.OSCILLATES) & (other.outcome.time > found.outcome.time))
    )
