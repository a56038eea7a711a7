"""One member's f held in given modes, and Filippov sliding along a switch.

Where f points at a switching surface from both sides, the state slides along it. f is
then the convex combination of the two sides that keeps the switching function constant.
So an outflow guarded by `y > 0` passes on exactly what flows in.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._jaxpr.programs import run
from .._jaxpr.rounding_error import with_term_sizes
from .._jaxpr.switches.locking import Held, SwitchReading, mode_type
from .._linalg.dense import invert
from .._xla.lanes import add_lane, drop_lane
from .precision import finite_or_zero, limits_of

_WEIGHT_OVERSHOOT = 1.0
"""How far Filippov's weights may leave [0, 1], so that f stays smooth in a step that
passes the end of sliding."""


class Modes(NamedTuple):
    """The branch that each switch is held on, and which switches slide."""

    held: Int[Array, "switches *lanes"]
    other: Int[Array, "switches *lanes"] | None
    """The mode on the far side of a sliding switch. None if no switch can slide."""
    surface: Int[Array, "switches *lanes"] | None
    """The number of the surface that the switch slides on, from 1; zero if it does not
    slide. Switches can share a surface. None if no switch can slide."""


class Slide(NamedTuple):
    """Filippov's vector field at one point."""

    value: Array
    """The combination of the sides' values of f."""
    approach_speed: Array
    """For each surface, how fast the held side and the other approach it."""


class HybridSystem(NamedTuple):
    """One member's hybrid system: f and its switching functions, with their
    constants."""

    programs: Held
    constants: Sequence[Array]
    per_capita: bool
    surfaces: int
    """The most surfaces that the state can slide on at once."""
    levels: np.ndarray
    """For each switch, the component that it reads, if that is the only one; or -1."""

    def read_switches(
        self, held: Array, t: Array, y: Array, floors: Array | None = None
    ) -> SwitchReading:
        """Evaluate the switching functions in the modes `held`.

        A switch whose value is below its entry of `floors` takes its natural mode.
        """
        return SwitchReading(
            *run(self.programs.read_switches, *self._inputs(held, t, y, floors))
        )

    def natural_modes(self, t: Array, y: Array) -> Array:
        """The modes that f as written takes at (t, y)."""
        count = len(self.programs.jumps)
        held, floors = jnp.zeros(count, mode_type(y)), jnp.full(count, jnp.nan, y.dtype)
        return self.read_switches(held, t, y, floors).used

    def band(self, held: Array, t: Array, y: Array) -> Array:
        """A bound on the rounding error of each switching function."""
        results = with_term_sizes(
            self.programs.read_switches, *self._inputs(held, t, y, None)
        )
        return limits_of(y).rounding * finite_or_zero(
            results[len(SwitchReading._fields)]
        )

    def slopes(self, held: Array, t: Array, y: Array, dt: Array, dy: Array) -> Array:
        """The derivatives of the switching functions in the direction (dt, dy)."""
        return jax.jvp(
            lambda t, y: self.read_switches(held, t, y).switch_value, (t, y), (dt, dy)
        )[1]

    def velocity(self, value: Array, y: Array) -> Array:
        """dy/dt, from a `value` of f that may be a per-capita rate."""
        return y * value if self.per_capita else value

    def held_value(self, held: Array, t: Array, y: Array) -> Array:
        leaves = run(self.programs.field, *self.constants, held, t, y)
        return jnp.concatenate([x.ravel() for x in leaves])

    def value(self, modes: Modes, t: Array, y: Array) -> Array:
        if modes.surface is None:
            return self.held_value(modes.held, t, y)
        return self.slide(modes, t, y).value

    def members(self, surface: Array) -> Array:
        """For each surface, which switches lie on it."""
        shape = self.surfaces, len(surface)
        return lax.broadcasted_iota(surface.dtype, shape, 0) + 1 == surface[None]

    def components_of(self, chosen: Array, y: Array) -> Array:
        """The components of `y` that a `chosen` switch compares with a level."""
        index = lax.broadcasted_iota(jnp.int32, (len(chosen), len(y)), 1)
        return ((index == self.levels[:, None]) & chosen[:, None]).any(axis=0)

    def onto_surfaces(self, modes: Modes, t: Array, y: Array) -> Array:
        """Zero, with the derivative that projects a tangent onto the sliding surfaces.

        A state that is displaced from its surface follows one side's f until it is
        back. So the projection is along the jump of f across the surface.
        """
        assert modes.surface is not None
        switch_value = self.read_switches(modes.held, t, y).switch_value
        off = jnp.where(
            self.members(modes.surface),
            switch_value - lax.stop_gradient(switch_value),
            0,
        )
        constants, *place = lax.stop_gradient((self.constants, t, y))
        values, slopes = self._replace(constants=constants)._sides(modes, *place)
        inverse = _inverse((slopes[1:] - slopes[:1]).T)
        times = -(inverse * off.sum(axis=1)[None]).sum(axis=1)
        jumps = self.velocity(values[1:] - values[:1], place[1][None])
        return (times[:, None] * jumps).sum(axis=0)

    def _sides(self, modes: Modes, t: Array, y: Array) -> tuple[Array, Array]:
        """f, and the rate at which it changes each surface's switching function.

        Row 0 is in the held modes, and row k has the switches of surface k flipped.
        """
        held, other, surface = modes
        assert other is not None and surface is not None
        members = self.members(surface)
        switch_value = self.read_switches(held, t, y).switch_value
        floors = jnp.where(surface > 0, -jnp.inf, lax.stop_gradient(switch_value))

        def side(flipped: Array) -> tuple[Array, Array]:
            # A switch that reads a flipped one may take another branch on that side.
            used = self.read_switches(
                jnp.where(flipped, other, held), t, y, floors
            ).used
            value = self.held_value(used, t, y)
            slopes = self.slopes(held, t, y, jnp.ones_like(t), self.velocity(value, y))
            return value, jnp.where(members, slopes[None], 0).sum(axis=1)

        none = jnp.zeros_like(members[:1])
        return jax.vmap(side)(jnp.concatenate([none, members]))

    def slide(self, modes: Modes, t: Array, y: Array) -> Slide:
        """Solve for Filippov's weights, one for each surface, and combine the sides."""
        surface, (values, slopes) = modes.surface, self._sides(modes, t, y)
        assert surface is not None
        effects = slopes[1:] - slopes[:1]
        weights = -(_inverse(effects.T) * slopes[:1]).sum(axis=1)
        weights = jnp.clip(weights, -_WEIGHT_OVERSHOOT, 1 + _WEIGHT_OVERSHOOT)[:, None]
        jumps = values[1:] - values[:1]
        value = values[0] + (weights * jumps).sum(axis=0)
        # A component that slides at a level gets a rate of exactly zero. Even a tiny
        # weight would leave an error of eps times the terms.
        pinned = self.components_of(surface > 0, y)
        terms = jnp.abs(values[0]) + jnp.abs(jumps).sum(axis=0)
        negligible = jnp.abs(value) <= limits_of(y).rounding * terms
        value = jnp.where(pinned & negligible, 0, value)

        diagonal = _identity(self.surfaces)
        near = slopes[0] + jnp.where(diagonal, 0, weights * effects).sum(axis=0)
        far = near + jnp.where(diagonal, effects, 0).sum(axis=0)
        return Slide(value, jnp.stack([-near, far]))

    def _inputs(self, held: Array, t: Array, y: Array, floors: Array | None) -> list:
        floors = jnp.full(held.shape, -jnp.inf, y.dtype) if floors is None else floors
        return [*self.constants, held, floors, t, y]


def _identity(size: int) -> Array:
    index = functools.partial(lax.broadcasted_iota, jnp.int32, (size, size))
    return index(0) == index(1)


def _inverse(matrix: Array) -> Array:
    """The inverse, with zeros for unused surfaces, whose pivots are zero."""
    return drop_lane(invert(add_lane(matrix), skip_zero_pivots=True))
