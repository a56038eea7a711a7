"""Finding the switches in the program of f(t, y), and running it in given modes.

A switch is one entry of an operation with `branches`, whose operands vary with t or y.
Held in one mode it is constant, so what it feeds is smooth, and so are the margins of
the switches after it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .branches import (
    CALLS,
    KINKS,
    Branches,
    branches_of,
    has_branches,
    name_of,
    signs_of,
)
from .inlining import inlined
from .marks import Marks, Node, constant_node, has_tangents, is_idle, is_linear, joined
from .programs import equations, program_of, pruned, without_repeats
from .settings import solver_settings
from .traits import Traits, traits_of
from .walk import CONTRACTIONS, apply, result_type, walk, walk_into

_MOST_ON_STATE, _MOST_ON_TIME = 64, 1024
"""Switches that are followed. A table counts by its length."""
MOST_JUMPS, _MOST_KINKS, _MOST_UNITS = 32, 16, 4
"""Entries of one operation on y. More are a grid; and after a matrix product, more
than the last are a layer of a network. There, flips are too many to end steps at."""
_ACTIVATIONS = frozenset({"celu", "elu", "hard_tanh", "leaky_relu", "selu"})
"""They compare, but do not jump."""
_SELECTIONS = frozenset(
    """
    broadcast_in_dim convert_element_type copy reshape slice split squeeze unstack
    """.split()
)


class Gauge(NamedTuple):
    """Each has an entry for each switch."""

    margin: Array
    natural: Array
    across: Array
    used: Array
    """The mode that it was held in; or the natural one, if below its floor."""


class Held(NamedTuple):
    """The programs' inputs begin with the constants of f."""

    field: Jaxpr
    """f, of the modes, t and y."""
    gauge: Jaxpr
    """A `Gauge`, of the modes, the floors of the margins, t and y."""
    on_state: np.ndarray
    jumps: np.ndarray
    """For each switch, whether it reads y, and whether f may jump there."""
    curved: bool
    """Some margin is not linear in t and y, so it may pass zero only briefly."""


class _Kind(NamedTuple):
    on_state: bool
    jumps: bool


_FOLLOWED = [
    {_Kind(False, False), _Kind(False, True), _Kind(True, True), _Kind(True, False)},
    {_Kind(False, False), _Kind(False, True), _Kind(True, True)},
    {_Kind(False, False), _Kind(False, True)},
    set(),
]
"""The first of these that keeps to the limits."""


def mode_type(like: Any) -> np.dtype:
    return np.dtype(np.int64 if like.dtype == np.float64 else np.int32)


@solver_settings()
def hold(jaxpr: Jaxpr, conditions: int, unsigned: bool) -> tuple[Held | None, bool]:
    """The held form, if it has switches; and whether f has jumps past the limits.

    The last results of `jaxpr` are `conditions`. Their signs are the last switches.
    """
    if not conditions and not _may_switch(jaxpr):
        return None, False
    *constants, t, y = types = [x.aval for x in jaxpr.invars]
    for followed in _FOLLOWED:
        start = functools.partial(_Run, followed, unsigned, mode_type(y))
        survey = start(None, None)
        jax.eval_shape(functools.partial(survey.results, jaxpr, conditions), *types)
        if survey.on_state <= _MOST_ON_STATE and survey.on_time <= _MOST_ON_TIME:
            break
    else:
        raise AssertionError("With none followed, the limits hold.")
    if not survey.kinds:
        return None, survey.missed

    def field(*inputs: Array) -> list[Array]:
        *constants, modes, t, y = inputs
        values = start(modes, None).results(jaxpr, conditions, *constants, t, y)
        if Traits.SINGULAR not in traits_of(jaxpr) or jaxpr.effects:
            return values
        # Past its edge a branch may be undefined, as the root of max(x, 0) is.
        natural = walk(jaxpr, [*constants, t, y], _as_written, lambda x: x)
        pairs = zip(values, natural, strict=False)
        return [jnp.where(jnp.isnan(x), other, x) for x, other in pairs]

    def gauge(*inputs: Array) -> list[Array]:
        *constants, modes, floors, t, y = inputs
        run = start(modes, floors)
        run.results(jaxpr, conditions, *constants, t, y)
        margin, *rest = (jnp.concatenate(x) for x in zip(*run.gauges, strict=True))
        return [margin.astype(y.dtype), *rest]

    count = (len(survey.kinds),)
    modes, floors = (jax.ShapeDtypeStruct(count, x) for x in (mode_type(y), y.dtype))  # pyright: ignore[reportAttributeAccessIssue]
    held = Held(
        program_of(field, *constants, modes, t, y, rewrite=_trimmed),
        program_of(gauge, *constants, modes, floors, t, y, rewrite=_silent),
        np.array([x.on_state for x in survey.kinds]),
        np.array([x.jumps for x in survey.kinds]),
        survey.curved,
    )
    return held, survey.missed


def _trimmed(jaxpr: Jaxpr, effects: bool = True) -> Jaxpr:
    return pruned(without_repeats(jaxpr), effects)


_silent = functools.partial(_trimmed, effects=False)


def _as_written(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    return apply(equation, *operands)


def _may_switch(jaxpr: Jaxpr) -> bool:
    return any(map(has_branches, equations(jaxpr)))


class _Run:
    """One pass over the program, which notes its switches in turn."""

    def __init__(
        self,
        followed: set[_Kind],
        unsigned: bool,
        dtype: np.dtype,
        modes: Array | None,
        floors: Array | None,
    ) -> None:
        self._followed, self._unsigned, self._dtype = followed, unsigned, dtype
        self._modes, self._floors = modes, floors
        self.kinds: list[_Kind] = []
        self.gauges: list[Gauge] = []
        self.on_state = self.on_time = 0
        self.missed = self.curved = False

    def results(self, jaxpr: Jaxpr, conditions: int, *inputs: Array) -> list[Array]:
        *constants, t, y = inputs
        state = Marks.STATE | Marks.UNSIGNED if self._unsigned else Marks.STATE
        nodes = [*map(Node, constants), Node(t, Marks.TIME), Node(y, state)]
        nodes = walk(
            jaxpr, nodes, self._rule, constant_node, whole=CALLS | _ACTIVATIONS
        )
        count = len(nodes) - conditions
        for value, marks in nodes[count:]:
            kind = _Kind(Marks.STATE in marks, False)
            self.curved |= Marks.CURVED in marks
            self._switch(signs_of(jnp.asarray(value)), kind)
        return [x.value for x in nodes[:count]]

    def _within(self, inner: Any, nodes: Sequence[Node]) -> list[Node]:
        whole = CALLS | _ACTIVATIONS
        return walk_into(inner, nodes, self._rule, constant_node, whole=whole)

    def _switch(self, branches: Branches, kind: _Kind) -> Array:
        natural = mode = branches.natural.astype(self._dtype)
        own = slice(len(self.kinds), len(self.kinds) + natural.size)
        self.kinds += [kind] * natural.size
        if self._modes is not None:
            mode = self._modes[own].reshape(natural.shape)
        if self._floors is not None:
            above = branches.margin(mode) >= self._floors[own].reshape(natural.shape)
            mode = jnp.where(above, mode, natural)
            across = branches.across(mode).astype(self._dtype)
            parts = branches.margin(mode), natural, across, mode
            self.gauges.append(Gauge._make(map(jnp.ravel, parts)))
        return branches.value(mode)

    def _rule(self, equation: JaxprEqn, nodes: list[Node]) -> list[Node]:
        name, values = equation.primitive.name, [x.value for x in nodes]
        marks = joined(nodes)
        if marks & Marks.VARYING:
            if has_branches(equation) and not is_idle(name, nodes):
                return [self._at_switch(equation, nodes)]
            if (opened := inlined(self._within, equation, nodes)) is not None:
                return opened
            if name in CONTRACTIONS or name == "spidec_sparse_product":
                marks |= Marks.MIXED
            if not is_linear(name, nodes):
                marks |= Marks.CURVED
            if not all(map(has_tangents, equations([equation]))):
                marks |= Marks.OPAQUE
        if name in _SELECTIONS:
            marks = nodes[0].marks
        return [Node(x, marks) for x in apply(equation, *values)]

    def _at_switch(self, equation: JaxprEqn, nodes: list[Node]) -> Node:
        name, marks, like = name_of(equation), joined(nodes), result_type(equation)
        values = [x.value for x in nodes]
        kind = _Kind(Marks.STATE in marks, name not in KINKS)
        most = MOST_JUMPS if kind.jumps else _MOST_KINKS
        most = most if kind.on_state else _MOST_ON_TIME
        if Marks.MIXED in marks:
            most = _MOST_UNITS
        if Marks.OPAQUE in marks or (Marks.ROUGH in marks and not kind.jumps):
            most = 0
        entries = np.size(values[0]) if name == "searchsorted" else 0
        if kind not in self._followed or like.size > most or entries > _MOST_ON_TIME:
            self.missed |= kind.jumps and not entries
            return Node(apply(equation, *values)[0], marks | Marks.ROUGH | Marks.CURVED)
        self.on_state += like.size * kind.on_state
        self.on_time += like.size * (not kind.on_state)
        self.curved |= Marks.CURVED in marks
        first = bool(nodes[0].marks & Marks.VARYING)
        value = self._switch(branches_of(equation, values, first), kind)
        smooth = not kind.jumps or name in ("rem", "remainder")
        return Node(value.astype(like.dtype), marks if smooth else Marks.NONE)
