"""A solve is one primitive, whose operands may be unused, constant or batched."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spidec_jax as sp

from ..common import logistic, logistic_exact, relative_error


def test_an_input_that_the_solve_never_reads_has_a_zero_derivative():
    def end(k, unused):
        def f(t, y, args):
            return (-k * y, unused * y)[0]

        return sp.solve(f, 1.0, [0, 1], rtol=1e-9).ys[-1]

    gradient = jax.jit(jax.grad(end, (0, 1)))(2.0, 3.0)
    np.testing.assert_allclose(gradient, [-np.exp(-2), 0], rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}], ids=["adaptive", "fixed"])
def test_all_inputs_may_be_constants_of_an_enclosing_jit(options):
    def end(y0):
        return sp.solve(lambda t, y, k: -k * y, y0, [0, 1], 2.0, **options).ys[-1]

    def total():
        return end(1.0) + lax.map(end, jnp.ones(2)).sum() + jax.jacrev(end)(1.0)

    assert jax.jit(total)() == pytest.approx(4 * np.exp(-2))


def test_implicit_solves_in_several_blocks_keep_their_members_apart():
    def end(k):
        return sp.solve(logistic, 0.5, [0, 1], k, solver=sp.ImplicitSPIDeC()).ys[-1]

    rates = np.linspace(0.1, 5, 1000)
    ends = jax.jit(jax.vmap(end))(rates)
    assert relative_error(ends, logistic_exact(rates, 0.5)) < 1e-6


def test_a_model_may_print(capsys):
    def f(t, y, args):
        jax.debug.print("called")
        return -y

    assert sp.solve(f, 1.0, [0, 1]).ys[-1] == pytest.approx(np.exp(-1))
    jax.effects_barrier()
    assert "called" in capsys.readouterr().out
