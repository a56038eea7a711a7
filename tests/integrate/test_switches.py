"""Switches in f that nobody declares: values and derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import spidec_jax as sp
from tests.common import both_solvers, with_many_inputs


def with_jacobian(fn, mode=jax.jacfwd):
    def both(p, *rest):
        value = fn(p, *rest)
        return value, value

    return jax.jit(lambda p, *rest: mode(both, has_aux=True)(p, *rest)[::-1])


def assert_matches(got, exact, p, rtol=1e-5, atol=1e-8):
    np.testing.assert_allclose(got[0], exact(p), rtol, atol)
    np.testing.assert_allclose(got[1], jax.jacfwd(exact)(p), 10 * rtol, 10 * atol)


def in_time(t, y, p):
    """One component for each way to write a switch."""
    a, w = p
    inflows = [
        jnp.where((t >= a) & (t < a + w), 1.0, 0),
        jnp.abs(t - a - w / 2) < w / 2,
        (t - a - w / 2) ** 2 < w**2 / 4,
        jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([a, a + w]), t)],
        jax.lax.cond(t > a, lambda: jnp.heaviside(a + w - t, 0.0), lambda: 0 * t),
        jax.lax.fori_loop(0, 2, lambda k, x: (t > a + k * w) - x, 0 * t) ** 2,
        (jnp.sign(t - a) - jnp.sign(t - a - w)) / 2,
        jnp.floor((t - a) / 1000) - jnp.floor((t - a - w) / 1000),
    ]
    return jnp.array(inflows, y.dtype) - 0.01 * y


def after_pulse(p):
    return jnp.exp(-0.01 * (100 - p.sum())) * -jnp.expm1(-0.01 * p[1]) / 0.01


def test_a_brief_pulse_is_found_however_it_is_written():
    solve = with_jacobian(lambda p: sp.solve(in_time, np.zeros(8), [0, 100], p).y_end)
    for start in np.random.default_rng(0).uniform(1, 99, 10):
        p = jnp.array([start, 100 / 5000])
        assert_matches(solve(p), lambda p: after_pulse(p) * jnp.ones(8), p)


def infusion(t, y, p):
    return jnp.where(t < p[0], 100 / p[0], 0) - p[1] * y


def infused(p, t=8.0):
    on = jnp.minimum(t, p[0])
    return 100 / p[0] / p[1] * -jnp.expm1(-p[1] * on) * jnp.exp(-p[1] * (t - on))


@pytest.mark.main_path
def test_an_infusion_s_end_has_its_derivative():
    solve = with_jacobian(lambda p: sp.solve(infusion, 0, [0, 8], p).y_end)
    value, slopes = solve(p := jnp.array([2.0, 0.1]))
    assert abs(slopes[0] - 2.570) < 1e-3
    assert_matches((value, slopes), infused, p)


def test_second_derivatives_pass_through_a_switch():
    p = jnp.array([2.0, 0.1])
    got = jax.hessian(lambda p: sp.solve(infusion, 0, [0, 8], p).y_end)(p)
    np.testing.assert_allclose(got, jax.hessian(infused)(p), 1e-4)


@both_solvers
def test_the_adjoint_passes_switches_listed_or_not(solver):
    ts = np.array([0, 1, 2.5, 8])

    def loss(p):
        f = with_many_inputs(infusion, p)
        return sp.solve(f, 0, ts, p, solver=solver, jump_ts=[2.0]).ys.sum()

    # The first ends just where the listed jump is.
    ps = jnp.array([[2.0, 0.1], [0.3, 2.0], [5.0, 1.0]])
    exact = jax.vmap(jax.grad(lambda p: jax.vmap(infused, (None, 0))(p, ts).sum()))
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(ps), exact(ps), 1e-4)


def test_periodic_switches_are_all_met():
    def f(t, y, p):
        light = jnp.sin(2 * np.pi * t / 24) > p[2]
        return jnp.array([t % p[0] < p[1], light], y.dtype)

    def exact(p):
        lit = 365 * 24 * (0.5 - jnp.arcsin(p[2]) / np.pi)
        return jnp.array([350 * p[1] + 8760 - 350 * p[0], lit])

    p = jnp.array([25.0, 12.0, 0.3])
    solve = with_jacobian(lambda p: sp.solve(f, [0, 0], [0, 8760], p).y_end)
    assert_matches(solve(p), exact, p)
    # A light that only just comes on, for two minutes a day.
    p = p.at[2].set(0.99999)
    assert_matches(solve(p), exact, p)


def test_a_brief_pulse_is_found_beside_another_switch():
    def f(t, y, p):
        return jnp.array([t > p[0], jnp.cos(p[1] * (t - 50)) > p[2]], y.dtype)

    rng, count = np.random.default_rng(0), 2000
    near = rng.choice([-1, 1], count) * 10 ** rng.uniform(-4, 0.5, count)
    rate, half = rng.uniform(0.02, 0.1, count), 10 ** rng.uniform(-3, -0.5, count)
    p = np.stack([50 + near, rate, np.cos(rate * half)], 1)
    sol = sp.solve_batch(f, [0, 0], [0, 100], p, in_axes=(None, 0))
    np.testing.assert_allclose(sol.y_end, np.stack([50 - near, 2 * half], 1), 1e-5)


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

    p = jnp.array([1.5, 2.0])
    solve = with_jacobian(lambda p: sp.solve(f, np.zeros(4), [0, 6], p).y_end)
    assert_matches(solve(p), exact, p)


def tank(t, y, p):
    """The same guard is written twice, in two ways."""
    pump, steady, rising, decay = p
    first = steady + rising * t - jnp.where(y[0] > 0, pump, 0)
    return jnp.array([first, pump * (y[0] / 3 > 0) - decay * y[1]])


@pytest.mark.parametrize(
    ("solver", "mode"),
    [(sp.SPIDeC(), jax.jacfwd), (sp.ImplicitSPIDeC(), jax.jacrev)],
    ids=["explicit-tangents", "implicit-adjoint"],
)
def test_a_guarded_outflow_holds_its_compartment_at_zero(solver, mode):
    def ends(p, start):
        f = tank if mode is jax.jacfwd else with_many_inputs(tank, p)
        return sp.solve(f, [start, 0], [0, 8], p, solver=solver).y_end

    solve = with_jacobian(ends, mode)
    y, slopes = solve(jnp.array([2, 0, 0, 0.25]), 6.0)
    assert y[0] == 0 and abs(y[1] - 8 * (np.exp(-1.25) - np.exp(-2))) < 1e-6
    assert abs(slopes[1, 0] + 0.254836) < 1e-5

    def passed_on(p, start):
        empty = start / (p[0] - p[1])
        late = jnp.exp(-p[3] * (8 - empty))
        return (p[0] * (late - jnp.exp(-8 * p[3])) + p[1] * (1 - late)) / p[3]

    for start in 0.0, 6.0:
        y, slopes = solve(p := jnp.array([2, 0.5, 0, 0.25]), start)
        assert y[0] == 0 and np.abs(slopes[0]).max() < 1e-9
        np.testing.assert_allclose(y[1], passed_on(p, start), 1e-5)
        errors = slopes[1] - jax.grad(passed_on)(p, start)
        assert np.abs(np.delete(errors, 2)).max() < 1e-4

    # It fills again once the inflow is the larger.
    y, slopes = solve(p := jnp.array([2, 0.5, 0.5, 0.25]), 1.0)
    refilled = lambda p: p[2] / 2 * (8 - (p[0] - p[1]) / p[2]) ** 2  # noqa: E731
    assert_matches((y[0], slopes[0]), refilled, p)


def test_several_switches_slide_at_once_in_single_precision():
    def f(t, y, p):
        out = jnp.where(y[:3] >= 0, p[0] * jnp.array([1, 2, 0.5], y.dtype), 0)
        relay = jnp.where(y[4] > p[2], -1, 2)
        inflow = jnp.concatenate([p[1:2], out])
        return jnp.append(inflow - jnp.append(out, 0), relay)

    y0, p = np.float32([4, 0, 0, 0, 0]), jnp.float32([1, 0.2, 1.5])
    solve = with_jacobian(lambda p: sp.solve(f, y0, [0, 20], p).y_end)
    got = solve(p)
    assert got[0].dtype == np.float32 and not got[0][:3].any()
    assert_matches(
        got, lambda p: jnp.array([0, 0, 0, 4 + 20 * p[1], p[2]]), p, 1e-4, 1e-4
    )


def test_a_narrow_window_in_y_is_found_forwards_and_backwards():
    def f(t, y, p):
        return [-p[0] * y[0], p[2] * ((y[0] > 1) & (y[0] < p[1]))]

    solve = with_jacobian(lambda p, y0, ts: sp.solve(f, y0, ts, p).y_end[1])
    for sign, start, ts in (1, 200, [0.0, 72]), (-1, 1e-3, [72.0, 0]):
        p = jnp.array([0.2, 1.01, sign])
        got = solve(p, np.array([start, 0.0]), np.array(ts))
        assert_matches(got, lambda p, s=sign: s * p[2] * jnp.log(p[1]) / p[0], p, 1e-4)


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
