"""The user's model, traced once and evaluated on lanes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._jaxpr.evaluate import evaluate, evaluate_at_nodes, evaluate_slopes, joined
from .._jaxpr.finite_slopes import with_finite_slopes
from .._jaxpr.proportional import is_proportional
from .._jaxpr.reverse_rules import with_precise_reverse_rules
from .._jaxpr.switches.locking import hold, with_tables
from .._jaxpr.traced import Traced, Use
from .._jaxpr.traits import Traits
from .._linalg.sparsity import Sparsity
from .._xla.lanes import Lanes, Mask, Stages, Vector, add_lane
from .._xla.settings import runs_eagerly, solver_settings
from .args import in_state_order
from .events import Event, EventAction, action_of, condition_of
from .hints import call_preconditioner, call_with_hints
from .labels import is_labelled
from .layout import Layout, is_number_list
from .precision import limits_of
from .sliding import Modes
from .switches import LazySwitches, Switches
from .totals import MAX_TESTED, in_no_total

T = TypeVar("T")

VectorField = Callable[[Any, Any, Any], Any]


class PerCapita(eqx.Module):
    """A model given by its per-capita rates, `g(t, y, args) = f(t, y, args) / y`.

    The solvers use `g` as it is, with no division. Calling the object gives
    `f = y * g`, so it also works wherever a plain `f` does. A component that starts at
    zero stays there.

    Attributes:
        g: Returns a value shaped like `y`.

    Examples:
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
    """The traced right-hand side, and what its jaxpr shows about its structure."""

    field: Traced
    """f, or g = f / y if `per_capita`."""
    preconditioner: Traced | None
    signed: Mask | None
    """The components that may be negative, or None if `positive=` was not given."""
    conserve: Float[Array, "totals size lanes"] | None
    per_capita: bool = eqx.field(static=True)
    traits: Traits = eqx.field(static=True)
    sparsity: Sparsity = eqx.field(static=True)
    event_actions: tuple[EventAction, ...] = ()
    switches: Switches | None = eqx.field(static=True, default=None)
    guarded: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    """The components read by a jump in f or by an event, which may stop them at
    zero."""
    has_unlocated_jumps: bool = eqx.field(static=True, default=False)
    """Whether f has discontinuities that event location does not follow."""
    is_proportional: bool = eqx.field(static=True, default=False)
    """Whether each fᵢ is yᵢ times a finite rate. An empty component then stays empty,
    and every positive one can be stepped in log y."""
    in_no_total: Mask | None = None
    """The components known to be in no linear total; None if that was not tested."""
    constants: list[Array] | None = None
    """The constants of the original f, while `field` is held in some modes."""
    lazy_switches: LazySwitches | None = eqx.field(static=True, default=None)
    """Finds the switches on demand for a derivative, if steps do not locate them."""

    def with_switches(self) -> tuple["Model", bool]:
        """Resolve `lazy_switches`, so that `each_member` can be used.

        Also returns whether f has jumps that those switches do not cover.
        """
        if self.lazy_switches is None:
            return self, False
        switches, unlocated = self.lazy_switches.switches
        whole = replace(self.lazy_switches.field, constants=self.field.constants)
        constants = with_tables(whole, switches and switches.programs).constants
        return replace(self, switches=switches, constants=constants), unlocated

    def during(
        self, inflow: Vector | None, modes: Modes | None, sliding: bool
    ) -> "Model":
        """The model with this infusion rate, and with f held in these modes.

        An `inflow` needs a model traced with `Extras.has_infusion`. Without `sliding`,
        the result is valid only where no switch slides.
        """
        constants = self._original_constants
        constants = constants if inflow is None else [*constants[:-1], inflow]
        if modes is None or self.switches is None:
            return replace(self, field=replace(self.field, constants=constants))
        field = self.switches.held(constants, modes, sliding)
        return replace(self, field=field, constants=constants)

    def each_member(self, fn: Callable[..., T], *arguments: Any) -> T:
        """Call `fn(hybrid, *arguments)` in each lane, with that member's
        `HybridSystem`."""
        assert self.switches is not None
        return self.switches.each(fn, self._original_constants, *arguments)

    @property
    def _original_constants(self) -> list[Array]:
        return self.field.constants if self.constants is None else self.constants

    @property
    def guards(self) -> Any:
        """`guarded`, as a mask."""
        return self.guarded and np.array(self.guarded)[:, None]

    @property
    def stays_in_log(self) -> bool:
        """Whether adaptive steps use log y for all but components that stay at zero."""
        return self.is_proportional and self.signed is None and self.guarded is None

    @property
    def has_nonlinear_switches(self) -> bool:
        return self.switches is not None and self.switches.programs.nonlinear

    @property
    def reads_time(self) -> bool:
        return Traits.TIME in self.traits

    @property
    def may_have_pulses(self) -> bool:
        """Whether f may have a pulse in t or a window in y, unlike mass action."""
        return bool(self.traits & (Traits.TIME | Traits.THRESHOLD))

    def __call__(self, t: Lanes, y: Vector, use: Use = Use.EACH_STEP) -> Vector:
        """f, or g for a per-capita model."""
        return evaluate(self.field.for_use(use), t, y)

    def velocity(self, t: Lanes, y: Vector, use: Use = Use.EACH_STEP) -> Vector:
        """f, for either kind of model."""
        return y * self(t, y, use) if self.per_capita else self(t, y, use)

    def at_nodes(
        self, times: Float[Array, "nodes lanes"], ys: Stages, use: Use = Use.EACH_NODE
    ) -> Stages:
        return evaluate_at_nodes(self.field.for_use(use), times, ys)

    def slopes(self, t: Lanes, y: Vector, directions: Stages) -> Stages:
        """The Jacobian-vector products of `field` with each of `directions`."""
        return evaluate_slopes(self.field.for_use(Use.EACH_STEP), t, y, directions)

    def rounding_error(self, t: Lanes, y: Vector, error: Vector) -> Vector:
        """A running error bound for f, if y has `error` on top of its own rounding."""
        if self.field.runs_python:
            return jnp.zeros_like(y)
        eps, bound = limits_of(y).eps, self.field.for_use(Use.EACH_STEP).rounding()
        terms = joined(bound(t, y, jnp.abs(y) + error * (1 / eps)), y.shape)
        return eps * (terms * y if self.per_capita else terms)


class Extras(NamedTuple):
    """The features that `solve` adds to f, and other entry points do not."""

    has_infusion: bool = False
    """Whether an infusion rate is added to f. It is the last constant of the trace."""
    follows_switches: bool = False
    """Whether steps locate the switches of f, and hold their modes in between."""
    events: tuple[Event, ...] = ()


def trace_model(
    f: VectorField,
    args: Any,
    layout: Layout,
    start: tuple[Array, Array, PyTree],
    extras: Extras,
    *,
    positive: PyTree,
    conserve: Any,
    preconditioner: Callable[..., PyTree] | None,
) -> Model:
    """Trace f, and analyse its jaxpr for switches, sparsity and singular slopes.

    `start` holds a time, a flat state and the solve's other inputs. Those are used only
    to decide whether f can run eagerly, when `jit` is disabled.
    """
    time = jax.ShapeDtypeStruct((), layout.dtype)
    state = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    args = in_state_order(args, layout)
    per_capita = isinstance(f, PerCapita) and not extras.has_infusion
    f = f.g if isinstance(f, PerCapita) and per_capita else f
    settings = [jnp.zeros(layout.size, layout.dtype)] * extras.has_infusion

    def field(*inputs: Array) -> list[Array]:
        *inflows, t, flat = inputs
        y = layout.unflatten(flat)
        value = layout.checked(call_with_hints("f", f, t, y, args), "The value of f")
        for inflow in inflows:
            value = jax.tree.map(jnp.add, value, layout.unflatten(inflow))
        conditions = (
            condition_of(x, k, t, y, args) for k, x in enumerate(extras.events)
        )
        return [
            *jax.tree.leaves(value),
            *(_as_switching_function(x, layout) for x in conditions),
        ]

    def precondition(t: Array, y: Array, shift: Array, v: Array) -> Array:
        assert preconditioner is not None
        state, vector = layout.unflatten(y), layout.unflatten(v)
        value = call_preconditioner(preconditioner, t, state, args, shift, vector)
        return layout.flatten(value, "The value of the preconditioner")

    # One call of f shows whether it closes over a tracer of `vmap` or `grad`.
    eager = not extras.events and runs_eagerly((start, positive, conserve))
    if eager and runs_eagerly(field(*settings, *start[:2])):
        whole = Traced.eager(field, settings)
    else:
        whole = Traced.of(field, time, state, settings=settings)
    held, unlocated = None, False
    if extras.follows_switches and not callable(whole.program):
        held, unlocated = hold(whole.program, len(extras.events), positive is None)
        whole = with_tables(whole, held)
    switches = held and Switches.of(held, whole, per_capita)
    traced = whole.first_results(len(layout.shapes)) if extras.events else whole
    traits, traced = (switches or whole).traits, traced.with_compact_form()
    singular = Traits.SINGULAR in traits
    regularised = traced.rewritten(with_finite_slopes) if singular else traced
    if traced.has_reverse_rules:
        regularised = regularised.rewritten(with_precise_reverse_rules)
    traced_preconditioner = signed = totals = guarded = lazy_switches = None
    if preconditioner is not None:
        traced_preconditioner = Traced.of(precondition, time, state, time, state)
    if positive is not None:
        signed = add_lane(layout.broadcast(positive, "positive") == 0)
    if conserve is not None:
        totals = add_lane(_totals_matrix(conserve, layout))
    actions = tuple(action_of(x, k, args, layout) for k, x in enumerate(extras.events))
    if not per_capita:
        guarded = _guarded_components(layout.size, switches, len(extras.events))
    if not (extras.follows_switches or whole.is_eager):
        bare = replace(whole, constants=[])
        lazy_switches = LazySwitches(bare, positive is None, per_capita)
    model = Model(
        field=regularised,
        preconditioner=traced_preconditioner,
        signed=signed,
        conserve=totals,
        per_capita=per_capita,
        traits=traits,
        sparsity=_sparsity(layout.size, whole.sources, switches),
        event_actions=actions,
        switches=switches,
        guarded=guarded,
        has_unlocated_jumps=unlocated,
        is_proportional=per_capita or _is_proportional(traced, traits),
        lazy_switches=lazy_switches,
    )
    return replace(model, in_no_total=_in_no_total(model, *start[:2]))


@solver_settings()
def _in_no_total(model: Model, t: Array, y: Array) -> Mask | None:
    # Callbacks and prints would see the test's made-up states.
    watched = model.field.runs_python or model.field.effects
    if not model.is_proportional or watched or len(y) > MAX_TESTED:
        return None
    model, t, y = lax.stop_gradient((model, add_lane(t), add_lane(y)))

    def per_capita(ys: Stages) -> Stages:
        values = model.at_nodes(jnp.broadcast_to(t, (len(ys), 1)), ys, Use.SELDOM)
        return values if model.per_capita else values / jnp.where(ys == 0, 1, ys)

    return in_no_total(per_capita, y)


def _is_proportional(field: Traced, traits: Traits) -> bool:
    if callable(field.program) or traits & (Traits.SINGULAR | Traits.JUMP):
        return False
    return is_proportional(field.program)


def _as_switching_function(condition: Array, layout: Layout) -> Array:
    """An event's condition as a float; True and False become +1 and -1."""
    number = condition.astype(layout.dtype)
    return 2 * number - 1 if condition.dtype == bool else number


def _sparsity(
    size: int, sources: Callable[[], list[int]] | None, switches: Switches | None
) -> Sparsity:
    if sources is None or switches is None:
        return Sparsity(size, sources)
    return Sparsity(size, lambda: switches.with_sliding_pattern(sources()[:size]))


def _guarded_components(
    size: int, switches: Switches | None, events: int
) -> tuple[bool, ...] | None:
    if switches is None:
        return None
    of_event = np.arange(switches.count) >= switches.count - events
    chosen = switches.may_slide | (of_event & switches.programs.on_state)
    read = switches.read_by(chosen) if chosen.any() else 0
    return tuple(bool(read >> k & 1) for k in range(size)) if read else None


def _totals_matrix(conserve: Any, layout: Layout) -> Float[Array, "totals size"]:
    if isinstance(conserve, str):
        return jnp.ones((1, layout.size), layout.dtype)
    if is_labelled(conserve):
        conserve = conserve.arranged((layout.names,), "conserve", partial=True)
    if conserve.shape[1] != layout.size:
        raise ValueError(
            f"conserve has {conserve.shape[1]} columns, but y has {layout.size} "
            "components. Give one row for each total and one column for each component."
        )
    return jnp.asarray(conserve, layout.dtype)
