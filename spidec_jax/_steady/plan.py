"""Which formula gives the derivative, and in which inputs there is none."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.precision import finite_or_zero, limits_of
from .._xla.lanes import choose
from .._xla.settings import solver_settings
from .elimination import noise_level, product
from .linear import Linear, linearise
from .probes import probes, scatter
from .problem import Field, Flags, Problem, State
from .rest import nearness
from .search import Found
from .totals import Rates, find_totals

_CANCELLED = 0.6
"""A slope below this power of eps times that of its terms is zero."""
_SHAKE, _STEADY = 0.5, 0.1
"""A slope is no noise if it changes by less than that share, when the state is moved
by that power of eps."""


class Plan(NamedTuple):
    held: Flags
    """Empty components that the least seed would set off. They are kept at zero."""
    transient: Bool[Array, ""]
    """The neutral sums depend on the way there, so the solve is differentiated."""
    direct: Bool[Array, ""]
    """There are no equations to correct that derivative with."""
    abrupt: list[Array]
    """Flags for the varied constants of f in which the steady state jumps."""


@solver_settings()
def make_plan(problem: Problem, found: Found, wanted: list[bool]) -> Plan:
    """`wanted` says which constants of f are being varied."""
    assert problem.options.rtol is not None
    field, y, peak, t = problem.field, found.y, found.peak, found.outcome.time
    none = jnp.zeros_like(found.absent)

    def about(held: Flags) -> Linear:
        return linearise(field, found.t, y, peak, problem.signed, held)

    both = jax.vmap(about)(jnp.stack([none, _touchy(field, found)]))
    whole, part = (jax.tree.map(lambda x, k=k: x[k], both) for k in range(2))
    linear = choose(found.pinned | (whole.regular & whole.is_stable()), whole, part)
    held = linear.held

    rates = Rates.of(problem, t, peak, held)
    drift = nearness(problem.options.rtol)
    totals = find_totals(linear, rates, problem.y0, y, peak, drift)
    slopes = _Slopes(field, found, linear, *probes(problem, t, peak, held), wanted)
    broken, leaking, seeding = slopes.flags(rates)
    direct = found.pinned | ~linear.regular
    continuum = (linear.neutral & ~totals.conserved).any()
    transient = direct | continuum | _any(broken)

    # Constants that are not zero may break a total alone and keep it together, as the
    # entries of a rate matrix do. Nothing is then known of any.
    constants = jax.tree.leaves(slopes.split()[0])
    together = _any([x & (c != 0) for x, c in zip(leaking, constants, strict=True)])
    known = ~found.pinned & (continuum | ~together)
    flags = [(x & known) | seeds for x, seeds in zip(leaking, seeding, strict=True)]
    succeeded = found.outcome.status == 0
    return Plan(held, transient & succeeded, direct, flags)


def _any(flags: list[Array]) -> Array:
    return jnp.array([x.any() for x in flags], bool).any()


def _touchy(field: Field, found: Found) -> Flags:
    """The absent components, but for those whose seed would only decay or lie there."""
    jacobian = jax.jacfwd(field, 1)(found.t, found.y)
    others = found.absent[:, None] & ~jnp.eye(len(jacobian), dtype=bool)
    decays = (jnp.diag(jacobian) < 0) & ~(others & (jacobian != 0)).any(axis=0)
    return found.absent & ~decays & (jacobian != 0).any(axis=0)


class _Slopes(NamedTuple):
    """Tests of f's slopes in its constants. Random weights test all rows at once."""

    field: Field
    found: Found
    linear: Linear
    times: Array
    states: Array
    wanted: list[bool]

    def split(self) -> tuple[Field, Field]:
        chosen = jax.tree.structure(self.field).unflatten(self.wanted)
        return eqx.partition(self.field, chosen)

    def flags(self, rates: Rates) -> tuple[list[Array], ...]:
        """Constants that break a total anywhere, or at rest; or seed what is held."""
        y, linear = self.found.y, self.linear
        eps, count = limits_of(y).eps, len(self.times)
        weights = product(1 + scatter(y, len(y), seed=3), linear.weights)
        sizes = jnp.abs(weights) * (1 + scatter(y, len(y), seed=4))
        seeds = jnp.where(linear.held, 1 + scatter(y, len(y), seed=5), 0)
        terms = product(sizes, rates.terms)
        mix = (1 + scatter(y, count, seed=6)) / jnp.where(terms > 0, terms, 1)
        # Weights that move with the constants change the Jacobian as they change f.
        along = linear.step(-product(rates.values, mix), jnp.zeros_like(y))
        shaken = y * (1 + eps**_SHAKE * scatter(y, len(y), seed=7))
        times = jnp.concatenate([self.times, jnp.full(2, self.found.t)])
        states = jnp.vstack([self.states, y, shaken])

        def evaluate(field: Field) -> tuple[Array, State]:
            slope = jax.jvp(lambda y: field(self.found.t, y), (y,), (along,))[1]
            return jax.vmap(field)(times, states), slope

        far, rest, near = (
            jnp.append(mix, jnp.zeros(2, y.dtype)),
            *jnp.eye(count + 2, dtype=y.dtype)[-2:],
        )
        tests = [
            (far, weights, -weights),
            (far, sizes, sizes),
            (rest, weights, 0 * y),
            (rest, sizes, 0 * y),
            (near, weights, 0 * y),
            (far + rest, seeds, 0 * y),
        ]
        where, rows, slope_rows = map(jnp.stack, zip(*tests, strict=True))
        cotangents = where[:, :, None] * rows[:, None], slope_rows
        broken, leaking, seeding = [], [], []
        # A constant may cancel within f, as a volume does, and leave only rounding.
        whole = count + product(
            sizes, product(jnp.abs(linear.jacobian), jnp.abs(along))
        )
        noise, rest_noise = (
            noise_level(y) * x for x in (whole, product(sizes, linear.terms))
        )
        constants = jax.tree.leaves(self.split()[0])
        for c, slopes in zip(
            constants, self._pull_back(evaluate, cotangents), strict=True
        ):
            anywhere, its_terms, at_rest, rest_terms, nearby, seed = slopes
            least = eps**_CANCELLED
            small = jnp.abs(anywhere) <= least * jnp.abs(its_terms)
            small |= (c != 0) & (jnp.abs(c * anywhere) <= noise)
            broken.append(linear.neutral.any() & ~small)
            steady = jnp.abs(nearby - at_rest) < _STEADY * jnp.abs(at_rest)
            steady &= (c == 0) | (jnp.abs(c * at_rest) > rest_noise)
            leaking.append(steady & (jnp.abs(at_rest) > least * jnp.abs(rest_terms)))
            seeding.append(finite_or_zero(seed) != 0)
        return broken, leaking, seeding

    def _pull_back(
        self, fn: Callable[[Field], tuple], cotangents: tuple
    ) -> list[Array]:
        varied, fixed = self.split()
        if not jax.tree.leaves(varied):
            return []
        pull_back = jax.vjp(lambda x: fn(eqx.combine(x, fixed)), varied)[1]
        return jax.tree.leaves(jax.vmap(pull_back)(cotangents))
