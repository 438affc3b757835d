"""Exact discretisation of ``dx/dt = A x + B u + w``."""

import numpy as np
from scipy.linalg import expm

from rse_grid.arrays import Floats


def zero_order_hold(A: Floats, B: Floats, step_s: float) -> tuple[Floats, Floats]:
    """Return the discrete ``A`` and ``B`` for an input that is held over each step. ``A`` may be singular."""
    n, m = B.shape
    block = np.zeros((n + m, n + m))
    block[:n, :n], block[:n, n:] = A * step_s, B * step_s
    top = expm(block)[:n]
    return top[:, :n].copy(), top[:, n:].copy()


def van_loan(A: Floats, density: Floats, step_s: float) -> Floats:
    """Return the covariance that white noise of this spectral density adds to the state in a step.

    Van Loan's block holds ``exp(-A t)``, which swamps the result on a stiff system. So it is taken over a
    short time only, and the time is then doubled up to ``step_s``.
    """
    n = len(A)
    scale = np.abs(density).max(initial=0) or 1.0
    doublings = int(np.ceil(np.log2(max(float(np.linalg.norm(A, 1)) * step_s, 1.0))))
    short = step_s / 2**doublings
    block = expm(np.block([[-A, density / scale], [np.zeros((n, n)), A.T]]) * short)
    transition = block[n:, n:].T
    Q: Floats = transition @ block[:n, n:] * scale
    for _ in range(doublings):
        Q = Q + transition @ Q @ transition.T
        transition = transition @ transition
    return (Q + Q.T) / 2
