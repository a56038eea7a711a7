"""Which switches are found in a jaxpr, and that mode locking changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax._jaxpr.programs import run
from spidec_jax._jaxpr.switches.locking import SwitchReading, hold, mode_type
from spidec_jax._xla.versions import without_constants

pytestmark = pytest.mark.every_jax
WEIGHTS = np.random.default_rng(0).normal(size=(16, 3))
TIMES = np.arange(2000.0)


def held(f, size=3):
    program = jax.make_jaxpr(f)(1.0, np.ones(size))
    return *hold(without_constants(program), 0, True), program.consts


def read_switches(found, *inputs):
    return SwitchReading(*run(found.read_switches, *inputs))


@pytest.mark.parametrize(
    ("f", "size", "count", "missed"),
    [
        (lambda t, y: -y * jax.nn.softplus(t) * jax.nn.sigmoid(y), 3, 0, False),
        (lambda t, y: jnp.maximum(y, 0) + jnp.abs(y[0]) + jnp.clip(y, 0), 3, 0, False),
        (lambda t, y: WEIGHTS.T @ jax.nn.relu(WEIGHTS @ y), 3, 0, False),
        (lambda t, y: WEIGHTS.T @ jax.nn.leaky_relu(WEIGHTS @ y), 3, 0, False),
        (lambda t, y: jnp.maximum(y - jnp.roll(y, 1), 0), 50, 0, False),
        (lambda t, y: jnp.where(y > 1, y, jnp.roll(y, 1)) * (t < 2), 50, 1, True),
        (lambda t, y: jnp.where(y > 0, 1.0, 0), 32, 32, False),
        (lambda t, y: y * (t > np.arange(500.0)).sum(), 3, 1, False),
        (lambda t, y: y * (t > np.arange(32.0)).sum(), 3, 32, False),
        (lambda t, y: y * (abs(t - TIMES) < 0.1).sum(), 3, 2, False),
        (lambda t, y: y * (t % 24 > TIMES).sum(), 3, 2, False),
        (lambda t, y: y * ((t - TIMES) ** 2 < 0.1).sum(), 3, 2000, False),
        (lambda t, y: y * (t > TIMES + (t > 1)).sum(), 3, 2001, False),
        (lambda t, y: y * jnp.searchsorted(TIMES, t) * (y > 1), 50, 1, True),
        (lambda t, y: y * jnp.searchsorted(TIMES, y[0]), 3, 0, False),
        (lambda t, y: y * (WEIGHTS @ (t * np.ones(3)) > 1).sum(), 3, 16, False),
        (lambda t, y: y * (t % 24 < 8), 3, 2, False),
        (lambda t, y: jax.nn.relu(t - 1) * jnp.minimum(y, 2), 3, 4, False),
    ],
)
def test_what_is_followed(f, size, count, missed):
    found, unlocated, _ = held(f, size)
    assert (len(found.jumps) if found else 0, unlocated) == (count, missed)


def test_in_its_natural_modes_f_is_unchanged_and_no_switch_value_is_negative():
    def f(t, y):
        x = t * (y - 1)
        whole = [jnp.floor(x), jnp.ceil(x), jnp.round(x), x.astype(int), x // -0.7]
        parts = [x % 0.7, x % -0.7, jnp.fmod(x, 0.7), jax.lax.clamp(-1.0, x, 1.0)]
        table = jnp.interp(x, np.array([-1.0, 0, 2]), np.array([1.0, 3, 2]))
        return jnp.stack([*whole, *parts, table, jnp.sign(x), jnp.abs(x), x <= t])

    found, _, constants = held(f, 1)
    count = len(found.jumps)

    @jax.jit
    def evaluate(t, y):
        modes, floors = np.zeros(count, int), np.full(count, np.nan)
        reading = read_switches(found, *constants, modes, floors, t, y)
        value = run(found.field, *constants, reading.used, t, y)[0]
        return reading.switch_value, value, f(t, y)

    for t, *y in np.random.default_rng(0).uniform([-4, 0], [4, 3], (100, 2)):
        switch_value, value, expected = evaluate(t, np.array(y))
        assert (switch_value >= 0).all()
        np.testing.assert_allclose(value, expected, atol=1e-14)


def test_a_table_of_thresholds_changes_no_value_even_on_a_threshold():
    dtype, rng = np.float32, np.random.default_rng(0)
    c = (rng.integers(-8, 8, 40) / 2).astype(dtype)
    c[:3] = np.inf, -np.inf, np.nan
    slopes = rng.choice([-2, 0, 0.5], 40).astype(dtype)

    def f(t, y):
        x = t - c
        compared = [t > c, t >= c, t < c, t <= c, slopes * t > c, c - t <= slopes * t]
        bent = [abs(x) < 1, abs(x) >= 1, jnp.clip(x / 2, 0, 1), jnp.sign(x)]
        bent += [jax.nn.relu(1 - abs(x)), jnp.minimum(x, -2 * x) > -1, t % 2 >= c]
        grid = (x[:, None] > slopes[None, :2]).sum(axis=1)
        inside = jax.lax.cond(t > 0, lambda: t > c, lambda: t < c)
        return jnp.stack([x.astype(dtype) for x in (*compared, *bent, grid, inside)])

    program = jax.make_jaxpr(f)(dtype(1), np.ones(1, dtype))
    found, _ = hold(without_constants(program), 0, True)
    constants = [*run(found.tables, *program.consts), *program.consts]
    count = len(found.jumps)
    assert count < 3 * len(c)

    @jax.jit
    def evaluate(t, y):
        modes, floors = np.zeros(count, mode_type(y)), np.full(count, np.nan, dtype)
        used = read_switches(found, *constants, modes, floors, t, y).used
        return run(found.field, *constants, used, t, y)[0], f(t, y)

    for t in np.arange(-6, 6, 0.25, dtype):
        np.testing.assert_array_equal(*evaluate(t, np.ones(1, dtype)))


def test_a_derivative_warns_of_jumps_that_are_not_followed():
    def total(c):
        f = lambda t, y, c: jnp.where(y > c, -y, 0)  # noqa: E731
        return sp.solve(f, np.ones(100), [0, 1], c).y_end.sum()

    with pytest.warns(RuntimeWarning, match="more comparisons than"):
        jax.eval_shape(jax.grad(total), 0.5)
