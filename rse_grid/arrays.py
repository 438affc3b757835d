"""Names for the array types that the packages exchange."""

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
