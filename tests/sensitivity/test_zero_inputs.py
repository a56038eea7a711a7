"""Derivatives in an inflow, a dose or a start that is zero or tiny."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spidec_jax as sp

from ..common import as_it_is, both_solvers, through_diffrax, with_many_inputs

ROUTES = ["tangents", "adjoint", "diffrax, forward", "diffrax, reverse"]
every_route = pytest.mark.parametrize("route", ROUTES)
both_precisions = pytest.mark.parametrize("double", [True, False], ids=["64", "32"])


def jacobian(route, solver, f, read):
    """Of `read(y(end))`, in `args`; a function of those, y0 and the end."""

    def last(args, y0, end, **options):
        ts = jnp.stack([0, end / 3, end])
        if not route.startswith("diffrax"):
            wrap = with_many_inputs if route == "adjoint" else as_it_is
            return read(sp.solve(wrap(f, args), y0, ts, args, solver=solver).ys[-1])
        double = jax.config.jax_enable_x64
        options |= {"rtol": 1e-6 if double else 1e-5, "atol": 1e-8, "solver": solver}
        return read(through_diffrax(f, y0, ts, args, **options).ys[-1])

    if route == "diffrax, forward":
        last = functools.partial(last, adjoint=diffrax.ForwardMode())
        return jax.jit(jax.jacfwd(last))
    return jax.jit(jax.grad(last))


def epidemic(t, y, args):
    infections = args[1] * y[0] * y[1]
    return jnp.array([-infections, infections - y[1] + args[0], y[1]])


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


@both_solvers
@every_route
@both_precisions
def test_imported_cases_after_an_epidemic(solver, route, double):
    with jax.enable_x64(double):
        slopes = jacobian(route, solver, epidemic, lambda y: y[0])
        y0 = jnp.array([0.99, 0.01, 0])
        for inflow in [0, 1e-20, 1e-30, 1e-100]:
            for end in [120.0, 365.0, 1500.0]:
                got = slopes(jnp.array([inflow, 2.0]), y0, end)
                np.testing.assert_allclose(
                    got, epidemic_slopes(end), 1e-4 if double else 1e-3
                )


@pytest.mark.parametrize(
    "route",
    [
        ROUTES[1],
        *ROUTES[::2],
        *ROUTES[3:],
    ],
)
@both_precisions
def test_a_source_that_is_off_beside_a_decay(route, double):
    with jax.enable_x64(double):
        slopes = jacobian(route, sp.SPIDeC(), lambda t, y, p: p[0] - p[1] * y, jnp.sum)
        # Diffrax's steps go by its `atol`, and do not damp a tangent that is below it.
        least = 1e-8 if route.startswith("diffrax") and not double else 1e-10
        for end in [1.0, 10.0, 72.0, 2000.0]:
            source, decay = slopes(jnp.array([0.0, 1]), jnp.array([100.0]), end)
            assert source == pytest.approx(-np.expm1(-end), rel=1e-4)
            assert decay == pytest.approx(
                -100 * end * np.exp(-end), rel=1e-3, abs=least
            )


@pytest.mark.parametrize("wrap", [as_it_is, with_many_inputs], ids=ROUTES[:2])
@pytest.mark.parametrize("by_event", [False, True])
def test_a_bolus_of_nothing_into_what_has_decayed(wrap, by_event):
    @jax.jit
    @jax.grad
    def slope(amount, time):
        options = {"doses": (time[None], amount[None])}
        if by_event:
            event = sp.Event(lambda t, y, _: t - time, lambda t, y, _: y + amount)
            options = {"events": event}
        f = wrap(lambda t, y, _: -y, amount)
        return sp.solve(f, 100.0, jnp.stack([0, time + 1]), **options).ys[-1]

    with jax.enable_x64(False):
        for time in [1.0, 30.0, 72.0, 1000.0]:
            assert slope(0.0, time) == pytest.approx(np.exp(-1), rel=1e-3)


@both_solvers
@pytest.mark.parametrize("route", ROUTES[:2])
def test_one_component_returns_from_a_trough_while_another_is_fed(solver, route):
    def f(t, y, p):
        return jnp.array([(t - p[0]) * y[0], p[1] - 30 * y[1]])

    slopes = jacobian(route, solver, f, jnp.sum)
    got = slopes(jnp.array([50.0, 0]), jnp.ones(2), 100.01)
    e_folds = 100.01 * 0.01 / 2
    np.testing.assert_allclose(got, [-100.01 * np.exp(e_folds), 1 / 30], rtol=1e-4)


@both_solvers
@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_forcing_of_no_amplitude(solver, route):
    def f(t, y, p):
        return 1 + p[0] * jnp.sin(40 * t) - y

    slope = jacobian(route, solver, f, jnp.sum)(jnp.zeros(1), jnp.ones(1), 30.0)
    assert slope[0] == pytest.approx((np.sin(1200) - 40 * np.cos(1200)) / 1601, 1e-4)


@pytest.mark.parametrize("wrap", [as_it_is, with_many_inputs], ids=ROUTES[:2])
def test_a_start_below_the_working_range_that_feeds_an_outbreak(wrap):
    def cases(seed):
        f = wrap(lambda t, y, _: jnp.array([-y[0], y[0] + y[1]]), seed)
        return sp.solve(f, jnp.stack([seed, 1e-9]), [0, 20]).ys[-1, 1]

    with jax.enable_x64(False):
        assert jax.grad(cases)(1e-33) == pytest.approx(np.sinh(20), rel=1e-3)


@pytest.mark.parametrize("wrap", [as_it_is, with_many_inputs], ids=ROUTES[:2])
def test_a_bolus_of_nothing_into_an_empty_tank_is_pumped_on(wrap):
    def f(t, y, _):
        pumped = jnp.where(y[0] > 0, 2.0, 0)
        return jnp.array([0.5 - pumped, pumped - y[1]])

    def level(amount):
        doses = [2.0], jnp.array([[amount, 0]])
        return sp.solve(wrap(f, amount), [1, 0], [0, 3], doses=doses).ys[-1].sum()

    assert jax.grad(level)(0.0) == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    "solver, route",
    [(sp.SPIDeC(), "adjoint"), (sp.ImplicitSPIDeC(), "tangents")],
    ids=["explicit", "implicit"],
)
def test_a_tank_that_has_run_dry_passes_on_an_inflow_of_nothing(solver, route):
    def f(t, y, p):
        pumped = jnp.where(y[0] > 0, 2.0, 0)
        return jnp.array([p[0] - pumped, pumped, -y[2]])

    slopes = jacobian(route, solver, f, lambda y: y[1] + y[2])
    # The tiny start runs out within a step that changes the last state by 1e-28.
    for start in [1.0, 1e-28]:
        assert slopes(jnp.zeros(1), jnp.array([start, 0, 1]), 3.0) == pytest.approx(3)


def test_a_tiny_start_that_is_pumped_away_leaves_the_other_states_alone():
    def f(t, y, _):
        pumped = jnp.where(y[0] > 0, 2.0, 0)
        return jnp.array([0.5 - pumped, pumped, -y[2]])

    def end(start):
        y0 = jnp.array([start, 0, 1])
        return sp.solve(f, y0, [0, 1], solver=sp.ImplicitSPIDeC()).ys[-1]

    np.testing.assert_allclose(jax.jacfwd(end)(1e-28), [0, 1, 0], atol=1e-6)


@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_source_that_is_off_beside_a_decay_of_a_billion_e_folds(route):
    slopes = jacobian(route, sp.SPIDeC(), lambda t, y, p: p[0] - 1e9 * y, jnp.sum)
    assert slopes(jnp.zeros(1), jnp.ones(1), 1.0)[0] == pytest.approx(1e-9, 1e-5, 0)


def test_a_total_that_has_run_out_keeps_its_derivative():
    def total(amount):
        doses = [80.0], amount * jnp.ones((1, 2))
        f = lambda t, y, _: -y[0] * jnp.ones(2)  # noqa: E731
        return sp.solve(f, [1, 1], [0, 80.5, 81, 90], doses=doses).ys[1:, 1]

    exact = np.exp([-0.5, -1, -10])
    np.testing.assert_allclose(jax.jacfwd(total)(0.0), exact, atol=1e-5)
