"""A step that is exact in log y must still see what lies inside it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from ..common import relative_error, through_diffrax


def exposure(t, y, window):
    """A drug decays, and something accrues while it is near a level."""
    low, high, smooth = window
    x = (2 * jnp.log(y[0]) - jnp.log(low * high)) / jnp.log(high / low)
    rate = jnp.where(smooth, jnp.maximum(1 - x**2, 0) ** 4 * 315 / 128, jnp.abs(x) < 1)
    return jnp.array([-0.2 * y[0], rate])


def by_solve(f, y0, ts, args, solver):
    return sp.solve(f, y0, ts, args, solver=solver)


def by_diffrax(f, y0, ts, args, solver):
    return through_diffrax(f, y0, ts, args, solver=solver, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("run", "solver"),
    [(by_solve, sp.SPIDeC()), (by_diffrax, sp.ImplicitSPIDeC())],
)
def test_a_window_in_a_decaying_level_is_found_from_any_start(run, solver):
    @jax.jit
    def accrued(start, window):
        return run(exposure, jnp.array([start, 0]), [0, 120.0], window, solver).ys[
            -1, 1
        ]

    for window in np.array([[1, 3, 0], [1, 1.4, 0], [1, 3, 1], [1e-5, 3e-5, 0]]):
        got = [accrued(start, window) for start in np.geomspace(3.5, 1e4, 41)]
        assert relative_error(got, 5 * np.log(window[1] / window[0])) < 1e-4


def test_a_pulse_during_exact_decay_is_found_through_diffrax():
    def f(t, y, when):
        return -0.1 * y + 5 * jnp.exp(-(((t - when) / 2) ** 2))

    for when in np.linspace(15, 90, 16):
        sol = by_diffrax(f, 10.0, np.array([0, 100.0]), jnp.array(when), sp.SPIDeC())
        pulse = 10 * np.sqrt(np.pi) * np.exp(0.01 - 0.1 * (100 - when))
        assert relative_error(sol.ys[-1], 10 * np.exp(-10) + pulse) < 1e-5


def box(t, y, args):
    start, width, rate = args
    return jnp.where((t > start) & (t < start + width), 1 / width, 0) - rate * y


def test_a_pulse_deep_in_a_decay_is_found_where_runge_kutta_would_find_it():
    for start in np.linspace(20, 290, 10):
        ts = [0, start + 2, 1000]
        sol = sp.solve(box, 1.0, ts, np.array([start, 1, 2]), max_dt=np.inf)
        assert relative_error(sol.ys[1], (np.exp(-2) - np.exp(-4)) / 2) < 1e-4


def test_max_dt_finds_a_pulse_that_nothing_announces():
    def bump(t, y, _):
        return jnp.exp(-(((t - 70.3) / 0.01) ** 2)) / (0.01 * np.sqrt(np.pi))

    def run(max_dt):
        return sp.solve(bump, 1.0, [0, 50, 100], max_dt=max_dt)

    assert run(np.inf).ys[-1] == 1
    sol = run(0.05)
    assert relative_error(sol.ys[-1], 2.0) < 1e-4
    assert 2000 <= sol.stats["num_accepted_steps"] < 2200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_dt": 0}, "max_dt must be a positive number"),
        ({"max_dt": np.nan}, "max_dt must be a positive number"),
        ({"max_dt": [0.1, 0.2]}, "max_dt must be"),
        ({"max_dt": 1e-9}, "max_dt needs 1e.09 of them"),
        ({"max_dt": 0.1, "dt": 0.1}, "dt asks for fixed steps"),
    ],
)
def test_a_bad_max_dt_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sp.solve(lambda t, y, _: -y, 1.0, [0, 1], **options)


def test_a_bad_max_dt_is_refused_when_it_is_traced():
    @jax.jit
    def run(max_dt):
        return sp.solve(lambda t, y, _: -y, 1.0, [0, 1.02], max_dt=max_dt, throw=False)

    assert "max_dt must be" in run(0.0).message and "max_dt" in run(np.nan).message
    # Not even the last step is stretched past it.
    assert (
        run(0.01).stats["num_steps"] == 102 and run(0.009998).stats["num_steps"] == 103
    )


def test_a_long_decay_stays_cheap_when_f_has_a_threshold():
    sol = sp.solve(lambda t, y, _: -y / (1 + y**4), 1.0, [0, 1e6])
    assert relative_error(sol.log_ys[-1], 0.25 - 1e6) < 1e-9
    assert sol.stats["num_steps"] < 70


def test_derivatives_at_an_equilibrium_through_diffrax():
    @jax.jit
    @jax.jacfwd
    def slopes(p, y0, t1):
        term = diffrax.ODETerm(lambda t, y, p: p[0] - p[1] * y)
        return diffrax.diffeqsolve(
            *(term, sp.ImplicitSPIDeC(), 0, t1, None, y0, p),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-9),
            adjoint=diffrax.ForwardMode(),
        ).ys[-1]

    for y0 in (2.0, 2 + 1e-9):
        for t1 in (2.0, 24.0, 1000.0):
            exact = -np.expm1(-t1) * np.array([1, -2])
            assert relative_error(slopes(jnp.array([2.0, 1]), y0, t1), exact) < 1e-5


def test_derivatives_at_an_undamped_equilibrium_through_diffrax():
    problem = problems.lotka_volterra()

    def end(y0):
        options = {"solver": sp.SPIDeC(), "adjoint": diffrax.ForwardMode()}
        ts = [0, 60.0]
        return through_diffrax(
            problem.f, y0, ts, problem.args, rtol=1e-6, **options
        ).ys[-1]

    exact = jax.scipy.linalg.expm(60 * jnp.array([[0, -3.0], [1.5, 0]]))
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(end))(jnp.array([3.0, 1.5])), exact, atol=1e-3
    )


def bell(x, centre, width):
    return jnp.exp(-0.5 * ((x - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def test_a_smooth_pulse_of_a_thousandth_of_the_span_is_found_anywhere():
    def f(t, y, when):
        return bell(t, when, 0.1) - 0.01 * y

    times = np.random.default_rng(0).uniform(20, 80, 24)
    ends = jax.vmap(lambda when: sp.solve(f, 1.0, [0, 100], when).y_end)(times)
    exact = np.exp(-1) + np.exp(0.01 * (times - 100) + 0.001**2 / 2)
    assert relative_error(ends, exact) < 1e-4


def test_a_smooth_window_of_a_few_percent_is_found_down_to_a_ten_millionth():
    def f(t, y, level):
        return [-0.4 * y[0], 0.4 * bell(jnp.log(y[0]), jnp.log(level), 0.03)]

    levels = np.geomspace(1e-7, 0.1, 24)
    ends = jax.vmap(lambda x: sp.solve(f, [1, 1], [0, 100], x).y_end[1])(levels)
    assert relative_error(ends, 2) < 1e-4
