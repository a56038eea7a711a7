"""What is read from the operations of f: its traits, slopes and rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spidec_jax._jaxpr.finite_slopes import with_finite_slopes
from spidec_jax._jaxpr.programs import pruned, run, without_repeats
from spidec_jax._jaxpr.proportional import is_proportional
from spidec_jax._jaxpr.rounding_error import with_term_sizes
from spidec_jax._jaxpr.traits import Traits, traits_of
from spidec_jax._xla.versions import without_constants

pytestmark = pytest.mark.every_jax
Y = np.array([0.5, 2.0])


def program(f):
    return without_constants(jax.make_jaxpr(f)(0.0, Y))


@pytest.mark.parametrize(
    ("f", "names"),
    [
        (lambda t, y: jnp.array([y[0] * y[1] / 7, -(y[1] ** 2)]), ""),
        (lambda t, y: y * (jnp.eye(2) @ jnp.roll(y, 1) - y.sum()), ""),
        (lambda t, y: y * jnp.sin(t), "TIME"),
        (lambda t, y: y**1.5, "STEEP SINGULAR"),
        (lambda t, y: y / (1 + y**2), ""),
        (lambda t, y: 1 / (1 + y**8), "STEEP THRESHOLD"),
        (lambda t, y: jnp.where(y > 1, y, 0), "THRESHOLD JUMP"),
        (lambda t, y: jax.nn.relu(1 - y), "THRESHOLD JUMP"),
        (lambda t, y: y.astype(int) * y, "THRESHOLD JUMP"),
        (lambda t, y: jnp.tanh(jnp.maximum(y, 1)), "THRESHOLD"),
        (lambda t, y: 1 / (1 + 3 / y), "SINGULAR POLE"),
    ],
)
def test_traits(f, names):
    found = traits_of(program(f)) & ~(Traits.STATE | Traits.SUM)
    assert {x.name for x in found} == set(names.split())


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda y: y * (1 - jnp.ones((3, 3)) @ y), True),
        (
            lambda y: jnp.stack([y[0] - y[0] * y[1], y[0] * y[1] / (1 + y[0]), -y[2]]),
            True,
        ),
        (lambda y: jnp.where(y > 1, -(y**2), y), True),
        (lambda y: y[::-1] * (1 - y), False),
        (lambda y: jnp.stack([-y[0], y[0] - y[1], -y[2]]), False),
        (lambda y: jnp.where(y < 1, -1.0, y), False),
        (lambda y: 1 / y, False),
        (lambda y: y**0, False),
    ],
)
def test_what_is_proportional_vanishes_with_each_component(f, expected):
    assert is_proportional(jax.make_jaxpr(f)(np.ones(3)).jaxpr) == expected
    assert all(f(2 - 2 * jnp.eye(3)[k])[k] == 0 for k in range(3)) == expected


def test_slopes_are_unchanged_where_they_are_finite():
    def f(t, y):
        return jnp.exp(-t / y) * jnp.log(y) ** 2 + y**t / jnp.sqrt(y + t)

    def guarded(t, y):
        return with_finite_slopes(program(f), t, y)[0]

    for derive in (jax.jacfwd, jax.jacrev):
        got, exact = (jax.jit(derive(g, (0, 1)))(0.7, Y) for g in (guarded, f))
        np.testing.assert_allclose(np.c_[got], np.c_[exact], rtol=1e-13)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y: 1 - jnp.exp(-1e-9 * y),
        lambda t, y: 1e3 * (0.5 + 0.5 * jnp.cos(3.1415 + 1e-5 * y)) ** 2,
        lambda t, y: y * jnp.cos(t * np.pi / 2),
        lambda t, y: jnp.log(1 + 1e-5 * y),
        lambda t, y: 3 * y**2,
    ],
)
def test_the_rounding_bound_holds_and_is_close(f):
    ts, ys = np.linspace(1, 1.001, 200), np.linspace(Y, 20 * Y, 200)
    ts, ys = (x.astype("f4") for x in (ts, ys))
    bound = jax.vmap(lambda *x: with_term_sizes(program(f), *x)[1])(
        ts.astype(float), ys.astype(float)
    )
    exact = jax.vmap(f)(ts.astype(float), ys.astype(float))
    share = np.abs(jax.vmap(f)(ts, ys) - exact) / (2.0**-23 * bound)
    assert 0.003 < share.max() < 3


def test_only_true_repeats_are_dropped():
    def f(t, y):
        jax.debug.callback(seen.append, t)
        jax.debug.callback(seen.append, t)
        twice = [jnp.exp(2 * y), jnp.exp(2 * y)]
        return [*twice, jnp.exp(3 * y), y**2, y**3, 1 / (0.0 * y), 1 / (-0.0 * y)]

    seen = []
    lean = without_repeats(program(f))
    assert len(lean.eqns) == len(program(f).eqns) - 2
    got = run(lean, 0.0, Y)
    jax.effects_barrier()
    assert len(seen) == 2
    np.testing.assert_array_equal(got, f(0.0, jnp.array(Y)))


@pytest.mark.parametrize("effects", [True, False])
def test_pruning_drops_dead_code_and_keeps_side_effects_if_asked(effects):
    def f(t, y):
        jax.debug.callback(seen.append, jnp.cos(t))
        return (jnp.exp(y), jnp.sin(y))[0]

    seen = []
    lean = pruned(program(f), effects)
    names = {x.primitive.name for x in lean.eqns}
    assert names & {"cos", "exp", "sin"} == ({"cos", "exp"} if effects else {"exp"})
    np.testing.assert_allclose(run(lean, 0.0, Y), [np.exp(Y)])
    jax.effects_barrier()
    assert seen == ([1] if effects else [])
