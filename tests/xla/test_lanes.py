"""`anywhere` gives one answer for a whole batch, however it is mapped."""

import jax
import numpy as np
import pytest
from jax import lax

from spidec_jax._jaxpr.programs import equations
from spidec_jax._xla.lanes import anywhere

pytestmark = pytest.mark.every_jax
SHAPE = 2, 3, 4


@pytest.mark.parametrize("axes", [(0, 0), (2, 1), (0, None), (None, 1)], ids=str)
def test_anywhere_sees_each_entry_under_nested_vmaps(axes):
    nested = anywhere
    for axis in reversed(axes):
        # With `out_axes=None`, vmap refuses a result that differs between members.
        nested = jax.vmap(nested, axis, None, axis_size=5 if axis is None else None)
    nested = jax.jit(nested)
    assert not nested(np.zeros(SHAPE, bool))
    for mask in np.eye(np.prod(SHAPE), dtype=bool).reshape(-1, *SHAPE):
        assert nested(mask).tolist() is True


def test_a_cond_on_anywhere_stays_one_branch_under_nested_vmaps():
    @jax.vmap
    @jax.vmap
    def negated_if_any_is_negative(x):
        return lax.cond(anywhere(x < 0), lambda: -x, lambda: x)

    x = np.ones(SHAPE)
    program = jax.make_jaxpr(negated_if_any_is_negative)(x)
    assert "cond" in {equation.primitive.name for equation in equations(program.eqns)}
    np.testing.assert_array_equal(negated_if_any_is_negative(x), x)
    x[1, 2, 3] = -1
    np.testing.assert_array_equal(negated_if_any_is_negative(x), -x)
