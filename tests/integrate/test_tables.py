"""Long tables and lists of windows in t, and conditions that hold for an instant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

DECAY = 0.1
FEW = 7.0 * np.arange(2000) - 1000.5
MANY = {"max_steps": 100_000}


def after_windows(starts, width, heights, end):
    """Of y' = heights − DECAY y within each window, from zero."""
    on, off = (jnp.clip(x, 0, end) for x in (starts, starts + width))
    left = jnp.exp(-DECAY * (end - off)) * -jnp.expm1(-DECAY * (off - on)) / DECAY
    return (heights * left).sum()


def dosed(t, y, p):
    starts, width, heights = p
    return (heights * ((t >= starts) & (t < starts + width))).sum() - DECAY * y


def test_a_thousand_brief_windows_are_all_met():
    starts = 24.0 * np.arange(1000) + 8

    def f(t, y, _):
        on = ((t >= starts) & (t < starts + 0.5)).sum()
        return [200 * on - DECAY * y[0], on]

    level, hours = sp.solve(f, [0, 0], [0, 24_000], **MANY).y_end
    np.testing.assert_allclose(level, after_windows(starts, 0.5, 200, 24_000), 1e-6)
    np.testing.assert_allclose(hours, 500, 1e-6)


def test_windows_that_open_together_do_so_to_the_rounding_of_time():
    starts, heights = np.repeat(np.arange(1, 41, dtype="f"), 2), np.ones(80, "f")
    args, late = (starts, np.float32(0.5), heights), 2.0**-8
    level = sp.solve(
        lambda t, y, p: dosed(t, 0, p), np.float32(0), [29.75, 30 + late], args
    ).y_end
    np.testing.assert_allclose(level, 2 * late, 1e-4)


def test_ten_years_of_daily_values_are_followed():
    days = np.arange(3650.0)
    values = np.random.default_rng(0).uniform(0, 2, len(days))

    def f(t, y, table):
        inflow = jnp.interp(t, *table)
        return [inflow - DECAY * y[0], inflow]

    exact, mean = 0, -np.expm1(-DECAY) / DECAY
    for value, rise in zip(values, np.diff(values), strict=False):
        exact = exact * np.exp(-DECAY) + value * mean + rise * (1 - mean) / DECAY
    sol = sp.solve(f, [0, 0], [0, days[-1]], (days, values), **MANY)
    np.testing.assert_allclose(sol.y_end, [exact, np.trapezoid(values)], 1e-5)
    assert sol.stats["num_steps"] < 5 * len(days)


def test_windows_are_met_however_they_are_written_and_however_long_the_list():
    starts = np.random.default_rng(0).permutation(7.0 * np.arange(100_000) - 1000.5)

    def f(t, y, starts):
        x, ordered = t - starts, np.sort(np.r_[FEW, FEW + 0.01])
        inflows = [
            abs(x - 0.005) < 0.005,
            jnp.heaviside(x, 0) - jnp.heaviside(x - 0.01, 0),
            2 * jnp.maximum(1 - abs(x / 0.005 - 1), 0),
            (t - FEW - 0.005) ** 2 < 0.005**2,
            jnp.digitize(t, ordered) % 2,
        ]
        return jnp.array([x.sum() for x in inflows], float)

    areas = sp.solve(f, np.zeros(5), [0, 70], starts, **MANY).y_end
    np.testing.assert_allclose(areas, 0.1, 1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_each_time_in_a_list_has_its_derivative_even_if_tied(mode):
    rng = np.random.default_rng(0)
    # Windows that start together, and that start as others end.
    starts = rng.permutation(np.r_[2.0 * rng.integers(-2, 16, 38) + 0.5, np.inf, 7.3])
    p = starts, 2.0, rng.uniform(1, 2, 40)
    got = jax.jit(mode(lambda p: sp.solve(dosed, 1.0, [0, 25], p).y_end))(p)
    exact = jax.grad(lambda p: after_windows(*p, 25))(p)
    for a, b in zip(got, exact, strict=True):
        np.testing.assert_allclose(a, b, 1e-4, 1e-8)


def test_members_have_their_own_lists_which_may_hold_one_time_often():
    starts = np.array([np.full(200, 3.0), np.zeros(200), np.linspace(30, -5, 200)])
    solve = jax.vmap(lambda x: sp.solve(dosed, 0.0, [0, 20], (x, 0.01, 1.0)).y_end)
    exact = [after_windows(x, 0.01, 1, 20) for x in starts]
    np.testing.assert_allclose(solve(starts), exact, 1e-5)


def test_a_list_is_followed_backwards_and_beside_doses_and_events():
    p = 0.5 * np.arange(100.0), 0.01, 1.0
    end = np.exp(-DECAY * 20) + after_windows(*p, 20)
    np.testing.assert_allclose(sp.solve(dosed, end, [20, 0], p).y_end, 1, 1e-5)

    doses = [1.0], [3.0], [2.0]
    stop = sp.Event(lambda t, y, p: t >= 20)
    sol = sp.solve(dosed, 1.0, [0, 30], p, doses=doses, events=[stop])
    np.testing.assert_allclose(sol.y_end, end + after_windows(1.0, 2, 1.5, 20), 1e-5)


def traced(f, **options):
    return jax.eval_shape(lambda: sp.solve(f, np.ones(2), [0, 1], **options).y_end)


def test_times_compared_in_a_long_loop_are_refused():
    def windows(t, y, _):
        return jax.lax.fori_loop(0, 100, lambda k, x: x + (abs(t - k) < 0.1), -y)

    def bisection(t, y, _):
        def halve(k, x):
            return x + jnp.where(x**3 < t, 1, -1) * 0.5**k

        return jax.lax.fori_loop(0, 100, halve, 0.0) - y

    with pytest.raises(ValueError, match=r"loop of 100 rounds.*outside the loop"):
        traced(windows)
    traced(bisection)


def decay(t, y, _):
    return -y


@pytest.mark.parametrize(
    "when",
    [
        lambda t, y, p: t == 10,
        lambda t, y, p: t % 24 == 8,
        lambda t, y, p: (t == jnp.array([1, 2])).any(),
        lambda t, y, p: (t == 10) & (y[0] > 1),
        lambda t, y, p: jnp.where(t == 10, 1, -1),
        lambda t, y, p: y[0] == 0.5,
    ],
)
def test_an_equality_is_refused_as_a_condition(when):
    with pytest.raises(ValueError, match=r"event 0 tests .* write t - 10 or t >= 10"):
        traced(decay, events=[sp.Event(when)])


@pytest.mark.parametrize(
    "when",
    [
        lambda t, y, p: (y[1] == 1) & (y[0] < 0.5),
        lambda t, y, p: jnp.where(y[1] == 1, y[0] - 2, y[0] - 1),
        lambda t, y, p: jnp.where(t == 0, 1, jnp.sin(t) / t) < 0.5,
        lambda t, y, p: t // 24 == 3,
        lambda t, y, p: jnp.round(y[1]) == 3,
        lambda t, y, p: jnp.isclose(t, 10),
    ],
)
def test_an_equality_that_lasts_may_be_part_of_a_condition(when):
    traced(decay, events=[sp.Event(when)])
