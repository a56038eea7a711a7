"""Symbolic sparse LU: the factorisation and solves, planned once for each pattern.

The pivots are on the diagonal, in Markowitz order. A plan consists of tables, and each
row of a table is one update, x[target] = (x[target] - Σ a[left] x[right]) a[factor].
"""

import heapq
from typing import NamedTuple

import numpy as np

from .sparsity import Sparsity

ZERO = 0
"""The index of a constant 0 in the factors, which pads rows with too few terms."""
ONE = 1
"""The index of a constant 1 in the factors, for rows that need no scaling."""
_ROW_OVERHEAD = 3
"""The fixed cost of a row of a table, in units of one term."""
_WIDTHS = 1, 2, 3, 4, 6, 8
"""The candidates for the number of terms in a row."""

_Entry = tuple[int, list[tuple[int, int]], int]
"""A target, its terms and its factor."""


class Table(NamedTuple):
    """The indices in the update formula above, for each row."""

    target: np.ndarray
    factor: np.ndarray
    """Where this is `ZERO`, the entry is a pivot, and its reciprocal is stored."""
    left: np.ndarray
    """Shape (terms, rows), as is `right`."""
    right: np.ndarray


class Plan(NamedTuple):
    """The tables of a sparse LU, and the matrix position of each stored entry.

    `row` and `column` omit the constants `ZERO` and `ONE`, and list the pivots first.
    """

    row: np.ndarray
    column: np.ndarray
    factorise: Table
    solve: Table
    solve_transposed: Table


def plan(sparsity: Sparsity, max_products: float) -> Plan | None:
    """Plan the LU; None if it needs more than `max_products` multiplications."""
    size = sparsity.size
    if (steps := _markowitz(sparsity, max_products)) is None:
        return None
    place = {(k, k): 2 + k for k in range(size)}
    terms: dict[tuple[int, int], list[tuple[int, int]]] = {}
    entries: list[_Entry] = []
    for k, below, right_of in steps:
        lower, upper = [(i, k) for i in below], [(k, j) for j in right_of]
        pivot = place[k, k]
        factors = [ZERO] + [pivot] * len(lower) + [ONE] * len(upper)
        for at, factor in zip([(k, k), *lower, *upper], factors, strict=True):
            target = place.setdefault(at, 2 + len(place))
            entries.append((target, terms.pop(at, []), factor))
        for i in below:
            for j in right_of:
                terms.setdefault((i, j), []).append((place[i, k], place[k, j]))
    order = [k for k, *_ in steps]
    transposed = {(j, i): at for (i, j), at in place.items()}
    row, column = np.array(list(place)).T
    solve = _substitution(order, place, pivots_first=False)
    solve_transposed = _substitution(order, transposed, pivots_first=True)
    return Plan(
        row=row,
        column=column,
        factorise=_table(entries, in_place=True),
        solve=_table(solve, in_place=False),
        solve_transposed=_table(solve_transposed, in_place=False),
    )


def _markowitz(
    sparsity: Sparsity, max_products: float
) -> list[tuple[int, list[int], list[int]]] | None:
    """The pivots in order, each with the remaining nonzeros of its column and row."""
    if sparsity.count > max_products:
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
        if (max_products := max_products - products) < 0:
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
    """Forward then back substitution. If `pivots_first`, the forward pass divides."""
    rank = {k: position for position, k in enumerate(order)}
    earlier, later = ([[] for _ in order] for _ in range(2))
    for (i, j), at in place.items():
        if i != j:
            (earlier if rank[j] < rank[i] else later)[i].append((at, j))
    forward = [(k, earlier[k], place[k, k] if pivots_first else ONE) for k in order]
    back = [(k, later[k], ONE if pivots_first else place[k, k]) for k in order[::-1]]
    return forward + back


def _table(entries: list[_Entry], in_place: bool) -> Table:
    """Split `entries` into rows of the cheapest common width, in dependency order."""
    entries = [x for x in entries if x[1] or x[2] != ONE]
    counts = np.array([max(len(terms), 1) for _, terms, _ in entries])
    width = min(_WIDTHS, key=lambda w: np.ceil(counts / w).sum() * (w + _ROW_OVERHEAD))
    rows, ready = [], {}
    for target, terms, factor in entries:
        for start in range(0, max(len(terms), 1), width):
            part = terms[start : start + width]
            scale = factor if start + width >= len(terms) else ONE
            reads = [target, *(right for _, right in part)]
            reads += [scale, *(left for left, _ in part)] * in_place
            # A row follows the writers of its operands and the readers of its target.
            level = 1 + max(ready.get((x, True), 0) for x in reads)
            level = max(level, 1 + ready.get((target, False), 0))
            ready[target, True] = level
            for x in reads:
                ready[x, False] = max(level, ready.get((x, False), 0))
            part = part + [(ZERO, target)] * (width - len(part))
            rows.append((level, target, scale, *(x for pair in part for x in pair)))
    # Rows of one level are independent, so the processor can overlap them.
    rows.sort(key=lambda row: row[0])
    columns = np.array(rows, np.uint32).T
    return Table(
        target=columns[1], factor=columns[2], left=columns[3::2], right=columns[4::2]
    )
