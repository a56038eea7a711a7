"""A small solve becomes one CPU function where XLA allows it, and works where not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spidec_jax as sp

from ..common import both_solvers, relative_error, scipy_solution

OLD_JAX = jax.__version_info__ < (0, 11)
Y0, TS = np.array([0.5, 1.0, 2.0]), np.array([0, 0.4, 1])
RNG = np.random.default_rng(0)
SQUARE, WIDE, CUBE = (RNG.normal(size=s) / s[0] for s in [(3, 3), (1400, 3), (2, 3, 3)])


def elementary(t, y):
    smooth = [jnp.sin, jnp.cos, jnp.tanh, jnp.cbrt, jnp.sqrt, jnp.log, jnp.log1p]
    smooth += [jnp.expm1, jnp.exp2, jnp.square, lax.erf, lax.logistic, lax.rsqrt]
    total = sum(fn(y) for fn in smooth) + jnp.tan(y / 9) + jnp.arctan2(y, 2) + y**y / 9
    x = jnp.tile(y, 11)  # Too many to follow as switches, so they reach the compiler.
    steps = jnp.floor(x / 99) + jnp.ceil(x / 99) + jnp.round(x / 99) + jnp.sign(x)
    return -0.05 * (total + (steps + jnp.abs(x) % 99 + lax.clamp(0.0, x, 99.0))[:3])


def indexing(t, y):
    moved = jnp.tile(y, 2)[::-1][np.array([4, 0, 2])].at[1].set(t).at[2].add(y.sum())
    return -jnp.pad(moved[1:], (0, 1)) - jnp.interp(t, TS[::2], Y0[1:])


def products(t, y):
    hidden = jnp.tanh(WIDE[:12] @ y) @ WIDE[:12]
    return SQUARE @ y - jnp.einsum("bij,j,bi->i", CUBE, y, CUBE[:, 0]) - y @ y + hidden


def scattering(t, y):
    return -y.at[np.array([0, 0, 2])].add(y).at[np.array([1, 7])].set(t, mode="drop")


def scattering_by_row(t, y):
    def spread(row, index):
        return row.at[index].add(y**2, mode="drop").at[index[0]].set(t)

    index = np.array([[0, 2, 2], [1, 7, 0]], np.uint8)
    return -jax.vmap(spread, (1, 0), 1)(jnp.outer(y, TS[1:]), index) @ Y0[1:] / 4


MERGED = [elementary, indexing, products, scattering, scattering_by_row]
NOT_MERGED = [
    lambda t, y: -jnp.sort(y + 9 * Y0) / 20,
    lambda t, y: -jnp.tanh(WIDE @ y) @ WIDE,
    lambda t, y: -jnp.mean(jnp.outer(y, np.linspace(0, 1, 2000)), axis=1),
    lambda t, y: -jnp.linalg.solve(np.eye(3) + SQUARE / 2, y),
]


def compiled(fn, *inputs):
    """With the code generator that users get, and whether it made one kernel."""
    options = {"xla_backend_optimization_level": 3}
    options |= {"xla_cpu_use_fusion_emitters": True} if OLD_JAX else {}
    lowered = jax.jit(fn).lower(*inputs)
    return lowered.compile(options), "xla_cpu_small_call" in lowered.as_text()


@pytest.mark.parametrize("growth", MERGED + NOT_MERGED)
def test_any_model_compiles_and_agrees_with_scipy(growth, monkeypatch):
    def f(t, y, args):
        return y * growth(t, y)

    if OLD_JAX:  # A loop that follows switches is long enough to be cut into pieces.
        monkeypatch.setattr("spidec_jax._backend.pieces._LONGEST", np.inf)
    run, merged = compiled(lambda y0: sp.solve(f, y0, TS, rtol=1e-10).ys, Y0)
    assert relative_error(run(Y0), scipy_solution(f, Y0, TS)) < 1e-8
    # Otherwise only the inner loops that do not call f are merged.
    merged &= " while(" not in run.as_text().partition("\nENTRY")[2]
    assert merged == (OLD_JAX and growth in MERGED)


def test_rewritten_operations_agree_with_scipy_in_uneven_blocks():
    def f(t, y, args):
        square = jnp.outer(y, jnp.tile(y, 4))
        reduced = square.sum(axis=1) + square.max(axis=1) + jnp.all(square > 0, axis=1)
        scattered = scattering(t, y) + scattering_by_row(t, y)
        return y * (products(t, y) + scattered - reduced / 9)

    def solve(y0):
        return sp.solve(f, y0, ts, rtol=1e-10).ys

    ts, y0s = np.linspace(0, 1, 30), Y0 * np.linspace(0.5, 1.5, 301)[:, None]
    ys = compiled(jax.vmap(solve), y0s)[0](y0s)
    for member in (0, 111, 112, 300):
        assert relative_error(ys[member], scipy_solution(f, y0s[member], ts)) < 1e-8


@both_solvers
def test_inputs_that_the_solve_never_reads_do_no_harm(solver):
    def end(k, unused):
        def f(t, y, args):
            return (-k * y, unused * y)[0]

        return sp.solve(f, 1.0, [0, 1], solver=solver, rtol=1e-9).ys[-1]

    run, merged = compiled(jax.grad(end, (0, 1)), 2.0, 3.0)
    np.testing.assert_allclose(run(2.0, 3.0), [-np.exp(-2), 0], rtol=1e-7)
    assert merged == OLD_JAX


@both_solvers
@pytest.mark.parametrize("members", [3, 1000])
def test_a_batch_in_one_kernel_keeps_its_members_apart(solver, members):
    def ends(rates):
        def end(r):
            return sp.solve(
                lambda t, y, r: r * y * (1 - y), 0.5, [0, 1], r, solver=solver
            ).ys[-1]

        return jax.vmap(end)(rates)

    rates = np.linspace(0.1, 5, members)
    run, merged = compiled(ends, rates)
    assert relative_error(run(rates), 1 / (1 + np.exp(-rates))) < 1e-6
    assert merged == OLD_JAX


def test_a_model_may_print(capsys):
    def f(t, y, args):
        jax.debug.print("called")
        return -y

    assert sp.solve(f, 1.0, [0, 1]).ys[-1] == pytest.approx(np.exp(-1))
    jax.effects_barrier()
    assert "called" in capsys.readouterr().out


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
def test_inputs_that_are_all_constants_do_no_harm(options):
    def twice():
        def end(y0):
            return sp.solve(lambda t, y, k: -k * y, y0, [0, 1], 2.0, **options).ys[-1]

        return end(1.0) + lax.map(end, jnp.ones(2)).sum() + jax.jacrev(end)(1.0)

    run, merged = compiled(twice)
    assert run() == pytest.approx(4 * np.exp(-2)) and merged == OLD_JAX
