"""Checks inputs on two devices; `test_jax` runs it, as JAX must start afresh."""

import contextlib
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .. import conftest  # noqa: F401

jax.config.update("jax_num_cpu_devices", 2)

import spidec_jax as sp  # noqa: E402

from ..common import logistic, logistic_exact  # noqa: E402

COMMUNICATION = "all-reduce|all-gather|collective-permute"
STARTS = np.linspace(0.1, 0.9, 8)
EXACT = np.asarray(logistic_exact(2.0, STARTS))


def batch(y0, k=2.0, **options):
    return sp.solve_batch(logistic, y0, [0, 1], k, **options).ys[:, -1]


def one(y0):
    return sp.solve(logistic, y0, [0, 1], 2.0).ys[-1]


def check(values):
    np.testing.assert_allclose(values, EXACT[: len(values)], rtol=1e-5)
    return values


def is_split(x):
    return not x.sharding.is_fully_replicated


for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    y0 = jax.device_put(STARTS, NamedSharding(mesh, PartitionSpec("x")))
    assert is_split(check(batch(y0, devices=2)))
    with jax.set_mesh(mesh):
        compiled = jax.jit(lambda y0: batch(y0, devices=2)).lower(y0).compile()
        assert is_split(check(compiled(y0)))
        assert not re.search(COMMUNICATION, compiled.as_text())
        assert is_split(check(jax.vmap(one)(y0)))
        check(one(y0))  # One state of eight components.
        if kind == AxisType.Explicit:  # `spread_batch` has these on an automatic mesh.
            check(batch(STARTS[:7], devices=2))
            slope = jax.grad(lambda k, y0: batch(y0, k, devices=2).sum())(2.0, y0)
            np.testing.assert_allclose(slope, (EXACT * (1 - EXACT)).sum(), rtol=1e-5)
    # Without `devices`: each kind of mesh once, one of them inside `set_mesh`.
    with jax.set_mesh(mesh) if kind == AxisType.Auto else contextlib.nullcontext():
        check(batch(y0))
    with pytest.raises(ValueError, match="Leave devices out"):
        batch(y0, devices=1)

with pytest.warns(UserWarning, match="for checking only"):
    check(batch(STARTS[:7], devices=2, fused=True))
