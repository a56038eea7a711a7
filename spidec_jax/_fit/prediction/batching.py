"""Sorting experiments into as few compiled programs as can be."""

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
from .closures import merged
from .groups import Group, Stage, alike
from .incidence import NODES, Counter
from .settings import check_resolution, read_options, rtol_of, with_jumps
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
    """`free` is like one experiment's free parameters. Each has its own `known`."""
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

    # A string is no number, so whatever is put in one tells the batches apart.
    forms = [
        (own, layout, str((each.incidence, fixed_steps and each.t0)))
        for own, layout, each in zip(known, layouts, experiments, strict=True)
    ]
    batches = []
    for found in alike(forms, call_model):
        # Neighbours wait for each other, so they should take about as many steps.
        members = sorted(found, key=lambda k: _effort(experiments[k]))
        solves = [
            Integrate(
                f,
                found[k][0],
                dose_ts[k],
                with_jumps(options, experiments[k]),
                sizes_vary,
            )
            for k in members
        ]
        set_up_sets = list(alike([set_ups[k] for k in members], set_up))
        observe_sets = list(alike([observers[k] for k in members], observe))
        for first, *_ in (each.values() for each in observe_sets):
            _check_columns(first, free)  # Before the solve is compiled.
        stages = Stage.of(set_up_sets), Group.of(solves), Stage.of(observe_sets)
        batches.append(Batch(np.array(members), layouts[members[0]], *stages))
    return Simulation(tuple(experiments), tuple(batches), fixed_steps)


def _effort(experiment: Experiment) -> tuple[int, float]:
    doses = experiment.doses[0] if experiment.doses else ()
    return len(doses), experiment.ts.max() - experiment.t0


def _ones(layout: Layout) -> PyTree:
    return layout.unflatten(jnp.ones(layout.size))


def _observe_once(stage: Observe, free: dict[str, Any]) -> None:
    states = jax.tree.map(lambda x: x[None], _ones(stage.layout))
    picks = np.zeros((1, NODES if stage.counter else 1), int)
    stage((free, states, states), Times(np.zeros(1), picks))


_check_columns = Compiled(_observe_once)


def _starts(
    experiments: Sequence[Experiment], known: Sequence[dict], free: dict[str, Any]
) -> tuple[list[Any], list[Layout]]:
    """Each experiment's `y0`, and the form of its state."""

    def start(_: int, stage: Start) -> PyTree:
        with failures_as_nan():
            return stage(free)

    starts = [x.y0 if callable(x.y0) else as_floats(x.y0) for x in experiments]
    starts = merged(starts, lambda k, fn: start(k, Start(known[k], fn)))
    stages = [
        Start(own if callable(y0) else {}, y0)
        for own, y0 in zip(known, starts, strict=True)
    ]
    layouts: dict[int, Layout] = {}
    for found in alike(stages, start):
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
    """Also the times of the doses, padded with ones that are never due."""
    doses = [each.doses or ((), []) for each in experiments]
    length = max(len(times) for times, *_ in doses)
    infusions = any(len(each) == 3 for each in doses)

    def sizes(entry: int) -> list[Any]:
        given = [each[entry] if entry < len(each) else 0.0 for each in doses]
        return merged(given, lambda k, fn: fn(known[k] | free))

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

    functions = merged([each.observe for each in experiments], call)
    widest = max(each.table.values.shape[1] for each in experiments)
    stages, orders = [], {}
    for each, fn, own, layout in zip(
        experiments, functions, known, layouts, strict=True
    ):
        names, width = each.table.names, each.table.values.shape[1]
        first = orders.setdefault((id(fn), frozenset(names or ())), names)
        columns = Columns(names, width, widest, None if first == names else first)
        counter = Counter(f, layout, rtol_of(options)) if each.incidence else None
        stages.append(
            Observe(own if fn or counter else {}, fn, counter, columns, layout, log)
        )
    return stages
