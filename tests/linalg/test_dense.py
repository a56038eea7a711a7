"""Gauss-Jordan inversion on lanes equals NumPy's inverse."""

import jax
import numpy as np
import pytest

from spidec_jax._linalg.dense import invert


@pytest.mark.parametrize("size", [3, 70])
def test_inverse_equals_numpy(size):
    matrix = np.random.default_rng(0).normal(size=(size, size))
    matrix = matrix + size * 1j * np.eye(size)
    inverse = jax.jit(invert)(matrix[..., None])[..., 0]
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-14)


@pytest.mark.parametrize("size", [4, 40], ids=["small", "larger than a block"])
def test_unknowns_with_zero_pivots_are_left_out_in_each_lane(size):
    regular = np.random.default_rng(0).normal(size=(size, size)) + size * np.eye(size)
    regular[0, 0] = 8  # A power of two, so that eliminating a multiple is exact.
    zero_corner, empty_rows, dependent_row = (regular.copy() for _ in range(3))
    zero_corner[0, 0] = 0
    empty_rows[[1, -1]] = 0
    dependent_row[1] = 2 * regular[0]
    matrices = [regular, zero_corner, empty_rows, dependent_row, 0 * regular]
    left_out = [[], [0], [1, -1], [1], range(size)]

    inverses = invert(np.stack(matrices, axis=-1), skip_zero_pivots=True)
    for lane, (matrix, skipped) in enumerate(zip(matrices, left_out, strict=True)):
        others = np.delete(np.arange(size), skipped)
        block, expected = np.ix_(others, others), np.zeros((size, size))
        expected[block] = np.linalg.inv(matrix[block])
        np.testing.assert_allclose(inverses[..., lane], expected, rtol=1e-9)
