"""Finding the switches in the program of f(t, y), and running it in given modes.

A switch is one entry of an operation with `branches`, whose operands vary with t or y.
Held in one mode it is constant, so what it feeds is smooth, and so are the margins of
the switches after it. A long array of them on one scalar is one; see `thresholds`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from ..._xla.lanes import add_lane, drop_lane
from ..._xla.settings import solver_settings
from ..interpreter import CONTRACTIONS, apply, interpret, interpret_inner, result_type
from ..programs import equations, input_types, program_of, pruned, run, without_repeats
from ..traced import Traced
from ..traits import Traits, traits_of
from .branches import (
    CALLS,
    KINKS,
    Branches,
    branches_of,
    has_branches,
    name_of,
    places_in,
    signs_of,
)
from .inlining import LONGEST_LOOP, inlined, is_long_loop, unrolled
from .marks import Marks, Node, constant_node, has_tangents, is_idle, is_linear, joined
from .thresholds import Table, counted, lines_after

_MOST_ON_STATE, _LONGEST_TABLE = 64, 1024
"""Switches in y that are followed, and entries of a table in y. Those that read only t
have no limit: the state gives no warning of a pulse, so error control would miss it."""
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


class SwitchReading(NamedTuple):
    """Each has an entry for each switch."""

    switch_value: Array
    natural: Array
    across: Array
    used: Array
    """The mode that it was held in; or the natural one, if below its floor."""


class Held(NamedTuple):
    """The first two's inputs begin with the results of `tables`, and f's constants."""

    field: Jaxpr
    """f, of the modes, t and y."""
    read_switches: Jaxpr
    """A `SwitchReading`, of the modes, the floors of the margins, t and y."""
    on_state: np.ndarray
    jumps: np.ndarray
    """For each switch, whether it reads y, and whether f may jump there."""
    curved: bool
    """Some margin is not linear in t and y, so it may pass zero only briefly."""
    tables: Jaxpr
    """What is sorted once for a solve, of the constants of f."""
    edges: int
    """The switches, and the entries of their tables. All may lie at one instant."""


class _Kind(NamedTuple):
    on_state: bool
    jumps: bool


_FOLLOWED = [{_Kind(True, True), _Kind(True, False)}, {_Kind(True, True)}, set()]
"""Of the switches in y, the first of these that keeps to the limit."""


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
        survey = start()
        made = jax.eval_shape(
            functools.partial(survey.tables, jaxpr, conditions), *types
        )
        if survey.on_state <= _MOST_ON_STATE:
            break
    else:
        raise AssertionError("With none followed, the limits hold.")
    if not survey.kinds:
        return None, survey.missed

    def tables(*constants: Array) -> list[Array]:
        unread = (jnp.zeros(x.shape, x.dtype) for x in (t, y))  # pyright: ignore[reportAttributeAccessIssue]
        return start().tables(jaxpr, conditions, *constants, *unread) if made else []

    def field(*inputs: Array) -> list[Array]:
        *constants, modes, t, y = inputs[len(made) :]
        walker = start(inputs[: len(made)], modes)
        values = walker.results(jaxpr, conditions, *constants, t, y)
        if Traits.SINGULAR not in traits_of(jaxpr) or jaxpr.effects:
            return values
        # Past its edge a branch may be undefined, as the root of max(x, 0) is.
        natural = interpret(jaxpr, [*constants, t, y], _as_written, lambda x: x)
        pairs = zip(values, natural, strict=False)
        return [jnp.where(jnp.isnan(x), other, x) for x, other in pairs]

    def read_switches(*inputs: Array) -> list[Array]:
        *constants, modes, floors, t, y = inputs[len(made) :]
        walker = start(inputs[: len(made)], modes, floors)
        walker.results(jaxpr, conditions, *constants, t, y)
        switch_value, *rest = (
            jnp.concatenate(x) for x in zip(*walker.readings, strict=True)
        )
        return [switch_value.astype(y.dtype), *rest]

    count = (len(survey.kinds),)
    modes, floors = (jax.ShapeDtypeStruct(count, x) for x in (mode_type(y), y.dtype))  # pyright: ignore[reportAttributeAccessIssue]
    held = Held(
        program_of(field, *made, *constants, modes, t, y, rewrite=_trimmed),
        program_of(
            read_switches, *made, *constants, modes, floors, t, y, rewrite=_silent
        ),
        np.array([x.on_state for x in survey.kinds]),
        np.array([x.jumps for x in survey.kinds]),
        survey.curved,
        program_of(tables, *constants, rewrite=_silent),
        len(survey.kinds) + survey.entries,
    )
    return held, survey.missed


def with_tables(whole: Traced, held: Held | None) -> Traced:
    """f, with the constants that its held form reads. They are sorted here, once."""
    if held is None or not held.tables.outvars:
        return whole
    program = whole.program
    assert isinstance(program, Jaxpr)
    tables = run(held.tables, *drop_lane(whole.constants))
    types = [*(x.aval for x in held.tables.outvars), *input_types(program)]
    wider = program_of(lambda *x: run(program, *x[len(tables) :]), *types)
    return replace(whole, program=wider, constants=add_lane(tables) + whole.constants)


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
        tables: Sequence[Array] = (),
        modes: Array | None = None,
        floors: Array | None = None,
    ) -> None:
        self._followed, self._unsigned, self._dtype = followed, unsigned, dtype
        self._modes, self._floors = modes, floors
        self._given, self._tables = list(tables), []
        self.kinds: list[_Kind] = []
        self.readings: list[SwitchReading] = []
        self.on_state = self.entries = 0
        self.missed = self.curved = False
        self.timed = False
        """Some switch flips at times that the constants alone set."""

    def tables(self, jaxpr: Jaxpr, conditions: int, *inputs: Array) -> list[Array]:
        self.results(jaxpr, conditions, *inputs)
        return self._tables

    def results(self, jaxpr: Jaxpr, conditions: int, *inputs: Array) -> list[Array]:
        *constants, t, y = inputs
        state = Marks.STATE | Marks.UNSIGNED if self._unsigned else Marks.STATE
        nodes = [*map(Node, constants), Node(t, Marks.TIME), Node(y, state)]
        nodes = interpret(
            jaxpr, nodes, self._rule, constant_node, whole=CALLS | _ACTIVATIONS
        )
        count = len(nodes) - conditions
        for value, marks, _ in nodes[count:]:
            kind = _Kind(Marks.STATE in marks, False)
            self.curved |= Marks.CURVED in marks
            self._switch(signs_of(jnp.asarray(value)), kind)
        return [x.value for x in nodes[:count]]

    def _within(self, inner: Any, nodes: Sequence[Node]) -> list[Node]:
        whole = CALLS | _ACTIVATIONS
        return interpret_inner(inner, nodes, self._rule, constant_node, whole=whole)

    def _switch(self, branches: Branches, kind: _Kind) -> Array:
        natural = mode = branches.natural.astype(self._dtype)
        own = slice(len(self.kinds), len(self.kinds) + natural.size)
        self.kinds += [kind] * natural.size
        if self._modes is not None:
            mode = self._modes[own].reshape(natural.shape)
        if self._floors is not None:
            above = branches.switch_value(mode) >= self._floors[own].reshape(
                natural.shape
            )
            mode = jnp.where(above, mode, natural)
            across = branches.across(mode).astype(self._dtype)
            parts = branches.switch_value(mode), natural, across, mode
            self.readings.append(SwitchReading._make(map(jnp.ravel, parts)))
        return branches.value(mode)

    def _count(
        self, kind: _Kind, x: Array, make: Callable[[], Table]
    ) -> tuple[Table, Array]:
        given = self._given[len(self._tables) :][: len(Table._fields)]
        table = Table(*given) if given else make()
        self._tables += table
        self.entries += table.roots.size
        x = jnp.reshape(x, ()).astype(table.roots.dtype)
        natural = jnp.searchsorted(table.roots, x, side="right")
        passed = self._switch(places_in(table.roots, x, natural), kind)
        return table, passed.astype(table.rank.dtype)

    def _refuse_timed_loop(self, equation: JaxprEqn, nodes: list[Node]) -> None:
        trial = _Run(set(), self._unsigned, self._dtype)

        def one_round(inner: Any, nodes: Sequence[Node]) -> list[Node]:
            trial.timed = False
            return trial._within(inner, nodes)

        # By its second round, an iteration such as bisection reads its own results.
        unrolled(one_round, equation, nodes, 2)
        if trial.timed:
            raise ValueError(
                "f has a switch in t, such as a comparison or a table, inside a scan "
                f"or fori_loop of {equation.params['length']} rounds. Switches are "
                f"followed in loops of up to {LONGEST_LOOP}, so a step could pass over "
                "these unseen. Compute them outside the loop, for all rounds at once, "
                "as in ((t >= starts) & (t < ends)).sum()."
            )

    def _rule(self, equation: JaxprEqn, nodes: list[Node]) -> list[Node]:
        name, values = equation.primitive.name, [x.value for x in nodes]
        marks = joined(nodes)
        if marks & Marks.VARYING:
            if has_branches(equation) and not is_idle(name, nodes):
                return [self._at_switch(equation, nodes)]
            if (opened := inlined(self._within, equation, nodes)) is not None:
                return opened
            if Marks.TIME in marks and is_long_loop(equation):
                self._refuse_timed_loop(equation, nodes)
            if name in CONTRACTIONS or name == "spidec_sparse_product":
                marks |= Marks.MIXED
            if not is_linear(name, nodes):
                marks |= Marks.CURVED
            if not all(map(has_tangents, equations([equation]))):
                marks |= Marks.OPAQUE
        if name in _SELECTIONS:
            marks = nodes[0].marks
        lines = lines_after(equation, nodes) if Marks.TIME in marks else None
        return [Node(x, marks, lines) for x in apply(equation, *values)]

    def _at_switch(self, equation: JaxprEqn, nodes: list[Node]) -> Node:
        name, marks, like = name_of(equation), joined(nodes), result_type(equation)
        values = [x.value for x in nodes]
        kind = _Kind(Marks.STATE in marks, name not in KINKS)
        entries = np.size(values[0]) if name == "searchsorted" else 0
        if not self._follows(kind, marks, like.size, entries):
            self.missed |= kind.jumps and not entries
            return Node(apply(equation, *values)[0], marks | Marks.ROUGH | Marks.CURVED)
        self.on_state += like.size * kind.on_state
        self.entries += entries
        self.curved |= Marks.CURVED in marks
        self.timed |= not marks & (Marks.STATE | Marks.CURVED | Marks.HELD)
        held = counted(equation, nodes, functools.partial(self._count, kind))
        if held is None:
            first = bool(nodes[0].marks & Marks.VARYING)
            held = self._switch(branches_of(equation, values, first), kind), None
        smooth = not kind.jumps or name in ("rem", "remainder")
        return Node(
            held[0].astype(like.dtype), marks if smooth else Marks.HELD, held[1]
        )

    def _follows(self, kind: _Kind, marks: Marks, size: int, entries: int) -> bool:
        if Marks.OPAQUE in marks or (Marks.ROUGH in marks and not kind.jumps):
            return False
        if not kind.on_state:
            return True
        most = MOST_JUMPS if kind.jumps else _MOST_KINKS
        most = _MOST_UNITS if Marks.MIXED in marks else most
        return kind in self._followed and size <= most and entries <= _LONGEST_TABLE
