"""Rewritten operations give what the originals give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from spidec_jax._xla.versions import MERGES_SMALL_LOOPS

pytestmark = pytest.mark.skipif(MERGES_SMALL_LOOPS, reason="nothing is rewritten")
every_type = pytest.mark.parametrize("dtype", [float, complex, np.int32, bool])


def random(dtype, *shapes):
    rng = np.random.default_rng(0)
    unit = 1 + 2j if dtype is complex else 1
    return [(unit * rng.integers(-2, 3, shape)).astype(dtype) for shape in shapes]


def check(fn, *inputs):
    from spidec_jax._dispatch.single_kernel import rewritten

    program = jax.make_jaxpr(fn)(*inputs)
    plain = rewritten(program)
    assert plain is not program
    results = [jax.jit(run)(*inputs) for run in (jaxpr_as_fun(plain), fn)]
    for new, old in zip(*results, strict=True):
        np.testing.assert_array_equal(new, old, strict=True)


@pytest.mark.slow
@every_type
@pytest.mark.parametrize("terms", [1, 3, 12])
def test_products(dtype, terms):
    sizes = {"i": 2, "j": 5, "b": 3, "c": 4, "k": terms, "l": 2}
    forms = ["k,k", "ik,k", "ki,jk", "ibk,kjb", "klib,bjlk", "cbk,bkc", "ikj,ck"]
    for form in forms:
        a, b = form.split(",")
        summed, shared = ([x for x in a if x in b and x in s] for s in ("kl", "bc"))
        numbers = [
            ([a.index(x) for x in axes], [b.index(x) for x in axes])
            for axes in (summed, shared)
        ]
        inputs = random(dtype, [sizes[x] for x in a], [sizes[x] for x in b])
        check(lambda x, y, n=numbers: [jax.lax.dot_general(x, y, n)], *inputs)


@every_type
def test_reductions(dtype):
    def reduce(x):
        axes = [0, 2, (2, 0)]
        return [fn(x, a) for fn in (jnp.sum, jnp.max, jnp.min, jnp.any) for a in axes]

    check(reduce, *random(dtype, (3, 400, 4)))


def test_operations_inside_a_linear_solve():
    def solve(a, b):
        return [jax.lax.custom_linear_solve(lambda x: a @ x, b, lambda _, x: a.T @ x)]

    check(solve, np.eye(3)[[1, 2, 0]], np.arange(3.0))


def test_integers_too_large_for_a_float_stay_exact():
    check(lambda x: [x.sum(), x @ (x % 2)], np.array([2**60 + 1, 2, 4]))


@pytest.mark.parametrize("mode", ["drop", "clip"])
def test_scatters_with_repeated_and_stray_indices(mode):
    def scatter(x, rows, columns):
        distinct = np.array([4, 9, 0])
        return [
            x.at[rows].add(x[:4].reshape(2, 2, 6), mode=mode),
            x.at[:, columns].add(x[:, 1:3], mode=mode),
            x.at[rows, columns].add(x[:2, :2], mode=mode),
            x.at[distinct[1:], 1:4].set(x[:2, :3], mode=mode),
            jax.ops.segment_sum(x[:3], distinct, 5, mode=mode),
            jax.vmap(lambda row: row.at[columns].add(row[:2], mode=mode))(x),
            jax.vmap(lambda row, i: row.at[i].add(row[:2], mode=mode))(x[:2], rows),
            jax.vmap(lambda row, i: row.at[i].set(9, mode=mode), 1)(x[:, :2], rows),
        ]

    check(
        scatter, *random(float, (5, 6)), np.array([[1, 1], [7, -2]]), np.array([5, 5])
    )


def test_long_loops_and_branches_are_cut_at_every_depth(monkeypatch):
    from spidec_jax._dispatch import pieces, single_kernel

    for name, length in ("_LONGEST", 3), ("_LONGEST_INSIDE", 3), ("_PIECE", 2):
        monkeypatch.setattr(pieces, name, length)

    def halved_or_tripled(x):
        n, y = x
        odd, even = (lambda: (3 * n + 1, y + 2 * n)), (lambda: (n // 2, y[::-1] - n))
        return jax.lax.cond(n % 2 == 1, odd, even)

    def next_start(x):
        _, y = jax.lax.while_loop(lambda x: x[0] > 1, halved_or_tripled, x)
        return x[0] + 1, y + x[1] % 5

    def orbits(y):
        return [jax.lax.while_loop(lambda x: x[0] < 30, next_start, (1, y))[1]]

    y = np.arange(3)
    cut = jax.jit(lambda y: single_kernel.in_one_kernel(orbits, True, y))
    np.testing.assert_array_equal(cut(y), orbits(y))
    assert cut.lower(y).as_text().count("xla_cpu_small_call") > 6
