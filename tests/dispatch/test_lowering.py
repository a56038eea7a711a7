"""What can be proved about GPUs and TPUs without one: the programs lower cleanly."""

import functools
import re
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import lineax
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


SIZE = 40
"""Too many terms for a product to be written out."""
MATRIX, ONES = np.float32(-0.01 - np.eye(SIZE)), np.ones(SIZE, np.float32)


@jax.custom_vjp
def own_product(matrix, y):
    return matrix @ y


own_product.defvjp(
    lambda matrix, y: (matrix @ y, (matrix, y)),
    lambda saved, dy: (dy[:, None] @ saved[1][None], dy @ saved[0]),
)


def community(t, y, k, product=jnp.matmul):
    return y * (1 + product(k * MATRIX, y))


def solved(k, f=community, **options):
    return sp.solve(f, ONES, [0, 1], k, throw=False, **options).ys


def with_event(k):
    event = sp.Event(lambda t, y, k: ONES @ y - 30, lambda t, y, k: -MATRIX @ y)
    return solved(k, events=event)


def with_own_reverse_rule(k):
    return solved(k, functools.partial(community, product=own_product), dt=0.5)


def with_gmres(k):
    return solved(k, solver=sp.ImplicitSPIDeC(linear_solver=lineax.GMRES(1e-3, 1e-3)))


def by_diffrax(k):
    term, controller = diffrax.ODETerm(community), diffrax.PIDController(1e-4, 1e-6)
    options = {"stepsize_controller": controller, "throw": False}
    return diffrax.diffeqsolve(term, sp.SPIDeC(), 0, 1, None, ONES, k, **options).ys


def likelihood(k):
    data = sp.Experiment([1, 2], [30, 29], y0=ONES, observe=lambda t, y, p: ONES @ y)
    return sp.negative_log_likelihood(
        lambda t, y, p: community(t, y, p["k"]), data, {"k": k}
    )


ROUTES = {
    "solve": with_event,
    "fixed steps": with_own_reverse_rule,
    "GMRES": with_gmres,
    "diffeqsolve": by_diffrax,
    "spidec_step": lambda k: sp.spidec_step(community, 0, ONES, 0.1, k),
    "steady_state": lambda k: sp.steady_state(community, ONES, k, throw=False),
    "negative_log_likelihood": likelihood,
}


def lowered(fn, *platforms):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        return jax.jit(fn).trace(np.float32(1)).lower(lowering_platforms=platforms)


def precisions(program):
    products = re.findall("stablehlo.dot_general.*", program.as_text())
    return {"".join(re.findall(r"precision = \[(\w+)", x)) for x in products}


def calls_in_loops(program):
    """The targets of the custom calls that a loop makes, also through functions."""
    functions = program.compiler_ir().body.operations
    functions = {x.attributes["sym_name"].value: x for x in functions}

    @functools.cache
    def of_function(name, looping):
        return of(functions[name], looping)

    def of(operation, looping):
        operation = operation.operation
        if operation.name == "func.call":
            return of_function(operation.attributes["callee"].value, looping)
        if operation.name == "stablehlo.custom_call" and looping:
            return {operation.attributes["call_target_name"].value}
        looping |= operation.name == "stablehlo.while"
        inner = (x for region in operation.regions for block in region for x in block)
        return set().union(*(of(x, looping) for x in inner))

    return of_function("main", False)


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_multiplies_at_full_precision_and_loops_on_the_device(route):
    # A GPU gets the same program as a TPU, which has the fewer lowering rules.
    program = lowered(jax.value_and_grad(lambda k: ROUTES[route](k).sum()), "tpu")
    assert precisions(program) == {"HIGHEST"}
    assert calls_in_loops(program) == ({"Qr"} if route == "GMRES" else set())


def test_the_host_is_called_to_raise_only_after_the_loops():
    def loss(k):
        f = with_many_inputs(exchange, k)
        return jax.vmap(lambda y0: sp.solve(f, y0, [0, 1], k).ys)(np.eye(3)).sum()

    # JAX lowers a callback only for a platform that is present.
    program = lowered(jax.value_and_grad(loss), "cpu")
    assert "callback" in program.as_text() and not calls_in_loops(program)


def test_a_precision_that_the_user_set_is_kept():
    def step(f):
        return lowered(lambda k: sp.spidec_step(f, 0, ONES, 0.1, k), "cuda")

    high = functools.partial(jnp.matmul, precision="high")
    assert precisions(step(functools.partial(community, product=high))) == {"HIGH"}
    with jax.default_matmul_precision("high"):
        assert precisions(step(community)) == {"HIGH"}


def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); import spidec_jax"
    code += "; assert all(jax.config.values[k] == v for k, v in a.items())"
    subprocess.run([sys.executable, "-c", code], check=True)
