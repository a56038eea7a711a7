"""What is compiled stays small, and is not compiled again for a new option."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from benchmarks.fitting import compilations
from spidec_jax import problems

from ..common import absorption, absorption_exact, relative_error, through_diffrax

TS = np.linspace(0, 1, 21)


def with_a_switch(t, y, args):
    return problems.seir().f(t, y, args) * jnp.where(t > 0.5, 0.4, 1)


SIZES = {
    "proportional": (problems.lotka_volterra(), None, sp.SPIDeC(), sp.solve, 3600),
    "explicit": (problems.seir(), None, sp.SPIDeC(), sp.solve, 3950),
    "64 states": (problems.seir_by_age(), None, sp.SPIDeC(), sp.solve, 4200),
    "diffrax": (problems.seir(), None, sp.SPIDeC(), through_diffrax, 5600),
    "switch": (problems.seir(), with_a_switch, sp.SPIDeC(), sp.solve, 7100),
    "implicit": (problems.rober(), None, sp.ImplicitSPIDeC(), sp.solve, 5650),
    "auto": (problems.rober(), None, "auto", sp.solve, 9000),
}


@pytest.mark.every_jax
@pytest.mark.parametrize("name", SIZES)
def test_a_program_has_few_operations(name):
    """Compiling takes time in proportion. Each bound leaves about a tenth to spare."""
    problem, f, solver, solve, most = SIZES[name]

    def run(y0, args):
        return solve(
            f or problem.f, y0, TS, args, solver=solver, rtol=1e-6, throw=False
        ).ys

    lowered = jax.jit(run).lower(problem.y0, problem.args)
    operations = re.findall(r"= \"?(stablehlo\.|call |func\.call)", lowered.as_text())
    assert len(operations) <= most


def test_new_options_and_one_more_save_time_compile_nothing():
    def f(t, y, k):
        return absorption(t, y, k)

    with compilations() as first:
        sp.solve(f, [1, 0], [0, 8], (1.0, 0.1))
    options = [{"rtol": 1e-8}, {"atol": 1e-12}, {"max_dt": 0.5}, {"max_steps": 999}]
    for count, given in enumerate(options, 3):
        ts = np.linspace(0, 8, count)
        with compilations() as later:
            sol = sp.solve(f, [1, 0], ts, (1.0, 0.1), **given)
        assert first and not later
        np.testing.assert_array_equal(sol.ts, ts)
        assert relative_error(sol.ys, absorption_exact(ts, [1, 0])) < 1e-5
        assert sol.log_ys.shape == (count, 2)
