"""`modes_decay`, on matrices whose modes are known."""

import jax
import numpy as np
import pytest

from spidec_jax._steady.stability import modes_decay

SIZE = 12
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def decay(matrices, dtype):
    """The verdicts, with each component in units of its own."""
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, (len(matrices), SIZE, 1))
    matrices = np.array(matrices) * units / units.swapaxes(1, 2)
    return jax.jit(jax.vmap(modes_decay))(matrices.astype(dtype)).tolist()


@both_precisions
def test_random_communities_agree_with_their_eigenvalues(dtype):
    rng = np.random.default_rng(1)
    matrices = rng.normal(0, SIZE**-0.5, (200, SIZE, SIZE)) - 0.9 * np.eye(SIZE)
    matrices *= 10 ** rng.uniform(-1, 0, (200, SIZE, 1))
    growth = np.linalg.eigvals(matrices).real.max(axis=1)
    clear = abs(growth) > 1e-3
    assert 50 < (growth[clear] > 0).sum() < 150
    assert decay(matrices[clear], dtype) == (growth[clear] < 0).tolist()


@both_precisions
def test_a_feedback_loop_turns_unstable_at_the_secant_condition(dtype):
    def loop(share):
        matrix = np.eye(SIZE, k=-1) - np.eye(SIZE)
        matrix[0, -1] = -share / np.cos(np.pi / SIZE) ** SIZE
        return matrix

    assert decay([*map(loop, [0, 0.99, 1.01, 1e6])], dtype) == [
        True,
        True,
        False,
        False,
    ]


@both_precisions
def test_an_undamped_mode_does_not_decay_and_one_at_zero_is_left_aside(dtype):
    def beside_decay(block):
        matrix = np.eye(SIZE, k=-1) * 1e3 - np.eye(SIZE)
        matrix[:2, :2] = block
        return matrix

    centre = np.array([[0.5, -1], [1, -0.5]])
    blocks = centre, centre - 1e-3 * np.eye(2), [[0, 0], [1, 0]], [[1e-2, 0], [1, 0]]
    verdicts = decay([*map(beside_decay, blocks), np.zeros((SIZE, SIZE))], dtype)
    assert verdicts == [False, True, True, False, True]
