"""Data-flow analysis of a graph: what is live, and what differs between members."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._jaxpr.scalars import Scalar, reachable
from .graph import Branch, Buffer, Loop, Statement, Store


class Flow(NamedTuple):
    needed: set[Any]
    """The scalars and statements that a returned buffer depends on."""
    varying: set[Any]
    """What may differ between members. A loop or a branch on anything else needs no
    mask."""
    order: list[Scalar]
    """The needed scalars that are computed, each after its operands."""
    buffers: list[Buffer]

    @staticmethod
    def of(statements: list[Statement], returned: list[Buffer]) -> "Flow":
        everything = list(_all(statements))
        sources, users = collections.defaultdict(list), collections.defaultdict(list)
        for user, source, spreads in _links(statements, None):
            sources[user].append(source)
            if spreads:
                users[source].append(user)
        needed: set[Any] = reachable(returned, sources.__getitem__)
        stores = [x for x in everything if isinstance(x, Store) and x in needed]
        scalars = [x for x in needed if isinstance(x, Scalar)]
        order = [x for x in everything if isinstance(x, Scalar) and x in needed]
        # Every float counts as varying: a TPU's scalar unit has few float operations.
        seeds = [
            x for x in scalars if x.dtype.kind == "f" or x.op in ("hidden", "load")
        ]
        buffers = [x.value for x in order if x.op == "load"] + [
            x.buffer for x in stores
        ]
        return Flow(
            needed=needed,
            varying=reachable(seeds, users.__getitem__),
            order=order,
            buffers=list(dict.fromkeys(buffers)),
        )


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
    """The edges of the graph: a user, what it reads, and whether it varies if that
    does."""
    for x in statements:
        if isinstance(x, Scalar):
            yield from ((x, source, x.op != "highest") for source in x.args)
            if x.op == "load":
                yield x, x.value, False
            continue
        if within is not None:
            yield x, within, False
        if isinstance(x, Store):
            yield from ((x, source, False) for source in (x.row, x.value))
            yield x.buffer, x, False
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
