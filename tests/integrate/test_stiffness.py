"""`solver="auto"`, and how the default solver names a stiff model."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import spidec_jax as sp
from spidec_jax import problems

from ..common import relative_error

ROBER = problems.rober()
RATES, TS = 10.0 ** np.array([0, 1, 3, 6, 9, 14]), np.array([0, 0.5, 4, 20])


def follow(t, y, k):
    """The second component is pulled at rate k towards the first, which decays."""
    return jnp.array([-0.3 * y[0], k * (y[0] - y[1])])


@jax.jit
def follow_exact(k, t):
    slow = jnp.exp(-0.3 * t)
    return jnp.stack([slow, k / (k - 0.3) * (slow - jnp.exp(-k * t))], -1)


def follow_at_sum(t, y, parts):
    return follow(t, y, parts.sum())


# Twenty inputs are enough for a gradient to take the adjoint.
PARTS = RATES[:, None] * np.ones(20) / 20


@functools.cache
def gradient_and_solution_by_auto():
    def total(parts):
        options = {"in_axes": (None, 0), "solver": "auto"}
        sol = sp.solve_batch(follow_at_sum, [1, 0], TS, parts, **options)
        return sol.ys[:4, 1:].sum(), sol

    return jax.jit(jax.grad(total, has_aux=True))(PARTS)


def test_auto_moves_only_the_stiff_members_of_a_batch():
    _, sol = gradient_and_solution_by_auto()
    explicit = sp.solve_batch(follow_at_sum, [1, 0], TS, PARTS, in_axes=(None, 0))
    assert sol.success.all() and sol.stats["num_steps"].max() < 200
    assert relative_error(sol.ys, jax.vmap(follow_exact, (0, None))(RATES, TS)) < 1e-5
    assert np.array_equal(sol.stats["num_steps"][:2], explicit.stats["num_steps"][:2])
    assert explicit.success.tolist() == [True] * 3 + [False] * 3
    assert all("looks stiff" in text for text in explicit.message[3:5])


def test_auto_s_gradient_over_a_mixed_batch():
    got, _ = gradient_and_solution_by_auto()
    exact = jax.vmap(jax.grad(lambda x: follow_exact(x.sum(), TS)[1:].sum()))
    rates = RATES[:4, None]  # These turn the derivatives into those in log k.
    np.testing.assert_allclose(
        rates * got[:4], rates * jax.jit(exact)(PARTS[:4]), rtol=1e-4, atol=1e-9
    )


@pytest.mark.main_path
def test_auto_solves_rober():
    sol = sp.solve(ROBER.f, ROBER.y0, [0, ROBER.t1], ROBER.args, solver="auto")
    assert relative_error(sol.ys[-1], ROBER.reference) < 1e-5
    assert sol.stats["num_steps"] < 400


def test_auto_sees_stiffness_below_atol():
    """Below atol the explicit rates are noisy, but still within the tolerance."""
    cells = [[-232, 0, 4.3e-3, 0], [111360, 0, -3030, -3030]]
    matrix = np.array([*cells, [0, 0, -3030, 0], [111360, 0, 0, -3030]])
    y0, ts = np.array([1.5e4, 1.86e6, 1.86e6, 0]), np.array([0, 0.05, 7])
    atols = 10.0 ** np.arange(-16, -5)

    def solve(atol):
        return sp.solve(lambda t, y, _: matrix @ y, y0, ts, solver="auto", atol=atol)

    sol = jax.vmap(solve)(atols)
    assert sol.stats["num_steps"].max() < 500
    exact = scipy.linalg.expm(ts[1] * matrix) @ y0
    assert relative_error(sol.ys[:, 1, ::3], exact[::3]) < 1e-4


def test_auto_in_a_fit():
    def f(t, y, p):
        return [-p["decay"] * y[0], 1e7 * (y[0] - y[1])]

    ts = np.arange(1.0, 9)
    data = sp.Experiment(
        ts, np.exp(-0.3 * ts), y0=[1, 0], t0=0, observe=lambda t, y, p: y[1]
    )
    result = sp.fit(f, data, {"decay": 1.0}, solver="auto")
    assert result.params["decay"] == pytest.approx(0.3, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"solver": "auto", "dt": 0.1}, ValueError, "Leave dt out"),
        ({"solver": "Auto"}, TypeError, 'or "auto"; not'),
    ],
)
def test_auto_s_misuse_is_named(options, error, words):
    with pytest.raises(error, match=words):
        sp.solve(follow, [1, 0], TS, 1.0, **options)


def test_rober_is_named_stiff_unless_the_steps_are_enough():
    def solve(end):
        return sp.solve(ROBER.f, ROBER.y0, [0, end], ROBER.args, throw=False)

    for end in (1e3, ROBER.t1):
        sol = solve(end)
        assert "looks stiff" in sol.message and sol.stats["num_steps"] == 100_000
    assert (sol := solve(200.0)).success and sol.stats["num_steps"] > 80_000


def test_a_model_that_ceases_to_be_stiff_is_finished():
    """At its first step size, each member would need far more than `max_steps`."""

    def f(t, y, ends):
        clock, fuel, _ = y
        by_time = jax.nn.sigmoid(50 * (1 - t))
        by_state = jax.nn.sigmoid(50 * (2 - clock))
        speed = 1 + 3e5 * (ends @ jnp.array([by_time, by_state, fuel]))
        return [jnp.exp(-clock / 3) * 1.6, -fuel, speed * (clock - y[2])]

    sol = sp.solve_batch(f, [1, 1, 1], [0, 1e4], np.eye(3), in_axes=(None, 0))
    assert sol.success.all() and sol.stats["num_steps"].min() > 20_000
    np.testing.assert_allclose(
        sol.ys[:, -1, 0], 3 * np.log(np.exp(1 / 3) + 16e3 / 3), 1e-5
    )


def test_auto_serves_signed_components():
    def f(t, y, k):
        return jnp.array([-0.3 * y[0], k * (-y[0] - y[1])])

    solver = sp.AutoSPIDeC(positive=[True, False])
    sol = sp.solve_batch(f, [1, 0], TS, RATES, in_axes=(None, 0), solver=solver)
    exact = jax.vmap(follow_exact, (0, None))(RATES, TS)
    np.testing.assert_allclose(sol.ys, exact * np.array([[[1, -1]]]), rtol=1e-5)
    assert sol.stats["num_steps"].max() < 300


def test_diffeqsolve_is_told_to_name_one_solver():
    term = diffrax.ODETerm(lambda t, y, args: -y)
    with pytest.raises(TypeError, match="cannot switch solvers"):
        diffrax.diffeqsolve(term, sp.AutoSPIDeC(), 0, 1, 0.1, 1.0)
