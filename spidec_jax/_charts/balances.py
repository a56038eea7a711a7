"""Components that only a balance keeps positive, such as a total beside its parts.

Such a component is *drained*: its outflow does not vanish with it. It is a difference
of others, so as it gets small it magnifies any drift in their linear totals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.lanes import Lanes, Mask, Vector, anywhere, largest
from .._backend.linalg import invert
from .._backend.loops import for_each_save
from .._backend.traced import Use
from .._model.model import Model
from .._model.precision import limits_of
from .point import Rows

_MOST_PROBED = 32
"""In a larger state, components this far apart are probed together."""
_SMALL, _LARGE = 1e-3, 1e4
"""Multiples of the largest start, for an empty component and for a dominant one."""
_SPENT = 0.25
"""Below this power of eps times its peak, a component is spent."""
_RIDGE = 100
"""In units of eps. It makes parts that depend on each other harmless."""
_EXACT = 0.6
"""The parts' rates give a total's to this power of eps, in the sum of squares."""
_ROUNDINGS = 100
"""What a whole solve can leave in a total, in units of eps times its peak."""


class Balances(NamedTuple):
    """What probes of f at the start have shown. Not differentiable."""

    drained: Mask
    rates: Float[Array, "probes size lanes"] | None
    """None if the state is large, or has no room for a total and two parts."""

    @staticmethod
    def of(model: Model, t: Lanes, y: Vector) -> "Balances":
        """Call f with each component alone empty, and with each alone full."""
        model, t, y = lax.stop_gradient((model, t, y))
        none = jnp.zeros(y.shape, bool)
        # With totals declared, log y keeps them.
        if model.per_capita or model.conserve is not None or model.field.runs_python:
            return Balances(none, None)
        signed = none if model.signed is None else model.signed
        count, scale = min(len(y), _MOST_PROBED), largest(jnp.abs(y))
        scale = jnp.where(scale > 0, scale, 1)
        group = lax.broadcasted_iota(jnp.int32, y.shape, 0) % count

        def probe(drained: Mask, k: Array) -> tuple[Mask, Vector | None]:
            chosen = group == k % count
            empty = jnp.where(k < count, chosen, ~chosen) & ~signed
            full = jnp.where(k < count, jnp.maximum(y, _SMALL * scale), _LARGE * scale)
            rate = model(t, jnp.where(empty, 0, jnp.where(signed, y, full)), Use.SELDOM)
            return drained | (empty & (rate < 0)), rate if 2 < len(y) == count else None

        return Balances(*lax.scan(probe, none, jnp.arange(2 * count, dtype=jnp.int32)))

    def restored(self, rows: Rows, peak: Vector) -> Rows:
        """`rows`, with a spent total summed from its parts.

        The steps leave it the rounding of its peak, while its parts keep their digits.
        The weights are those by which its rate follows from theirs. A sum that differs
        by more than that rounding is not used.
        """
        assert self.rates is not None
        rates = self.rates / jnp.abs(self.rates).max(axis=1, keepdims=True)
        rates = jnp.where(jnp.isfinite(rates).all(axis=1, keepdims=True), rates, 0)
        gram = jnp.einsum("kil,kjl->ijl", rates, rates, precision="highest")
        shallow = jnp.where(rows.deep == 0, rows.y, 0)
        fixed, eps = lax.stop_gradient(shallow), limits_of(peak).eps
        spent = jnp.abs(fixed) < eps**_SPENT * peak
        identity = jnp.eye(len(gram), dtype=gram.dtype)[..., None]

        def total(row: tuple[Vector, Mask]) -> Vector:
            y, parts = row[0], row[1] & ~self.drained
            among = jnp.where(parts[:, None] & parts, gram, 0)
            diagonal = (among * identity).sum(axis=0)
            ridge = jnp.where(diagonal > 0, _RIDGE * eps * diagonal, 1)
            inverse = invert(among + identity * ridge)
            links = jnp.where(parts, gram, 0)
            weights = (links[:, :, None] * inverse).sum(axis=1)
            explained, whole = (
                (weights * links).sum(axis=1),
                (gram * identity).sum(axis=0),
            )
            exact = explained > (1 - eps**_EXACT) * whole
            return jnp.where(exact, (weights * jnp.where(parts, y, 0)).sum(axis=1), -1)

        wanted = spent & self.drained
        sums = lax.cond(
            anywhere(wanted),
            lambda: for_each_save(total, (fixed, spent)),
            lambda: fixed,
        )
        used = wanted & (jnp.abs(sums - fixed) <= _ROUNDINGS * eps * peak) & (sums >= 0)
        y = sums + (shallow - fixed)  # It keeps its own derivative.
        return Rows(jnp.where(used, y, rows.y), jnp.where(used, 0, rows.deep))
