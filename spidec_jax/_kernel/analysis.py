"""Which values of a graph are needed, and which differ between members."""

import collections
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from .graph import Branch, Buffer, Loop, Scalar, Statement, Store


class Flow(NamedTuple):
    needed: set[Any]
    """Scalars and statements."""
    varying: set[Any]
    """The other scalars are one number for a block, and can steer it unmasked."""
    order: list[Scalar]
    """Those that are needed and computed, each after its operands."""
    buffers: list[Buffer]

    @staticmethod
    def of(statements: list[Statement]) -> "Flow":
        everything = list(_all(statements))
        sources, users = collections.defaultdict(list), collections.defaultdict(list)
        for user, source, spreads in _links(statements, None):
            sources[user].append(source)
            if spreads:
                users[source].append(user)
        stores = [x for x in everything if isinstance(x, Store)]
        needed = _reached(stores, sources)
        scalars = [x for x in needed if isinstance(x, Scalar)]
        order = [x for x in everything if isinstance(x, Scalar) and x in needed]
        # A TPU's scalar unit has few operations on floats.
        seeds = [
            x for x in scalars if x.dtype.kind == "f" or x.op in ("hidden", "load")
        ]
        buffers = [x.value for x in order if x.op == "load"] + [
            x.buffer for x in stores
        ]
        return Flow(needed, _reached(seeds, users), order, list(dict.fromkeys(buffers)))


def _all(statements: list[Statement]) -> Iterator[Statement]:
    for x in statements:
        yield x
        if isinstance(x, Loop):
            yield from _all(x.body.statements)
        elif isinstance(x, Branch):
            yield from _all(x.if_not.statements + x.if_so.statements)


def _links(
    statements: list[Statement], within: Loop | Branch | None
) -> Iterator[tuple[Any, Any, bool]]:
    """A user, what it needs, and whether it varies if that does."""
    for x in statements:
        if isinstance(x, Scalar):
            yield from ((x, source, x.op != "highest") for source in x.args)
            continue
        if within is not None:
            yield x, within, False
        if isinstance(x, Store):
            yield from ((x, source, False) for source in (x.row, x.value))
            continue
        if isinstance(x, Loop):
            condition, regions = x.variables[0], [x.body]
            values = x.starts, x.body.results
        else:
            condition, regions = x.condition, [x.if_not, x.if_so]
            values = x.if_not.results, x.if_so.results
        yield x, condition, True
        for variable, *sources in zip(x.variables, *values, strict=True):
            for source in variable.args or (x, *sources):
                yield variable, source, True
        for region in regions:
            yield from _links(region.statements, x)


def _reached(seeds: Iterable[Any], edges: dict[Any, list[Any]]) -> set[Any]:
    reached = set(seeds)
    waiting = list(reached)
    while waiting:
        new = set(edges.get(waiting.pop(), ())) - reached
        reached |= new
        waiting += new
    return reached
