"""Planning a sparse LU factorisation and its solves, once for each pattern.

The pivots are on the diagonal, in Markowitz's order. The plan is a table whose rows
each finish one entry: x[target] = (x[target] - Σ a[left] x[right]) a[factor].
"""

import heapq
from typing import NamedTuple

import numpy as np

from .sparsity import Sparsity

ZERO, ONE = 0, 1
"""The factors begin with these two numbers, for rows that have fewer operands."""
_OVERHEAD = 3
"""What a row of a table costs apart from its terms, in terms."""
_WIDTHS = 1, 2, 3, 4, 6, 8

_Entry = tuple[int, list[tuple[int, int]], int]
"""A target, its terms and its factor."""


class Table(NamedTuple):
    target: np.ndarray
    factor: np.ndarray
    """Where this is `ZERO`, the entry is a pivot, and its reciprocal is stored."""
    left: np.ndarray
    right: np.ndarray
    """With a first axis for the terms."""


class Plan(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    """Of each entry of the factors after the first two. The pivots come first."""
    factorise: Table
    solve: Table
    solve_transposed: Table


def plan(sparsity: Sparsity, most_products: float) -> Plan | None:
    """None if factorising would take more products than that."""
    size = sparsity.size
    if (steps := _markowitz(sparsity, most_products)) is None:
        return None
    place = {(k, k): 2 + k for k in range(size)}
    terms: dict[tuple[int, int], list[tuple[int, int]]] = {}
    entries: list[_Entry] = []
    for k, below, beside in steps:
        lower, upper = [(i, k) for i in below], [(k, j) for j in beside]
        pivot = place[k, k]
        factors = [ZERO] + [pivot] * len(lower) + [ONE] * len(upper)
        for at, factor in zip([(k, k), *lower, *upper], factors, strict=True):
            target = place.setdefault(at, 2 + len(place))
            entries.append((target, terms.pop(at, []), factor))
        for i in below:
            for j in beside:
                terms.setdefault((i, j), []).append((place[i, k], place[k, j]))
    order = [k for k, *_ in steps]
    flipped = {(j, i): at for (i, j), at in place.items()}
    row, column = np.array(list(place)).T
    solves = _substitution(order, place, False), _substitution(order, flipped, True)
    return Plan(row, column, _table(entries, True), *(_table(x, False) for x in solves))


def _markowitz(
    sparsity: Sparsity, most_products: float
) -> list[tuple[int, list[int], list[int]]] | None:
    """Each pivot in turn, with the rows and the columns that it then meets."""
    if sparsity.count > most_products:
        return None
    rows = [set(entries.tolist()) - {k} for k, entries in enumerate(sparsity.rows)]
    columns: list[set[int]] = [set() for _ in rows]
    for i, entries in enumerate(rows):
        for j in entries:
            columns[j].add(i)

    def cost(k: int) -> int:
        return len(rows[k]) * len(columns[k])

    queue, steps = sorted((cost(k), k) for k in range(len(rows))), {}
    while queue:
        products, k = heapq.heappop(queue)
        if k in steps or products != cost(k):
            continue
        if (most_products := most_products - products) < 0:
            return None
        steps[k] = k, sorted(columns[k]), sorted(rows[k])
        for lines, others in (rows, columns), (columns, rows):
            for i in others[k]:
                lines[i] |= lines[k]
                lines[i] -= {i, k}
        for i in rows[k] | columns[k]:
            heapq.heappush(queue, (cost(i), i))
    return list(steps.values())


def _substitution(
    order: list[int], place: dict[tuple[int, int], int], pivots_first: bool
) -> list[_Entry]:
    """Forward and back. One of the two passes divides by the pivots."""
    rank = {k: position for position, k in enumerate(order)}
    earlier, later = ([[] for _ in order] for _ in range(2))
    for (i, j), at in place.items():
        if i != j:
            (earlier if rank[j] < rank[i] else later)[i].append((at, j))
    forward = [(k, earlier[k], place[k, k] if pivots_first else ONE) for k in order]
    back = [(k, later[k], ONE if pivots_first else place[k, k]) for k in order[::-1]]
    return forward + back


def _table(entries: list[_Entry], in_place: bool) -> Table:
    """With the number of terms in a row that costs least."""
    entries = [x for x in entries if x[1] or x[2] != ONE]
    counts = np.array([max(len(terms), 1) for _, terms, _ in entries])
    width = min(_WIDTHS, key=lambda w: np.ceil(counts / w).sum() * (w + _OVERHEAD))
    rows, ready = [], {}
    for target, terms, factor in entries:
        for start in range(0, max(len(terms), 1), width):
            part = terms[start : start + width]
            scale = factor if start + width >= len(terms) else ONE
            reads = [target, *(right for _, right in part)]
            reads += [scale, *(left for left, _ in part)] * in_place
            # A row comes after all that wrote or read what it touches.
            level = 1 + max(ready.get((x, True), 0) for x in reads)
            level = max(level, 1 + ready.get((target, False), 0))
            ready[target, True] = level
            for x in reads:
                ready[x, False] = max(level, ready.get((x, False), 0))
            part = part + [(ZERO, target)] * (width - len(part))
            rows.append((level, target, scale, *(x for pair in part for x in pair)))
    # Rows of one level do not wait for each other, so the processor overlaps them.
    rows.sort(key=lambda row: row[0])
    columns = np.array(rows, np.uint32).T
    return Table(columns[1], columns[2], columns[3::2], columns[4::2])
