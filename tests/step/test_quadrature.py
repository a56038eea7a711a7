"""What every family of nodes must satisfy."""

import numpy as np
import pytest

from spidec_jax._step.quadrature import FAMILIES, Quadrature


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("count", range(2, 8))
def test_the_order_is_one_more_than_the_degree_integrated_exactly(family, count):
    rule = Quadrature(family, count)
    powers = np.arange(rule.order + 1)
    integrals = rule.matrix[-1] @ np.vander(rule.grid, len(powers), increasing=True)
    errors = np.abs(integrals - 1 / (powers + 1))
    assert errors[:-1].max() < 1e-14 < errors[-1]
