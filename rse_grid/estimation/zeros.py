"""Whether the state and the attack of a mode can be estimated at all."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance, qr

from rse_grid.arrays import Complexes, Flags, Floats
from rse_grid.estimation.linalg import NEGLIGIBLE, column_sizes, split_range, whitener
from rse_grid.estimation.mode import LinearMode

_System = tuple[Floats, Floats, Floats, Floats]
_EDGE = 1 - 1e-7
"""Rounding moves a zero on the unit circle by less than this leaves."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """How a mode stands with the filter's two conditions."""

    zeros: Complexes
    separable: bool
    """Whether the outputs tell all of its unknown inputs apart."""
    strongly_detectable: bool
    rank_condition: bool
    obstacle: str | None
    """Why the filter can't run on it, worded to follow its name. None if it can."""


def diagnose(mode: LinearMode) -> Diagnosis:
    """Find the invariant zeros, and check strong detectability and the rank condition."""
    zeros, separable = _structure(mode)
    late = len(innovation_basis(mode)) - (mode.l - mode.p)
    obstacle = None
    if reason := _undetectable(mode, zeros, separable):
        obstacle = (
            f"is not strongly detectable: {reason}. Add a sensor, or protect one of its attacked signals"
        )
    elif late:
        obstacle = (
            f"fails the rank condition rank(C2 G2) = p - rank(H): {late} of its {mode.p} unknown inputs "
            "can't be read from the outputs within one step. Measure a state that they drive"
        )
    return Diagnosis(zeros, separable == mode.p, not reason, not late, obstacle)


def invariant_zeros(mode: LinearMode) -> Complexes:
    """Return, sorted, the ``z`` at which ``[[z I - A, -G], [C, H]]`` drops below its usual rank.

    The system may have any numbers of outputs and unknown inputs. Without unknown inputs, the zeros are
    the unobservable eigenvalues of ``A``.
    """
    return _structure(mode)[0]


def is_strongly_detectable(mode: LinearMode) -> bool:
    """Tell whether ``[[z I - A, -G], [C, H]]`` has full column rank for every ``|z| >= 1``."""
    return _undetectable(mode, *_structure(mode)) is None


def meets_rank_condition(mode: LinearMode) -> bool:
    """Tell whether ``rank(C2 G2) = p - rank(H)``: every unknown input shows in the outputs within a step."""
    return len(innovation_basis(mode)) == mode.l - mode.p


def filter_obstacle(mode: LinearMode) -> str | None:
    """Say why the filter can't run on this mode, or return None if it can."""
    return diagnose(mode).obstacle


def innovation_basis(mode: LinearMode) -> Floats:
    """Return ``Γ T2``: rows that span the outputs on which the latest unknown inputs have no effect."""
    white = whitener(mode.R)
    C, H = white @ mode.C, white @ mode.H
    direct, delayed = split_range(H.T, NEGLIGIBLE * np.linalg.norm(H))
    G2 = delayed_part(mode.G, delayed)
    signatures = np.hstack([H @ direct / column_sizes(H @ direct), C @ G2 / visible_sizes(C, G2)])
    return split_range(signatures)[1].T @ white


def delayed_part(G: Floats, V2: Floats) -> Floats:
    """Return ``G2 = G V2``, with zero for a column that is only rounding."""
    G2 = G @ V2
    G2[:, np.linalg.norm(G2, axis=0) <= 1e-14 * np.linalg.norm(G)] = 0
    return G2


def visible_sizes(C: Floats, directions: Floats) -> Floats:
    """Return the size that each column of ``C directions`` would have if nothing in it cancelled."""
    return column_sizes(np.linalg.norm(C, axis=0)[:, None] * directions)


def _undetectable(mode: LinearMode, zeros: Complexes, separable: int) -> str | None:
    if mode.p > mode.l:
        return f"it has {mode.p} unknown inputs and only {mode.l} outputs"
    if separable < mode.p:
        return f"the outputs tell apart only {separable} of its {mode.p} unknown inputs"
    if len(lasting := zeros[np.abs(zeros) >= _EDGE]):
        shown = ", ".join(f"{z.real:.4g}" if abs(z.imag) < 1e-6 else f"{z:.4g}" for z in lasting[:4])
        return f"it has invariant zeros on or outside the unit circle ({shown})"
    return None


def _structure(mode: LinearMode) -> tuple[Complexes, int]:
    """Return the zeros and the rank of the transfer matrix, by Emami-Naeini and Van Dooren's reduction.

    Each pass of it amplifies rounding, so with few outputs for many states it can miss a zero. The two kinds
    that a grid has are found apart from it: those of states with no path to an output, and the one at 1.
    """
    seen = _with_path_to_outputs(mode)
    hidden = np.linalg.eigvals(mode.A[np.ix_(~seen, ~seen)])
    system = _balanced((mode.A[np.ix_(seen, seen)], mode.G[seen], mode.C[:, seen], mode.H))
    small = NEGLIGIBLE * max(1.0, *(np.abs(part).max(initial=0) for part in system))
    A, G, C, H = _reduce(system, small)
    separable = len(H)
    A, G, C, H = _reduce((A.T, C.T, G.T, H.T), small)
    zeros = np.linalg.eigvals(A - G @ np.linalg.pinv(H) @ C)
    if separable == mode.p and not (np.abs(zeros - 1) < 1e-4).any():
        zeros = np.append(zeros, np.ones(_nullity_at_one(system, small)))
    return np.sort_complex(np.append(zeros, hidden)), separable


def _with_path_to_outputs(mode: LinearMode) -> Flags:
    seen = new = np.asarray(mode.C.any(axis=0))
    while (new := mode.A[new].any(axis=0) & ~seen).any():
        seen = seen | new
    return seen


def _nullity_at_one(system: _System, small: float) -> int:
    A, G, C, H = system
    if not (pencil := np.block([[A - np.eye(len(A)), G], [C, H]])).size:
        return 0
    return int((np.abs(qr(pencil, mode="r", pivoting=True, check_finite=False)[0].diagonal()) <= small).sum())


def _balanced(system: _System) -> _System:
    """Rescale states, inputs and outputs, so that their units don't decide a rank."""
    A, G, C, H = system
    n, (l, p) = len(A), H.shape
    whole = np.block([[A, G], [C, H]])
    for _ in range(2):
        whole[n:] /= column_sizes(whole[n:].T)[:, None]
        whole[:, n:] /= column_sizes(whole[:, n:])
        # One more node stands for all inputs and outputs.
        graph = np.zeros((n + 1, n + 1))
        graph[:n, :n] = whole[:n, :n]
        graph[n, :n] = np.linalg.norm(whole[n:, :n], axis=0)
        graph[:n, n] = np.linalg.norm(whole[:n, n:], axis=1)
        scale = matrix_balance(graph, permute=False, separate=True)[1][0]
        whole[:n] /= scale[:n, None] / scale[n]
        whole[:, :n] *= scale[:n] / scale[n]
    return whole[:n, :n], whole[:n, n : n + p], whole[n : n + l, :n], whole[n:, n:]


def _reduce(system: _System, small: float) -> _System:
    """Drop the states that zero outputs pin to zero, until ``H`` has full row rank. The zeros stay."""
    A, G, C, H = system
    while True:
        reached, clean = split_range(H, small)
        pinned, free = split_range(C.T @ clean, small)
        C, H = reached.T @ C, reached.T @ H
        if pinned.shape[1] == 0:
            return A, G, C, H
        moved = A @ free
        C, H = np.vstack([pinned.T @ moved, C @ free]), np.vstack([pinned.T @ G, H])
        A, G = free.T @ moved, free.T @ G
