"""The bus admittance matrix in a fixed pattern, with compiled factors, solves and products.

A breaker changes the values and not the pattern, so the order of elimination is found once for a grid, and a
new topology costs microseconds. The order is that of minimum degree, with no pivoting, as is usual for the
strong diagonal of a network.

The entries are one array: the diagonal, then ``Y[j, k]`` for each pair ``(k, j)``, then ``Y[k, j]``.
"""

import heapq
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rse_grid.arrays import Complexes, Flags, Indices
from rse_grid.compiled import compiled, in_place
from rse_grid.grid.grid import Grid

Slots = NDArray[np.uint32]
"""Indices with no sign, which spares compiled code the test for a negative one."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a grid's admittance matrix, or its factors, can be other than zero."""

    pairs: Slots
    """(E, 2): the buses ``k`` and ``j`` of each pair of entries off the diagonal, the earlier pivot first."""
    slots: Indices
    """(L, 2, 2): the entry to which each term of each branch adds."""
    program: Slots
    """The steps of `factorise`."""
    shunt_pu: Complexes

    def assemble(self, admittance: Complexes, closed: Flags, to_ground: Complexes) -> Complexes:
        """Return the entries for the closed branches, the grid's shunts and more to ground."""
        entries = np.zeros(len(to_ground) + 2 * len(self.pairs), dtype=complex)
        entries[: len(to_ground)] = self.shunt_pu + to_ground
        np.add.at(entries, self.slots.ravel(), (admittance * closed[:, None, None]).ravel())
        return entries


_PATTERNS: WeakKeyDictionary[Grid, dict[bool, Pattern]] = WeakKeyDictionary()


def pattern_of(grid: Grid, factored: bool) -> Pattern:
    """Return the pattern of a grid's matrix, with room for the fill of its factors if asked."""
    known = _PATTERNS.setdefault(grid, {})
    if factored not in known:
        known[factored] = _analyse(grid, factored)
    return known[factored]


def _analyse(grid: Grid, factored: bool) -> Pattern:
    size, ends = len(grid.buses), np.column_stack([grid.branches.start, grid.branches.end])
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for start, end in ends[ends[:, 0] != ends[:, 1]].tolist():
        neighbours[start].add(end)
        neighbours[end].add(start)
    order = _eliminate(neighbours, factored)
    counts = np.array([len(neighbours[bus]) for bus in order])
    first = np.repeat(order, counts)
    second = np.array([other for bus in order for other in sorted(neighbours[bus])], dtype=np.intp)
    keys = np.concatenate([np.arange(size) * (size + 1), second * size + first, first * size + second])
    sorter = np.argsort(keys)

    def slot(row: Indices, column: Indices) -> Indices:
        return sorter[np.searchsorted(keys, row * size + column, sorter=sorter)]

    program = np.zeros((0, 3))
    if factored:
        # Each pair of a pivot meets each other pair of that pivot.
        pivot, pair = np.repeat(np.arange(size), counts), np.arange(len(first))
        left = np.repeat(pair, counts[pivot])
        right = np.arange(len(left)) - np.searchsorted(left, left) + (counts.cumsum() - counts)[pivot[left]]
        lower, upper = size + pair, size + len(pair) + pair
        stages = (
            (np.arange(size), [order, order, order]),
            (pivot, [upper, upper, first]),
            (pivot[left], [slot(second[left], second[right]), lower[left], upper[right]]),
            (pivot, [lower, lower, first]),
        )
        turn = np.argsort(np.concatenate([when for when, _ in stages]), kind="stable")
        program = np.vstack([np.column_stack(steps) for _, steps in stages])[turn]
    pairs = np.column_stack([first, second]).astype(np.uint32)
    return Pattern(pairs, slot(ends[:, :, None], ends[:, None, :]), program.astype(np.uint32), grid.shunt_pu)


def _eliminate(neighbours: list[set[int]], fill: bool) -> list[int]:
    """Order the buses, and leave in ``neighbours`` those that each has when its turn comes."""
    queue = sorted((len(near), bus) for bus, near in enumerate(neighbours))
    order: dict[int, None] = {}
    while queue:
        degree, bus = heapq.heappop(queue)
        if bus in order or degree != len(neighbours[bus]):
            continue
        order[bus] = None
        for other in neighbours[bus]:
            near = neighbours[other]
            if fill:
                near |= neighbours[bus]
            near -= {bus, other}
            heapq.heappush(queue, (len(near), other))
    return list(order)


@in_place
def factorise(program: Slots, entries: Complexes) -> None:
    """Turn the entries of ``Y = L D U`` into those of ``L``, ``1 / D`` and ``U``, in place."""
    for step in range(len(program)):
        target, left, right = program[step, 0], program[step, 1], program[step, 2]
        if target != left:
            entries[target] -= entries[left] * entries[right]
        elif target != right:
            entries[target] *= entries[right]
        else:
            pivot = entries[target]
            entries[target] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))


@in_place
def solve(pairs: Slots, factors: Complexes, x: Complexes) -> None:
    """Turn the currents into the buses into their voltages, in place."""
    _substitute(pairs, factors, factors[len(x) :], factors[len(x) + len(pairs) :], x)


@in_place
def solve_each(pairs: Slots, factors: Complexes, rows: Complexes) -> None:
    """Do the same to each row."""
    for x in rows:
        solve(pairs, factors, x)


@in_place
def solve_transposed(pairs: Slots, factors: Complexes, x: Complexes) -> None:
    """Do the same with the transpose of ``Y``."""
    _substitute(pairs, factors, factors[len(x) + len(pairs) :], factors[len(x) :], x)


@in_place
def _substitute(pairs: Slots, factors: Complexes, lower: Complexes, upper: Complexes, x: Complexes) -> None:
    count = len(pairs)
    for pair in range(count):
        x[pairs[pair, 1]] -= lower[pair] * x[pairs[pair, 0]]
    for bus in range(len(x)):
        x[bus] *= factors[bus]
    for back in range(count):
        pair = np.uint32(count - 1 - back)  # type: ignore[assignment]
        x[pairs[pair, 0]] -= upper[pair] * x[pairs[pair, 1]]


@in_place
def multiply(pairs: Slots, entries: Complexes, voltage: Complexes, current: Complexes) -> None:
    """Fill in the currents into the buses from their voltages."""
    lower, upper = entries[len(voltage) :], entries[len(voltage) + len(pairs) :]
    for bus in range(len(voltage)):
        current[bus] = entries[bus] * voltage[bus]
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        current[second] += lower[pair] * voltage[first]
        current[first] += upper[pair] * voltage[second]


@compiled
def label_islands(size: int, start: Indices, end: Indices, closed: Flags) -> Indices:
    """Number the islands in the order of their first buses, and label each bus."""
    parent = np.empty(size, np.intp)
    for bus in range(size):
        parent[bus] = bus
    for branch in range(len(start)):
        if closed[branch]:
            a, b = start[branch], end[branch]
            while parent[a] != parent[b]:  # every parent comes before its child
                if parent[a] < parent[b]:
                    a, b = b, a
                above, parent[a] = parent[a], parent[b]
                a = above
    count = 0
    for bus in range(size):
        if parent[bus] == bus:
            parent[bus] = count
            count += 1
        else:
            parent[bus] = parent[parent[bus]]
    return parent
