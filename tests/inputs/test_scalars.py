"""Python numbers in `args` are traced, unless f needs their values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

pytestmark = pytest.mark.every_jax
# One step of the lowest order compiles quickly, and is exact for a linear decay.
EULER = sp.SPIDeC(order=1)
FIXED = {"solver": EULER, "dt": 1.0}
RUNS = {
    "solve": lambda f, args: sp.solve(f, 1.0, [0, 1], args).ys[-1],
    "batch": lambda f, args: sp.solve_batch(f, [1.0], [0, 1], args, **FIXED).ys[0, -1],
    "step": lambda f, args: sp.spidec_step(f, 0, 1.0, 1.0, args, solver=EULER),
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_new_numbers_trace_nothing_beside_those_that_f_needs(run):
    traces = []

    def f(t, y, p):
        traces.append(None)
        rate = sum(p["k"] for _ in range(p["stages"])) * math.exp(p["pH"])
        return -rate * y if p["decays"] else rate * y

    args = {"k": 1, "stages": 2, "pH": 0.0, "decays": True}
    assert run(f, args) == pytest.approx(np.exp(-2))
    traces.clear()
    for k in (2, 3, 0.5):
        assert run(f, args | {"k": k}) == pytest.approx(np.exp(-2 * k))
    assert not traces
    assert run(f, args | {"stages": 3}) == pytest.approx(np.exp(-3))


def test_integers_keep_pythons_arithmetic():
    def f(t, y, p):
        rate = p["n"] * p["n"] / 1e14 + p["m"] ** -1 + p["m"] // 3 + p["m"] % 3
        return -rate * y * jnp.array([5.0, 1.0])[p["index"]]

    with jax.enable_x64(False):
        end = RUNS["step"](f, {"n": 10**7, "m": 4, "index": 1})
    assert end == pytest.approx(np.exp(-3.25), rel=1e-5)


def test_which_numbers_f_needs_may_depend_on_their_values():
    def f(t, y, p):
        return -y * (p[1] if p[0] == 0 else len(range(p[1])))

    for p in [(0, 2), (1, 3), (0, 4)]:
        assert RUNS["step"](f, p) == pytest.approx(np.exp(-p[1]))
