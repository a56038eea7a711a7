"""Under `diffeqsolve`, a derivative has the share of each jump that an input moves."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import through_diffrax

TS = np.array([0, 8.0])


def last(f, y0, args, solver, **options):
    options |= {"solver": solver, "rtol": 1e-6, "atol": 1e-12}
    return through_diffrax(f, y0, TS, args, **options).ys[-1]


def infusion(t, y, d):
    return jnp.where(t < d, 100 / d, 0) - 0.1 * y


def infused(d):
    return 1000 / d * jnp.expm1(0.1 * d) * np.exp(-0.8)


def test_the_length_of_an_infusion_whether_its_end_is_listed_or_not():
    @jax.jit
    @jax.grad
    def slope(d, jump_ts):
        return last(infusion, 0.0, d, sp.SPIDeC(), jump_ts=jump_ts)

    exact = float(jax.jit(jax.grad(infused))(2.0))
    for listed in [2.0, 99.0]:  # The second is after the last time.
        assert slope(2.0, np.array([listed])) == pytest.approx(exact, rel=1e-3)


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
        return last(
            f, [1.0, 1.0], p, sp.ImplicitSPIDeC(), adjoint=diffrax.ForwardMode()
        ).sum()

    p = np.array([0.4, 3.7])
    got, want = (jax.jit(jax.jacfwd(fn))(p) for fn in (ours, exact))
    np.testing.assert_allclose(got, want, rtol=1e-3)
