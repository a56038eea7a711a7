"""`solve` behaves as any other JAX function does, under JAX's settings and tools."""

import logging
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.core import Tracer

import spidec_jax as sp
from spidec_jax._integrate import step_size
from spidec_jax._xla.blocks import BLOCK

from .common import logistic, logistic_exact, with_many_inputs

TS, KS = np.array([0, 0.5, 1]), np.array([0.5, 1.0, 2.0])
END = 1 / (1 + 9 / np.e)


def end(k, f=logistic, y0=0.1, **options):
    return sp.solve(f, y0, TS, k, **options).ys[-1]


def end_by_adjoint(k):
    return end(k, with_many_inputs(logistic, k))


def end_by_fixed_steps(k):
    return end(k, dt=0.25)


def end_by_diffrax(k):
    term, controller = diffrax.ODETerm(logistic), diffrax.PIDController(1e-7, 1e-9)
    options = {"stepsize_controller": controller, "saveat": diffrax.SaveAt(ts=TS)}
    return diffrax.diffeqsolve(term, sp.SPIDeC(), 0, 1, None, 0.1, k, **options).ys[-1]


def check_values_and_slopes(run):
    found, exact = (
        jax.vmap(jax.value_and_grad(fn))(jnp.asarray(KS))
        for fn in (run, logistic_exact)
    )
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("derive", [lambda fn: fn, jax.grad], ids=["value", "grad"])
@pytest.mark.every_jax
def test_a_second_vmap_outside_jit_compiles_nothing(derive, caplog):
    def compilations(ks):
        caplog.clear()
        with caplog.at_level(logging.WARNING), jax.log_compiles():
            jax.vmap(derive(lambda k: end(k, f)))(ks)
        return caplog.text.count("Compiling")

    def f(t, y, k):
        return logistic(t, y, k)

    assert compilations(KS) > 0
    assert compilations(2 * KS) == 0


def one_device_mesh():
    return jax.set_mesh(jax.make_mesh((1,), ("x",)))


@pytest.mark.parametrize("run", [end, end_by_adjoint, end_by_fixed_steps])
@pytest.mark.every_jax
def test_gradients_under_strict_promotion_the_leak_checker_and_a_mesh(run):
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        one_device_mesh(),
    ):
        check_values_and_slopes(run)


def test_gradients_through_diffrax_under_strict_promotion():
    """With any solver, Diffrax leaks tracers, and its adjoint fails under a mesh."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        check_values_and_slopes(end_by_diffrax)


@pytest.mark.every_jax
def test_f_itself_is_held_to_strict_rank_promotion():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank"):
        sp.solve(lambda t, y, _: -y * y[0], np.ones((2, 2)), TS)


@pytest.mark.parametrize("run", [end, end_by_fixed_steps, end_by_diffrax])
@pytest.mark.every_jax
def test_a_single_solve_under_a_mesh(run):
    with one_device_mesh():
        assert run(jnp.array(1.0)) == pytest.approx(END, rel=1e-5)


def test_sharded_inputs_on_two_devices():
    command = [sys.executable, "-m", "tests.dispatch.sharded_batch"]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=600)


@pytest.mark.parametrize(
    "run",
    [
        end,
        lambda k, f: end(k, f, dt=0.25),
        lambda k, f: sp.spidec_step(f, 0, 0.1, 1.0, k),
        lambda k, f: sp.solve_batch(f, [0.1], TS, k, dt=0.25).ys[0, -1],
    ],
    ids=["adaptive", "fixed", "step", "batch"],
)
def test_with_jit_disabled_f_sees_only_real_values(run, monkeypatch):
    # An untraced f may depend on t, which forces 50 steps, and each is slow here.
    monkeypatch.setattr(step_size, "FORCED_SAMPLES", 2)
    seen = []

    def f(t, y, k):
        seen.append((float(t), float(y)))
        return k * y * (1 - y) if y > 0 else 0.0

    with jax.disable_jit():
        assert run(1.0, f) == pytest.approx(END, rel=1e-5)
    assert seen[0] == (0, 0.1)
    assert seen[-1] == pytest.approx((1, END), rel=1e-5)


def test_with_jit_disabled_the_implicit_solver_shows_f_its_stages():
    seen = []

    def f(t, y, k):
        if not isinstance(y, Tracer):
            seen.append(float(t))
        return logistic(t, y, k)

    with jax.disable_jit():
        value = end(1.0, f, solver=sp.ImplicitSPIDeC(), dt=1.0)
    assert value == pytest.approx(END, rel=1e-6) and max(seen) == 1


def test_with_jit_disabled_derivatives_and_diffrax_are_right():
    with jax.disable_jit():
        check_values_and_slopes(lambda k: end(None, lambda t, y, _: logistic(t, y, k)))
        assert end_by_diffrax(1.0) == pytest.approx(END, rel=1e-5)


@pytest.mark.every_jax
def test_with_jit_disabled_debug_nans_points_into_f():
    def root_of_a_negative(t, y, args):
        return jnp.sqrt(0.3 - t)

    with (
        jax.disable_jit(),
        jax.debug_nans(),
        pytest.raises(FloatingPointError) as error,
    ):
        end(None, root_of_a_negative, dt=0.25)
    assert "root_of_a_negative" in [entry.name for entry in error.traceback]


@pytest.mark.every_jax
def test_debug_nans_on_a_failed_solve_says_how_to_go_on():
    with (
        jax.debug_nans(),
        pytest.raises(FloatingPointError, match="add jax.disable_jit"),
    ):
        end(1.0, lambda t, y, k: jnp.sqrt(-k))


@pytest.mark.every_jax
def test_debug_nans_finds_none_where_a_signed_component_is_negative():
    def solve(k):
        solver = sp.SPIDeC(positive=[True, False, True])
        f = lambda t, y, k: jnp.stack([-k * y[0], -k, 0 * t])  # noqa: E731
        return sp.solve(f, [1, 0, 0], TS, k, solver=solver)

    with jax.debug_nans():
        for sol in (solve(2.0), jax.jit(solve)(2.0)):
            np.testing.assert_allclose(sol.ys[-1], [np.exp(-2), -2, 0])
            logs = np.asarray(sol.log_ys)
        assert jax.grad(lambda k: solve(k).ys[-1, 1])(2.0) == pytest.approx(-1)
    np.testing.assert_allclose(logs[-1], [-2, np.nan, -np.inf])


@pytest.mark.every_jax
def test_a_callback_with_no_vmap_method():
    def f(t, y, k):
        return k * y * jax.pure_callback(np.cos, t, t)

    solver = sp.ImplicitSPIDeC()
    ends, slopes = jax.vmap(jax.value_and_grad(lambda k: end(k, f, solver=solver)))(KS)
    np.testing.assert_allclose(ends, 0.1 * np.exp(KS * np.sin(1)), rtol=1e-6)
    np.testing.assert_allclose(slopes / ends, np.sin(1), rtol=1e-6)


@pytest.mark.every_jax
def test_a_model_that_is_all_numpy():
    def f(t, y, k):
        return jax.pure_callback(lambda y, k: k * y * (1 - y), y, y, k)

    assert end(1.0, f) == pytest.approx(END, rel=1e-6)


@pytest.mark.parametrize(
    "run",
    [
        jax.vmap(lambda k: end(k, throw=False)),
        jax.vmap(lambda k: end(k, dt=0.25, throw=False)),
        lambda ks: sp.solve_batch(logistic, 0.1, TS, ks, in_axes=(None, 0)).ys[:, -1],
    ],
    ids=["adaptive", "fixed", "solve_batch"],
)
@pytest.mark.every_jax
def test_export_with_a_symbolic_batch_size(run):
    members = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), KS.dtype)
    exported = jax.export.export(jax.jit(run))(members)
    for ks in (KS, np.linspace(0.1, 2, 150)):
        np.testing.assert_allclose(exported.call(ks), logistic_exact(ks), rtol=1e-5)


@pytest.mark.parametrize(
    ("solver", "y0"),
    [(sp.SPIDeC(), {}), (sp.ImplicitSPIDeC(), np.zeros(0))],
    ids=["explicit-dict", "implicit-array"],
)
@pytest.mark.every_jax
def test_an_empty_state_through_diffrax(solver, y0):
    def solve(solver):
        term, saveat = diffrax.ODETerm(lambda t, y, _: y), diffrax.SaveAt(ts=TS)
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.5, y0, saveat=saveat).ys

    assert jax.tree.map(np.shape, solve(solver)) == jax.tree.map(
        np.shape, solve(diffrax.Tsit5())
    )


@pytest.mark.parametrize("batch", ["vmap", "solve_batch"])
@pytest.mark.every_jax
def test_only_a_program_for_a_cpu_is_split_into_blocks(batch):
    def run(ks):
        if batch == "vmap":
            return jax.vmap(lambda k: end(k, throw=False))(ks)
        return sp.solve_batch(logistic, 0.1, TS, ks, in_axes=(None, 0)).ys

    def text(platform):
        traced = jax.jit(run).trace(np.ones(4096))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    assert f"x{BLOCK}xf64" in text("cpu")
    assert not any(f"x{BLOCK}x" in text(platform) for platform in ("cuda", "tpu"))


@pytest.mark.every_jax
def test_jax_s_deprecated_table_of_batching_rules_is_not_needed():
    code = """
import diffrax, jax, optax, optimistix
from jax.interpreters import batching
del batching.primitive_batchers
import spidec_jax as sp
assert sp.solve(lambda t, y, args: -y, 1.0, [0, 1]).success
"""
    subprocess.run([sys.executable, "-c", code], check=True)
