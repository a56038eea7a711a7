"""Switches in f that nobody declares: values and derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import spidec_jax as sp

from ..common import with_many_inputs
from .jacobians import assert_matches, with_jacobian


def in_time(t, y, p):
    """A pulse written in eight ways, and the time for which other switches are on."""
    a, w = p["start"], p["width"]
    pulses = [
        jnp.where((t >= a) & (t < a + w), 1.0, 0),
        jnp.abs(t - a - w / 2) < w / 2,
        (t - a - w / 2) ** 2 < w**2 / 4,
        jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([a, a + w]), t)],
        jax.lax.cond(t > a, lambda: jnp.heaviside(a + w - t, 0.0), lambda: 0 * t),
        jax.lax.fori_loop(0, 2, lambda k, x: (t > a + k * w) - x, 0 * t) ** 2,
        (jnp.sign(t - a) - jnp.sign(t - a - w)) / 2,
        jnp.floor((t - a) / 1e5) - jnp.floor((t - a - w) / 1e5),
    ]
    light = jnp.cos(p["rate"] * (t - p["noon"])) > p["level"]
    return {
        "pulses": jnp.array(pulses, float) - p["decay"] * y["pulses"],
        "late": 1.0 * (t > p["onset"]),
        "shifts": 1.0 * (t % p["period"] < p["shift"]),
        "lit": 1.0 * light,
    }


# With these, no switch of `in_time` flips.
IDLE = {"start": 5e4, "width": 1.0, "decay": 0.01, "onset": 5e4, "period": 5e4}
IDLE |= {"shift": -1.0, "rate": 0.0, "noon": 0.0, "level": 2.0}


def end_in_time(p, end, initial):
    y0 = {"pulses": jnp.full(8, initial), "late": 0.0, "shifts": 0.0, "lit": 0.0}
    return sp.solve(in_time, y0, [0, end], p).y_end


def solve_in_time(p, end=100.0, initial=0.0):
    """For each part of the state, its value at `end` and its Jacobian."""
    p = {name: np.float64(x) for name, x in (IDLE | p).items()}
    y, slopes = with_jacobian(end_in_time)(p, end, initial)
    return {name: (y[name], slopes[name]) for name in y}


def test_a_brief_pulse_is_found_however_it_is_written():
    def exact(p):
        left = jnp.exp(-0.01 * (100 - p["start"] - p["width"]))
        return jnp.full(8, left * -jnp.expm1(-0.01 * p["width"]) / 0.01)

    for start in np.random.default_rng(0).uniform(1, 99, 10):
        p = {"start": start, "width": 100 / 5000}
        assert_matches(solve_in_time(p)["pulses"], exact, p)


def test_a_pulse_is_not_stepped_over_during_exact_decay():
    y, _ = solve_in_time({"start": 70, "width": 1, "decay": 1}, initial=1.0)["pulses"]
    np.testing.assert_allclose(y, (1 - np.exp(-1)) * np.exp(-29), 1e-4)


@pytest.mark.parametrize("level", [0.3, 0.99999], ids=["hours", "two minutes"])
def test_periodic_switches_are_all_met(level):
    def shifts(p):
        return 350 * p["shift"] + 8760 - 350 * p["period"]

    def lit(p):
        return 365 * 24 * (0.5 - jnp.arcsin(p["level"]) / np.pi)

    p = {"period": 25.0, "shift": 12.0, "level": level}
    got = solve_in_time(p | {"rate": 2 * np.pi / 24, "noon": 6}, end=8760.0)
    assert_matches(got["shifts"], shifts, p)
    assert_matches(got["lit"], lit, p)


def test_a_brief_pulse_is_found_beside_another_switch():
    rng = np.random.default_rng(0)
    for _ in range(200):
        near = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 0.5)
        rate, half = rng.uniform(0.02, 0.1), 10 ** rng.uniform(-3, -0.5)
        light = {"rate": rate, "noon": 50, "level": np.cos(rate * half)}
        got = solve_in_time({"onset": 50 + near} | light)
        found = got["late"][0], got["lit"][0]
        np.testing.assert_allclose(found, [50 - near, 2 * half], 1e-5)


def infusion(t, y, p):
    return jnp.where(t < p[0], 100 / p[0], 0) - p[1] * y


def infused(p, t=8.0):
    on = jnp.minimum(t, p[0])
    return 100 / p[0] / p[1] * -jnp.expm1(-p[1] * on) * jnp.exp(-p[1] * (t - on))


def end_of_infusion(p):
    return sp.solve(infusion, 0, [0, 8], p).y_end


@pytest.mark.main_path
def test_an_infusion_s_end_has_its_first_and_second_derivatives():
    p = jnp.array([2.0, 0.1])
    solve = with_jacobian(jax.value_and_grad(end_of_infusion))
    (value, slopes), (_, hessian) = solve(p)
    assert abs(slopes[0] - 2.570) < 1e-3
    assert_matches((value, slopes), infused, p)
    np.testing.assert_allclose(hessian, jax.jit(jax.hessian(infused))(p), 1e-4)


def test_kinks_end_steps_and_may_border_on_the_undefined():
    def f(t, y, p):
        return [
            jnp.interp(t, jnp.array([0, p[0], 5]), jnp.array([0, p[1], 0])),
            jnp.maximum(p[0] - t, 0) ** 3.5,
            jax.nn.relu(t - p[0]) + jnp.clip(t, 0, p[1]),
            jnp.minimum(p[1] - y[3], 1),
        ]

    def exact(p):
        ramps = (6 - p[0]) ** 2 / 2 + 6 * p[1] - p[1] ** 2 / 2
        return jnp.array(
            [2.5 * p[1], p[0] ** 4.5 / 4.5, ramps, p[1] - jnp.exp(p[1] - 7)]
        )

    def end(p):
        return sp.solve(f, np.zeros(4), [0, 6], p, autodiff="forward").y_end

    p = jnp.array([1.5, 2.0])
    assert_matches(with_jacobian(end)(p), exact, p)


def tank_and_basin(t, y, p):
    """A tank is pumped into a leaky basin, under a guard that is written in two ways.

    The basin is also infused, and the tank is topped up while the basin's level is
    within a window.
    """
    tank, basin = y
    inflow = p["steady"] + p["rising"] * t
    inflow += p["top_up"] * ((basin > 1) & (basin < p["top"]))
    infusion = jnp.where(t < p["stop"], p["dose"] / p["stop"], 0)
    return jnp.array(
        [
            inflow - jnp.where(tank > 0, p["pump"], 0),
            infusion + p["pump"] * (tank / 3 > 0) - p["leak"] * basin,
        ]
    )


# With these, nothing flows.
STILL = dict.fromkeys(["steady", "rising", "top_up", "pump", "dose", "leak"], 0.0)
STILL |= {"stop": 1e3, "top": 0.5, "bolus": 0.0}


def rows_by_adjoint(p, y0, ts, jump, dose_time):
    f = with_many_inputs(tank_and_basin, p["pump"])
    doses = [dose_time], jnp.array([[p["bolus"], 0]])
    return sp.solve(f, y0, ts, p, jump_ts=[jump], doses=doses).ys


def solve_by_adjoint(p, y0, ts, jump=1e3, dose_time=1e3):
    p = {name: np.float64(x) for name, x in (STILL | p).items()}
    solve = with_jacobian(rows_by_adjoint, jax.jacrev)
    y0, ts = np.array(y0, float), np.array(ts, float)
    return jax.device_get(solve(p, y0, ts, jump, dose_time))


def last(got, component):
    return jax.tree.map(lambda x: x[-1, component], got)


def solve_tank(p, start):
    got = solve_by_adjoint(p, [start, 0], np.linspace(0, 8, 4))
    return last(got, 0), last(got, 1)


def test_a_guarded_outflow_holds_its_compartment_at_zero():
    (tank, _), (pumped, slopes) = solve_tank({"pump": 2, "leak": 0.25}, 6)
    assert tank == 0 and abs(pumped - 8 * (np.exp(-1.25) - np.exp(-2))) < 1e-6
    assert abs(slopes["pump"] + 0.254836) < 1e-5


@pytest.mark.parametrize("start", [0.0, 6.0])
def test_an_empty_compartment_passes_on_its_inflow(start):
    def passed_on(p):
        pump, steady, leak = p["pump"], p["steady"], p["leak"]
        late = jnp.exp(-leak * (8 - start / (pump - steady)))
        return (pump * (late - jnp.exp(-8 * leak)) + steady * (1 - late)) / leak

    p = {"pump": 2.0, "steady": 0.5, "leak": 0.25}
    (tank, tank_slopes), (pumped, slopes) = solve_tank(p, start)
    assert tank == 0 and np.abs(list(tank_slopes.values())).max() < 1e-9
    exact, exact_slopes = with_jacobian(passed_on)(p)
    np.testing.assert_allclose(pumped, exact, 1e-5)
    assert all(abs(slopes[name] - exact_slopes[name]) < 1e-4 for name in p)


@pytest.mark.parametrize("inflow", [0, 1e-30, 1e-12])
@pytest.mark.parametrize("start", [1, 1e-28])
def test_a_tank_that_has_run_dry_passes_on_a_trickle_or_nothing(start, inflow):
    p, ts = {"pump": 2, "steady": inflow, "leak": 0.1}, np.linspace(0, 8, 4)
    _, slopes = last(solve_by_adjoint(p, [start, 0.25], ts), 1)
    dry = start / 2  # Until then, more inflow only makes the pump run for longer.
    exact = dry * np.exp(-0.1 * (8 - dry)) - 10 * np.expm1(-0.1 * (8 - dry))
    assert slopes["steady"] == pytest.approx(exact, rel=1e-5)


def test_the_adjoint_passes_a_bolus_of_nothing_through_an_empty_tank():
    p, ts = {"pump": 2, "steady": 0.5, "leak": 1}, np.linspace(0, 3, 4)
    _, slopes = solve_by_adjoint(p, [1, 0], ts, dose_time=2.0)
    assert slopes["bolus"][-1].sum() == pytest.approx(np.exp(-1), rel=1e-5)


def test_an_empty_compartment_fills_again_once_its_inflow_is_the_larger():
    def refilled(p):
        return p["rising"] / 2 * (8 - (p["pump"] - p["steady"]) / p["rising"]) ** 2

    p = {"pump": 2.0, "steady": 0.5, "rising": 0.5, "leak": 0.25}
    assert_matches(solve_tank(p, 1)[0], refilled, p)


@pytest.mark.parametrize(("stop", "decay"), [(2.0, 0.1), (0.3, 2.0), (5.0, 1.0)])
def test_the_adjoint_passes_switches_listed_or_not(stop, decay):
    ts, p = np.array([0, 1, 2.5, 8]), {"dose": 100, "stop": stop, "leak": decay}
    _, slopes = solve_by_adjoint(p, [0, 0], ts, jump=2.0)
    _, exact = with_jacobian(infused)(np.array([stop, decay]), ts)
    found = [slopes[name][:, 1].sum() for name in ("stop", "leak")]
    np.testing.assert_allclose(found, exact.sum(0), 1e-4)


@pytest.mark.parametrize(("sign", "start"), [(1, 200), (-1, 1e-3)])
def test_a_narrow_window_in_y_is_found_forwards_and_backwards(sign, start):
    def exact(p):
        return sign * p["top_up"] * jnp.log(p["top"]) / p["leak"]

    p = {"leak": 0.2, "top": 1.01, "top_up": float(sign)}
    got = solve_by_adjoint(p, [0, start], np.linspace(0, 72, 4)[::sign])
    assert_matches(last(got, 0), exact, p, 1e-4)


def test_several_switches_slide_at_once_in_implicit_float32_steps():
    def f(t, y, p):
        out = jnp.where(y[:3] >= 0, p[0] * jnp.array([1, 2, 0.5], y.dtype), 0)
        relay = jnp.where(y[4] > p[2], -1, 2)
        inflow = jnp.concatenate([p[1:2], out])
        return jnp.append(inflow - jnp.append(out, 0), relay)

    y0, p = np.float32([4, 0, 0, 0, 0]), jnp.float32([1, 0.2, 1.5])
    solver = sp.ImplicitSPIDeC()
    got = with_jacobian(lambda p: sp.solve(f, y0, [0, 20], p, solver=solver).y_end)(p)
    assert got[0].dtype == np.float32 and not got[0][:3].any()
    assert_matches(
        got, lambda p: jnp.array([0, 0, 0, 4 + 20 * p[1], p[2]]), p, 1e-4, 1e-4
    )


def test_a_switch_that_chatters_is_named():
    def relay(t, y, args):
        return [y[1], -jnp.sign(y[0]) - y[1]]

    solver = sp.SPIDeC(positive=False)
    with pytest.raises(RuntimeError, match="a switch in f chatters"):
        sp.solve(relay, [1, 0], [0, 100], solver=solver, max_steps=2000)


def test_a_fit_finds_a_lag():
    ts = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])

    def curve(p):
        s = np.maximum(ts - p[2], 0)
        return 5 * p[0] / (p[0] - p[1]) * (np.exp(-p[1] * s) - np.exp(-p[0] * s))

    def f(t, y, p):
        absorbed = jnp.where(t > p["lag"], p["ka"] * y[0], 0)
        return [-absorbed, absorbed - p["ke"] * y[1]]

    def level(t, y, p):
        return y[1]

    def fitted(seen):
        data = sp.Experiment(ts, seen, [5, 0], t0=0, observe=level)
        result = sp.fit(f, data, {"ka": 2.0, "ke": 0.2, "lag": 0.3})
        assert result.success
        return [result.params[name] for name in ("ka", "ke", "lag")]

    seen = curve([1, 0.1, 0.35]) + 0.05 * np.random.default_rng(0).normal(size=10)
    best = least_squares(lambda p: curve(p) - seen, [1, 0.1, 0.35], xtol=1e-12)
    np.testing.assert_allclose(fitted(seen), best.x, 1e-4)

    # Here the loss is least on its kink, where the lag meets the second measurement.
    seen = np.where(ts == 0.5, -0.3, curve([1, 0.1, 0.47]))
    best = least_squares(lambda p: curve([*p, 0.5]) - seen, [1, 0.1], xtol=1e-12)
    np.testing.assert_allclose(fitted(seen), [*best.x, 0.5], 1e-4)
