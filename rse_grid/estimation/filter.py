"""The gains of the input-and-state filter for one mode: the paper's Algorithm 1.

With ``e`` the outputs less their prediction, a step is ``x = prediction + K e``, ``d1 = M1 e``,
``d2 = M2 e`` and ``ν = W e``. Both parts of the unknown input are in the coordinates of ``d``, so the
estimate of ``d[k-1]`` is the ``d1`` of the last step plus the ``d2`` of this one.
"""

from dataclasses import dataclass

import numpy as np

from rse_grid.arrays import Flags, Floats
from rse_grid.estimation.linalg import NEGLIGIBLE, column_sizes, split_range, whitener
from rse_grid.estimation.mode import LinearMode
from rse_grid.estimation.riccati import solve_riccati
from rse_grid.estimation.zeros import delayed_part, visible_sizes


@dataclass(frozen=True, eq=False)
class Decoupled:
    """A mode with its outputs split as in the paper's appendix: those that ``d`` hits, and the rest."""

    mode: LinearMode
    C: Floats
    R: Floats
    V1: Floats
    """(p, rank H): the unknown inputs that show in the outputs at once."""
    V2: Floats
    G2: Floats
    read: Floats
    """``V1 Σ^-1 T1``, which takes the outputs less ``C x`` to ``d1``."""
    T2: Floats
    """Scaled so that ``R2 = I``."""
    C2: Floats
    white_C: Floats
    A_hat: Floats
    Q_hat: Floats


@dataclass(frozen=True, eq=False)
class Gains:
    """The gains and covariances of one step."""

    system: Decoupled
    K: Floats
    M1: Floats
    M2: Floats
    W: Floats
    """Gives the generalised innovation, scaled to unit covariance."""
    predicted: Floats
    """``P̃``: the covariance of the prediction, but for the unknown input."""
    P: Floats
    Pd: Floats
    """The covariance of the estimate of ``d[k-1]``."""
    unseen: Floats
    """(n, j): where attacks may have moved the state while outputs were missing. Usually j = 0."""
    unread: Flags
    """The parts of ``d[k-1]`` that missing outputs leave unknown."""


def decouple(mode: LinearMode, transform: Floats) -> Decoupled:
    """Split the outputs ``transform @ y`` of a mode."""
    C, H, R = transform @ mode.C, transform @ mode.H, transform @ mode.R @ transform.T
    white = whitener(R)
    V1, V2 = split_range((white @ H).T, NEGLIGIBLE * np.linalg.norm(white @ H))
    U, triangle = np.linalg.qr(white @ H @ V1, mode="complete")
    rank = V1.shape[1]
    read = V1 @ np.linalg.solve(triangle[:rank], U[:, :rank].T @ white)
    T2, fed = U[:, rank:].T @ white, mode.G @ read
    A_hat, Q_hat = mode.A - fed @ C, mode.Q + fed @ R @ fed.T
    return Decoupled(mode, C, R, V1, V2, delayed_part(mode.G, V2), read, T2, T2 @ C, white @ C, A_hat, Q_hat)


def first_gains(system: Decoupled, P0: Floats) -> Gains:
    """Return the gains of step 0, which takes the state as given and only reads ``d1``."""
    n, p, r = system.mode.n, system.mode.p, len(system.C)
    K, M2, W, Pd = np.zeros((n, r)), np.zeros((p, r)), np.zeros((0, r)), np.zeros((p, p))
    return Gains(system, K, system.read, M2, W, P0, P0, Pd, np.zeros((n, 0)), np.zeros(p, dtype=bool))


def next_gains(last: Gains, system: Decoupled) -> Gains:
    """Return the gains of the step after ``last``. Its outputs, in ``system``, may be other ones."""
    before, C2 = last.system, system.C2
    spread = before.A_hat @ last.P
    predicted = spread @ before.A_hat.T + before.Q_hat
    seen = C2 @ predicted
    white = whitener(seen @ C2.T + np.eye(len(C2)))

    # The directions in which the state may have been pushed by any amount.
    pushed = np.hstack([before.G2, before.A_hat @ last.unseen])
    sizes = visible_sizes(system.white_C, pushed)
    signatures = C2 @ pushed / sizes
    shown, hidden = split_range(signatures.T)
    rank = shown.shape[1]
    U, triangle = np.linalg.qr(white @ signatures @ shown, mode="complete")
    amounts = shown / sizes[:, None] @ np.linalg.solve(triangle[:rank], U[:, :rank].T @ white)
    W = U[:, rank:].T @ white

    K = pushed @ amounts + (W @ seen).T @ W
    rest = np.eye(len(predicted)) - K @ C2
    P = rest @ predicted @ rest.T + K @ K.T
    M2 = before.V2 @ amounts[: before.V2.shape[1]]
    Pd = _input_covariance(last, spread, M2 @ C2, M2, predicted)

    K = K @ system.T2
    M1 = system.read - system.read @ system.C @ K
    unread = np.abs(before.V2 @ hidden[: before.V2.shape[1]]).max(axis=1, initial=0) > 1e-6
    unseen = _span(pushed / sizes, hidden)
    return Gains(system, K, M1, M2 @ system.T2, W @ system.T2, predicted, (P + P.T) / 2, Pd, unseen, unread)


def steady_gains(system: Decoupled, *, extra_noise: float = 0.0) -> Gains:
    """Return the gains that `next_gains` settles on, for a mode that meets the filter's conditions.

    Solving the outputs for ``d2`` leaves an ordinary Kalman filter. ``extra_noise`` is added to the variance
    of each state, as a share of what one frame can resolve.
    """
    n, count = system.G2.shape
    U, triangle = np.linalg.qr(system.C2 @ system.G2, mode="complete")
    fed = system.G2 @ np.linalg.solve(triangle[:count], U[:, :count].T)
    rest, C = np.eye(n) - fed @ system.C2, U[:, count:].T @ system.C2
    information = C.T @ C
    Q = rest @ system.Q_hat @ rest.T + fed @ fed.T + np.diag(extra_noise / column_sizes(system.white_C) ** 2)
    predicted = solve_riccati(rest @ system.A_hat, information, Q)
    P = np.linalg.solve(np.eye(n) + predicted @ information, predicted)
    return next_gains(first_gains(system, (P + P.T) / 2), system)


def predictor(gains: Gains) -> tuple[Floats, Floats]:
    """Return ``F`` and ``L`` of ``next prediction = F prediction + L outputs + B u + state_offset``."""
    mode = gains.system.mode
    L = mode.A @ gains.K + mode.G @ gains.M1
    return mode.A - L @ gains.system.C, L


def _input_covariance(last: Gains, spread: Floats, reach: Floats, M2: Floats, predicted: Floats) -> Floats:
    before = last.system
    from_state, from_noise = before.read @ before.C, before.read @ before.R @ before.read.T
    cross = (from_state @ spread.T - from_noise @ before.mode.G.T) @ reach.T
    Pd1 = from_state @ last.P @ from_state.T + from_noise
    Pd2 = reach @ predicted @ reach.T + M2 @ M2.T
    return np.asarray(Pd1 + Pd2 + cross + cross.T)


def _span(directions: Floats, weights: Floats) -> Floats:
    """Return an orthonormal basis of ``directions @ weights``, without the columns that cancel."""
    if weights.shape[1] == 0:
        return np.zeros((len(directions), 0))
    return split_range(directions @ weights, NEGLIGIBLE * np.linalg.norm(directions))[0]
