"""Under `diffeqsolve`, a derivative has the share of each jump that an input moves."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import both_solvers, through_diffrax

TS = np.array([0, 8.0])


def last(f, y0, args, solver=None, **options):
    options |= {"solver": solver or sp.SPIDeC(), "rtol": 1e-6, "atol": 1e-12}
    return through_diffrax(f, y0, TS, args, **options).ys[-1]


def infusion(t, y, d):
    return jnp.where(t < d, 100 / d, 0) - 0.1 * y


def infused(d):
    return 1000 / d * jnp.expm1(0.1 * d) * np.exp(-0.8)


@both_solvers
@pytest.mark.parametrize("jump_ts", [None, np.array([2.0])], ids=["unlisted", "listed"])
def test_the_length_of_an_infusion(solver, jump_ts):
    slope = jax.grad(lambda d: last(infusion, 0.0, d, solver, jump_ts=jump_ts))(2.0)
    assert slope == pytest.approx(float(jax.grad(infused)(2.0)), rel=1e-3)


def test_a_threshold_in_y_and_a_period_in_t():
    def f(t, y, p):
        drained = jnp.where(y[0] > p[0], 1, 0.25) * y[0]
        fed = jnp.where(t % p[1] < 1, 1.0, 0) + jnp.where(y[0] > p[0], 0, y[0] - p[0])
        return jnp.array([-drained, fed + 1])

    def exact(p):
        time = -jnp.log(p[0])
        level = p[0] * jnp.exp((time - 8) / 4)
        return level + 8 + 2 + (8 - 2 * p[1]) + 4 * (p[0] - level) - p[0] * (8 - time)

    def ours(p):
        return last(f, [1.0, 1.0], p, adjoint=diffrax.ForwardMode()).sum()

    p = np.array([0.4, 3.7])
    np.testing.assert_allclose(jax.jacfwd(ours)(p), jax.grad(exact)(p), rtol=1e-3)
