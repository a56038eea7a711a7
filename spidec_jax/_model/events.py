"""Events as the user gives them, their validation, and their traced form."""

import functools
import reprlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jaxpr.switches.equalities import is_equality
from .._jaxpr.traced import Traced
from .event_queue import Policy
from .hints import call_with_hints
from .layout import Layout


class Event(eqx.Module):
    """Something that happens whenever `when(t, y, args)` crosses zero.

    Derivatives pass through the event's time and its change of state.

    Args:
        when: Returns one number. A condition such as `y[0] > 5` works too: it crosses
            zero as it turns true. An equality such as `t == 10` is refused.
        then: `then(t, y, args)` is the new state. With None, the solve ends there as a
            success: see `sol.t_end` and `sol.y_end`. Later rows are NaN.
        direction: +1 for only a rising `when`, -1 for only a falling one, 0 for either.

    Examples:
        >>> import spidec_jax as sp
        >>> halved = sp.Event(lambda t, y, k: y - 0.5)
        >>> sol = sp.solve(lambda t, y, k: -k * y, 1.0, [0, 10], 1.0, events=[halved])
        >>> print(f"{sol.t_end:.4f} {sol.y_end:.4f}")
        0.6931 0.5000
    """

    when: Callable[[Any, Any, Any], Any]
    then: Callable[[Any, Any, Any], PyTree] | None
    direction: int = eqx.field(static=True)

    def __init__(
        self,
        when: Callable[[Any, Any, Any], Any],
        then: Callable[[Any, Any, Any], PyTree] | None = None,
        direction: int = 0,
    ) -> None:
        if not callable(when):
            raise TypeError(
                "when must be a function (t, y, args) that crosses zero, such as "
                f"lambda t, y, args: y[0] - 5; not {reprlib.repr(when)}."
            )
        if not (then is None or callable(then)):
            raise TypeError(
                "then must be a function (t, y, args) that returns the new state, or "
                f"None to end the solve; not {reprlib.repr(then)}."
            )
        known = jnp.isscalar(direction) and not isinstance(direction, bool | jax.Array)
        if not (known and direction in (-1, 0, 1)):
            raise ValueError(
                "direction must be +1 (rising), -1 (falling) or 0 (either), not "
                f"{direction!r}."
            )
        self.when, self.then, self.direction = when, then, int(direction)


class PriorityEvent(Event):
    """An event as SBML defines it, triggered as its condition turns true.

    `then(t, y, args, origin)` also gets the state at the moment of triggering, which
    events of a higher `priority(t, y, args)` may since have changed.
    """

    priority: Callable[[Any, Any, Any], Any] | None
    policy: Policy = eqx.field(static=True)

    def __init__(
        self,
        when: Callable[..., Any],
        then: Callable[..., PyTree],
        priority: Callable[..., Any] | None,
        policy: Policy,
    ) -> None:
        self.when, self.then, self.direction = when, then, policy.direction
        self.priority, self.policy = priority, policy


class EventAction(eqx.Module):
    """The traced effect of an event. Its condition is one of the model's switches."""

    then: Traced | None
    """The new state as a function of t, y and the y that triggered the event; None if
    the event ends the solve."""
    priority: Traced | None
    policy: Policy = eqx.field(static=True)


def as_events(events: Any, fixed: bool) -> tuple[Event, ...]:
    """Validate `events`, and return them as a tuple. Fixed steps allow none."""
    listed = isinstance(events, list | tuple)
    given = () if events is None else tuple(events) if listed else (events,)
    for event in given:
        if not isinstance(event, Event):
            raise TypeError(
                "events must be a list of spidec_jax.Event(when, then, direction), "
                f"but holds a {type(event).__name__}."
            )
    if given and fixed:
        raise ValueError(
            "events need adaptive steps, which can end where one fires, and dt fixes "
            "them. Leave dt out; or for a change at a known time, use doses."
        )
    return given


def condition_of(event: Event, index: int, t: Array, y: PyTree, args: Any) -> Array:
    """Evaluate `event.when`, and check that it is one real or boolean scalar."""
    value = call_with_hints("when", event.when, t, y, args)
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(value)]
    if [x.size for x in leaves] != [1] or jnp.iscomplexobj(leaves[0]):
        raise ValueError(
            f"The condition of event {index} must be one real scalar, but when "
            f"returned {eqx.tree_pformat(value, width=200)}. Give an Event for each "
            "condition."
        )
    return leaves[0].reshape(())


def action_of(event: Event, index: int, args: Any, layout: Layout) -> EventAction:
    """Trace `event.then`. A boolean condition fires by default as it turns true."""
    time = jax.ShapeDtypeStruct((), layout.dtype)
    state = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def when(t: Array, y: Array) -> Array:
        return condition_of(event, index, t, layout.unflatten(y), args)

    def then(t: Array, y: Array, origin: Array) -> Array:
        fn: Any = event.then
        if isinstance(event, PriorityEvent):
            fn = functools.partial(fn, origin=layout.unflatten(origin))
        value = call_with_hints("then", fn, t, layout.unflatten(y), args)
        return layout.flatten(value, f"The state after event {index}")

    reset = event.then and Traced.of(then, time, state, state)
    if isinstance(event, PriorityEvent):
        rank = event.priority
        priority = rank and Traced.of(
            lambda t, y: rank(t, layout.unflatten(y), args), time, state
        )
        return EventAction(reset, priority, event.policy)
    if is_equality(when, time, state):
        raise ValueError(
            f"The condition of event {index} tests t or y with ==. A step passes over "
            "the instant at which that holds, so the event would not fire. Give the "
            "difference, or an inequality: for t == 10, write t - 10 or t >= 10."
        )
    is_boolean = jax.eval_shape(when, time, state).dtype == bool
    return EventAction(reset, None, Policy(event.direction or int(is_boolean)))
