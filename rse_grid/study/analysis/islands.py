"""The islands that open lines leave, and the PMUs that it takes to watch them all."""

from collections.abc import Iterable

import numpy as np

from rse_grid.arrays import Indices
from rse_grid.grid.grid import Grid
from rse_grid.models.network import closed_except, supplied
from rse_grid.names import Line, Name


def describe_islands(grid: Grid | None, lines: tuple[Line, ...]) -> dict[str, object]:
    """Return the number of islands, the buses outside the largest, and those in one with no machine."""
    if grid is None:
        return {"islands": None, "cut_off": [], "unsupplied": []}
    labels = _labels(grid, lines)
    outside = labels != np.bincount(labels).argmax()
    return {
        "islands": int(labels.max()) + 1,
        "cut_off": [grid.buses[row] for row in np.flatnonzero(outside)],
        "unsupplied": [grid.buses[row] for row in np.flatnonzero(~supplied(grid, labels))],
    }


def watch_islands(
    grid: Grid, topologies: Iterable[tuple[Line, ...]], pmus: frozenset[Name]
) -> frozenset[Name]:
    """Add a PMU at the heaviest machine of each island that has a machine and no PMU, the smallest first."""
    inertia, watched = np.zeros(len(grid.buses)), np.array([bus in pmus for bus in grid.buses])
    inertia[grid.machines.bus] = grid.machines.inertia_s
    every = (_labels(grid, lines) for lines in topologies)
    islands = [np.flatnonzero(labels == label) for labels in every for label in np.unique(labels)]
    for rows in sorted(islands, key=len):
        if inertia[rows].any() and not watched[rows].any():
            watched[rows[inertia[rows].argmax()]] = True
    return frozenset(grid.buses[row] for row in np.flatnonzero(watched))


def _labels(grid: Grid, lines: tuple[Line, ...]) -> Indices:
    return grid.islands(closed_except(grid, (row for line in lines for row in grid.branch_rows(line))))
