"""SBML's events: their start, their order, and their derivatives."""

import math

import jax
import numpy as np
import pytest

import spidec_jax as sp
from benchmarks.write_sbml import write_sbml


@pytest.fixture
def read(tmp_path):
    return lambda **parts: sp.read_sbml(write_sbml(tmp_path / "m.xml", **parts))


def event(when, more=None, **then):
    return {"when": when, "then": then} | (more or {})


def digit(k):
    """An assignment that appends k to the log, which so records the order."""
    return f"10 * log + {k}"


NOW = {"UseValuesFromTriggerTime": False}


def test_a_threshold_refills_and_has_its_derivative(read):
    model = read(
        species={"A": 2.0},
        parameters={"k": 1.0, "level": 1.0},
        reactions={"A ->": "k * A"},
        events=[event("A < level", A="2")],
    )

    def end(level):
        return model.simulate([2.0], {"level": level})["A"][0]

    # After n refills, A = 2 exp(-t) (2 / level)^n.
    value, slope = jax.value_and_grad(end)(1.0)
    np.testing.assert_allclose([value, slope], np.array([8, -16]) / math.e**2, 1e-5)


def test_simultaneous_events_fire_by_priority(read):
    """The third outranks the second only once the first has fired and triggered it."""
    model = read(
        parameters={"log": 0.0, "copy": -1.0, "at": 1.0, "rank": 1.0, "lost": 0.0},
        events=[
            event("time >= 1", NOW | {"priority": "rank"}, log=digit(2)),
            event("time >= at", NOW | {"priority": "5"}, log=digit(1)),
            event("log == 1", NOW | {"priority": "4"}, log=digit(3)),
            event("time >= 1", {"priority": "0"}, copy="log"),
            event(
                "time >= 1 && log < 1",
                {"priority": "-1", "Persistent": False},
                lost="1",
            ),
        ],
    )
    out = model.simulate([0.5, 2])
    assert out["log"].tolist() == [0, 132]
    assert out["copy"].tolist() == [-1, 0]  # It reads the state that triggered it.
    assert out["lost"].tolist() == [0, 0]
    assert model.simulate([0.5, 2], {"rank": 9.0})["log"].tolist() == [0, 21]
    solution = sp.solve(
        model.f, model.y0(), [0, 2], events=model.events, solver=model.solver
    )
    assert solution.y_end[model.states.index("log")] == 132


def test_independent_events_at_one_time_keep_their_own_derivatives(read):
    model = read(
        parameters={"x": 0.0, "y": 0.0, "a": 1.0, "b": 1.0},
        rates={"x": "-x", "y": "-2 * y"},
        events=[event("time >= a", x="1"), event("time >= b", y="1")],
    )

    def total(times):
        out = model.simulate([2.0], times)
        return (out["x"] + out["y"])[0]

    slopes = jax.jacfwd(total)({"a": 1.0, "b": 1.0})
    np.testing.assert_allclose(
        [slopes["a"], slopes["b"]], [1 / math.e, 2 / math.e**2], 1e-5
    )


def test_events_at_the_start_follow_their_initial_values(read):
    early = {"InitialValue": False}
    model = read(
        parameters={"log": 0.0},
        events=[
            event("time >= 0", NOW | early | {"priority": "1"}, log=digit(2)),
            event("time >= 0", NOW | early | {"priority": "2"}, log=digit(1)),
            event("time >= 0", NOW, log=digit(9)),
            event("log == 12", NOW, log=digit(3)),
        ],
    )
    assert model.y0().tolist() == [123]


def test_an_event_may_fire_again_in_one_instant_but_not_without_end(read):
    model = read(
        parameters={"count": 0.0, "go": 0.0, "limit": 3.0},
        events=[
            event("time == 1", go="1"),
            event("go == 1", go="2", count="count + 1"),
            event("go == 2 && count < limit", go="1"),
        ],
    )
    assert model.simulate([2])["count"].tolist() == [3]
    with pytest.raises(RuntimeError, match="events fire without end"):
        model.simulate([2], {"limit": 1e9})


def test_a_compartment_that_an_event_resizes_keeps_its_amounts(read):
    model = read(
        species={"A": 3.0, "R": 1.0, "B": 0.0},
        rates={"R": "1"},
        events=[event("time >= 1", cell="2"), event("time >= 2", B="5")],
    )
    out = model.simulate([0.5, 3])
    np.testing.assert_allclose(
        [out[x] for x in "ARB"], [[3, 1.5], [1.5, 3], [0, 5]], 1e-6
    )
    np.testing.assert_allclose(out.amount("B"), [0, 10])


def test_a_random_order_is_refused_only_if_it_matters(read):
    tied = {"priority": "1"}
    parameters = {"x": 0.0, "y": 0.0}
    read(
        parameters=parameters,
        events=[event("time > 1", tied, x="1"), event("time > 1", tied, y="2")],
    )
    with pytest.raises(ValueError, match="random order.*e0 and e1"):
        read(
            parameters=parameters,
            events=[event("time > 1", tied, x="1"), event("time > 1", tied, x="2")],
        )
