"""The form that a GPU or a TPU gets, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidec_jax as sp
from spidec_jax._dispatch import call
from spidec_jax._xla import fusion
from spidec_jax._xla.primitive import Target, compiling_for

from ..common import absorption, with_many_inputs

TS, K = np.linspace(0, 8, 9), np.array([1.0, 0.1])
DOSES = np.linspace(0.5, 6, 5)[:, None], np.array([[2.0, 0]])


def on_both_forms(run, monkeypatch):
    expected, targets = run(), []

    def as_accelerator(target):
        targets.append(target)
        return compiling_for(Target.ACCELERATOR)

    monkeypatch.setattr(call, "compiling_for", as_accelerator)
    # The CPU's compiler still needs its barriers.
    monkeypatch.setattr(fusion, "launches_are_costly", lambda: False)
    got = run()
    assert targets
    return zip(got, expected, strict=True)


def test_the_accelerator_form_takes_the_same_steps_with_the_same_gradient(monkeypatch):
    y0 = np.outer(np.geomspace(1e-3, 10, 5), [1, 0])

    def run():
        def loss(k):
            f = with_many_inputs(absorption, k)
            sol = sp.solve_batch(f, y0, TS, k, doses=DOSES)
            return sol.ys.sum(), (sol.ys, sol.stats["num_steps"])

        return jax.tree.leaves(jax.jit(jax.grad(loss, has_aux=True))(K))

    for a, b in on_both_forms(run, monkeypatch):
        np.testing.assert_allclose(a, b, rtol=1e-9)


def test_the_accelerator_form_rescales_and_drops_the_same_components(monkeypatch):
    def f(t, y, k):
        """Two groups far below the float range, and one that is not linear there."""
        rate = 2 + 1 / (1 - jnp.log(y[2] + (y[2] == 0)))
        return [-k * y[0], y[0] - y[1], -rate * y[2]]

    def run():
        def solve(k):
            sol = sp.solve_batch(f, np.ones(3), [0, 500, 1000], k, in_axes=(None, 0))
            return sol.log_ys, sol.success

        logs, success = jax.jit(solve)(k)
        assert success.all()
        np.testing.assert_allclose(logs[:, -1, 0], -1000 * k, rtol=1e-7)
        np.testing.assert_allclose(logs[1:, -1, 1], np.log(k[1:] / (k[1:] - 1)) - 1000)
        return [logs]

    k = np.array([0.1, 1.5, 3])
    for a, b in on_both_forms(run, monkeypatch):
        np.testing.assert_allclose(a, b, rtol=1e-7)


@pytest.fixture
def full_locations():
    """The loop is found by its named scope, which conftest drops from locations."""
    option = "jax_include_full_tracebacks_in_locations"
    before = jax.config.values[option]
    jax.config.update(option, True)
    yield
    jax.config.update(option, before)


@pytest.mark.usefixtures("full_locations")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_host_decides_only_on_rescaling_and_saving(platform):
    def operations(operation):
        for region in operation.regions:
            for inner in (x for block in region.blocks for x in block.operations):
                yield inner.operation
                yield from operations(inner)

    traced = jax.jit(lambda y0: sp.solve_batch(absorption, y0, TS, K).ys)
    lowered = traced.trace(np.ones((64, 2))).lower(lowering_platforms=(platform,))
    (loop,) = (
        x
        for x in operations(lowered.compiler_ir().operation)
        if x.name == "stablehlo.while" and 'attempts/while"' in str(x.location)
    )
    names = [x.name.removeprefix("stablehlo.") for x in operations(loop)]
    assert "multiply" in names
    # The branch is that of `unfused`, whose predicate is a constant there.
    decisions = [x for x in names if x in ("case", "if", "while")]
    assert decisions == ["while", "while", "case"]
