"""How fast a bank tells its modes apart, and when its state estimate is safe even if it can't."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from math import inf, log

import numpy as np
from numpy.typing import ArrayLike

from rse_grid.arrays import Floats
from rse_grid.errors import InputError
from rse_grid.estimation.checks import as_array
from rse_grid.estimation.design import BankDesign, as_design, label
from rse_grid.estimation.filter import predictor
from rse_grid.estimation.linalg import column_sizes, split_range, whitener
from rse_grid.estimation.mode import LinearMode
from rse_grid.estimation.zeros import filter_obstacle, innovation_basis

_NO_EVIDENCE = 1e-9
# An unstable state is followed only until it has grown this much. Beyond, rounding would pass for evidence.
_MOST_GROWTH = 1e3


@dataclass(frozen=True)
class Verdict:
    """Whether the conditions of a theorem hold. It is true if they do."""

    failed: str | None = None
    """The short name of the first condition that fails."""
    reason: str = ""

    def __bool__(self) -> bool:
        return self.failed is None


@dataclass(frozen=True)
class Divergence:
    """The evidence for the true mode against another."""

    rate: float
    """The expected log-likelihood ratio of one step, at the end of the horizon."""
    steps: float
    """How many steps the expected evidence takes to reach the odds. Infinite if it never does."""


def resilience_guarantee(modes: Sequence[LinearMode]) -> Verdict:
    """Check the paper's sufficient conditions for unbiased state estimates under a strategic attacker.

    The conditions are "filter" (it runs on every mode), "same H", "same D", and "rank". They are strict: the
    rank condition fails for any mode with an unknown input that is read a step late.
    """
    for index, mode in enumerate(modes):
        if obstacle := filter_obstacle(mode):
            return Verdict("filter", f"{label(modes, index)} {obstacle}.")
        for key, read in (("H", _read_at_once), ("D", lambda mode: mode.D)):
            if not np.array_equal(read(mode), read(modes[0])):
                return Verdict(f"same {key}", f"{label(modes, index)} and {label(modes, 0)} differ in {key}.")
    bases = [innovation_basis(mode) for mode in modes]
    for q, other in permutations(range(len(modes)), 2):
        mode, theirs = modes[q], modes[other].C
        C = mode.C if np.array_equal(mode.C, theirs) else np.hstack([theirs, mode.C])
        rank = split_range(bases[q] @ C / column_sizes(whitener(mode.R) @ C))[0].shape[1]
        if rank < C.shape[1]:
            return Verdict(
                "rank",
                f"Against {label(modes, other)}, the innovation of {label(modes, q)} has rank {rank} in the "
                f"states, and needs {C.shape[1]}.",
            )
    return Verdict()


def _read_at_once(mode: LinearMode) -> Floats:
    """Return ``H`` without the columns of inputs that reach no output directly."""
    return mode.H[:, mode.H.any(axis=0)]


def divergence(
    modes: Sequence[LinearMode] | BankDesign,
    true: int,
    other: int,
    *,
    d: ArrayLike | None = None,
    u: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    odds: float = 1e6,
    horizon: int = 200,
) -> Divergence:
    """Predict the evidence that the bank gathers for mode ``true`` against mode ``other``.

    For modes without unknown inputs, the rate is the Kullback-Leibler divergence rate of their outputs.
    Otherwise it is that of their generalised innovations, and includes the price of the unknown inputs: it
    is negative where ``other`` explains the data with a smaller attack. Both filters start settled.

    Parameters
    ----------
    modes : list of LinearMode, or a BankDesign
        The whole bank. Design it once to ask about many pairs.
    true, other : int
        Places in that list.
    d, u : array_like, optional
        The constant attack, in the coordinates of the true mode, and the constant known input. By default, 0.
    x0 : (n,) array_like, optional
        The state as the attack begins. By default, 0.
    odds : float
        The evidence to wait for. A mode that climbs from the probability floor needs one over that floor.
    horizon : int
        The steps to follow, or fewer if the true mode is unstable. The last rate holds from then on.
    """
    design = as_design(modes)
    check_pair(design, true, other)
    if horizon < 1 or not odds > 1:
        raise InputError(f"horizon must be at least 1 and odds above 1, not {horizon} and {odds}.")
    mode = design.modes[true]
    if (growth := _growth(mode)) > 1:
        horizon = max(1, min(horizon, int(log(_MOST_GROWTH) / log(growth))))
    attack, known, start = (
        np.zeros(size) if value is None else as_array(name, value, (size,))
        for name, value, size in (("d", d, mode.p), ("u", u, mode.m), ("x0", x0, mode.n))
    )
    misfit = _bias(design, true, other, attack, known, start, horizon) + _spread(design, true, other, horizon)
    rates = design.constants[true] - design.constants[other] + (misfit - len(design.gains[true].W)) / 2
    rate, evidence = float(rates[-1]), np.cumsum(rates)
    if (reached := evidence >= log(odds)).any():
        return Divergence(rate, float(reached.argmax() + 1))
    return Divergence(rate, horizon + float(log(odds) - evidence[-1]) / rate if rate > _NO_EVIDENCE else inf)


def check_pair(design: BankDesign, *places: int) -> None:
    """Refuse places that are not in the bank."""
    for place in places:
        if not 0 <= place < len(design.modes):
            raise InputError(f"There is no modes[{place}]: the bank has {len(design.modes)}, counted from 0.")


@lru_cache(maxsize=1)
def _growth(mode: LinearMode) -> float:
    return float(np.abs(np.linalg.eigvals(mode.A)).max())


def _bias(design: BankDesign, true: int, other: int, d: Floats, u: Floats, x: Floats, horizon: int) -> Floats:
    """Return the squared mean of the other mode's innovation, at each step after the first."""
    real, held, gains = design.modes[true], design.modes[other], design.gains[other]
    F, L = predictor(gains)
    fixed = real.H @ d + (real.D - held.D) @ u + real.output_offset - held.output_offset
    real_push, held_push = real.B @ u + real.G @ d + real.state_offset, held.B @ u + held.state_offset
    prediction, squares = x, np.empty(horizon + 1)
    for k in range(horizon + 1):
        z = design.outputs.transform @ (real.C @ x + fixed)
        squares[k] = np.sum((gains.W @ (z - gains.system.C @ prediction)) ** 2)
        x, prediction = real.A @ x + real_push, F @ prediction + L @ z + held_push
    # A false reading shows in the frame in which the attack begins, and all else a step later.
    return squares[:-1] if fixed.any() else squares[1:]


def _spread(design: BankDesign, true: int, other: int, horizon: int) -> Floats:
    """Return the variance of the other mode's innovation, summed over its components, at each step.

    It is exact after 1, 2, 4, ... steps, and interpolated between them.
    """
    real, gains = design.gains[true].system, design.gains[other]
    held, n = gains.system, real.mode.n
    F, L = predictor(gains)
    # The state, and the error in the other mode's prediction of it.
    dynamics = np.block([[real.mode.A, np.zeros((n, n))], [real.mode.A - F - L @ real.C, F]])
    noise = np.tile(real.mode.Q, (2, 2))
    noise[n:, n:] += L @ real.R @ L.T
    reach, floor = gains.W @ np.hstack([real.C - held.C, held.C]), np.sum(gains.W @ real.R * gains.W)
    steps, variances = [1], []
    while True:
        # ``dynamics`` and ``noise`` now span ``steps[-1]`` steps.
        start = reach @ dynamics[:, n:]
        variances.append(floor + np.sum(reach @ noise * reach) + np.sum(start @ gains.predicted * start))
        if steps[-1] >= horizon:
            return np.asarray(np.interp(np.arange(1, horizon + 1), steps, variances))
        # Products of subnormal numbers are very slow.
        dynamics[np.abs(dynamics) < 1e-60] = noise[np.abs(noise) < 1e-120] = 0
        noise, dynamics = noise + dynamics @ noise @ dynamics.T, dynamics @ dynamics
        steps.append(2 * steps[-1])
