"""Checks that turn what a user gave into arrays, or say what is wrong with it."""

import numpy as np
from numpy.typing import ArrayLike

from rse_grid.arrays import Floats
from rse_grid.errors import InputError


def as_array(name: str, value: ArrayLike, shape: tuple[int | str, ...], *, copy: bool = True) -> Floats:
    """Return ``value`` as finite floats of this shape, in which a letter stands for any length."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = given.astype(float, order="C", copy=copy)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, in rows of equal length.") from None
    if array.ndim == 0:
        array = array.reshape((1,) * len(shape))
    fits = array.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == found for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not fits:
        wanted = ", ".join(map(str, shape)) + "," * (len(shape) == 1)
        raise InputError(f"{name} has shape {given.shape}, and must have shape ({wanted}).")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        what = "NaN" if np.isnan(array[tuple(where)]) else "infinite"
        raise InputError(f"{name}{where.tolist()} is {what}. Every entry must be a finite number.")
    return array


def as_covariance(name: str, value: ArrayLike, size: int, *, definite: bool = False) -> Floats:
    """Return ``value`` as a symmetric matrix that is positive semidefinite, or definite if asked."""
    matrix = as_array(name, value, (size, size))
    # Judged as correlations, so that the units of the variables don't matter.
    spread = np.sqrt(np.abs(matrix.diagonal()))
    spread = np.where(spread > 0, spread, spread.max(initial=0) or 1.0)
    scaled = matrix / spread / spread[:, None]
    if np.abs(scaled - scaled.T).max(initial=0) > 1e-6:
        raise InputError(f"{name} is a covariance, and must be symmetric.")
    scaled[np.diag_indices(size)] += -1e-14 if definite else 1e-7
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        kind = "definite: give every output some noise of its own" if definite else "semidefinite"
        raise InputError(f"{name} is a covariance, and must be positive {kind}.") from None
    return (matrix + matrix.T) / 2
