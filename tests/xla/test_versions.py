"""What is read from a jaxpr in the same way on every version of JAX."""

import itertools

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from spidec_jax._xla.versions import scan_counts

pytestmark = pytest.mark.every_jax


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("shape", [(), (3,), (3, 3)], ids=str)
def test_a_scan_s_constants_and_carries_are_counted_in_any_mix(shape, length):
    def scan(constants, carries, xs, num_ys):
        def body(carries, xs):
            total = sum([*constants, *carries, *xs], jnp.ones(shape))
            return [x * total for x in carries], [total + k for k in range(num_ys)]

        return lax.scan(body, carries, xs, length)

    one, stacked = (jax.ShapeDtypeStruct(x, float) for x in (shape, (length, *shape)))
    for constants, carries, xs, ys in itertools.product(
        [0, 2], [0, 1, 3], *[[0, 2]] * 2
    ):
        program = jax.make_jaxpr(scan, static_argnums=3)(
            [one] * constants, [one] * carries, [stacked] * xs, ys
        )
        (equation,) = (x for x in program.eqns if x.primitive.name == "scan")
        assert scan_counts(equation) == (constants, carries)
