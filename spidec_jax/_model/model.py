"""The user's model, traced once and evaluated on lanes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backend.components import (
    evaluate,
    evaluate_at_nodes,
    evaluate_slopes,
    joined,
)
from .._backend.lanes import Lanes, Mask, Stages, Vector, add_lane, largest
from .._backend.rounding import with_term_sizes
from .._backend.settings import runs_eagerly
from .._backend.slopes import with_finite_slopes
from .._backend.sparsity import Sparsity
from .._backend.traced import Traced, Use
from .._backend.traits import Traits
from .hints import call_with_hints
from .layout import Layout, is_number_list

VectorField = Callable[[Any, Any, Any], Any]


class PerCapita(eqx.Module):
    """A model given by its per-capita rates, `g(t, y, args) = f(t, y, args) / y`.

    `g` returns a value shaped like `y`. The solvers use it as it is, with no
    division. Calling the object gives `f = y * g`, so it also works wherever a
    plain `f` does. A component that starts at zero stays there.

    >>> import spidec_jax as sp
    >>> logistic = sp.PerCapita(lambda t, y, args: 1 - y)
    >>> print(f"{sp.solve(logistic, 0.5, [0, 1]).ys[-1]:.4f}")
    0.7311
    """

    g: VectorField

    def __call__(self, t: Any, y: PyTree, args: Any) -> PyTree:
        rates = self.g(t, y, args)
        if eqx.is_array(y) and is_number_list(rates):
            rates = jnp.asarray(rates)
        return jax.tree.map(jnp.multiply, y, rates)


class Model(eqx.Module):
    field: Traced
    preconditioner: Traced | None
    signed: Mask | None
    conserve: Float[Array, "totals size lanes"] | None
    per_capita: bool = eqx.field(static=True)
    traits: Traits = eqx.field(static=True)
    sparsity: Sparsity = eqx.field(static=True)

    @property
    def reads_time(self) -> bool:
        return Traits.TIME in self.traits

    @property
    def has_features(self) -> bool:
        """May f hold a pulse in t, or a window in y? Mass action holds neither."""
        return bool(self.traits & (Traits.TIME | Traits.THRESHOLD))

    @property
    def allows_plain_steps(self) -> bool:
        """Those keep no totals, and would call an eager f in vain."""
        return self.conserve is None and not self.field.is_eager

    @property
    def has_zero_constant(self) -> Array:
        """In each lane, is a real number that f reads exactly zero?"""
        reals = (x for x in self.field.constants if eqx.is_inexact_array(x) and x.size)
        zeros = (largest((x == 0).reshape(-1, x.shape[-1])) for x in reals)
        return functools.reduce(jnp.logical_or, zeros, jnp.zeros(1, bool))

    def __call__(self, t: Lanes, y: Vector, use: Use = Use.EACH_STEP) -> Vector:
        """f, or g for a per-capita model."""
        return evaluate(self.field.for_use(use), t, y)

    def at_nodes(
        self, times: Float[Array, "nodes lanes"], ys: Stages, use: Use = Use.EACH_NODE
    ) -> Stages:
        return evaluate_at_nodes(self.field.for_use(use), times, ys)

    def slopes(self, t: Lanes, y: Vector, directions: Stages) -> Stages:
        """The derivative along each of the directions in y."""
        return evaluate_slopes(self.field.for_use(Use.EACH_STEP), t, y, directions)

    def with_term_sizes(self, t: Lanes, y: Vector) -> tuple[Vector, Vector]:
        """The value, and the size of the terms whose rounding is in it."""
        leaves = self.field.for_use(Use.SELDOM).rewritten(with_term_sizes)(t, y)
        half = len(leaves) // 2
        return joined(leaves[:half], y.shape), joined(leaves[half:], y.shape)


def trace_model(
    f: VectorField,
    args: Any,
    layout: Layout,
    start: tuple[Array, Array, PyTree],
    *,
    per_capita: bool,
    positive: PyTree,
    conserve: Any,
    preconditioner: Callable[..., PyTree] | None,
) -> Model:
    """`start` holds a time, a flat state, and the other inputs of the solve."""
    time = jax.ShapeDtypeStruct((), layout.dtype)
    state = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def field(t: Array, y: Array) -> list[Array]:
        value = call_with_hints("f", f, t, layout.unflatten(y), args)
        return jax.tree.leaves(layout.checked(value, "The value of f"))

    def precondition(t: Array, y: Array, shift: Array, v: Array) -> Array:
        assert preconditioner is not None
        value = preconditioner(t, layout.unflatten(y), args, shift, layout.unflatten(v))
        return layout.flatten(value, "The value of the preconditioner")

    # One call shows whether f closes over a value that is being mapped or varied.
    eager = runs_eagerly((start, positive, conserve)) and runs_eagerly(
        field(*start[:2])
    )
    traced = Traced.eager(field) if eager else Traced.of(field, time, state)
    traits, sparsity = traced.traits, Sparsity(layout.size, traced.sources)
    traced = traced.with_compact_form()
    return Model(
        traced.rewritten(with_finite_slopes) if Traits.SINGULAR in traits else traced,
        None if preconditioner is None else Traced.of(precondition, *[time, state] * 2),
        None
        if positive is None
        else add_lane(layout.broadcast(positive, "positive") == 0),
        None if conserve is None else add_lane(_totals_matrix(conserve, layout)),
        per_capita,
        traits,
        sparsity,
    )


def _totals_matrix(conserve: Any, layout: Layout) -> Float[Array, "totals size"]:
    if isinstance(conserve, str):
        return jnp.ones((1, layout.size), layout.dtype)
    if conserve.shape[1] != layout.size:
        raise ValueError(
            f"conserve has {conserve.shape[1]} columns, but y has {layout.size} "
            "components. Give one row for each total and one column for each component."
        )
    return jnp.asarray(conserve, layout.dtype)
