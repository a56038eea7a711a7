"""Mode locking: finding the switches in the jaxpr of f(t, y), and holding them fixed.

A switch is one entry of a piecewise smooth operation (see `branches`) whose operands
vary with t or y. Held in one mode, the operation is smooth, and so are f and the
switching functions downstream of it. A long array of switches on one scalar counts as
one; see `thresholds`.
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
from ..interpreter import CONTRACTIONS, apply, interpret, result_type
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
from .inlining import MAX_UNROLLED_LENGTH, inlined, is_long_loop, unrolled
from .marks import (
    Marks,
    Node,
    constant_node,
    has_tangents,
    is_linear,
    is_redundant,
    joined,
)
from .thresholds import Table, hold_by_table, lines_after

_MAX_STATE_SWITCHES = 64
"""The most switches in y that are followed. Those that read only t have no limit: the
state gives no warning of a pulse, so error control would miss it."""
_MAX_STATE_TABLE_ENTRIES = 1024
"""The longest table that is followed when it is searched for a function of y."""
MAX_JUMPS = 32
"""The most entries of one jump in y. A larger array is taken for a grid, whose flips
are too many to end steps at."""
_MAX_KINKS = 16
"""The most entries of one kink in y, for the same reason."""
_MAX_AFTER_PRODUCT = 4
"""The most entries after a matrix product. More are taken for a network's layer."""
_ACTIVATIONS = frozenset({"celu", "elu", "hard_tanh", "leaky_relu", "selu"})
"""Functions that contain comparisons but are continuous. They are not searched."""
_SELECTIONS = frozenset(
    """
    broadcast_in_dim convert_element_type copy reshape slice split squeeze unstack
    """.split()
)
"""Operations whose result keeps all the marks of their first operand."""


class SwitchReading(NamedTuple):
    """The switching functions and modes at one point, with an entry for each switch."""

    switch_value: Array
    natural: Array
    """The mode that the operands select."""
    across: Array
    """The mode beyond the nearest boundary of `used`."""
    used: Array
    """The held mode; or the natural one, where the value is below its floor."""


class Held(NamedTuple):
    """The jaxprs of f and its switching functions in given modes.

    Below, `constants` are the results of `tables`, followed by the constants of f.
    """

    field: Jaxpr
    """(*constants, modes, t, y) -> the leaves of f."""
    read_switches: Jaxpr
    """(*constants, modes, floors, t, y) -> the fields of a `SwitchReading`."""
    on_state: np.ndarray
    """For each switch, whether it reads y."""
    jumps: np.ndarray
    """For each switch, whether f may jump there, rather than have a kink."""
    nonlinear: bool
    """Whether any switching function is nonlinear in t and y, and so may have two roots
    close together."""
    tables: Jaxpr
    """Computes the sorted threshold tables from the constants of f, once per solve."""
    edges: int
    """The number of switches plus table entries. All may flip at one instant."""


class _Kind(NamedTuple):
    on_state: bool
    jumps: bool


_FOLLOWED = [{_Kind(True, True), _Kind(True, False)}, {_Kind(True, True)}, set()]
"""The kinds of switch in y to follow: jumps and kinks, only jumps, or none. The first
choice that stays within `_MAX_STATE_SWITCHES` is taken."""


def mode_type(like: Any) -> np.dtype:
    """The integer type of the modes, as wide as the floats of `like`."""
    return np.dtype(np.int64 if like.dtype == np.float64 else np.int32)


@solver_settings()
def hold(jaxpr: Jaxpr, conditions: int, unsigned: bool) -> tuple[Held | None, bool]:
    """f's mode-locked jaxprs, or None, and whether it has jumps that are not followed.

    The last `conditions` results of `jaxpr` are event conditions, whose signs become
    the last switches. `unsigned` says that no component of y can be negative.
    """
    if not conditions and not _may_switch(jaxpr):
        return None, False
    *constants, t, y = types = [x.aval for x in jaxpr.invars]
    for followed in _FOLLOWED:
        new_pass = functools.partial(_SwitchPass, followed, unsigned, mode_type(y))
        survey = new_pass()
        table_types = jax.eval_shape(
            functools.partial(survey.tables, jaxpr, conditions), *types
        )
        if survey.on_state <= _MAX_STATE_SWITCHES:
            break
    else:
        raise AssertionError("With none followed, the limits hold.")
    if not survey.kinds:
        return None, survey.has_unlocated_jumps

    def tables(*constants: Array) -> list[Array]:
        unread = (jnp.zeros(x.shape, x.dtype) for x in (t, y))  # pyright: ignore[reportAttributeAccessIssue]
        if not table_types:
            return []
        return new_pass().tables(jaxpr, conditions, *constants, *unread)

    def field(*inputs: Array) -> list[Array]:
        *constants, modes, t, y = inputs[len(table_types) :]
        walker = new_pass(inputs[: len(table_types)], modes)
        values = walker.results(jaxpr, conditions, *constants, t, y)
        if Traits.SINGULAR not in traits_of(jaxpr) or jaxpr.effects:
            return values
        # A held branch may be undefined past its boundary, as sqrt(max(x, 0)) is. Where
        # it gives NaN, use f as written.
        natural = interpret(jaxpr, [*constants, t, y], _as_written, lambda x: x)
        pairs = zip(values, natural, strict=False)
        return [jnp.where(jnp.isnan(x), other, x) for x, other in pairs]

    def read_switches(*inputs: Array) -> list[Array]:
        *constants, modes, floors, t, y = inputs[len(table_types) :]
        walker = new_pass(inputs[: len(table_types)], modes, floors)
        walker.results(jaxpr, conditions, *constants, t, y)
        switch_value, *rest = (
            jnp.concatenate(x) for x in zip(*walker.readings, strict=True)
        )
        return [switch_value.astype(y.dtype), *rest]

    count = (len(survey.kinds),)
    modes, floors = (jax.ShapeDtypeStruct(count, x) for x in (mode_type(y), y.dtype))  # pyright: ignore[reportAttributeAccessIssue]
    leading = *table_types, *constants, modes
    held = Held(
        field=program_of(field, *leading, t, y, rewrite=_pruned_with_cse),
        read_switches=program_of(
            read_switches, *leading, floors, t, y, rewrite=_pruned_without_effects
        ),
        on_state=np.array([x.on_state for x in survey.kinds]),
        jumps=np.array([x.jumps for x in survey.kinds]),
        nonlinear=survey.nonlinear,
        tables=program_of(tables, *constants, rewrite=_pruned_without_effects),
        edges=len(survey.kinds) + survey.entries,
    )
    return held, survey.has_unlocated_jumps


def with_tables(whole: Traced, held: Held | None) -> Traced:
    """f with the sorted tables of `held` computed and prepended to its constants."""
    if held is None or not held.tables.outvars:
        return whole
    program = whole.program
    assert isinstance(program, Jaxpr)
    tables = run(held.tables, *drop_lane(whole.constants))
    types = [*(x.aval for x in held.tables.outvars), *input_types(program)]
    wider = program_of(lambda *x: run(program, *x[len(tables) :]), *types)
    return replace(whole, program=wider, constants=add_lane(tables) + whole.constants)


def _pruned_with_cse(jaxpr: Jaxpr, effects: bool = True) -> Jaxpr:
    return pruned(without_repeats(jaxpr), effects)


_pruned_without_effects = functools.partial(_pruned_with_cse, effects=False)


def _as_written(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    return apply(equation, *operands)


def _may_switch(jaxpr: Jaxpr) -> bool:
    return any(map(has_branches, equations(jaxpr)))


class _SwitchPass:
    """One interpretation of the jaxpr, which records its switches in order.

    With `modes`, each switch is held in its mode. With `floors` too, the pass also
    collects a `SwitchReading` for each operation.
    """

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
        self.has_unlocated_jumps = self.nonlinear = False
        self.has_fixed_times = False
        """Whether some switch flips at times that depend only on the constants."""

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
            self.nonlinear |= Marks.NONLINEAR in marks
            self._switch(signs_of(jnp.asarray(value)), kind)
        return [x.value for x in nodes[:count]]

    def _within(self, inner: Any, nodes: Sequence[Node]) -> list[Node]:
        whole = CALLS | _ACTIVATIONS
        return interpret(inner, nodes, self._rule, constant_node, whole=whole)

    def _switch(self, branches: Branches, kind: _Kind) -> Array:
        """Record a switch for each entry of `branches`, and return the held result."""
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
        """Record one switch for a table of thresholds on `x`; see `CountPassed`."""
        given = self._given[len(self._tables) :][: len(Table._fields)]
        table = Table(*given) if given else make()
        self._tables += table
        self.entries += table.roots.size
        x = jnp.reshape(x, ()).astype(table.roots.dtype)
        natural = jnp.searchsorted(table.roots, x, side="right")
        passed = self._switch(places_in(table.roots, x, natural), kind)
        return table, passed.astype(table.rank.dtype)

    def _refuse_timed_loop(self, equation: JaxprEqn, nodes: list[Node]) -> None:
        """Raise if a scan that is too long to unroll switches at fixed times."""
        trial = _SwitchPass(set(), self._unsigned, self._dtype)

        def one_iteration(inner: Any, nodes: Sequence[Node]) -> list[Node]:
            trial.has_fixed_times = False
            return trial._within(inner, nodes)

        # Only the second iteration counts. By then a method such as bisection reads its
        # own results, so its comparisons are not taken for fixed times.
        unrolled(one_iteration, equation, nodes, 2)
        if trial.has_fixed_times:
            raise ValueError(
                "f has a switch in t, such as a comparison or a table, inside a scan "
                f"or fori_loop of {equation.params['length']} rounds. Switches are "
                f"followed in loops of up to {MAX_UNROLLED_LENGTH}, so a step could "
                "pass over these unseen. Compute them outside the loop, for all rounds "
                "at once, as in ((t >= starts) & (t < ends)).sum()."
            )

    def _rule(self, equation: JaxprEqn, nodes: list[Node]) -> list[Node]:
        name, values = equation.primitive.name, [x.value for x in nodes]
        marks = joined(nodes)
        if marks & Marks.VARYING:
            if has_branches(equation) and not is_redundant(name, nodes):
                return [self._at_switch(equation, nodes)]
            if (results := inlined(self._within, equation, nodes)) is not None:
                return results
            if Marks.TIME in marks and is_long_loop(equation):
                self._refuse_timed_loop(equation, nodes)
            if name in CONTRACTIONS or name == "spidec_sparse_product":
                marks |= Marks.AFTER_PRODUCT
            if not is_linear(name, nodes):
                marks |= Marks.NONLINEAR
            if not all(map(has_tangents, equations([equation]))):
                marks |= Marks.NO_JVP
        if name in _SELECTIONS:
            marks = nodes[0].marks
        lines = lines_after(equation, nodes) if Marks.TIME in marks else None
        return [Node(x, marks, lines) for x in apply(equation, *values)]

    def _at_switch(self, equation: JaxprEqn, nodes: list[Node]) -> Node:
        """Hold a piecewise smooth operation, or apply it as written if not followed."""
        name, marks, like = name_of(equation), joined(nodes), result_type(equation)
        values = [x.value for x in nodes]
        kind = _Kind(Marks.STATE in marks, name not in KINKS)
        entries = np.size(values[0]) if name == "searchsorted" else 0
        if not self._follows(kind, marks, like.size, entries):
            self.has_unlocated_jumps |= kind.jumps and not entries
            return Node(
                apply(equation, *values)[0],
                marks | Marks.AFTER_UNFOLLOWED | Marks.NONLINEAR,
            )
        self.on_state += like.size * kind.on_state
        self.entries += entries
        self.nonlinear |= Marks.NONLINEAR in marks
        self.has_fixed_times |= not marks & (Marks.STATE | Marks.NONLINEAR | Marks.HELD)
        held = hold_by_table(equation, nodes, functools.partial(self._count, kind))
        if held is None:
            first = bool(nodes[0].marks & Marks.VARYING)
            held = self._switch(branches_of(equation, values, first), kind), None
        smooth = not kind.jumps or name in ("rem", "remainder")
        return Node(
            held[0].astype(like.dtype), marks if smooth else Marks.HELD, held[1]
        )

    def _follows(self, kind: _Kind, marks: Marks, size: int, entries: int) -> bool:
        if Marks.NO_JVP in marks or (
            Marks.AFTER_UNFOLLOWED in marks and not kind.jumps
        ):
            return False
        if not kind.on_state:
            return True
        limit = MAX_JUMPS if kind.jumps else _MAX_KINKS
        limit = _MAX_AFTER_PRODUCT if Marks.AFTER_PRODUCT in marks else limit
        return (
            kind in self._followed
            and size <= limit
            and entries <= _MAX_STATE_TABLE_ENTRIES
        )
