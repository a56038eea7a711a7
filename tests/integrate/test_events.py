"""Events: values and derivatives against closed forms and SciPy, and bad ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spidec_jax as sp

from ..common import with_many_inputs
from .jacobians import assert_matches, with_jacobian


def logistic(t, y, p):
    return p["rate"] * y * (1 - p["crowding"] * y)


HARVEST = sp.Event(lambda t, y, p: y - p["top"], lambda t, y, p: (1 - p["share"]) * y)
COLLAPSE = sp.Event(lambda t, y, p: y - p["floor"], direction=-1)
TS = np.array([0, 3, 11.5, 40])


def managed(p, y0, rtol):
    """A population that is harvested at a threshold, restocked once, and may end."""
    f, doses = with_many_inputs(logistic, p["rate"]), ([p["time"]], [p["amount"]])
    sol = sp.solve(f, y0, TS, p, doses=doses, events=[HARVEST, COLLAPSE], rtol=rtol)
    return {"rows": sol.ys, "end": jnp.array([sol.t_end, sol.y_end])}


def solve_managed(output, p, y0, rtol):
    p = {name: np.float64(x) for name, x in p.items()}
    values, slopes = with_jacobian(managed, jax.jacrev)(p, y0, rtol)
    return values[output], slopes[output]


def harvested(p):
    """Logistic growth is linear in the logit."""
    logit = jax.scipy.special.logit
    top, low = logit(p["top"]), logit((1 - p["share"]) * p["top"])
    free = logit(0.1) + p["rate"] * TS
    count = jnp.maximum(jnp.floor((free - top) / (top - low)) + 1, 0)
    return jax.nn.sigmoid(free - count * (top - low))


def test_a_harvest_at_a_threshold():
    others = {"crowding": 1, "floor": 1e-3, "time": 100, "amount": 0}
    for x in np.random.default_rng(0).uniform([0.5, 0.3, 0.2], [2, 0.9, 0.8], (5, 3)):
        p = dict(zip(["rate", "top", "share"], x, strict=True))
        assert_matches(solve_managed("rows", p | others, 0.1, 1e-8), harvested, p)


def test_doses_and_events_set_off_others():
    """A dose lifts y past 3, which halves it and so takes it below 2: the end."""

    def exact(p):
        dosed = 2.5 * jnp.exp(-0.01 * p["time"]) + p["amount"]
        return jnp.array([p["time"], dosed / 2])

    others = {"rate": -0.01, "crowding": 0, "top": 3, "share": 0.5, "floor": 2}
    p = {"time": 4.0, "amount": 1.0}
    assert_matches(solve_managed("end", p | others, 2.5, 1e-6), exact, p)


def test_extinction_times_over_a_batch():
    def f(t, y, p):
        return [-p[0] - p[1] * y[0], -p[2] * jnp.sqrt(y[1])]

    events = [sp.Event(lambda t, y, p, k=k: y[k], direction=-1) for k in range(2)]

    def times(p):
        each = jnp.array([jnp.log1p(5 * p[1] / p[0]) / p[1], 4 / p[2], 10])
        return each.min()

    def solve(ps):
        sol = sp.solve_batch(
            f, [5, 4], [0, 1, 10], ps, in_axes=(None, 0), events=events
        )
        return sol.t_end.sum(), sol

    ps = np.random.default_rng(0).uniform([0.01, 0.05, 0.1], [0.5, 0.5, 0.8], (40, 3))
    slopes, sol = jax.jit(jax.grad(solve, has_aux=True))(ps)
    exact, exact_slopes = jax.jit(jax.vmap(jax.value_and_grad(times)))(ps)
    np.testing.assert_allclose(sol.t_end, exact, 1e-5)
    np.testing.assert_allclose(slopes, exact_slopes, 1e-4, 1e-6)
    by = np.asarray(sol.stats["ended_by"])
    assert sol.success.all() and set(by) == {-1, 0, 1}
    assert np.isnan(sol.ys[by >= 0, 2]).all() and np.isfinite(sol.ys[:, 1]).all()
    assert np.abs(sol.y_end[by == 0, 0]).max() < 1e-12
    assert sol.message[np.argmax(by == 1)].startswith("Event 1 ended the solve at t")


def test_a_ball_bounces_until_it_would_without_end():
    bounce = sp.Event(lambda t, y, p: y[0], lambda t, y, p: [y[0], -p[1] * y[1]])
    solver = sp.SPIDeC(positive=np.array([True, False]))

    def solve(end):
        fall = lambda t, y, p: [y[1], -p[0]]  # noqa: E731
        options = {"solver": solver, "events": [bounce], "throw": False}
        return sp.solve(fall, np.float32([1, 0]), [0, end], (2.0, 0.8), **options)

    sol = jax.vmap(solve)(jnp.array([3.0, 30.0]))
    # It lands at t = 1 and 2.6, and for the last time at 9.
    np.testing.assert_allclose(sol.y_end[0], [0.352, 0.48], 1e-4)
    assert sol.stats["num_events"][0] == 2 and sol.success.tolist() == [True, False]
    assert "events fire without end" in sol.message[1] and abs(sol.t_end[1] - 9) < 0.01


def test_many_events_agree_with_scipy():
    def f(t, y, p):
        return {"prey": y["prey"] * (p - y["fox"]), "fox": y["fox"] * (y["prey"] - 1)}

    events = [
        sp.Event(
            lambda t, y, p: y["fox"] - 2, lambda t, y, p: y | {"fox": 0.7 * y["fox"]}, 1
        ),
        sp.Event(
            lambda t, y, p: jnp.sin(t), lambda t, y, p: y | {"prey": y["prey"] + 1}, -1
        ),
        sp.Event(lambda t, y, p: t > 30),
    ]
    y0 = {"prey": 2.0, "fox": 1.0}
    for p in np.random.default_rng(1).uniform(0.8, 1.6, 4):
        sol = sp.solve(f, y0, [0, 50], p, events=events, solver="auto", rtol=1e-9)
        conditions = [lambda t, y: y[0] - 2, lambda t, y: np.sin(t)]
        for condition, direction in zip(conditions, [1, -1], strict=True):
            condition.terminal, condition.direction = True, direction
        t, y, count = 0, np.array([1.0, 2.0]), 1
        while t < 30:
            run = solve_ivp(
                lambda t, y, p=p: [y[0] * (y[1] - 1), y[1] * (p - y[0])],
                (t + 1e-12, 30),
                y,
                "DOP853",
                events=conditions,
                rtol=1e-12,
                atol=1e-14,
            )
            t, y, (culled, fed) = run.t[-1], run.y[:, -1], map(len, run.t_events)
            y, count = y * [1 - 0.3 * culled, 1] + [0, fed], count + culled + fed
        assert sol.stats["num_events"] == count > 10 and abs(sol.t_end - 30) < 1e-12
        np.testing.assert_allclose([sol.y_end["fox"], sol.y_end["prey"]], y, 1e-5)


def test_timed_events_and_bad_states_in_implicit_steps():
    event = sp.Event(
        lambda t, y, p: jnp.sqrt(p[0]) * (t - 2), lambda t, y, p: y * p[1] + p[2]
    )
    ps = np.array([[1, 1, 1], [1, 1, -1], [-1, 1, 1], [1, 0.5, 0.0]])
    y0 = np.array([1, 1, 1, 1e-300])
    options = {"in_axes": (0, 0), "events": [event], "solver": sp.ImplicitSPIDeC()}
    sol = sp.solve_batch(lambda t, y, p: -y, y0, [0, 2, 300], ps, **options)
    # As with a dose, the value saved at its time is the one after it.
    np.testing.assert_allclose(sol.ys[0, 1], 1 + np.exp(-2))
    assert "event at t = 2 makes y negative" in sol.message[1]
    assert "condition of an event is NaN" in sol.message[2]
    assert np.isnan(sol.ys[1, 1:]).all() and np.isnan(sol.y_end[1:3]).all()
    np.testing.assert_allclose(sol.log_ys[3, -1], np.log(0.5e-300) - 300)


def solve_with(events, **options):
    return sp.solve(lambda t, y, p: -y, [1, 2], [0, 1], events=events, **options)


def first(t, y, p):
    return y[0] - 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_with([sp.Event(lambda t, y, p: y - 1)]), "one real scalar"),
        (lambda: solve_with([sp.Event(lambda t, y, p: None)]), "one real scalar"),
        (lambda: solve_with([sp.Event(first, first)]), "state after event 0"),
        (lambda: solve_with([first]), "list of spidec_jax.Event"),
        (lambda: solve_with([sp.Event(first)], dt=0.1), "need adaptive steps"),
        (lambda: sp.Event(2.0), "when must be a function"),
        (lambda: sp.Event(first, [0, 1]), "then must be a function"),
        (lambda: sp.Event(first, direction="up"), "direction must be"),
    ],
)
def test_bad_events_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
