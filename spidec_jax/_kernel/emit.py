"""Writing a graph as a kernel's body, with each scalar a vector over a block of
members.

Only constructs that both Mosaic compilers accept are used.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array

from .._jaxpr.scalars import Scalar
from .._xla.fusion import materialize
from .analysis import Flow
from .graph import BOOL, Branch, Buffer, Loop, Region, Statement, Store

_IN_LAX = {"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"}
_MOST_COPIED = 8
"""The most operations that XLA may repeat in each user of their result."""

Place = Callable[[Buffer, Any], Any]
"""Returns a reference to this block's part of one row of a buffer."""


class Emitter:
    def __init__(self, flow: Flow, place: Place, zero: Array, platform: str) -> None:
        """`zero` is a block of integer zeros loaded from memory, so no compiler folds
        it."""
        self._barriers = _barriers(flow) if platform == "cpu" else set()
        # Mosaic GPU never reassociates, so hiding a constant only costs a register.
        self._hides = platform != "cuda"
        self._flow, self._place, self._zero = flow, place, zero
        self._values: collections.ChainMap = collections.ChainMap()
        self._laid_out: set[Scalar] = set()
        """Vectors with a layout. Any other is a splat, which a loop cannot carry."""

    def run(self, statements: list[Statement]) -> None:
        for x in statements:
            if x not in self._flow.needed:
                continue
            if isinstance(x, Scalar):
                value = self._compute(x)
                self._values[x] = materialize(value) if x in self._barriers else value
            elif isinstance(x, Store):
                assert x.row not in self._flow.varying
                self._place(x.buffer, self._value(x.row))[...] = self._full(x.value)
            elif isinstance(x, Loop):
                self._loop(x)
            else:
                self._branch(x)

    def _value(self, x: Scalar) -> Any:
        x = _resolved(x)
        return x.value if x.known else self._values[x]

    def _vector(self, x: Scalar) -> Array:
        """`x` broadcast over the block."""
        value, shape = self._value(x), self._zero.shape
        if value.shape:
            return value
        if (spread := self._values.get((x, shape))) is None:
            if x.dtype == BOOL:
                spread = lax.broadcast(value.astype(np.int32), shape) > 0
            else:
                spread = lax.broadcast(value, shape)
            self._values[x, shape] = spread
        return spread

    def _full(self, x: Scalar) -> Array:
        """`x` as a vector with a layout in registers, as a store or a carry needs."""
        if _resolved(x) in self._laid_out:
            return self._value(x)
        # A bitcast of the zeros needs no second register.
        same = x.dtype.itemsize == self._zero.dtype.itemsize
        cast = lax.bitcast_convert_type if same else lax.convert_element_type
        return cast(self._zero, x.dtype) + self._vector(x)

    def _compute(self, x: Scalar) -> Any:
        a = x.args[0]
        if x.op == "highest":
            varies = a in self._flow.varying
            return self._highest(self._full(a)) if varies else self._value(a)
        if x.op == "hidden" and not self._hides:
            return self._vector(a)
        if x.op in ("hidden", "load") or any(
            _resolved(y) in self._laid_out for y in x.args
        ):
            self._laid_out.add(x)
        if x.op == "hidden":
            return self._full(a)
        if x.op == "load":
            assert a not in self._flow.varying
            return self._place(x.value, self._value(a))[...]
        get = self._vector if x in self._flow.varying else self._value
        args = list(map(get, x.args))
        if x.op == "select" and x in self._laid_out and x.dtype.kind == "i":
            # Given one number here, Mosaic GPU would take the result as unsigned.
            args[1] = self._full(x.args[1])
        if x.op == "convert":
            return lax.convert_element_type(args[0], x.dtype)
        if x.op == "bitcast":
            return lax.bitcast_convert_type(args[0], x.dtype)
        return getattr(lax, _IN_LAX.get(x.op, x.op))(*args)

    def _highest(self, vector: Array) -> Array:
        return lax.reduce_max(vector.astype(np.float32), range(vector.ndim)).astype(
            np.int32
        )

    def _live(self, variables: list[Scalar]) -> list[int]:
        """The indices of a loop's or a branch's variables that must be carried."""
        return [
            k for k, x in enumerate(variables) if x in self._flow.needed and not x.args
        ]

    def _carried(
        self, variables: list[Scalar], values: list[Scalar], live: list[int]
    ) -> list[Array]:
        """The `values` for the `live` variables, each as a vector if that variable
        varies."""
        varying = self._flow.varying
        return [
            (self._full if variables[k] in varying else self._value)(values[k])
            for k in live
        ]

    def _bind(
        self, variables: list[Scalar], live: list[int], values: Sequence[Array]
    ) -> None:
        for k, value in zip(live, values, strict=True):
            self._values[variables[k]] = value
            if value.shape:
                self._laid_out.add(variables[k])

    def _within(
        self,
        region: Region,
        variables: list[Scalar],
        live: list[int],
        carried: Sequence[Array] | None = None,
    ) -> list[Array]:
        """Emit `region` in a scope of its own, and return its results."""
        outer, self._values = self._values, self._values.new_child()
        if carried is not None:
            self._bind(variables, live, carried)
        self.run(region.statements)
        results = self._carried(variables, region.results, live)
        self._values = outer
        return results

    def _loop(self, loop: Loop) -> None:
        live = self._live(loop.variables)
        body = functools.partial(self._within, loop.body, loop.variables, live)
        start = self._carried(loop.variables, loop.starts, live)

        def masked(carry: list[Array]) -> list[Array]:
            going, old = carry[1] > 0, carry[1:]
            new = [lax.select(going, *x) for x in zip(body(old), old, strict=True)]
            return [self._highest(new[0]), *new]

        if loop in self._flow.varying:
            start = [self._highest(start[0]), *start]
            last = lax.while_loop(lambda carry: carry[0] > 0, masked, start)[1:]
        else:
            last = lax.while_loop(lambda carry: carry[0] > 0, body, start)
        self._bind(loop.variables, live, last)

    def _branch(self, branch: Branch) -> None:
        live = self._live(branch.variables)
        yes, no = (
            functools.partial(self._within, region, branch.variables, live)
            for region in (branch.if_so, branch.if_not)
        )
        if branch in self._flow.varying:
            mask = self._vector(branch.condition)
            results = [lax.select(mask, *x) for x in zip(yes(), no(), strict=True)]
        else:
            results = lax.cond(self._value(branch.condition), yes, no)
        self._bind(branch.variables, live, results)


def _barriers(flow: Flow) -> set[Scalar]:
    """The shared values that get a fusion barrier in Pallas's interpreter.

    Without them, XLA takes ten times as long to compile its loop.
    """
    scalars = [x for x in flow.order if x in flow.varying]
    uses = collections.Counter(y for x in scalars for y in x.args)
    sizes, barriers = collections.Counter(), set()
    for x in scalars:
        size = 1 + sum(sizes[y] for y in x.args)
        if uses[x] > 1 and size > _MOST_COPIED:
            barriers.add(x)
        else:
            sizes[x] = size
    return barriers


def _resolved(x: Scalar) -> Scalar:
    """`x`, or its start if it is a loop variable that never changes."""
    while x.op == "same":
        (x,) = x.args
    return x
