"""A model may use any operation, including those that the solver rewrites."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import spidec_jax as sp

from ..common import relative_error, scipy_solution

Y0, TS = np.array([0.5, 1.0, 2.0]), np.array([0, 0.4, 1])
RNG = np.random.default_rng(0)
SQUARE, WIDE, CUBE = (RNG.normal(size=s) / s[0] for s in [(3, 3), (1400, 3), (2, 3, 3)])


def elementary(t, y):
    smooth = [jnp.sin, jnp.cos, jnp.tanh, jnp.cbrt, jnp.sqrt, jnp.log, jnp.log1p]
    smooth += [jnp.expm1, jnp.exp2, jnp.square, lax.erf, lax.logistic, lax.rsqrt]
    total = sum(fn(y) for fn in smooth) + jnp.tan(y / 9) + jnp.arctan2(y, 2) + y**y / 9
    x = jnp.tile(y, 11)  # Too many to follow as switches, so they reach the compiler.
    steps = jnp.floor(x / 99) + jnp.ceil(x / 99) + jnp.round(x / 99) + jnp.sign(x)
    return -0.05 * (total + (steps + jnp.abs(x) % 99 + lax.clamp(0.0, x, 99.0))[:3])


def indexing(t, y):
    moved = jnp.tile(y, 2)[::-1][np.array([4, 0, 2])].at[1].set(t).at[2].add(y.sum())
    return -jnp.pad(moved[1:], (0, 1)) - jnp.interp(t, TS[::2], Y0[1:])


def products(t, y):
    hidden = jnp.tanh(WIDE[:12] @ y) @ WIDE[:12]
    return SQUARE @ y - jnp.einsum("bij,j,bi->i", CUBE, y, CUBE[:, 0]) - y @ y + hidden


def scattering(t, y):
    return -y.at[np.array([0, 0, 2])].add(y).at[np.array([1, 7])].set(t, mode="drop")


def scattering_by_row(t, y):
    def spread(row, index):
        return row.at[index].add(y**2, mode="drop").at[index[0]].set(t)

    index = np.array([[0, 2, 2], [1, 7, 0]], np.uint8)
    return -jax.vmap(spread, (1, 0), 1)(jnp.outer(y, TS[1:]), index) @ Y0[1:] / 4


def long_axes(t, y):
    mean = jnp.mean(jnp.outer(y, np.linspace(0, 1, 2000)), axis=1)
    return -jnp.tanh(WIDE @ y) @ WIDE - mean


def library_calls(t, y):
    return -jnp.sort(y + 9 * Y0) / 20 - jnp.linalg.solve(np.eye(3) + SQUARE / 2, y)


def as_users_compile(fn, *inputs):
    """`fn(*inputs)`, with LLVM's passes and the code generator that users get."""
    options = {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(fn).lower(*inputs).compile(options)(*inputs)


def test_a_model_with_every_kind_of_operation_agrees_with_scipy():
    terms = (
        elementary,
        products,
        scattering,
        scattering_by_row,
        long_axes,
        library_calls,
    )

    def f(t, y, args):
        return y * sum(term(t, y) for term in terms) / 3

    ys = as_users_compile(lambda y0: sp.solve(f, y0, TS, rtol=1e-10).ys, Y0)
    assert relative_error(ys, scipy_solution(f, Y0, TS)) < 1e-8


def test_a_model_that_indexes_and_interpolates_agrees_with_scipy():
    """The interpolation has switches, so this f is also rewritten to hold its modes."""

    def f(t, y, args):
        return y * indexing(t, y)

    ys = sp.solve(f, Y0, TS, rtol=1e-10).ys
    assert relative_error(ys, scipy_solution(f, Y0, TS)) < 1e-8


def test_rewritten_operations_agree_with_scipy_in_uneven_blocks():
    def f(t, y, args):
        square = jnp.outer(y, jnp.tile(y, 4))
        reduced = square.sum(axis=1) + square.max(axis=1) + jnp.all(square > 0, axis=1)
        scattered = scattering(t, y) + scattering_by_row(t, y)
        return y * (products(t, y) + scattered - reduced / 9)

    def solve(y0):
        return sp.solve(f, y0, ts, rtol=1e-10).ys

    ts, y0s = np.linspace(0, 1, 30), Y0 * np.linspace(0.5, 1.5, 301)[:, None]
    ys = jax.jit(jax.vmap(solve))(y0s)
    for member in (0, 111, 112, 300):
        assert relative_error(ys[member], scipy_solution(f, y0s[member], ts)) < 1e-8
