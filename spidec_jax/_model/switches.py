"""A model's switches, and its f held in given modes (mode locking)."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jaxpr.finite_slopes import with_finite_slopes
from .._jaxpr.programs import input_types, program_of, run
from .._jaxpr.switches.locking import MAX_JUMPS, Held, hold, mode_type
from .._jaxpr.traced import Traced, Use, for_each_lane
from .._jaxpr.traits import Traits
from .._xla.lanes import anywhere
from .sliding import HybridSystem, Modes

T = TypeVar("T")

UNLOCATED_JUMPS = (
    "f has more comparisons than the solver follows, or some that it cannot. If f "
    "jumps at one of them, the derivative leaves out the share of that jump. Write a "
    "kink with jnp.maximum or jnp.minimum, and a jump as a steep jax.nn.sigmoid."
)


@dataclass(frozen=True, eq=False)
class Switches:
    """The static description of a model's switches.

    It holds no JAX array: its methods are given the constants of the model's f.
    """

    programs: Held
    field: Traced
    """f in the held modes, before it is given its constants."""
    per_capita: bool
    traits: Traits
    """The model's traits, less the time dependence and thresholds that event location
    handles, which the steps need not guard against."""

    @staticmethod
    def of(held: Held, like: Traced, per_capita: bool) -> "Switches":
        field = Traced(held.field, [], like.vectorises).with_compact_form()
        reading = Traced(held.read_switches, [], like.vectorises)
        traits = like.traits
        if not held.nonlinear:
            traits = traits & ~(Traits.TIME | Traits.THRESHOLD) | field.traits
        if Traits.SINGULAR in traits:
            field, reading = (x.rewritten(with_finite_slopes) for x in (field, reading))
        # `programs.field` is called only at a flip or while sliding, so it takes the
        # form that compiles fastest.
        seldom = field.for_use(Use.SELDOM).program
        programs = held._replace(field=seldom, read_switches=reading.program)
        return Switches(programs, field, per_capita, traits)

    @property
    def count(self) -> int:
        return len(self.programs.jumps)

    @property
    def may_slide(self) -> np.ndarray:
        """The switches that read y, and at which f may jump."""
        return self.programs.on_state & self.programs.jumps

    @property
    def surfaces(self) -> int:
        """The most surfaces that the state can slide on at once."""
        size = input_types(self.programs.field)[-1].size
        return min(int(self.may_slide.sum()), size, MAX_JUMPS)

    @functools.cached_property
    def sources(self) -> list[int]:
        """For each switch, a bit mask of the components that its function reads."""
        return Traced(self.programs.read_switches, [], True).unknown_sources()[
            : self.count
        ]

    def zero_modes(self, y: Array) -> Modes:
        zero = jnp.zeros((self.count, y.shape[-1]), mode_type(y))
        return Modes(zero, *[zero if self.surfaces else None] * 2)

    def held(self, constants: list[Array], modes: Modes, sliding: bool) -> Traced:
        """f held in `modes`. Without `sliding`, valid only where no switch slides."""
        if modes.surface is None or not sliding:
            return replace(self.field, constants=[*constants, modes.held])
        slides = anywhere(modes.surface > 0)[None]
        return replace(self._sliding, constants=[*constants, slides, *modes])

    def each(self, fn: Callable[..., T], constants: list[Array], *arguments: Any) -> T:
        """`fn(hybrid, *arguments)` for the member in each lane."""

        def member(constants: list[Array], *arguments: Any) -> T:
            return fn(self._hybrid(constants), *arguments)

        return for_each_lane(
            member, constants, *arguments, vectorises=self.field.vectorises
        )

    def with_sliding_pattern(self, sources: list[int]) -> list[int]:
        """Widen the Jacobian pattern `sources` by what the sliding weights depend
        on."""
        read = self.read_by(self.may_slide)
        rates = (x for k, x in enumerate(sources) if read >> k & 1)
        shared = functools.reduce(operator.or_, rates, read)
        return [x | shared for x in sources]

    def read_by(self, chosen: np.ndarray) -> int:
        """A bit mask of the components that any `chosen` switch reads."""
        each = (x for x, wanted in zip(self.sources, chosen, strict=True) if wanted)
        return functools.reduce(operator.or_, each, 0)

    def _hybrid(self, constants: list[Array]) -> HybridSystem:
        read = self.sources if self.surfaces else []
        levels = [x.bit_length() - 1 if x.bit_count() == 1 else -1 for x in read]
        return HybridSystem(
            programs=self.programs,
            constants=constants,
            per_capita=self.per_capita,
            surfaces=self.surfaces,
            levels=np.array(levels, np.int32),
        )

    @functools.cached_property
    def _sliding(self) -> Traced:
        """f as Filippov's combination if any lane slides, and otherwise as held."""
        *constants, modes, t, y = input_types(self.programs.field)

        def field(plain: Any, *inputs: Array) -> list[Array]:
            *constants, slides, held, other, surface, t, y = inputs

            def mixed() -> Array:
                return self._hybrid(constants).value(Modes(held, other, surface), t, y)

            def unmixed() -> Array:
                leaves = run(plain, *constants, held, t, y)
                return jnp.concatenate([x.ravel() for x in leaves])

            return [lax.cond(slides, mixed, unmixed)]

        types = *constants, jax.ShapeDtypeStruct((), bool), *[modes] * 3, t, y
        program, compact = (
            x and program_of(functools.partial(field, x), *types)
            for x in (self.field.program, self.field.compact)
        )
        return replace(self.field, program=program, compact=compact)


@dataclass(frozen=True, eq=False)
class LazySwitches:
    """The switches of f, found on first use. Only a derivative needs them."""

    field: Traced
    """f as written, without its constants."""
    unsigned: bool
    per_capita: bool

    @functools.cached_property
    def switches(self) -> tuple[Switches | None, bool]:
        """The switches, if any, and whether f also has jumps that are not followed."""
        assert not callable(self.field.program)
        try:
            held, unlocated = hold(self.field.program, 0, self.unsigned)
        except ValueError:  # A switch in t lies in a loop too long to unroll.
            return None, True
        return held and Switches.of(held, self.field, self.per_capita), unlocated
