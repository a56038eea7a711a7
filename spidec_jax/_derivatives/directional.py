"""Derivatives of the saved rows along any directions, forwards and in reverse."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._backend.lanes import anywhere, count_lanes, spread
from .._backend.multilinear import Share, Sparse, along
from .._loops import adaptive
from .._loops.controller import Controller, Purpose
from .._loops.ivp import IVP, split
from .._loops.trail import Trail
from .replay import replay_and_pull_back
from .retrace import can_retrace, retrace


class Solved(NamedTuple):
    ivp: IVP
    succeeded: Bool[Array, " lanes"]
    trail: Trail | None


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """The inputs are the leaves of a `Solved`."""

    controller: Controller
    structure: Any

    def push(self, x: list[Array], directions: list[Sparse]) -> list[Array]:
        def rows(ivp: IVP) -> tuple[list[Array], Array]:
            result = adaptive.run(self.controller, None, ivp)
            return result.outputs, result.succeeded

        return self._along(rows, x, directions)

    def pull(
        self,
        x: list[Array],
        directions: list[Sparse],
        w: Sparse,
        wanted: list[bool],
        share: Share,
    ) -> list[Array]:
        ivp, succeeded, trail = self.structure.unflatten(x)
        wanted = wanted[: len(jax.tree.leaves(ivp))]

        def gradient(ivp: IVP) -> tuple[list[Array], Array]:
            return replay_and_pull_back(self.controller, wanted, ivp, w)

        def replayed() -> list[Array]:
            return self._along(gradient, x, directions)

        if directions or w[0] is None:
            return replayed()
        if not can_retrace(self.controller, ivp, wanted):
            return replayed()

        lanes = count_lanes((x, w))
        inputs, fixed = split(ivp, wanted)
        leaves, structure = jax.tree.flatten(inputs)
        # Each lane gets its own cotangent, unless only their sum is asked for.
        pairs = zip(leaves, share.pooled, strict=True)
        inputs = structure.unflatten(
            y if pool else spread(y, lanes) for y, pool in pairs
        )
        again = succeeded
        if trail is None or share.in_blocks:
            # Solving again is quicker than storing the trails of a large batch.
            controller = replace(self.controller, purpose=Purpose.TRAIL)
            result = adaptive.run(controller, None, ivp)
            trail, again = result.trail, result.succeeded
        assert trail is not None
        trail, rows, live = spread((trail, w[0], succeeded), lanes)
        scheme = self.controller.last.scheme
        quick, followed = retrace(scheme, inputs, fixed, trail, rows, live)
        return _mended(jax.tree.leaves(quick), live, followed & again, replayed)

    def _along(
        self,
        fn: Callable[[IVP], tuple[list[Array], Array]],
        x: list[Array],
        directions: list[Sparse],
    ) -> list[Array]:
        def run(x: list[Array]) -> tuple[list[Array], Array]:
            return fn(self.structure.unflatten(x).ivp)

        values, sound = along(run, x, directions)
        succeeded = self.structure.unflatten(x).succeeded
        # Rounding can make this run fail where the one that gave the values did not.
        return [jnp.where(succeeded, jnp.where(sound, y, jnp.nan), 0) for y in values]


def _mended(
    quick: list[Array],
    live: Array,
    followed: Array,
    replayed: Callable[[], list[Array]],
) -> list[Array]:
    """The `quick` cotangents where they hold, and otherwise the `replayed` ones.

    One that is a sum over the lanes goes in the first, and holds only if all do.
    """
    first = jnp.arange(len(live)) == 0
    pooled = [y.shape[-1] < len(live) for y in quick]
    quick = [
        y if p else jnp.where(live, y, 0) for y, p in zip(quick, pooled, strict=True)
    ]
    unsure = live & ~followed
    # A failed lane can spoil a sum.
    for y in quick:
        unsure |= ~jnp.isfinite(y).reshape(-1, y.shape[-1]).all(axis=0)
    quick = [
        jnp.where(first, y, 0) if p else y for y, p in zip(quick, pooled, strict=True)
    ]

    def mend(quick: list[Array]) -> list[Array]:
        return [
            jnp.where(unsure.any() if pool else unsure, slow, y)
            for y, slow, pool in zip(quick, replayed(), pooled, strict=True)
        ]

    return lax.cond(anywhere(unsure), mend, lambda quick: quick, quick)
