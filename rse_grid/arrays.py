"""Names for the array types that the packages exchange."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


def summed(labels: Indices, values: Floats, count: int) -> Floats:
    """Add up the values that have each of ``count`` labels."""
    return np.asarray(np.bincount(labels, values, count), dtype=float)


def is_finite(values: Floats) -> bool:
    """Tell whether all of some values are finite. For a short row, that is quicker than NumPy's own way."""
    return math.isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())
