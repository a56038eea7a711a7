"""The least squares of many experiments, against the dense problem."""

import numpy as np
import pytest
import scipy.optimize

from spidec_jax._fit.parameters import Pattern
from spidec_jax._fit.search.arrow import BlockLeastSquares
from spidec_jax._fit.search.directions import Directions


def random_problem(seed):
    rng = np.random.default_rng(seed)
    own = rng.integers(3)
    blocks, shared = rng.integers(2, 6) if own else 1, rng.integers(own == 0, 4)
    places = rng.permutation(blocks * own + shared)
    common = np.tile(places[blocks * own :], (blocks, 1))
    columns = np.hstack([places[: blocks * own].reshape(blocks, own), common])
    jacobian = rng.normal(size=(blocks, 7, own + shared))
    jacobian += 2 * rng.normal(size=(blocks, 7, 1))
    linear = BlockLeastSquares(
        3 * rng.normal(size=(blocks, 7)), jacobian, Pattern(columns, own)
    )
    dense = np.zeros((blocks, 7, len(places)))
    np.put_along_axis(dense, columns[:, None].repeat(7, 1), jacobian, axis=2)
    return rng, linear, dense.reshape(-1, len(places))


def test_the_bounded_step_is_scipy_s():
    for seed in range(300):
        rng, linear, dense = random_problem(seed)
        size = dense.shape[1]
        lower, upper = -rng.choice([0, 0.2, 5], size), rng.choice([0.1, 5], size)
        damping = 10 ** rng.uniform(-6, 1, size)
        expected = scipy.optimize.lsq_linear(
            np.vstack([dense, np.diag(damping**0.5)]),
            np.append(-linear.residual, np.zeros(size)),
            (lower, upper),
            "bvls",
            tol=1e-14,
        )
        step = linear.reduced().minimize(damping, lower, upper)
        np.testing.assert_allclose(step, expected.x, atol=1e-8, err_msg=str(seed))


@pytest.mark.parametrize("seed", range(8))
def test_the_root_is_that_of_the_dense_inverse(seed):
    _, linear, dense = random_problem(seed)
    root, blind = Directions.split(linear.reduced(), 1e-9)
    expected = np.linalg.inv(dense.T @ dense)
    np.testing.assert_allclose(root.dense() @ root.dense().T, expected, atol=1e-10)
    np.testing.assert_allclose(root.norms**2, np.diag(expected))
    assert (root.count, blind.count) == (len(expected), 0)
