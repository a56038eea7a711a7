"""Every failure names its cause and its cure."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax import problems

from ..common import both_solvers, through_diffrax


def decay(t, y, args):
    return -y


def troubled(t, y, case):
    """One compiled model; `case` picks what goes wrong in its second component."""
    x = y[1]
    cases = [-x, jnp.nan * x, jnp.sqrt(1 - t), x**2, -1.0 + 0 * x, 400 * x]
    cases += [-2 * y[0] * x]  # Here the first blows up, and consumes the second.
    first = jnp.where(case == 6, y[0] ** 2, -y[0])
    return jnp.array([first, jnp.array(cases)[case]])


TS = np.array([0, 0.5, 2])
FAILURES = [
    ([1, -1], 0, r"negative in component y\[1\].*positive=", 0),
    ([np.nan, 1], 0, r"not finite.*y\[0\]", 0),
    ([1, np.inf], 0, r"not finite.*y\[1\]", 0),
    ([1, 1], 1, r"f returned NaN for y\[1\] at t = 0\.", 1),
    ([1, 1], 2, r"f returned NaN.*t = (1|0\.99)", 2),
    ([1, 1], 3, r"blows up: y\[1\].*t = (1|0\.99)", 2),
    ([1, 1], 4, r"drives y\[1\] through zero.*t = (1|0\.99).*positive=", 2),
    ([1, 0], 4, r"drives y\[1\] through zero.*t = 0:", 1),
    ([1, 1], 5, r"blows up: y\[1\].*t = 1\.7", 2),
]


@pytest.mark.parametrize(
    "options", [{}, {"atol": 1e-3}, {"dt": 0.01}, {"solver": sp.ImplicitSPIDeC()}]
)
@pytest.mark.parametrize(("y0", "case", "message", "reached"), FAILURES)
def test_failure_is_named_and_leaves_nan(options, y0, case, message, reached):
    y0, case = np.array(y0, float), np.array(case)
    with pytest.raises((ValueError, RuntimeError), match=message):
        sp.solve(troubled, y0, TS, case, **options)
    sol = sp.solve(troubled, y0, TS, case, throw=False, **options)
    assert not sol.success
    assert np.isfinite(sol.ys[:reached]).all() and np.isnan(sol.ys[reached:]).all()
    assert reached or sol.stats["num_steps"] == 0


def test_no_failure_is_a_success_through_diffrax():
    for y0, case, _, _ in FAILURES:
        y0, case = np.array(y0, float), np.array(case)
        sol = through_diffrax(
            troubled,
            y0,
            TS,
            case,
            solver=sp.SPIDeC(),
            rtol=1e-6,
            atol=1e-9,
            throw=False,
        )
        assert sol.result != diffrax.RESULTS.successful, (y0, case)


def test_the_implicit_solver_never_steps_over_a_pole():
    # Rounding decides how the last steps before it go, so vary the start.
    solver, case = sp.ImplicitSPIDeC(), np.array(3)
    for y in np.linspace(0.7, 1.3, 60):
        sol = sp.solve(troubled, np.array([1, y]), TS, case, solver=solver, throw=False)
        assert "blows up" in sol.message


@both_solvers
def test_a_blow_up_is_not_blamed_on_what_it_consumes(solver):
    with pytest.raises(RuntimeError, match=r"blows up: y\[0\].*t = (1|0\.99)"):
        sp.solve(troubled, np.ones(2), [0, 2], np.array(6), solver=solver)


def test_failure_raises_under_jit_vmap_and_grad():
    def end(y0):
        return sp.solve(lambda t, y, args: y**2, y0, [0, 2]).ys[-1]

    compiled = jax.jit(jax.vmap(end))
    np.testing.assert_allclose(compiled(jnp.array([0.25, 0.25])), 0.5, rtol=1e-5)
    with pytest.raises(
        (RuntimeError, ValueError), match="Member 1: The solution blows up"
    ):
        compiled(jnp.array([0.25, 1.0])).block_until_ready()
    with pytest.raises(RuntimeError, match="blows up"):
        jax.grad(end)(1.0).block_until_ready()


def test_traced_times_and_tolerances_are_checked_too():
    run = jax.jit(lambda ts, rtol: sp.solve(decay, 1.0, ts, rtol=rtol, throw=False))
    assert run(jnp.array([0.0, 1, 2]), 1e-6).success
    assert "sorted" in run(jnp.array([0.0, 2, 1]), 1e-6).message
    assert "rtol must be positive" in run(jnp.array([0.0, 1, 2]), -1.0).message


def test_too_many_steps_suggests_the_implicit_solver_only_when_stiff():
    stiff, mild = problems.rober(), problems.lotka_volterra()
    sol = sp.solve(stiff.f, stiff.y0, [0, 1e5], stiff.args, max_steps=500, throw=False)
    assert "ImplicitSPIDeC" in sol.message and "t = " in sol.message
    sol = sp.solve(mild.f, mild.y0, [0, 1e5], mild.args, max_steps=500, throw=False)
    assert "Raise max_steps" in sol.message and "Implicit" not in sol.message


def test_a_total_that_the_model_does_not_keep_is_refused():
    with pytest.raises(RuntimeError, match="does not conserve"):
        sp.solve(decay, [1, 2], [0, 1], solver=sp.SPIDeC(conserve="sum"))


def test_newton_failure_with_fixed_steps_is_reported():
    with pytest.raises(RuntimeError, match="Newton.*smaller dt"):
        sp.solve(lambda t, y, args: y**2, 1.0, [0, 2], dt=2, solver=sp.ImplicitSPIDeC())


def test_an_unresolved_fixed_step_stays_positive_but_warns():
    problem = problems.holling()
    with pytest.warns(RuntimeWarning, match="too large to resolve"):
        sol = sp.solve(
            problem.f,
            problem.y0,
            [0, 100],
            problem.args,
            dt=5,
            solver=sp.SPIDeC.lobatto(2),
        )
    assert sol.ys.min() > 0 and sol.stats["max_local_error"] > 1


def test_a_single_step_fails_loudly():
    with pytest.raises(ValueError, match=r"negative in component y\['a'\]"):
        sp.spidec_step(lambda t, y, args: y, 0, {"a": -1.0}, 0.1)
    assert np.isnan(jax.jit(lambda y: sp.spidec_step(decay, 0, y, 0.1))(-1.0))


def fills_a_numpy_array(t, y, args):
    rates = np.zeros(2)
    rates[0] = -y[0]
    return rates


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": lambda t, y, args: y[:1]}, r"f must have shape \(2,\).*\(1,\)"),
        ({"f": lambda t, y, args: {"a": y}}, "f must have the structure of y"),
        ({"f": lambda t, y, args: None}, "f is None. Give, or return,"),
        ({"f": 3}, "f must be a function"),
        ({"y0": [1j, 1]}, "real numbers"),
        ({"y0": []}, "empty"),
        ({"ts": [0, 2, 1]}, "sorted"),
        ({"ts": [0, np.nan]}, "finite"),
        ({"ts": 5}, "ts must list"),
        ({"ts": [[0, 1]]}, "1-D"),
        ({"rtol": -1}, "rtol must be positive"),
        ({"rtol": 1e-17}, "below what the state's precision"),
        ({"atol": np.nan}, "atol finite"),
        ({"atol": [1, 2, 3]}, "atol must have shape"),
        ({"dt": 0}, "dt must be a positive"),
        ({"dt": -0.1}, "dt must be a positive"),
        ({"dt": 1e-12}, "Too many steps"),
        ({"dt": 0.1, "max_steps": 5}, "Too many steps"),
        ({"dt": 0.1, "rtol": 1e-3}, "one or the other"),
        ({"max_steps": 10**12}, "max_steps must be a whole number"),
        ({"f": lambda t, y: -y}, "all three parameters"),
        ({"f": lambda t, y, k: -k[0] * y}, "args=None"),
        ({"f": lambda t, y, args: np.exp(y)}, "jax.numpy in place of numpy"),
        ({"f": lambda t, y, args: y if t > 1 else -y}, "jnp.where in place of if"),
        ({"f": fills_a_numpy_array}, "jax.numpy in place of numpy"),
        ({"f": lambda t, y, k: k @ y, "args": np.ones(3)}, r"f64\[2\].*f64\[3\]"),
        ({"ts": [0, [1, 2]]}, "entries one shape"),
        ({"doses": [1, 2, 3]}, "pair"),
        ({"doses": [(0, [1, 0]), (0.5, [1, 0])]}, r"\(time, amount\) rows"),
        ({"doses": ([0, 0.5], [[1, 0], [1]])}, "entries one shape"),
        ({"doses": ([0.5], [1, 2, 3])}, r"amounts in doses must have shape \(1, 2\)"),
        ({"solver": sp.SPIDeC}, "must be an instance"),
        ({"solver": diffrax.Tsit5()}, "diffeqsolve"),
        ({"solver": sp.SPIDeC(conserve=[1, 1, 1])}, "3 columns"),
        ({"solver": sp.SPIDeC(positive=[True] * 3)}, "positive must have shape"),
        ({"autodiff": "both"}, "reverse"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sp.solve(**{"f": decay, "y0": [1, 2], "ts": [0, 1]} | change)


def test_a_batch_of_parameters_without_in_axes_is_told_so():
    with pytest.raises(IndexError, match=r"in_axes=\(None, 0\)"):
        sp.solve_batch(lambda t, y, k: -k * y[0], [1, 0], [0, 1], np.ones(5))


def test_a_parameter_left_out_of_a_fit_is_named():
    def observe(t, y, p):
        return y / p["volume"]

    data = sp.Experiment([1, 2], [2, 1], 3.0, observe=observe, constants={"n": 1.0})
    with pytest.raises(KeyError, match="If 'k' is a parameter.*params"):
        sp.fit(lambda t, y, p: -p["k"] * y, data, {"volume": 1.0})
    with pytest.raises(KeyError, match="observe was called.*'volume'"):
        sp.negative_log_likelihood(decay, data, {"k": 1.0})


def test_two_doses_that_may_be_rows_warn_and_the_advice_works():
    rows = [(0, 100), (12, 50)]
    with pytest.warns(UserWarning, match=r"read as the times \(0, 100\)"):
        sp.Experiment([1], [1], 0.0, t0=0, doses=rows)
    with pytest.warns(UserWarning, match="pass a tuple"):
        sp.solve(decay, 0.0, [0, 13], doses=rows)
    sol = sp.solve(decay, 0.0, [0, 13], doses=tuple(map(list, zip(*rows, strict=True))))
    assert sol.ys[-1] == pytest.approx(100 * np.exp(-13) + 50 / np.e, rel=1e-6)


def test_a_dose_may_not_overdraw():
    with pytest.raises(ValueError, match="dose at t = 1 makes y negative"):
        sp.solve(decay, 1.0, [0, 2], doses=([0, 1], [1, -5]))


def test_fixed_steps_need_concrete_times():
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda ts: sp.solve(decay, 1.0, ts, dt=0.1))(jnp.array([0.0, 1.0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.SPIDeC(order=0), "order must be a whole number from 1 to 64"),
        (lambda: sp.SPIDeC(order=4, num_nodes=3), "not both"),
        (lambda: sp.SPIDeC(nodes="gauss"), "radau"),
        (lambda: sp.SPIDeC(nodes="lobatto", num_nodes=1), "from 2 to 256"),
        (lambda: sp.SPIDeC(num_nodes=10**6), "from 1 to 256"),
        (lambda: sp.SPIDeC(num_sweeps=10**9), "from 0 to 10,000"),
        (lambda: sp.SPIDeC.radau(2.5), "whole number"),
        (lambda: sp.SPIDeC(conserve="mass"), '"sum"'),
        (lambda: sp.SPIDeC(positive=[0, 2]), "mask"),
        (lambda: sp.ImplicitSPIDeC(num_nodes=99), "from 1 to 16"),
        (lambda: sp.ImplicitSPIDeC(preconditioner=decay), "linear_solver"),
    ],
)
def test_bad_solver_options_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
