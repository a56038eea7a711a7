"""`solve_batch(fused=True)`, in Pallas's interpreter."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from scipy.linalg import expm

import spidec_jax as sp
from spidec_jax._kernel.limits import checked_platform

from ..common import logistic, logistic_exact

pytestmark = pytest.mark.filterwarnings("ignore:On a CPU, fused")

TS = np.linspace(0, 6, 13)


def absorb(t, y, k):
    return [-k * y[0], k * y[0] - 0.3 * y[1]]


def absorbed(k, dose_time, ts):
    matrix = np.array([[-k, 0], [k, -0.3]])
    doses = (0, 1), (dose_time, 2)
    return [
        sum(amount * expm(matrix * (t - at))[:, 0] for at, amount in doses if t >= at)
        for t in ts
    ]


@pytest.mark.every_jax
def test_own_saves_doses_zeros_and_failures():
    k, at = np.linspace(0.5, 40, 19), np.linspace(0.2, 5, 19)
    y0, ts = np.tile([1.0, 0], (19, 1)), TS * np.linspace(1, 1.5, 19)[:, None]
    y0[3, 0], k[17] = -1, np.nan
    doses = at[:, None], np.array([[2.0, 0]])
    with pytest.warns(UserWarning, match="for checking only"):
        sol = sp.solve_batch(absorb, y0, ts, k, in_axes=(0, 0), doses=doses, fused=True)
    assert np.flatnonzero(~sol.success).tolist() == [3, 17]
    assert "negative" in sol.message[3] and "NaN" in sol.message[17]
    assert np.isnan(sol.ys[3]).all() and np.isnan(sol.ys[17, 1:]).all()
    for m in np.flatnonzero(sol.success):
        exact = absorbed(k[m], at[m], ts[m])
        np.testing.assert_allclose(sol.ys[m], exact, rtol=2e-5, atol=1e-14)


def test_a_stiff_model_in_float32_far_below_its_range():
    k, ts = np.float32([1, 1e3, 1e5]), np.float32([0, 1, 2])
    options = {"in_axes": (None, 0), "solver": sp.ImplicitSPIDeC(3), "fused": True}
    with jax.enable_x64(False):
        sol = sp.solve_batch(lambda t, y, k: -k * t * y, 1.0, ts, k, **options)
        assert sol.ys.dtype == np.float32
        np.testing.assert_allclose(sol.log_ys, -np.outer(k, ts**2 / 2), rtol=1e-4)


@pytest.mark.parametrize("dt", [None, 0.05], ids=["adaptive", "fixed"])
def test_a_gradient_to_which_a_failed_member_adds_nothing(dt):
    y0, ts = np.array([0.1, -1, 0.6]), [0, 0.43, 1]

    def loss(y0, k):
        sol = sp.solve_batch(logistic, y0, ts, k, dt=dt, fused=True)
        return jnp.where(sol.success, sol.ys[:, 1], 0).sum()

    def exact(y0, k):
        return logistic_exact(0.43 * k, y0[::2]).sum()

    got, expected = (jax.grad(fn, (0, 1))(y0, 2.0) for fn in (loss, exact))
    np.testing.assert_allclose(np.hstack(got), np.hstack(expected), rtol=1e-5)


def decay(t, y, k):
    return -jnp.sum(k) * y


def calls_the_host(t, y, k):
    return jax.pure_callback(np.negative, y, y, vmap_method="expand_dims")


def solved(f=decay, size=2, k=1.0, **options):
    return sp.solve_batch(f, np.ones((3, size)), TS, k, fused=True, **options).ys.sum()


KRYLOV = sp.ImplicitSPIDeC(linear_solver=lineax.GMRES(1e-3, 1e-3))


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda: solved(size=33), "at most 32 states.*has 33"),
        (lambda: solved(size=13, solver="auto"), "at most 12 states.*has 13"),
        (lambda: solved(solver=KRYLOV), "linear_solver"),
        (lambda: solved(lambda t, y, k: -jnp.sort(y)), "'sort'"),
        (lambda: solved(calls_the_host), "'pure_callback'"),
        (lambda: jax.grad(lambda k: solved(k=k))(np.ones(65)), "at most 64.*in 65"),
        (lambda: jax.hessian(lambda k: solved(k=k))(1.0), "second derivatives"),
    ],
)
def test_what_does_not_fit_is_refused(run, cause):
    with pytest.raises(ValueError, match=f"{cause}.*Leave fused out") as error:
        run()
    assert "in_axes" not in str(getattr(error.value, "__notes__", ""))


@pytest.mark.every_jax
def test_a_tpu_refuses_float64_and_an_old_jax_any_accelerator():
    cause = "jax_enable_x64" if jax.__version_info__ >= (0, 11) else "JAX 0.11 or later"
    with pytest.raises(ValueError, match=f"{cause}.*Leave fused out"):
        jax.jit(solved).trace().lower(lowering_platforms=("tpu",))


def test_a_card_that_is_too_old_is_named():
    card = SimpleNamespace(device_kind="Tesla T4", compute_capability="7.5")
    with pytest.raises(ValueError, match=r"8\.0 or later.*Tesla T4 has 7\.5\. Leave"):
        checked_platform("cuda", [card], 1)


@pytest.mark.every_jax
@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="Mosaic is too old")
@pytest.mark.parametrize("dt", [None, 0.5], ids=["adaptive", "fixed"])
def test_a_kernel_writes_little_more_than_the_rows_that_are_read(dt):
    with jax.enable_x64(False):
        traced = jax.jit(lambda k: solved(k=k, dt=dt)).trace(1.0)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    (results,) = re.findall("custom_call @mosaic_gpu.* -> (.*)", text)
    rows = sum(map(int, re.findall(r"tensor<(\d+)x", results)))
    assert 2 * len(TS) <= rows <= 2 * len(TS) + 6
