"""Each operation, scalarised and run in a kernel, gives what JAX itself gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from spidec_jax._kernel.fuse import in_kernel
from spidec_jax._kernel.scalarise import Scalariser
from spidec_jax._xla.settings import solver_settings

pytestmark = pytest.mark.every_jax

EDGES = [0, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 2, -3, 1e-9, -1e-9, 1e10, -1e10, 1e25]
NUMBERS = np.array(
    [*EDGES, np.inf, -np.inf, np.nan, *np.random.default_rng(0).normal(0, 3, 22)]
)
TABLE = np.random.default_rng(1).normal(size=40)


def in_a_loop(fn, *inputs):
    """`fn` as a loop's body, since only loops and their inputs go into the kernel."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, *inputs))
    return lax.scan(lambda *_: (fn(*inputs), None), zeros, length=1)[0]


def replayed(fn, *inputs, platform="cpu"):
    def on_lanes(*lanes):
        return [x[..., None] for x in in_a_loop(fn, *(x[..., 0] for x in lanes))]

    with solver_settings():
        lanes = [jnp.moveaxis(x, 0, -1) for x in inputs]
        results = in_kernel(platform, on_lanes, *lanes)
    return [jnp.moveaxis(x, -1, 0) for x in results]


def check(named, *inputs, rtol):
    def all_of(*x):
        return [fn(*x) for fn in named.values()]

    got = jax.jit(functools.partial(replayed, all_of))(*inputs)
    expected = jax.jit(jax.vmap(all_of))(*inputs)
    for name, a, b in zip(named, got, expected, strict=True):
        assert a.dtype == b.dtype, name
        np.testing.assert_allclose(a, b, rtol, err_msg=name)


ELEMENTARY = {
    name: getattr(jnp, name)
    for name in """abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh
    exp exp2 expm1 floor isfinite isnan log log10 log1p log2 round sign sin sinh sqrt
    square tan tanh trunc""".split()
} | {
    "erf": lax.erf,
    "rsqrt": lax.rsqrt,
    "away": lax.round,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "relu": jax.nn.relu,
    "cube": lambda x: x**3.0,
    "switched off": lambda x: 0 * x,
    "inverse square": lambda x: x**-2,
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_elementary_functions(dtype):
    check(ELEMENTARY, NUMBERS.astype(dtype), rtol=100 * np.finfo(dtype).eps)


def test_functions_of_two_numbers():
    finite = NUMBERS[np.isfinite(NUMBERS) & (abs(NUMBERS) < 99)]
    finite = finite[(finite == 0) | (abs(finite) > 1e-3)]
    x, y = (a.ravel() for a in np.meshgrid(finite, finite))
    names = "arctan2 floor_divide fmod hypot logaddexp maximum mod power".split()
    check({name: getattr(jnp, name) for name in names}, x, y, rtol=1e-11)
    whole = np.int32(3 * x), np.int32(np.where(abs(y) < 1, 7, y))
    check({"//": jnp.floor_divide, "%": jnp.mod, "div": lax.div}, *whole, rtol=0)


def halvings(x):
    def halve(carry):
        return carry[0] / 2, carry[1] + 1

    return lax.while_loop(lambda carry: carry[0] > 0.1, halve, (x, 0))[1]


ARRAYS = {
    "own index": lambda x, k: x[k],
    "filled": lambda x, k: x.at[k].get(mode="fill", fill_value=7),
    "short": lambda x, k: (2 * x[:4])[k],
    "constants": lambda x, k: jnp.asarray(TABLE)[k],
    "two indices": lambda x, k: x.reshape(3, 4)[k % 3, k // 4],
    "window": lambda x, k: lax.dynamic_slice_in_dim(x[::-1], k, 3),
    "set": lambda x, k: x.at[k].set(1),
    "clipped add": lambda x, k: x.at[k].add(1, mode="clip"),
    "repeated": lambda x, k: x.at[np.array([1, 1, 3])].multiply(x[:3]),
    "update": lambda x, k: lax.dynamic_update_slice_in_dim(x, x[:2], k, 0),
    "interp": lambda x, k: jnp.interp(x[0], np.linspace(-1, 1, 40), TABLE),
    "product": lambda x, k: TABLE[:12].reshape(4, 3) @ x.reshape(3, 4),
    "sums": lambda x, k: x.reshape(3, 4).sum(0) * x.prod() + x.max() - x[:0].sum(),
    "running": lambda x, k: jnp.cumsum(x) + lax.cummax(x, reverse=True),
    "position": lambda x, k: x.argmax() - x.reshape(3, 4).argmin(1),
    "padded": lambda x, k: lax.pad(jnp.roll(x, 2), x[0], [(-1, 2, 1)]),
    "masks": lambda x, k: ((x > 0) == (x[0] > 0)).all() | ((x > 1).sum() > k),
    "branch": lambda x, k: lax.switch(k, [jnp.sin, jnp.cos, jnp.exp], x[0]),
    "loop": lambda x, k: halvings(x[0] * k),
    "long scan": lambda x, k: lax.scan(
        lambda a, b: (a / 2 + b, a), x[0], TABLE, reverse=True
    )[1],
    "codes": lambda x, k: x[k.astype("int8")] + (k.astype("uint8") * 50),
    "narrow": lambda x, k: k.astype("int8") * 50,
    "complex": lambda x, k: (lax.complex(x[0], x[1]) / lax.complex(x[2], x[3])).imag,
}


def test_indexing_products_and_control_flow():
    x = np.random.default_rng(2).normal(size=(35, 12))
    check(ARRAYS, x, np.arange(-15, 20), rtol=1e-12)


def test_a_function_that_newer_jax_keeps_as_one_primitive_is_expanded(monkeypatch):
    rule, names = Scalariser.rule, set()

    def noting(self, equation, args):
        names.add(equation.primitive.name)
        return rule(self, equation, args)

    monkeypatch.setattr(Scalariser, "rule", noting)
    search = functools.partial(jnp.searchsorted, np.sort(TABLE))
    check({"searchsorted": search}, NUMBERS, rtol=0)
    assert "call_hi_primitive" in names or jax.__version_info__ < (0, 12)


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="Mosaic is too old")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_mosaic_has_every_operation(platform):
    def everything(x, k):
        return [fn(x[0]) for fn in ELEMENTARY.values()] + [
            x[0] ** x[1] % x[2],
            *(fn(x, k) for fn in ARRAYS.values()),
        ]

    with jax.enable_x64(False):
        run = jax.jit(functools.partial(replayed, everything, platform=platform))
        traced = run.trace(np.ones((2000, 12), "f"), np.ones(2000, "i"))
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert {"cuda": "mosaic_gpu", "tpu": "tpu_custom_call"}[platform] in text
