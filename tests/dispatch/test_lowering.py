"""What can be proved about GPUs and TPUs without one: the programs lower cleanly."""

import re
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp

from ..common import with_many_inputs


def exchange(t, y, k):
    flow = k * y * jnp.roll(y, 1)
    return flow - jnp.roll(flow, -1)


def adaptive(y0, k, solver, f=exchange):
    doses = ([0.5], np.ones((1, y0.shape[1])))
    return sp.solve_batch(f, y0, [0, 0.3, 1], k, solver=solver, doses=doses).ys


def adjoint(y0, k, solver):
    return adaptive(y0, k, solver, with_many_inputs(exchange, k))


def fixed(y0, k, solver):
    return sp.solve_batch(exchange, y0, [0, 0.3, 1], k, solver=solver, dt=0.1).ys


def in_diffrax(y0, k, solver):
    def one(y0):
        term, adjoint = diffrax.ODETerm(exchange), diffrax.ForwardMode()
        controller = diffrax.PIDController(1e-4, 1e-6)
        options = {
            "stepsize_controller": controller,
            "adjoint": adjoint,
            "throw": False,
        }
        return diffrax.diffeqsolve(term, solver, 0, 1, None, y0, k, **options).ys

    return jax.vmap(one)(y0)


@pytest.mark.parametrize(
    ("Solver", "run", "derive", "size", "platforms"),
    [
        (sp.SPIDeC, adaptive, jax.value_and_grad, 3, ["cuda", "tpu"]),
        # Both get the same program, and a TPU has the fewer lowering rules.
        (sp.ImplicitSPIDeC, adjoint, jax.value_and_grad, 3, ["tpu"]),
        (sp.ImplicitSPIDeC, fixed, jax.value_and_grad, 40, ["tpu"]),
        (sp.SPIDeC, in_diffrax, jax.jacfwd, 3, ["tpu"]),
    ],
)
def test_batched_derivatives_lower_for_devices(Solver, run, derive, size, platforms):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        solver, y0 = Solver(conserve="sum"), jnp.ones((4, size))
        program = jax.jit(derive(lambda k: run(y0, k, solver).sum()))
        text = jax.export.export(program, platforms=platforms)(1.0).mlir_module()
    assert "xla_cpu" not in text
    assert "callback" not in "".join(re.findall("custom_call @.*", text))
    assert not re.search(r"[<x]f64>", text)
    products = re.findall("stablehlo.dot_general.*", text)
    assert all("[HIGHEST, HIGHEST]" in product for product in products)


def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); import spidec_jax"
    code += "; assert all(jax.config.values[k] == v for k, v in a.items())"
    subprocess.run([sys.executable, "-c", code], check=True)
