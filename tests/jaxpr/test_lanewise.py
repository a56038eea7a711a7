"""A program run with its lanes last gives what `jax.vmap` gives, derivatives too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spidec_jax as sp
from spidec_jax._jaxpr.traced import Traced
from spidec_jax._xla.settings import solver_settings

from ..common import relative_error, scipy_solution

pytestmark = pytest.mark.every_jax
LANES = 5


def joining(y, A):
    a, b = y.reshape(2, 3)
    rows = jnp.stack([a, 2 * b, jnp.ones_like(a)], axis=1)
    uneven = jnp.concatenate([y[:0], y[:2]])
    return rows, uneven, jnp.array([y[0], 1, A[0, 0]], y.dtype), *jnp.split(y, [2])


def broadcasting(y, A):
    outer = y[:, None] * A[0][None] / y[1] + A[1, 1]
    chosen = lax.select(y[0] > 1, y, 2 * y)
    return outer.T.ravel(), chosen, jnp.clip(y, y[2], 3), y ** np.int32(2), y ** A[0]


def summing(y, A):
    long, count = jnp.tile(y, 9), (y > 1).sum()
    return (A * y[None]).sum(0), (A * y[0]).sum(), long.sum(), y[:0].sum(), y * count


def multiplying(y, A):
    cube, long = A.reshape(2, 3, 6), jnp.tile(A, (1, 7))
    mixed = jnp.einsum("bij,bi->jb", cube, y.reshape(2, 3))
    whole = (y > 1).astype(int) @ np.arange(6)
    few = A @ y, y @ A, y @ y, jnp.tensordot(y, A[0], 0), mixed, y * whole
    return *few, long @ jnp.tile(y, 7), jnp.tile(y, 7) @ long.T


def calling(y, A):
    looped = lax.scan(lambda x, row: (x @ row * y / 9, x[0]), y, A)
    branch = lax.cond(y[0] > 1, jnp.sin, jnp.cos, y)
    return *looped, branch, jax.nn.softplus(y), y[jnp.argmax(y)], y.at[1].add(A[0, 0])


@pytest.mark.parametrize("fn", [joining, broadcasting, summing, multiplying, calling])
@pytest.mark.parametrize(
    ("axes", "dtype"), [((-1, None), "f8"), ((None, -1), "f8"), ((-1, -1), "f4")]
)
def test_values_and_derivatives_are_those_of_vmap(fn, axes, dtype):
    random = np.random.default_rng(0)
    inputs = [
        jnp.array(random.uniform(0.5, 1.5, (*shape, LANES if axis else 1)), dtype)
        for shape, axis in zip([(6,), (6, 6)], axes, strict=True)
    ]

    def plainly(*inputs):
        own = (x if axis else x[..., 0] for x, axis in zip(inputs, axes, strict=True))
        return list(jax.vmap(fn, axes, -1)(*own))

    def with_derivatives(run):
        def loss(*inputs):
            return sum(jnp.sin(x).sum() for x in run(*inputs))

        return (
            run(*inputs),
            jax.jacfwd(loss)(*inputs),
            jax.jacrev(loss, (0, 1))(*inputs),
        )

    traced = Traced.of(fn, *(x[..., 0] for x in inputs))
    with solver_settings():
        ours, theirs = jax.jit(lambda: list(map(with_derivatives, (traced, plainly))))()
    tolerance = 1e4 * np.finfo(dtype).eps
    for x, y in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(x, y, tolerance, tolerance, strict=True)


@pytest.mark.parametrize("own_matrix", [False, True])
def test_a_batch_of_large_states_agrees_with_scipy(own_matrix):
    problem, ts = sp.problems.community(40), np.linspace(0, 5, 120)
    scales = np.linspace(0.8, 1.2, 17)
    starts = problem.y0 * scales[:, None]
    args = problem.args * scales[:, None, None] if own_matrix else problem.args
    axes = 0, 0 if own_matrix else None

    def solve(y0, args):
        return sp.solve(problem.f, y0, ts, args, rtol=1e-9).ys

    ys = jax.vmap(solve, axes)(starts, args)
    for k in 0, 16:
        A = args[k] if own_matrix else args
        exact = scipy_solution(lambda t, y, _, A=A: y * (1 + A @ y), starts[k], ts)
        assert relative_error(ys[k], exact) < 1e-7
