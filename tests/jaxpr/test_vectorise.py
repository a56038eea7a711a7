"""The compact form of many scalar formulas is the same function as the formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax._jaxpr import traced
from spidec_jax._jaxpr.programs import equations
from spidec_jax._jaxpr.traced import Traced, Use
from spidec_jax._xla.settings import solver_settings

from ..common import differences, relative_error, scipy_solution

N, TS = 10, np.array([0, 0.5, 2])
LAWS = [
    lambda a, b, k, t: k * a * b,
    lambda a, b, k, t: 2.0 * k * a - 0.0 * b,
    lambda a, b, k, t: a**2 * (k * k) / 3,
    lambda a, b, k, t: k * a / (1 + k / b),
    lambda a, b, k, t: a * b**k / (k + b**3),
    lambda a, b, k, t: a * jnp.exp(-b * t) * jnp.sqrt(k),
    lambda a, b, k, t: a * jnp.where(b > k, k, b),
    lambda a, b, k, t: a * jax.nn.relu(k + (b - (a - 9))) / 9,
]


def written_out(seed, reactions, by_updates=False, laws=LAWS):
    """A network written one reaction at a time. Each flux vanishes with its source."""
    random = np.random.default_rng(seed)
    table = random.integers(0, [N, N, N, len(laws)], (reactions, 4)).tolist()

    def f(t, y, k):
        change = jnp.zeros(N) if by_updates else [0.0] * N
        for number, (source, sink, other, law) in enumerate(table):
            flux = laws[law](y[source], y[other], k[number % len(k)], t)
            if by_updates:
                change = change.at[source].add(-flux).at[sink].add(flux)
            else:
                change[source] -= flux
                change[sink] += flux
        return jnp.asarray(change)

    return f, random.uniform(0.5, 2, N), random.uniform(0.5, 2, 5)


@pytest.mark.every_jax
@pytest.mark.parametrize(("seed", "lanes"), [(1, 3), (2, 1)])
def test_values_and_both_derivatives_agree_in_far_fewer_operations(seed, lanes):
    f, y, k = written_out(seed, 150, by_updates=seed == 2)
    y = y[:, None] * np.linspace(1, 2, lanes)

    def compact(y, k):
        field = Traced.of(lambda t, y: [f(t, y, k)], 0.0, y[:, 0]).with_compact_form()
        written, field = field.program, field.for_use(Use.SELDOM)
        assert len([*equations(field.program)]) < len([*equations(written)]) / 2
        return field(jnp.ones(1), y)[0]

    def results(fn):
        value, push = jax.linearize(fn, y, k)
        return value, jax.linear_transpose(push, y, k)(y), push(y, k)

    with solver_settings():
        got = jax.jit(lambda: results(compact))()
        want = results(jax.vmap(lambda y, k: f(1.0, y, k), (1, None), 1))
    for a, b in zip(*map(jax.tree.leaves, (got, want)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-13 * np.abs(b).max())


@pytest.fixture
def compact_calls(monkeypatch):
    """Makes every call site take the compact form, and notes whether f had one."""
    for_use, calls = Traced.for_use, []

    def compact(self, use):
        calls.append(self.compact is not None)
        return for_use(self, Use.SELDOM)

    monkeypatch.setattr(Traced, "for_use", compact)
    monkeypatch.setattr(traced, "_STAGE_COST", 0)
    return calls


def test_a_solve_with_every_law_calls_only_the_compact_form(compact_calls):
    """It starts from zeros, by which one law divides, and two laws have switches."""
    f, y0, k = written_out(3, 30)
    y0[::3] = 0
    ys = sp.solve(f, y0, TS, k).ys
    assert any(compact_calls)
    assert relative_error(ys, scipy_solution(f, y0, TS, k, "LSODA", 1e-14)) < 1e-5


def test_an_implicit_gradient_calls_only_the_compact_form(compact_calls):
    """It starts from zeros, by which one law divides."""
    f, y0, k = written_out(3, 30, laws=[LAWS[0], LAWS[3]])
    y0[::3] = 0

    def total(scale):
        ys = sp.solve(f, y0, TS, scale[0] * k, solver=sp.ImplicitSPIDeC()).ys
        return ys[1:, ::2].sum(), ys

    def reference(scale):
        return scipy_solution(f, y0, TS, scale[0] * k, "LSODA", 1e-14)

    slope, ys = jax.jit(jax.grad(total, has_aux=True))(np.ones(1))
    assert any(compact_calls)
    assert relative_error(ys, reference([1.0])) < 1e-5
    exact = differences(lambda scale: reference(scale)[1:, ::2].sum(), [1.0], 1e-4)
    np.testing.assert_allclose(slope, exact, rtol=1e-4)
