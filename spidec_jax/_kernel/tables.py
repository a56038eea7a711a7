"""Marking the arrays of saved rows, which a kernel keeps in memory and not in
registers."""

from typing import TypeVar

import jax
from jax.interpreters import ad
from jaxtyping import PyTree

from .._xla.autodiff import with_dependence_on
from .._xla.primitive import compiles_one_kernel, define

T = TypeVar("T")


def as_tables(zeros: T, inputs: PyTree) -> T:
    """Mark `zeros`, into which a loop will scatter rows that depend on `inputs`."""
    if not compiles_one_kernel():
        return zeros
    return jax.tree.map(TABLE.bind, with_dependence_on(zeros, inputs))


TABLE = define("spidec_table", lambda x: x, lambda x: x)
ad.deflinear2(TABLE, lambda cotangent, _: [cotangent])
