"""A printed `Solution` tells what happened."""

import jax
import numpy as np
import pytest

import spidec_jax as sp

pytestmark = pytest.mark.every_jax


def square(t, y, args):
    return y**2


def solve(y0):
    return sp.solve(square, y0, [0, 0.1, 1], throw=False)


def test_one_solve_prints_its_outcome_span_steps_and_message():
    run = jax.jit(solve)
    for sol, outcome in [(run(0.5), "success"), (run(5.0), "failed at t = 0.2")]:
        text = str(sol)
        assert text.splitlines()[0] == f"Solution: {outcome}"
        assert "from 0 to 1, saved at 3 times" in text and sol.message in text
        assert f"steps: {sol.stats['num_steps']}," in text
        assert repr(jax.device_get(sol)) == text


def test_a_batch_counts_its_failures_by_cause():
    y0 = np.array([[0.1, -1, 5], [6, 0.2, 7]])
    lines = str(jax.vmap(jax.vmap(solve))(y0)).splitlines()
    assert lines[0] == "Solution: 2 of 6 succeeded"
    assert lines[-2].startswith("  3 failed like member 0, 2: The solution blows up")
    assert lines[-1].startswith("  1 failed like member 0, 1: The start y0 is negative")


def test_a_solution_with_no_values_still_prints():
    texts = []
    shapes = jax.eval_shape(lambda y0: texts.append(str(sol := solve(y0))) or sol, 1.0)
    texts += [str(shapes), str(jax.tree.map(lambda _: 0, shapes))]
    assert all(text.startswith("Solution(") for text in texts)
