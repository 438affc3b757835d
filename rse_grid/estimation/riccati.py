"""The discrete Riccati equation, by the doubling algorithm."""

from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from rse_grid.arrays import Floats
from rse_grid.errors import InputError

_MOST_DOUBLINGS = 50


def solve_riccati(
    A: Floats, information: Floats, Q: Floats, *, tolerance: float = 1e-12, passes: int | None = None
) -> Floats:
    """Solve ``P = A (P^-1 + information)^-1 A' + Q``: a Kalman filter's steady covariance before an update.

    Each pass doubles the number of filter steps taken from ``P = 0``, at about ``15 n^3`` operations. It
    holds six matrices besides the arguments, and inverts neither ``P`` nor ``Q``.

    Parameters
    ----------
    A : (n, n) ndarray
        If it is in single precision, so is the work.
    information : (n, n) ndarray
        ``C' R^-1 C``. With zero, the equation is Lyapunov's.
    Q : (n, n) ndarray
        The solution stabilises the filter if this noise reaches every unstable mode of ``A``.
    tolerance : float
        Stop once a pass adds less than this share to every variance. Convergence is quadratic, so the
        error that is left is usually far smaller.
    passes : int, optional
        Stop after so many at the latest, with an approximation. What has not settled by then is still
        growing, so the last pass starts from three times the covariance so far. The errors of a filter with
        that gain exceed the least only in the second order of what is wrong in it.

    Raises
    ------
    InputError
        If the covariance grows without bound.
    """
    precision: Any = np.float32 if np.asarray(A).dtype == np.float32 else np.float64
    F, G, P = (np.array(matrix, dtype=precision) for matrix in (A, information, Q))
    with np.errstate(over="ignore", invalid="ignore"):
        for done in range(1, _MOST_DOUBLINGS + 1):
            start = 3 * P if done == passes else P
            W = start @ G
            W[np.diag_indices_from(W)] += 1
            # LAPACK works in place on the transpose, which is in its own memory order.
            factors = lu_factor(W.T, overwrite_a=True, check_finite=False)
            FW = lu_solve(factors, F.T, check_finite=False).T  # F (I + P G)^-1
            growth = _add_symmetric(P, _lower_product(FW @ start, F))
            del FW
            if not np.isfinite(growth).all():
                break
            variance = P.diagonal()
            settled = np.abs(growth) <= tolerance * variance + 1e-30 * variance.max(initial=0)
            if done == passes or settled.all():
                return P
            WF = lu_solve(factors, F, trans=1, check_finite=False)
            del factors, W
            _add_symmetric(G, _lower_product(F.T @ G, WF.T))
            F = F @ WF
            del WF
            # Products of subnormal numbers are very slow.
            F[np.abs(F) < np.finfo(precision).tiny ** (1 / 3)] = 0
    raise InputError(
        "The Riccati equation has no steady solution: a mode that doesn't decay is out of reach."
    )


def _lower_product(left: Floats, right: Floats, block: int = 512) -> Floats:
    """Return ``left @ right.T``, known to be symmetric, from its lower blocks: half of the work."""
    product = np.empty((len(left), len(left)), left.dtype)
    for start in range(0, len(left), block):
        stop = start + block
        product[start:stop, :stop] = left[start:stop] @ right[:stop].T
        product[:start, start:stop] = product[start:stop, :start].T
    return product


def _add_symmetric(total: Floats, term: Floats) -> Floats:
    """Add the symmetric part of ``term`` to ``total`` in place, and return the diagonal that was added."""
    diagonal = term.diagonal().copy()
    term *= 0.5
    total += term
    total += term.T
    return diagonal
