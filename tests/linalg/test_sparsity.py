"""The Jacobian's sparsity pattern, read from f's jaxpr, and factorisations with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from spidec_jax import problems
from spidec_jax._jaxpr.traced import Traced
from spidec_jax._linalg import factors
from spidec_jax._linalg.sparsity import Sparsity
from spidec_jax._xla.primitive import Target, compiling_for
from spidec_jax._xla.settings import solver_settings

pytestmark = pytest.mark.every_jax

N, RANDOM = 12, np.random.default_rng(0)
Y = RANDOM.uniform(1, 2, N)
INDEX = RANDOM.integers(0, N, (2, 20))
MATRIX = RANDOM.normal(size=(N, N)) * (RANDOM.random((N, N)) < 0.2)
NETWORK = problems.reaction_network(N)


def updates(y):
    return jnp.zeros(N).at[3].set(y[0] * y[5]).at[4:6].add(y[7:9]).at[-1].set(y[2])


def grid(y):
    u = y.reshape(3, 4)
    return (jnp.pad(u, 1)[2:, 1:-1] + u.sum(axis=0) + u.T[::-1].T).ravel()


EXACT = {
    "formulas": lambda y: jnp.array([y[k] / (1 + y[k - 3] ** 2) for k in range(N)]),
    "stencil": lambda y: jnp.roll(y, 1) - jnp.exp(jnp.roll(y, -2)),
    "matrix": lambda y: (jnp.asarray(MATRIX).T * 2) @ y**2 + jax.nn.softplus(y),
    "orders": lambda y: jnp.prod(y ** (MATRIX != 0), axis=1),
    "indices": lambda y: jax.ops.segment_sum(y[INDEX[0]], INDEX[1], N),
    "network": lambda y: NETWORK.f(0, y, NETWORK.args),
    "updates": updates,
    "grid": grid,
    "switch": lambda y: jnp.where(y.sum() > 0, jnp.roll(y, 1), 0),
}
TOO_FULL = {
    "sorted": jnp.sort,
    "loop": lambda y: lax.fori_loop(0, 2, lambda _, x: jnp.roll(x, 1), y),
    "moving index": lambda y: y[jnp.argsort(y)],
    "other branch": lambda y: jnp.where(y > 0, y[::-1], jnp.roll(y, 1)),
}


def pattern_of(sparsity):
    pattern = np.zeros((sparsity.size,) * 2, bool)
    for row, columns in enumerate(sparsity.rows):
        pattern[row, columns] = True
    return pattern


@pytest.mark.parametrize("name", EXACT | TOO_FULL)
def test_the_pattern_covers_the_jacobian_and_its_colours_recover_it(name):
    fn = (EXACT | TOO_FULL)[name]
    with solver_settings():
        sparsity = Sparsity(N, Traced.of(lambda t, y: [fn(y)], 0.0, Y).sources)
        jacobian = np.asarray(jax.jit(jax.jacfwd(fn))(Y))
        compressed = np.asarray(sparsity.diagonal)[..., 0] @ jacobian.T
        recovered = sparsity.expanded(compressed[..., None])[..., 0]
    true, pattern = (jacobian != 0) | np.eye(N, dtype=bool), pattern_of(sparsity)
    assert np.array_equal(pattern if name in EXACT else pattern & true, true)
    assert np.array_equal(recovered, jacobian)


def test_a_traced_matrix_counts_as_dense():
    def colours(matrix):
        sources = Traced.of(lambda t, y: [matrix @ y], 0.0, Y).sources
        return Sparsity(N, sources).colours

    assert colours(np.eye(N, k=1)) == 2
    assert jax.jit(colours)(np.eye(N, k=1)) == N


def test_a_stencil_s_work_is_linear_in_its_size():
    def chain(size):
        return Sparsity(
            size, lambda: [7 << k >> 1 & (1 << size) - 1 for k in range(size)]
        )

    assert chain(2000).colours == 3
    assert factors._plan_for(chain(2000)).factorise.left.size < 4 * 2000


@pytest.mark.parametrize("form", ["_Sparse", "_Pivoted", "_Inverse"])
@pytest.mark.parametrize(("size", "lanes"), [(1, 1), (9, 1), (35, 2)])
def test_each_factorisation_solves_and_keeps_structural_zeros(
    form, size, lanes, monkeypatch
):
    random, closed = np.random.default_rng(size), size // 3
    links = (random.random((size, size)) < 4 / size) | np.eye(size, dtype=bool)
    links[:closed, closed:] = False
    # Entries far above the diagonal's make LAPACK exchange rows.
    units = 10 ** random.uniform(-3, 3, size)
    jacobian = links * random.normal(size=(lanes, size, size)) * units / units[:, None]
    sparsity = Sparsity(
        size, lambda: [sum(1 << int(k) for k in r.nonzero()[0]) for r in links]
    )
    shifts = np.array([3 + 4j, 5 + 2j, 6])
    b = random.normal(size=(3, size, lanes)) * (1 + 2j) / units[:, None]
    b[:, :closed] = 0
    if form == "_Pivoted":
        monkeypatch.setattr(factors, "_plan_for", lambda _: None)

    @jax.jit
    def solutions(jacobian):
        colours = sparsity.diagonal[..., 0].astype(float)
        compressed = jnp.einsum("cj,lij->cil", colours, jacobian)
        made = factors.factorised(sparsity, compressed, shifts, jnp.ones((size, lanes)))
        assert type(made).__name__ == form
        return made.pivots_valid, [
            made.solve((b.real, b.imag), x) for x in (False, True)
        ]

    target = Target.ACCELERATOR if form == "_Inverse" else Target.CPU
    with solver_settings(), compiling_for(target):
        pivots_valid, both = solutions(jacobian)
    assert pivots_valid.all()
    matrix = shifts[:, None, None, None] * np.eye(size) - jacobian
    for (real, imag), a in zip(both, [matrix, matrix.mT], strict=True):
        exact = np.linalg.solve(a, b.mT[..., None])[..., 0].mT
        np.testing.assert_allclose(
            real + 1j * imag, exact, 1e-7, 1e-12 * abs(exact).max()
        )
    assert not np.any(np.array(both[0])[:, :, :closed])
