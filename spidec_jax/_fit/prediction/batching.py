"""Sorting experiments into as few compiled programs as possible."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._dispatch.jit import Compiled
from ..._model.events import as_events
from ..._model.hints import call_with_hints
from ..._model.layout import Layout
from ..._steady import failures_as_nan
from ..data.doses import padded, padded_amounts, padded_durations
from ..data.experiment import Experiment
from .closures import merge_closures
from .groups import Group, Stage, partition_by_program
from .incidence import NODE_COUNT, Incidence
from .settings import check_resolution, fit_rtol, read_options, with_jumps
from .simulation import Batch, Simulation
from .stages import Columns, Integrate, Observe, SetUp, Start, Times, as_floats


def build_simulation(
    f: Callable,
    experiments: Sequence[Experiment],
    free: dict[str, Any],
    known: Sequence[dict[str, Any]],
    log: bool,
    options: Mapping[str, Any],
) -> Simulation:
    """Check the experiments against the model, and sort them into batches.

    `free` is an example of one experiment's free parameters. `known` holds each
    experiment's constants and fixed parameters. With `log`, the predictions are
    logarithms.
    """
    if not callable(f):
        raise TypeError("The first argument must be the model, `f(t, y, params)`.")
    options, free = read_options(options), jax.device_put(free)
    check_resolution(experiments)
    starts, layouts = _starts(experiments, known, free)
    set_ups, dose_ts = _set_ups(experiments, known, free, starts, layouts)
    observers = _observers(f, experiments, known, free, layouts, log, options)
    sizes_vary = any(callable(x.amounts) or callable(x.durations) for x in set_ups)
    fixed_steps = "dt" in options

    def call_model(k: int, tree: tuple) -> None:
        events = as_events(options.get("events"), fixed_steps)
        for fn in f, *(fn for x in events for fn in (x.when, x.then) if fn):
            call_with_hints("f", fn, jnp.zeros(()), _ones(layouts[k]), tree[0] | free)

    def set_up(k: int, stage: SetUp) -> Any:
        return stage(free, None)

    def observe(k: int, stage: Observe) -> None:
        _observe_once(stage, free)

    # Wrapped in a string, these stay static, so different values split a batch.
    forms = [
        (own, layout, str((each.incidence, fixed_steps and each.t0)))
        for own, layout, each in zip(known, layouts, experiments, strict=True)
    ]
    batches = []
    for found in partition_by_program(forms, call_model):
        # Lanes of one block step together, so sort by the likely number of steps.
        members = sorted(found, key=lambda k: _cost_estimate(experiments[k]))
        solves = [
            Integrate(
                f=f,
                known=found[k][0],
                dose_ts=dose_ts[k],
                options=with_jumps(options, experiments[k]),
                sizes_vary=sizes_vary,
            )
            for k in members
        ]
        set_up_sets = list(partition_by_program([set_ups[k] for k in members], set_up))
        observe_sets = list(
            partition_by_program([observers[k] for k in members], observe)
        )
        for first, *_ in (each.values() for each in observe_sets):
            _check_columns(first, free)  # Before the solve is compiled.
        batch = Batch(
            members=np.array(members),
            layout=layouts[members[0]],
            set_up=Stage.of(set_up_sets),
            integrate=Group.of(solves),
            observe=Stage.of(observe_sets),
        )
        batches.append(batch)
    return Simulation(tuple(experiments), tuple(batches), fixed_steps)


def _cost_estimate(experiment: Experiment) -> tuple[int, float]:
    doses = experiment.doses[0] if experiment.doses else ()
    return len(doses), experiment.ts.max() - experiment.t0


def _ones(layout: Layout) -> PyTree:
    return layout.unflatten(jnp.ones(layout.size))


def _observe_once(stage: Observe, free: dict[str, Any]) -> None:
    """Run `stage` on a dummy state, to raise if its result does not fit the data."""
    states = jax.tree.map(lambda x: x[None], _ones(stage.layout))
    indices = np.zeros((1, NODE_COUNT if stage.incidence else 1), int)
    stage((free, states, states), Times(np.zeros(1), indices))


_check_columns = Compiled(_observe_once)


def _starts(
    experiments: Sequence[Experiment], known: Sequence[dict], free: dict[str, Any]
) -> tuple[list[Any], list[Layout]]:
    """Each experiment's `y0`, and the layout of its state."""

    def start(_: int, stage: Start) -> PyTree:
        with failures_as_nan():
            return stage(free)

    starts = [x.y0 if callable(x.y0) else as_floats(x.y0) for x in experiments]
    starts = merge_closures(starts, lambda k, fn: start(k, Start(known[k], fn)))
    stages = [
        Start(own if callable(y0) else {}, y0)
        for own, y0 in zip(known, starts, strict=True)
    ]
    layouts: dict[int, Layout] = {}
    for found in partition_by_program(stages, start):
        first = next(iter(found.values()))
        state = (
            eqx.filter_eval_shape(start, 0, first) if callable(first.y0) else first.y0
        )
        layouts |= dict.fromkeys(found, Layout.of(state))
    orders = {}
    for layout in (x for x in set(layouts.values()) if any(x.labels) and x.names):
        if (
            other := orders.setdefault(frozenset(layout.names or ()), layout.names)
        ) != layout.names:
            raise ValueError(
                f"One experiment's `y0` has the order {other}, and another's "
                f"{layout.names}. As f reads y by position, give them one order."
            )
    return starts, [layouts[k] for k in range(len(starts))]


def _set_ups(
    experiments: Sequence[Experiment],
    known: Sequence[dict],
    free: dict[str, Any],
    starts: Sequence[Any],
    layouts: Sequence[Layout],
) -> tuple[list[SetUp], list[np.ndarray | None]]:
    """Each experiment's `SetUp`, and its dose times, padded with infinity."""
    doses = [each.doses or ((), []) for each in experiments]
    length = max(len(times) for times, *_ in doses)
    infusions = any(len(each) == 3 for each in doses)

    def sizes(entry: int) -> list[Any]:
        given = [each[entry] if entry < len(each) else 0.0 for each in doses]
        return merge_closures(given, lambda k, fn: fn(known[k] | free))

    stages = []
    for k, (amounts, durations) in enumerate(zip(sizes(1), sizes(2), strict=True)):
        count, layout = len(doses[k][0]), layouts[k]
        if not (length and callable(amounts)):
            amounts = padded_amounts(amounts, count, length, layout) if length else None
        if not (length and callable(durations)):
            wanted = length and infusions
            durations = padded_durations(durations, count, length) if wanted else None
        sized = callable(amounts) or callable(durations)
        start = Start(known[k] if sized or callable(starts[k]) else {}, starts[k])
        stages.append(SetUp(start, amounts, durations, layout, count * sized, length))
    times = [padded(np.array(x[0]), length, np.inf) if length else None for x in doses]
    return stages, times


def _observers(
    f: Callable,
    experiments: Sequence[Experiment],
    known: Sequence[dict],
    free: dict[str, Any],
    layouts: Sequence[Layout],
    log: bool,
    options: Mapping[str, Any],
) -> list[Observe]:
    def call(k: int, fn: Callable) -> Any:
        return call_with_hints(
            "observe", fn, jnp.zeros(()), _ones(layouts[k]), known[k] | free
        )

    functions = merge_closures([each.observe for each in experiments], call)
    widest = max(each.table.values.shape[1] for each in experiments)
    stages, orders = [], {}
    for each, fn, own, layout in zip(
        experiments, functions, known, layouts, strict=True
    ):
        names, width = each.table.names, each.table.values.shape[1]
        first = orders.setdefault((id(fn), frozenset(names or ())), names)
        columns = Columns(names, width, widest, None if first == names else first)
        incidence = Incidence(f, layout, fit_rtol(options)) if each.incidence else None
        used = own if fn or incidence else {}
        stages.append(Observe(used, fn, incidence, columns, layout, log))
    return stages
