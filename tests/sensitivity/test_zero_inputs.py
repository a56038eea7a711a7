"""Derivatives in an inflow, a dose or a start that is zero or tiny.

Each model serves several tests, which choose their case through `args`. So they share
their compiled programs.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spidec_jax as sp

from ..common import as_it_is, relative_error, through_diffrax, with_many_inputs

SOLVERS = {"explicit": sp.SPIDeC(), "implicit": sp.ImplicitSPIDeC()}
WRAPS = {"tangents": as_it_is, "adjoint": with_many_inputs}


@functools.cache
def gradient(f, solver, route):
    """Of `weights @ y(end)` in `p`, where f's `args` are `(p, constants)`."""

    def last(p, constants, y0, end, weights):
        problem = y0, jnp.stack([0, end / 3, end]), (p, constants)
        options = {"solver": SOLVERS[solver]}
        if route in WRAPS:
            return weights @ sp.solve(WRAPS[route](f, p), *problem, **options).ys[-1]
        options |= {"rtol": 1e-6 if jax.config.jax_enable_x64 else 1e-5, "atol": 1e-8}
        if route == "diffrax, forward":
            options["adjoint"] = diffrax.ForwardMode()
        return weights @ through_diffrax(f, *problem, **options).ys[-1]

    derive = jax.jacfwd if route == "diffrax, forward" else jax.grad
    jitted = jax.jit(derive(last))
    return lambda *inputs: jitted(*(np.array(x, float) for x in inputs))


def epidemic(t, y, args):
    (inflow, contact, recovery), counted = args
    infections, recoveries = contact * y[0] * y[1], recovery * y[1]
    return jnp.array(
        [-infections, infections - recoveries + inflow, counted * recoveries]
    )


@functools.cache
def epidemic_slopes(end):
    """Of S, in an inflow of cases that is zero and in the contact rate."""

    def with_tangents(t, x):
        s, i = x[:2]
        slopes = np.array([[-2 * i, -2 * s], [2 * i, 2 * s - 1]]) @ x[2:].reshape(2, 2)
        slopes += [[0, -s * i], [1, s * i]]
        return [-2 * s * i, (2 * s - 1) * i, *slopes.ravel()]

    start = [0.99, 0.01, 0, 0, 0, 0]
    solution = solve_ivp(
        with_tangents, (0, end), start, "DOP853", rtol=1e-11, atol=1e-14
    )
    return solution.y[2:4, -1]


def decay_slopes(solver, route, rate, start, end):
    """Of y' = source - rate y, in a source that is zero and in the rate.

    This is the epidemic with nobody left to infect, and recoveries not counted.
    """
    slopes = gradient(epidemic, solver, route)
    return slopes([0, 0, rate], 0, [0, start, 0], end, [0, 1, 0])[::2]


EXPLICIT_CASES = [
    ("explicit", "tangents", 64),
    ("explicit", "adjoint", 64),
    ("explicit", "diffrax, forward", 32),
]


@pytest.mark.parametrize(
    ("solver", "route", "bits"),
    [
        ("implicit", "tangents", 32),
        ("explicit", "diffrax, reverse", 32),
        *EXPLICIT_CASES,
    ],
)
def test_imported_cases_after_an_epidemic(solver, route, bits):
    slopes = gradient(epidemic, solver, route)
    with jax.enable_x64(bits == 64):
        for inflow in [0, 1e-20, 1e-30, 1e-100]:
            for end in [120.0, 365.0, 1500.0]:
                got = slopes([inflow, 2, 1], 1, [0.99, 0.01, 0], end, [1, 0, 0])
                np.testing.assert_allclose(
                    got[:2], epidemic_slopes(end), 1e-4 if bits == 64 else 1e-3
                )


@pytest.mark.parametrize(("solver", "route", "bits"), EXPLICIT_CASES)
def test_a_source_that_is_off_beside_a_decay(solver, route, bits):
    # Diffrax's steps go by its `atol`, and do not damp a tangent that is below it.
    least = 1e-8 if route.startswith("diffrax") and bits == 32 else 1e-10
    with jax.enable_x64(bits == 64):
        for end in [1.0, 10.0, 72.0, 2000.0]:
            source, decay = decay_slopes(solver, route, 1, 100, end)
            assert source == pytest.approx(-np.expm1(-end), rel=1e-4)
            assert decay == pytest.approx(
                -100 * end * np.exp(-end), rel=1e-3, abs=least
            )


def test_a_source_that_is_off_in_float32_back_through_diffeqsolve():
    def supply(t, y, args):
        return args[0][0] - args[0][1] * y

    with jax.enable_x64(False):
        for end in [1.0, 10.0, 72.0, 2000.0]:
            slopes = gradient(supply, "explicit", "diffrax, reverse")
            source, decay = slopes([0, 1], 0, [100], end, [1])
            assert source == pytest.approx(-np.expm1(-end), rel=1e-4)
            assert decay == pytest.approx(-100 * end * np.exp(-end), rel=1e-3, abs=1e-8)


def test_tangents_beside_a_source_that_is_off_keep_their_relative_accuracy():
    for end in [3.0, 24.0, 500.0]:
        exact = [-np.expm1(-end), -end * np.exp(-end)]
        slopes = decay_slopes("explicit", "tangents", 1, 1, end)
        assert relative_error(slopes, exact) < 1e-5


@pytest.mark.parametrize("route", WRAPS)
def test_a_source_that_is_off_beside_a_decay_of_a_billion_e_folds(route):
    source, _ = decay_slopes("explicit", route, 1e9, 1, 1)
    assert source == pytest.approx(1e-9, 1e-5, 0)


def forced(t, y, args):
    """One state whose growth rate changes sign, and one with a periodic inflow."""
    (turn, amplitude), (ramp, inflow, frequency, phase, decay) = args
    fed = inflow + amplitude * jnp.sin(frequency * t + phase)
    return jnp.array([ramp * (t - turn) * y[0], fed - decay * y[1]])


forced_cases = pytest.mark.parametrize(
    ("solver", "route"), [("explicit", "tangents"), ("implicit", "adjoint")]
)


@forced_cases
def test_one_component_returns_from_underflow_while_another_is_fed(solver, route):
    constants = [1, 0, 0, np.pi / 2, 30]  # The inflow is the amplitude, at all times.
    got = gradient(forced, solver, route)([50, 0], constants, [1, 1], 100.01, [1, 1])
    e_folds = 100.01 * 0.01 / 2
    np.testing.assert_allclose(got, [-100.01 * np.exp(e_folds), 1 / 30], rtol=1e-4)


@forced_cases
def test_a_forcing_of_no_amplitude(solver, route):
    constants = [0, 1, 40, 0, 1]  # y' = 1 + amplitude sin(40 t) - y
    _, slope = gradient(forced, solver, route)([0, 0], constants, [1, 1], 30, [0, 1])
    assert slope == pytest.approx((np.sin(1200) - 40 * np.cos(1200)) / 1601, 1e-4)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.grad, argnums=1)
def chain_slopes(route, x, growth, second, dose_time, end, weights):
    """Of a decay that may feed an outbreak, in x: the decay's start and a bolus."""

    def f(t, y, growth):
        return jnp.array([-y[0], growth * (y[0] + y[1])])

    y0, ts = jnp.stack([x[0], second]), jnp.stack([0, end])
    doses = dose_time[None], jnp.array([[x[1], 0]])
    return weights @ sp.solve(WRAPS[route](f, x), y0, ts, growth, doses=doses).ys[-1]


@pytest.mark.parametrize("route", WRAPS)
def test_a_start_below_the_working_range_that_feeds_an_outbreak(route):
    with jax.enable_x64(False):
        x, weights = np.array([1e-33, 0]), np.array([0, 1.0])
        slope, _ = chain_slopes(route, x, 1.0, 1e-9, 99.0, 20.0, weights)
    assert slope == pytest.approx(np.sinh(20), rel=1e-3)


BOLUS_TIMES = [1.0, 30.0, 72.0, 1000.0]


@pytest.mark.parametrize("route", WRAPS)
def test_a_bolus_of_nothing_into_what_has_decayed(route):
    with jax.enable_x64(False):
        x, weights = np.array([100.0, 0]), np.array([1.0, 0])
        for time in BOLUS_TIMES:
            _, slope = chain_slopes(route, x, 0.0, 0.0, time, time + 1, weights)
            assert slope == pytest.approx(np.exp(-1), rel=1e-3)


def test_an_event_that_adds_nothing_to_what_has_decayed():
    @jax.jit
    @jax.grad
    def slope(amount, time):
        event = sp.Event(lambda t, y, _: t - time, lambda t, y, _: y + amount)
        ts = jnp.stack([0, time + 1])
        return sp.solve(lambda t, y, _: -y, 100.0, ts, events=event).ys[-1]

    with jax.enable_x64(False):
        for time in BOLUS_TIMES:
            assert slope(0.0, time) == pytest.approx(np.exp(-1), rel=1e-3)


def tank(t, y, args):
    """A pump moves y[0] to y[1] while there is any; y[2] has nothing to do with it."""
    inflow, drain = args
    pumped = jnp.where(y[0] > 0, 2.0, 0)
    return jnp.array([inflow - pumped, pumped - drain * y[1], -y[2]])


@jax.jit
@jax.jacfwd
def tank_jacobian(x, drain, third, dose_time, end):
    y0, ts = jnp.stack([x["start"], 0, third]), jnp.stack([0, end])
    doses = dose_time[None], jnp.array([[x["bolus"], 0, 0]])
    args, solver = (x["inflow"], drain), sp.ImplicitSPIDeC()
    return sp.solve(tank, y0, ts, args, doses=doses, solver=solver).ys[-1]


def tank_slopes(*, inflow, start, end, drain=0.0, third=1.0, dose_time=99.0):
    """Of y(end), in the inflow, the start and a bolus of nothing."""
    x = {"inflow": inflow, "start": start, "bolus": 0.0}
    return tank_jacobian(x, drain, third, dose_time, end)


def test_a_bolus_of_nothing_into_an_empty_tank_is_pumped_on():
    slopes = tank_slopes(
        inflow=0.5, start=1.0, end=3.0, drain=1.0, third=0.0, dose_time=2.0
    )
    assert slopes["bolus"][:2].sum() == pytest.approx(np.exp(-1), rel=1e-5)


def test_a_tank_that_has_run_dry_passes_on_an_inflow_of_nothing():
    # The tiny start runs out within a step that changes the last state by 1e-28.
    for start in [1.0, 1e-28]:
        slopes = tank_slopes(inflow=0.0, start=start, end=3.0)
        assert slopes["inflow"][1:].sum() == pytest.approx(3)


def test_a_tiny_start_that_is_pumped_away_leaves_the_other_states_alone():
    slopes = tank_slopes(inflow=0.5, start=1e-28, end=1.0)
    np.testing.assert_allclose(slopes["start"], [0, 1, 0], atol=1e-6)


def test_a_total_that_has_run_out_keeps_its_derivative():
    def total(amount):
        doses = [80.0], amount * jnp.ones((1, 2))
        f = lambda t, y, _: -y[0] * jnp.ones(2)  # noqa: E731
        return sp.solve(f, [1, 1], [0, 80.5, 81, 90], doses=doses).ys[1:, 1]

    exact = np.exp([-0.5, -1, -10])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(total))(0.0), exact, atol=1e-5)


@pytest.mark.parametrize("route", WRAPS)
def test_a_trace_that_a_pump_removes_at_once_leaves_the_gradient_alone(route):
    def pumped(t, y, k):
        out = jnp.where(y[1] > 0, k[1], 0)
        return jnp.array([-k[0] * y[0], -out, out])

    @jax.jit
    @jax.grad
    def slopes(k, trace):
        y0 = jnp.array([1, trace, 0])
        return sp.solve(WRAPS[route](pumped, k), y0, [0, 0.5, 1], k).ys.sum()

    exact = [-0.5 * np.exp(-0.5) - np.exp(-1), 0]
    for trace in 1e-20, 1e-170, 1e-250, 1e-300:
        np.testing.assert_allclose(
            slopes(jnp.array([1, 0.3]), trace), exact, rtol=1e-5, atol=1e-12
        )
