"""Sorting experiments into as few compiled programs as possible."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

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
from ..data.doses import Routes, padded, padded_amounts, padded_durations
from ..data.experiment import Experiment
from ..data.measured import shared_length
from .closures import merge_closures
from .covariates import COVARIATES, events_with_covariates, with_covariates
from .dosing import NEUTRAL, Dosing, Sizes
from .groups import Group, Stage, partition_by_program
from .incidence import NODE_COUNT, Incidence
from .periods import Period, periods_of
from .settings import check_resolution, fit_rtol, read_options, with_jumps
from .simulation import Batch, Simulation
from .stages import Columns, Cycle, Integrate, Observe, SetUp, Start, Times, as_floats


def build_simulation(
    f: Callable,
    experiments: Sequence[Experiment],
    free: dict[str, Any],
    known: Sequence[dict[str, Any]],
    log: bool,
    options: Mapping[str, Any],
    spare: bool = False,
) -> Simulation:
    """Check the experiments against the model, and sort their periods into batches.

    `free` is an example of one experiment's free parameters. `known` holds each
    experiment's constants and fixed parameters. With `log`, the predictions are
    logarithms. With `spare`, lists have lengths that similar data share.
    """
    if not callable(f):
        raise TypeError("The first argument must be the model, `f(t, y, params)`.")
    options, free = read_options(options), jax.device_put(free)
    check_resolution(experiments)
    periods = [x for k, each in enumerate(experiments) for x in periods_of(k, each)]
    owners = [experiments[x.experiment] for x in periods]
    known = [known[x.experiment] | x.initial for x in periods]
    lengths = _Lengths.of(periods, shared_length if spare else int)
    steady, fixed_steps = any(x.interval for x in periods), "dt" in options
    if fixed_steps and (steady or lengths.edges):
        raise ValueError(
            "A steady state, or a covariate that changes, needs adaptive steps. Leave "
            "`dt` out."
        )
    starts, layouts, keys = _starts(owners, known, free)
    periods = list(map(_with_amounts_as_states, periods, layouts, keys))
    set_ups = _set_ups(owners, periods, known, free, starts, layouts, lengths.doses)
    if lengths.edges:
        f = with_covariates("f", f)
        options["events"] = events_with_covariates(options.get("events"))
        known = _with_covariate_tables(known, periods, lengths.edges)
    observers = _observers(f, owners, known, free, layouts, keys, log, options)
    varies = _varying_sizes(set_ups)

    def call_model(k: int, tree: tuple) -> None:
        events = as_events(options.get("events"), fixed_steps)
        for fn in f, *(fn for x in events for fn in (x.when, x.then) if fn):
            call_with_hints("f", fn, jnp.zeros(()), _ones(layouts[k]), tree[0] | free)

    def set_up(k: int, stage: SetUp) -> Any:
        return stage(free, None)

    def observe(k: int, stage: Observe) -> None:
        _observe_once(stage, free)

    def integrate(k: int, known: dict[str, Any]) -> Integrate:
        period, length = periods[k], lengths.doses
        offsets = padded(period.offsets, max(length, 1), np.inf)
        return Integrate(
            f=f,
            known=known,
            dose_ts=padded(np.array(period.doses[0]), length, np.inf)
            if length
            else None,
            options=with_jumps(options, owners[k]),
            cycle=Cycle(np.array(period.interval), offsets) if steady else None,
            varies=varies,
        )

    # Wrapped in a string, these stay static, so different values split a batch.
    forms = [
        (own, layout, str((each.incidence, fixed_steps and x.start - x.shift)))
        for own, layout, each, x in zip(known, layouts, owners, periods, strict=True)
    ]
    batches = []
    for found in partition_by_program(forms, call_model):
        # Lanes of one block step together, so sort by the likely number of steps.
        members = sorted(found, key=lambda k: _cost_estimate(owners[k], periods[k]))
        set_up_sets = list(partition_by_program([set_ups[k] for k in members], set_up))
        observe_sets = list(
            partition_by_program([observers[k] for k in members], observe)
        )
        for first, *_ in (each.values() for each in observe_sets):
            _check_columns(first, free)  # Before the solve is compiled.
        batch = Batch(
            members=np.array(members),
            owners=np.array([periods[k].experiment for k in members]),
            layout=layouts[members[0]],
            set_up=Stage.of(set_up_sets),
            integrate=Group.of([integrate(k, found[k][0]) for k in members]),
            observe=Stage.of(observe_sets),
        )
        batches.append(batch)
    return Simulation(tuple(experiments), tuple(periods), tuple(batches), fixed_steps)


class _Lengths(NamedTuple):
    """The lengths to which each period's lists are padded."""

    doses: int
    edges: int

    @staticmethod
    def of(periods: Sequence[Period], rounded: Callable[[int], int]) -> "_Lengths":
        return _Lengths(
            doses=rounded(max(len(x.doses[0]) for x in periods)),
            edges=rounded(max(len(x.covariates.edges) for x in periods)),
        )


def _cost_estimate(experiment: Experiment, period: Period) -> tuple[int, float]:
    return len(period.doses[0]), experiment.ts.max() - period.start


def _with_covariate_tables(
    known: Sequence[dict], periods: Sequence[Period], length: int
) -> list[dict]:
    """`known`, with a table of every covariate that changes in any period."""
    names = {name for x in periods for name in x.covariates.values}
    return [
        own
        | {
            COVARIATES: x.covariates.padded(
                length, {k: own[k] for k in names & own.keys()}
            )
        }
        for own, x in zip(known, periods, strict=True)
    ]


def _varying_sizes(set_ups: Sequence[SetUp]) -> Sizes:
    modelled = {name for x in set_ups if x.dosing for name in x.dosing.functions}
    return Sizes(
        lags="lag" in modelled,
        amounts="bioavailability" in modelled
        or any(callable(x.amounts) for x in set_ups),
        durations=bool(modelled - {"lag"})
        or any(callable(x.durations) for x in set_ups),
    )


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
) -> tuple[list[Any], list[Layout], list[tuple]]:
    """Each experiment's `y0`, the layout of its state, and a dict's keys as written."""
    keys = [_keys_of(x.y0) for x in experiments]

    def start(k: int, stage: Start) -> PyTree:
        with failures_as_nan():
            state = stage.as_given(free)
        keys[k] = _keys_of(state) if callable(stage.y0) else keys[k]
        return as_floats(state)

    starts = [x.y0 if callable(x.y0) else as_floats(x.y0) for x in experiments]
    starts = merge_closures(starts, lambda k, fn: start(k, Start(known[k], fn)))
    stages = [
        Start(own if callable(y0) else {}, y0)
        for own, y0 in zip(known, starts, strict=True)
    ]
    layouts: dict[int, Layout] = {}
    for found in partition_by_program(stages, start):
        k, first = next(iter(found.items()))
        state = first.y0
        if callable(state):
            state = eqx.filter_eval_shape(start, k, first)
            keys[:] = [keys[k] if j in found else x for j, x in enumerate(keys)]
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
    return starts, [layouts[k] for k in range(len(starts))], keys


def _keys_of(state: Any) -> tuple:
    """A dict's keys as written, with None for each if JAX may have sorted them."""
    if not isinstance(state, Mapping):
        return ()
    from_jax = all(isinstance(x, jax.Array) for x in state.values())
    return (None,) * len(state) if from_jax and [*state] == sorted(state) else (*state,)


def _with_amounts_as_states(period: Period, layout: Layout, keys: tuple) -> Period:
    times, amounts, *durations = period.doses
    amounts = amounts.as_state(layout, keys) if isinstance(amounts, Routes) else amounts
    return period._replace(doses=(times, amounts, *durations))


def _set_ups(
    experiments: Sequence[Experiment],
    periods: Sequence[Period],
    known: Sequence[dict],
    free: dict[str, Any],
    starts: Sequence[Any],
    layouts: Sequence[Layout],
    length: int,
) -> list[SetUp]:
    """Each period's `SetUp`, with its doses padded to `length`."""
    doses = [each.doses for each in periods]
    infusions = any(len(each) == 3 for each in doses)

    def merged(given: list[Any]) -> list[Any]:
        return merge_closures(given, lambda k, fn: fn(known[k] | free))

    def sizes(entry: int) -> list[Any]:
        return merged([each[entry] if entry < len(each) else 0.0 for each in doses])

    # All periods get every function, so that their sizes have one structure.
    functions = {
        name: merged([each.dosing.get(name, NEUTRAL[name]) for each in experiments])
        for name in {name for each in experiments for name in each.dosing if length}
    }
    stages = []
    for k, (amounts, durations) in enumerate(zip(sizes(1), sizes(2), strict=True)):
        count, layout, dosing = len(doses[k][0]), layouts[k], None
        if not (length and callable(amounts)):
            amounts = padded_amounts(amounts, count, length, layout) if length else None
        if not (length and callable(durations)):
            wanted = length and infusions
            durations = padded_durations(durations, count, length) if wanted else None
        if functions:
            own = {name: x[k] for name, x in functions.items()}
            dosing = Dosing.of(own, periods[k], length)
        sized = callable(amounts) or callable(durations)
        used = sized or functions or callable(starts[k])
        start = Start(known[k] if used else {}, starts[k])
        stages.append(
            SetUp(start, amounts, durations, dosing, layout, count * sized, length)
        )
    return stages


def _observers(
    f: Callable,
    experiments: Sequence[Experiment],
    known: Sequence[dict],
    free: dict[str, Any],
    layouts: Sequence[Layout],
    keys: Sequence[tuple],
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
    for each, fn, own, layout, written in zip(
        experiments, functions, known, layouts, keys, strict=True
    ):
        names, width = each.table.names, each.table.values.shape[1]
        first = orders.setdefault((id(fn), frozenset(names or ())), names)
        components = (
            tuple(x.position(layout, written) for x in each.components or ()) or None
        )
        other_order = None if first == names else first
        columns = Columns(names, width, widest, other_order, components)
        incidence = Incidence(f, layout, fit_rtol(options)) if each.incidence else None
        used = own if fn or incidence else {}
        fn = with_covariates("observe", fn) if COVARIATES in own else fn
        stages.append(Observe(used, fn, incidence, columns, layout, log))
    return stages
