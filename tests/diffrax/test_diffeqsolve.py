"""The solvers keep Diffrax's contract."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import spidec_jax as sp
from spidec_jax import problems

from ..common import differences, relative_error, through_diffrax

PID = diffrax.PIDController(1e-9, 1e-12)
LOGISTIC = diffrax.ODETerm(lambda t, y, args: t * y * (1 - y))


def logistic(t):
    return jax.nn.sigmoid(jnp.asarray(t) ** 2 / 2)


def test_every_saveat_in_both_directions_of_time():
    saveat = diffrax.SaveAt(t0=True, steps=True, dense=True)
    for t0, t1 in jnp.array([[0.0, 2.0], [2.0, 0.0]]):
        sol = diffrax.diffeqsolve(
            LOGISTIC,
            sp.ImplicitSPIDeC(),
            t0,
            t1,
            None,
            logistic(t0),
            saveat=saveat,
            stepsize_controller=PID,
        )
        taken = np.isfinite(sol.ts)
        assert relative_error(sol.ys[taken], logistic(sol.ts[taken])) < 1e-8
        assert sol.evaluate(0.77) == pytest.approx(float(logistic(0.77)), rel=1e-8)
        assert sol.derivative(0.77) == pytest.approx(
            float(jax.grad(logistic)(0.77)), rel=1e-6
        )


def test_step_to_with_a_pytree_state_and_several_terms():
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, args: {"a": -y["a"], "b": (0 * y["b"][0],)}),
        diffrax.ODETerm(lambda t, y, args: {"a": 0.0, "b": (y["a"],)}),
    )
    y0, controller = (
        {"a": 1.0, "b": (jnp.zeros((2, 2)),)},
        diffrax.StepTo([0, 0.3, 0.4, 1]),
    )
    sol = diffrax.diffeqsolve(
        terms, sp.SPIDeC(), 0, 1, None, y0, stepsize_controller=controller
    )
    np.testing.assert_allclose(
        sol.ys["b"][0], np.full((1, 2, 2), 1 - 1 / np.e), rtol=1e-9
    )


def test_jumps_events_and_a_progress_meter(capsys):
    term = diffrax.ODETerm(lambda t, y, args: jnp.where(t < 1, 1.0, -2.0) * y)
    event = diffrax.Event(lambda t, y, args, **_: y - 0.5, optx.Newton(1e-12, 1e-12))
    sol = diffrax.diffeqsolve(
        term,
        sp.SPIDeC(),
        0,
        5,
        0.1,
        1.0,
        stepsize_controller=diffrax.PIDController(1e-9, 1e-12, jump_ts=[1.0]),
        event=event,
        progress_meter=diffrax.TextProgressMeter(),
    )
    assert sol.ts[-1] == pytest.approx(1.5 + np.log(2) / 2, rel=1e-9)
    assert sol.stats["num_rejected_steps"] < 5 and "%" in capsys.readouterr().out


def test_resuming_remembers_an_underflowed_value_but_notices_a_changed_start():
    term = diffrax.ODETerm(lambda t, y, k: k * y)
    saveat = diffrax.SaveAt(t1=True, solver_state=True)

    def run(y0, k, state):
        return diffrax.diffeqsolve(
            term,
            sp.SPIDeC(),
            0,
            100,
            1.0,
            y0,
            jnp.array(k),
            saveat=saveat,
            solver_state=state,
        )

    down = run(jnp.ones(2), [-10.0, -10.0], None)
    assert (down.ys == 0).all()
    up = run(jnp.array([0.0, 3.0]), [10.0, 0.0], down.solver_state)
    np.testing.assert_allclose(up.ys[-1], [1, 3], rtol=1e-11)


LV, TS = problems.lotka_volterra(), np.linspace(0, 5, 4)
X = np.concatenate([LV.y0, LV.args])


def loss(x, **options):
    sol = through_diffrax(
        LV.f, x[:2], TS, x[2:], solver=sp.SPIDeC(), rtol=1e-9, atol=1e-12, **options
    )
    return (sol.ys**2).sum(), sol.stats["num_rejected_steps"]


def loss_by_scipy(x):
    def f(t, y):
        return y * [x[2] - x[3] * y[1], x[5] * y[0] - x[4]]

    ys = solve_ivp(f, TS[[0, -1]], x[:2], "DOP853", TS, rtol=1e-13, atol=1e-30).y
    return (ys**2).sum()


# The other adjoints have their tests below.
@pytest.mark.parametrize(
    "adjoint",
    [diffrax.DirectAdjoint(), diffrax.BacksolveAdjoint(solver=diffrax.Tsit5())],
    ids=["direct", "backsolve"],
)
def test_gradients_match_finite_differences(adjoint):
    with_adjoint = functools.partial(loss, adjoint=adjoint, max_steps=256)
    gradient, rejected = jax.jit(jax.grad(with_adjoint, has_aux=True))(X)
    assert rejected > 0
    np.testing.assert_allclose(gradient, differences(loss_by_scipy, X), rtol=1e-5)


def test_batched_gradients_survive_steps_that_overflow():
    def end(k):
        term = diffrax.ODETerm(lambda t, y, k: k * (1 - jnp.exp(y)) + k)
        saveat = diffrax.SaveAt(ts=[1.0, 20.0])
        return diffrax.diffeqsolve(
            term,
            sp.SPIDeC(),
            0,
            20,
            20.0,
            0.01,
            k,
            saveat=saveat,
            stepsize_controller=PID,
        ).ys.sum()

    def exact(k):
        return -jnp.log(
            0.5 + (np.exp(-0.01) - 0.5) * jnp.exp(-2 * k * np.array([1, 20]))
        ).sum()

    ks = jnp.array([0.3, 2.0])
    got, expected = (jax.jit(jax.vmap(jax.grad(fn)))(ks) for fn in (end, exact))
    np.testing.assert_allclose(got, expected, rtol=1e-6)


def test_implicit_adjoint_gives_the_steady_states_gradient():
    def steady(k):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: k - y**2),
            sp.SPIDeC(),
            0,
            jnp.inf,
            None,
            1.0,
            k,
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            event=diffrax.Event(diffrax.steady_state_event()),
            adjoint=diffrax.ImplicitAdjoint(),
        ).ys[-1]

    assert jax.jit(jax.grad(steady))(4.0) == pytest.approx(0.25, rel=1e-6)


@pytest.mark.main_path
def test_derivative_at_an_empty_compartment():
    def end(y0):
        f = lambda t, y, args: y * (1 - y)  # noqa: E731
        options = {"solver": sp.SPIDeC(), "adjoint": diffrax.ForwardMode()}
        return through_diffrax(f, y0, [0, 8.0], rtol=1e-8, atol=1e-12, **options).ys[-1]

    assert jax.jit(jax.jacfwd(end))(0.0) == pytest.approx(np.exp(8), rel=1e-5)


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def test_derivative_in_the_seed_of_an_outbreak_that_never_starts():
    """Even if no node lies at the start of a step, and f has no forward derivative."""

    def seir(t, y, args):
        infections = reverse_only(2 * y[0] * y[2])
        return jnp.array([-infections, infections - y[1], y[1] - 0.5 * y[2]])

    def infectious(y0):
        return through_diffrax(
            seir, y0, [0, 8.0], solver=sp.SPIDeC.radau(5), rtol=1e-8, atol=1e-12
        ).ys[-1, 2]

    exact = scipy.linalg.expm(8 * np.array([[-1, 2], [1, -0.5]]))[1]
    np.testing.assert_allclose(
        jax.jit(jax.grad(infectious))(jnp.array([1.0, 0, 0]))[1:], exact, 1e-5
    )


def test_a_model_with_no_derivative_may_have_an_empty_compartment():
    def f(t, y, args):
        return jax.pure_callback(np.negative, y, y)

    ys = through_diffrax(f, [1.0, 0.0], [0, 1.0], solver=sp.SPIDeC(), rtol=1e-8).ys
    np.testing.assert_allclose(ys[-1], [np.exp(-1), 0])


def test_backsolve_says_what_to_pass():
    with pytest.raises(ValueError, match=r"BacksolveAdjoint\(solver="):
        with_adjoint = functools.partial(loss, adjoint=diffrax.BacksolveAdjoint())
        jax.eval_shape(jax.grad(with_adjoint, has_aux=True), X)


@pytest.mark.filterwarnings("ignore:.*not marked as converging")
def test_an_sde_is_refused():
    noise = diffrax.VirtualBrownianTree(0, 1, 1e-2, (), jax.random.key(0))
    terms = diffrax.MultiTerm(
        LOGISTIC, diffrax.ControlTerm(lambda t, y, args: y, noise)
    )
    with pytest.raises(ValueError, match="ODEs only.*SDE"):
        diffrax.diffeqsolve(terms, sp.SPIDeC(), 0, 1, 0.1, 1.0)
