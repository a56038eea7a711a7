"""Long tables and lists of windows in t, and conditions that hold for an instant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

DECAY = 0.1
FEW = 7.0 * np.arange(1100) - 1000.5
MANY = {"max_steps": 100_000}


@jax.jit
def after_windows(starts, width, heights, end):
    """Of y' = heights − DECAY y within each window, from zero."""
    on, off = (jnp.clip(x, 0, end) for x in (starts, starts + width))
    left = jnp.exp(-DECAY * (end - off)) * -jnp.expm1(-DECAY * (off - on)) / DECAY
    return (heights * left).sum()


def dosed(t, y, p):
    starts, width, heights = p
    return (heights * ((t >= starts) & (t < starts + width))).sum() - DECAY * y


def padded(starts, length):
    """With windows that never open, so that lists share a compiled program."""
    return np.r_[starts, np.full(length - len(starts), np.inf)]


def level_and_hours(t, y, p):
    starts, width, height, _ = p
    on = ((t >= starts) & (t < starts + width)).sum()
    return [height * on - DECAY * y[0], on]


STOP = sp.Event(lambda t, y, p: t >= p[-1])
NEVER = 1e6


def solve_list(y0, ts, starts, width, height, infusion_at=NEVER, stop=NEVER):
    y0, ts = np.array(y0, float), np.array(ts, float)
    p = padded(starts, 1000), width, height, stop
    doses = [infusion_at], [[3.0, 0]], [2.0]
    return sp.solve(level_and_hours, y0, ts, p, doses=doses, events=STOP, **MANY).y_end


def test_a_thousand_brief_windows_are_all_met():
    starts = 24.0 * np.arange(1000) + 8
    level, hours = solve_list([0, 0], [0, 24_000], starts, 0.5, 200.0)
    np.testing.assert_allclose(level, after_windows(starts, 0.5, 200, 24_000), 1e-6)
    np.testing.assert_allclose(hours, 500, 1e-6)


def test_a_list_is_followed_backwards_and_beside_doses_and_events():
    p = 0.5 * np.arange(100.0), 0.01, 1.0
    end = np.exp(-DECAY * 20) + float(after_windows(*p, 20))
    np.testing.assert_allclose(solve_list([end, 1], [20, 0], *p)[0], 1, 1e-5)

    level, _ = solve_list([1, 0], [0, 30], *p, infusion_at=1.0, stop=20.0)
    np.testing.assert_allclose(level, end + after_windows(1.0, 2, 1.5, 20), 1e-5)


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
    starts = np.random.default_rng(0).permutation(7.0 * np.arange(10_000) - 1000.5)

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

    areas = sp.solve(f, np.zeros(5), [0, 14], starts, **MANY).y_end
    np.testing.assert_allclose(areas, 0.02, 1e-6)


@jax.jit
@jax.vmap
@jax.value_and_grad
def levels_and_gradients(p, y0, end):
    return sp.solve(dosed, y0, [0, end], p).y_end


def solve_three_lists(starts, width, heights, y0, end):
    width, y0, end = (np.full(3, x, float) for x in (width, y0, end))
    return levels_and_gradients((starts, width, heights), y0, end)


def test_each_time_in_a_list_has_its_derivative_even_if_tied():
    rng = np.random.default_rng(0)
    # Windows that start together, and that start as others end.
    tied = 2.0 * rng.integers(-2, 16, (3, 38)) + 0.5
    starts = np.array([rng.permutation(padded(np.r_[x, 7.3], 200)) for x in tied])
    heights = rng.uniform(1, 2, starts.shape)
    _, got = solve_three_lists(starts, 2, heights, y0=1, end=25)
    gradients = jax.jit(jax.vmap(jax.grad(lambda p: after_windows(*p, 25))))
    for a, b in zip(got, gradients((starts, np.full(3, 2.0), heights)), strict=True):
        np.testing.assert_allclose(a, b, 1e-4, 1e-8)


def test_members_have_their_own_lists_which_may_hold_one_time_often():
    starts = np.array([np.full(200, 3.0), np.zeros(200), np.linspace(30, -5, 200)])
    levels, _ = solve_three_lists(starts, 0.01, np.ones_like(starts), y0=0, end=20)
    exact = [after_windows(x, 0.01, 1, 20) for x in starts]
    np.testing.assert_allclose(levels, exact, 1e-5)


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
    assert traced(bisection).shape == (2,)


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
    assert traced(decay, events=[sp.Event(when)]).shape == (2,)
