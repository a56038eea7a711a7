"""Which formula gives a steady state's derivative, and in which inputs it has none."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .._xla.lanes import choose
from .._xla.settings import solver_settings
from .conservation import SampledRates, find_totals
from .equilibrium import root_radius
from .linearisation import Linearisation, linearise
from .null_space import product, rank_tolerance
from .problem import Field, Flags, Problem, State
from .sampling import sample_points, uniform
from .search import SearchResult

_CANCELLED_POWER = 0.6
"""A slope below this power of eps times the slope of its terms counts as zero."""
_PERTURBATION_POWER = 0.5
"""To tell a slope from rounding error, the state is perturbed by this power of eps."""
_MAX_SLOPE_CHANGE = 0.1
"""A real slope changes by less than this fraction under that perturbation."""


class Differentiability(NamedTuple):
    clamped: Flags
    """Components at zero that any seed would set growing. They are kept at zero."""
    needs_solve: Bool[Array, ""]
    """The state depends on the path to it, so the solve has to be differentiated."""
    solve_only: Bool[Array, ""]
    """There is no regular linear system to correct the solve's derivative with."""
    discontinuous: list[Array]
    """For each differentiated constant of f, the entries in which the state jumps."""


@solver_settings()
def differentiability(
    problem: Problem, found: SearchResult, wanted: list[bool]
) -> Differentiability:
    """Classify `found`. `wanted` says which constants of f are being differentiated."""
    assert problem.options.rtol is not None
    field, y, peak, t = problem.field, found.y, found.peak, found.outcome.time
    none = jnp.zeros_like(found.always_zero)

    def about(clamped: Flags) -> Linearisation:
        return linearise(field, found.t, y, peak, problem.signed, clamped)

    both = jax.vmap(about)(jnp.stack([none, _may_invade(field, found)]))
    full, reduced = (jax.tree.map(lambda x, k=k: x[k], both) for k in range(2))
    linear = choose(found.pinned | (full.regular & full.is_stable()), full, reduced)

    times, states = sample_points(problem, t, peak, linear.clamped)
    rates = SampledRates.of(field, times, states)
    tolerance = root_radius(problem.options.rtol)
    totals = find_totals(linear, rates, problem.y0, y, peak, tolerance)
    slopes = _ParameterSlopes(field, found, linear, times, states, wanted)
    breaking, leaking, seeding = slopes.flags(rates)
    solve_only = found.pinned | ~linear.regular
    continuum = (linear.dependent & ~totals.conserved).any()
    needs_solve = solve_only | continuum | _any(breaking)

    # Non-zero constants may each break a total and yet keep it together, as the entries
    # of a rate matrix do. No constant can then be blamed for a leak.
    constants = jax.tree.leaves(slopes.split()[0])
    together = _any([x & (c != 0) for x, c in zip(leaking, constants, strict=True)])
    certain = ~found.pinned & (continuum | ~together)
    return Differentiability(
        clamped=linear.clamped,
        needs_solve=needs_solve & (found.outcome.status == 0),
        solve_only=solve_only,
        discontinuous=[
            (leaks & certain) | seeds
            for leaks, seeds in zip(leaking, seeding, strict=True)
        ],
    )


def _any(flags: list[Array]) -> Array:
    return jnp.array([x.any() for x in flags], bool).any()


def _may_invade(field: Field, found: SearchResult) -> Flags:
    """The `always_zero` components, except where a seed would decay or do nothing."""
    jacobian = jax.jacfwd(field, 1)(found.t, found.y)
    others = found.always_zero[:, None] & ~jnp.eye(len(jacobian), dtype=bool)
    decays = (jnp.diag(jacobian) < 0) & ~(others & (jacobian != 0)).any(axis=0)
    return found.always_zero & ~decays & (jacobian != 0).any(axis=0)


class _ParameterSlopes(NamedTuple):
    """Tests of the slopes of f in its constants, by one batch of reverse passes.

    Each test takes a random combination of rows, and so covers all of them at once.
    """

    field: Field
    found: SearchResult
    linear: Linearisation
    times: Array
    states: Array
    wanted: list[bool]

    def split(self) -> tuple[Field, Field]:
        """The constants that are differentiated, and the others."""
        chosen = jax.tree.structure(self.field).unflatten(self.wanted)
        return eqx.partition(self.field, chosen)

    def flags(self, rates: SampledRates) -> tuple[list[Array], ...]:
        """Three masks for each constant: would a change in an entry break a total at
        the sample points, make a null coordinate drift at the root, or give a clamped
        component an inflow?
        """
        y, linear = self.found.y, self.linear
        eps, count = limits_of(y).eps, len(self.times)
        weights = product(1 + uniform(y, len(y), seed=3), linear.null)
        sizes = jnp.abs(weights) * (1 + uniform(y, len(y), seed=4))
        seeds = jnp.where(linear.clamped, 1 + uniform(y, len(y), seed=5), 0)
        terms = product(sizes, rates.terms)
        mix = (1 + uniform(y, count, seed=6)) / jnp.where(terms > 0, terms, 1)
        # A total's weights w may depend on the constants. Since w J = 0, the term dw f
        # equals -w dJ v for any v with J v = f. This `along` is such a v.
        along = linear.step(-product(rates.values, mix), jnp.zeros_like(y))
        perturbed = y * (1 + eps**_PERTURBATION_POWER * uniform(y, len(y), seed=7))
        times = jnp.concatenate([self.times, jnp.full(2, self.found.t)])
        states = jnp.vstack([self.states, y, perturbed])

        def evaluate(field: Field) -> tuple[Array, State]:
            slope = jax.jvp(lambda y: field(self.found.t, y), (y,), (along,))[1]
            return jax.vmap(field)(times, states), slope

        far, root, near = (
            jnp.append(mix, jnp.zeros(2, y.dtype)),
            *jnp.eye(count + 2, dtype=y.dtype)[-2:],
        )
        # Each test weights the points, the rows of f, and the rows of J @ along.
        tests = [
            (far, weights, -weights),
            (far, sizes, sizes),
            (root, weights, 0 * y),
            (root, sizes, 0 * y),
            (near, weights, 0 * y),
            (far + root, seeds, 0 * y),
        ]
        points, rows, slope_rows = map(jnp.stack, zip(*tests, strict=True))
        cotangents = points[:, :, None] * rows[:, None], slope_rows
        breaking, leaking, seeding = [], [], []
        # A constant may cancel within f, as a volume does, and leave only rounding.
        slope_terms = product(sizes, product(jnp.abs(linear.jacobian), jnp.abs(along)))
        far_noise = rank_tolerance(y) * (count + slope_terms)
        root_noise = rank_tolerance(y) * product(sizes, linear.terms)
        constants = jax.tree.leaves(self.split()[0])
        for c, slopes in zip(
            constants, self._pull_back(evaluate, cotangents), strict=True
        ):
            at_far, far_terms, at_root, root_terms, at_near, inflow = slopes
            least = eps**_CANCELLED_POWER
            small = jnp.abs(at_far) <= least * jnp.abs(far_terms)
            small |= (c != 0) & (jnp.abs(c * at_far) <= far_noise)
            breaking.append(linear.dependent.any() & ~small)
            is_real = jnp.abs(at_near - at_root) < _MAX_SLOPE_CHANGE * jnp.abs(at_root)
            is_real &= (c == 0) | (jnp.abs(c * at_root) > root_noise)
            leaking.append(is_real & (jnp.abs(at_root) > least * jnp.abs(root_terms)))
            seeding.append(finite_or_zero(inflow) != 0)
        return breaking, leaking, seeding

    def _pull_back(
        self, fn: Callable[[Field], tuple], cotangents: tuple
    ) -> list[Array]:
        varied, fixed = self.split()
        if not jax.tree.leaves(varied):
            return []
        pull_back = jax.vjp(lambda x: fn(eqx.combine(x, fixed)), varied)[1]
        return jax.tree.leaves(jax.vmap(pull_back)(cotangents))
