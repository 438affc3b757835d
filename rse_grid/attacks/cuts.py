"""The weakest cut of a network."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from rse_grid.arrays import Floats, Indices
from rse_grid.errors import InputError
from rse_grid.grid.grid import Grid

_DENSE_BUSES = 400


def weakest_cut(grid: Grid) -> Indices:
    """Return the branches whose loss splits the largest island where it is most loosely tied.

    Buses are ordered by the Fiedler vector of the admittance-weighted graph. Of the cuts along that order,
    this is the one with the least admittance for each bus on its smaller side.
    """
    labels = grid.islands()
    buses = np.flatnonzero(labels == np.bincount(labels).argmax())
    if (size := len(buses)) < 2:
        raise InputError(f"{grid.name} has no line to cut.")
    rows = np.flatnonzero(np.isin(grid.branches.start, buses))
    start, end = (np.searchsorted(buses, ends[rows]) for ends in (grid.branches.start, grid.branches.end))
    weight = abs(grid.branches.admittance[rows, 0, 1])
    graph = sparse.coo_array((weight, (start, end)), shape=(size, size))
    rank = np.argsort(np.argsort(_fiedler(graph + graph.T).round(9), kind="stable"))
    low, high = np.minimum(rank[start], rank[end]), np.maximum(rank[start], rank[end])
    # Cut k leaves ranks 0..k on one side, so a branch crosses cuts low..high-1.
    crossing = np.cumsum(np.bincount(low, weight, size) - np.bincount(high, weight, size))[:-1]
    left = np.arange(1, size)
    best = np.argmin((crossing / np.minimum(left, size - left)).round(9))
    return rows[(low <= best) & (best < high)]


def _fiedler(graph: sparse.sparray) -> Floats:
    matrix = sparse.csc_array(laplacian(graph))
    size = matrix.shape[0]
    if size <= _DENSE_BUSES:
        values, vectors = np.linalg.eigh(matrix.toarray())
    else:
        values, vectors = eigsh(matrix, k=2, sigma=-1e-3, v0=np.linspace(1, 2, size))
    vector: Floats = vectors[:, np.argsort(values)[1]]
    return vector if vector[0] <= 0 else -vector
