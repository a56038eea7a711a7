"""The user's model, traced once and evaluated on lanes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Float, PyTree

from .._backend.components import stack, unstack
from .._backend.lanes import (
    LARGE,
    UNROLLED,
    Lanes,
    Mask,
    Stages,
    Vector,
    add_lane,
    apart,
    drop_lane,
)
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


class Traced(eqx.Module):
    """A function whose closure has been hoisted into arrays with a lane axis.

    Custom derivative and batching rules see only their explicit arguments.
    """

    jaxpr: Any = eqx.field(static=True)
    constants: list[Array]

    @staticmethod
    def of(fn: Callable[..., Any], *example: Any) -> "Traced":
        closed = jax.make_jaxpr(fn)(*example)
        return Traced(closed.jaxpr, add_lane([jnp.asarray(x) for x in closed.consts]))

    def map(self, fn: Callable[..., Any], *arguments: Array) -> Any:
        """`fn(traced, *one_lane)` on every lane; results have the lanes last."""

        def one(constants: list[Array], *values: Array) -> Any:
            return fn(lambda *x: eval_jaxpr(self.jaxpr, constants, *x), *values)

        inputs = (self.constants, *arguments)
        if all(x.shape[-1] == 1 for x in jax.tree.leaves(inputs)):
            return add_lane(one(*drop_lane(inputs)))
        axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else x.ndim - 1, inputs)
        inputs = jax.tree.map(lambda x: x[..., 0] if x.shape[-1] == 1 else x, inputs)
        return jax.vmap(one, axes, -1)(*inputs)

    def __call__(self, *arguments: Array) -> list[Array]:
        return self.map(lambda traced, *values: traced(*values), *arguments)


class Model(eqx.Module):
    field: Traced
    preconditioner: Traced | None
    signed: Mask | None
    conserve: Float[Array, "totals size lanes"] | None
    per_capita: bool = eqx.field(static=True)

    @property
    def has_effects(self) -> bool:
        return any(x and x.jaxpr.effects for x in (self.field, self.preconditioner))

    def __call__(self, t: Lanes, y: Vector) -> Vector:
        """f, or g for a per-capita model."""
        size = len(y)
        if size > UNROLLED:
            return _join(_guarded(lambda: self.field(t, y), size), y.shape)
        # Small models are mostly written as a stack of scalar formulas. Handing them
        # separate components lets XLA cancel that stack, which it cannot vectorise.
        components = self.field.map(
            lambda f, t, *y: [x for leaf in f(t, jnp.stack(y)) for x in leaf.ravel()],
            t,
            *unstack(y),
        )
        return jnp.broadcast_to(stack(components), y.shape)

    def at_nodes(self, times: Float[Array, "nodes lanes"], ys: Stages) -> Stages:
        size = ys.shape[1]
        if size <= UNROLLED:
            return jax.vmap(self.__call__)(times, ys)
        return _join(
            _guarded(lambda: jax.vmap(self.field.__call__)(times, ys), size), ys.shape
        )


def _guarded(compute: Callable[[], list[Array]], size: int) -> list[Array]:
    # Fused with a loop over the flat state, a stencil no longer vectorises.
    return apart(compute) if size > LARGE else compute()


def _join(leaves: list[Array], shape: tuple[int, ...]) -> Array:
    parts = [leaf.reshape(*shape[:-2], -1, leaf.shape[-1]) for leaf in leaves]
    return jnp.broadcast_to(jnp.concatenate(parts, axis=-2), shape)


def trace_model(
    f: VectorField,
    args: Any,
    layout: Layout,
    *,
    per_capita: bool,
    positive: PyTree,
    conserve: Any,
    preconditioner: Callable[..., PyTree] | None,
) -> Model:
    time = jax.ShapeDtypeStruct((), layout.dtype)
    state = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def field(t: Array, y: Array) -> list[Array]:
        value = call_with_hints("f", f, t, layout.unflatten(y), args)
        return jax.tree.leaves(layout.checked(value, "The value of f"))

    def precondition(t: Array, y: Array, shift: Array, v: Array) -> Array:
        assert preconditioner is not None
        value = preconditioner(t, layout.unflatten(y), args, shift, layout.unflatten(v))
        return layout.flatten(value, "The value of the preconditioner")

    return Model(
        Traced.of(field, time, state),
        None if preconditioner is None else Traced.of(precondition, *[time, state] * 2),
        None
        if positive is None
        else add_lane(layout.broadcast(positive, "positive") == 0),
        None if conserve is None else add_lane(_totals_matrix(conserve, layout)),
        per_capita,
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


def depends_on_time(model: Model, y: Vector) -> bool:
    times = jax.ShapeDtypeStruct((2, 1), y.dtype)
    try:
        jax.eval_shape(jax.vmap(lambda t: model.field(t, y), out_axes=None), times)
    except (ValueError, NotImplementedError):
        return True
    return False
