"""A few seeds of each family. `python -m tests.generated` runs thousands."""

import jax
import numpy as np
import pytest

from .families import FAMILIES, draw, seeds_of
from .judge import Setting, compare, judge, program
from .references import Reference

# Compiling is the cost, so each family meets one solver: for these, the one that
# the hard draws need too.
IMPLICIT = "network saturation forcing daylight switches totals cancelling chain"
SETTINGS = dict.fromkeys(IMPLICIT.split(), Setting("implicit"))
SETTINGS["windows"] = Setting("implicit", float32=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_random_models_agree_with_scipy(family):
    setting = SETTINGS.get(family, Setting("explicit"))
    cases = filter(setting.takes, map(draw, seeds_of(family, 6)))
    with jax.enable_x64(not setting.float32):
        verdicts = [judge(Reference(case), setting) for case in cases]
    assert verdicts
    faults = [v for v in verdicts if v.outcome != "right"]
    assert [(v.seed, v.outcome, v.error, v.note) for v in faults] == []


def test_two_switches_on_one_surface_are_passed_in_single_precision():
    with jax.enable_x64(False):
        verdict = judge(Reference(draw(608)), Setting("implicit", float32=True))
    assert verdict.outcome == "right", verdict


HARD = {
    "parts that fall briskly keep their total": 337,
    "a power sinks out of range while it is stepped in y": 540,
    "two switches flip within rounding of each other at dawn": 632,
    "a pulse's tail reaches a deep chain": 1027,
    "self-driven growth starts fast from a tiny value": 1183,
    "two noises cancel downstream": 1372,
    "powers of deep components": 2616,
    "a power far below a shallow source": 4134,
}


@pytest.mark.parametrize("seed", HARD.values(), ids=HARD)
def test_hard_draws(seed):
    verdict = judge(Reference(draw(seed)), Setting("implicit"))
    assert verdict.outcome == "right" and verdict.steps < 1000, verdict


def test_the_edge_of_the_float_range_is_passed_whatever_the_last_digits():
    """A negligible level is rescaled mid-step, beside its square and a tiny depot."""
    case, rng = draw(34), np.random.default_rng(0)
    rates = case.args["k"] * np.exp(1e-9 * rng.normal(size=(20, 8)))

    def solve(k):
        inputs = case.y0, case.ts, case.args | {"k": k}, case.jump_ts, np.array(0.0)
        return program(case.family, Setting("implicit"))(*inputs)

    assert sum(bool(solve(k).success) for k in rates) >= 19


@pytest.mark.parametrize(
    ("got", "second", "outcome"),
    [
        (1.00001, 1.0, "right"),
        (1.001, 1.0, "wrong"),
        (np.nan, 1.0, "wrong"),
        (1.001, 1.001, "no reference"),
    ],
)
def test_it_takes_two_references_to_convict(got, second, outcome):
    assert compare(got, [1.0, second].__getitem__, 1e-6, 0, 100)[0] == outcome


HARD_GRADIENTS = {
    "sweeps stall on a small cotangent": (
        59,
        Setting("explicit", float32=True, gradients="adjoint"),
    ),
    "an inflow of nothing feeds a steep rise": (
        175,
        Setting("implicit", "diffrax", gradients="tangents"),
    ),
}


@pytest.mark.parametrize("seed, setting", HARD_GRADIENTS.values(), ids=HARD_GRADIENTS)
def test_hard_gradients(seed, setting):
    with jax.enable_x64(not setting.float32):
        verdict = judge(Reference(draw(seed)).with_traces(), setting)
    assert verdict.outcome == "right", verdict
