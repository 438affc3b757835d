"""The paper's strategic attacker, who keeps a bank from telling the true mode from a decoy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rse_grid.arrays import Floats
from rse_grid.errors import InputError
from rse_grid.estimation.checks import as_array
from rse_grid.estimation.design import BankDesign, as_design, label
from rse_grid.estimation.filter import predictor
from rse_grid.estimation.identifiability import Verdict, check_pair
from rse_grid.estimation.linalg import NEGLIGIBLE, split_range, square_root
from rse_grid.estimation.mode import LinearMode


@dataclass(frozen=True, eq=False)
class _Plan:
    lever: Floats
    """From the attack to the decoy's innovation: the paper's ``Γ T2 H*``."""
    room: Floats
    """The covariance that the attacker must add to that innovation."""


def unidentifiable_attack(modes: Sequence[LinearMode] | BankDesign, true: int, decoy: int) -> Verdict:
    """Check the paper's sufficient conditions for an attack in mode ``true`` that passes for mode ``decoy``.

    The conditions are "rank": the attacked sensors can set every component of the decoy's innovation; and
    "covariance": the attacker knows that innovation well enough to give it the expected size.
    """
    return _plan(as_design(modes), true, decoy)[0]


class StrategicAttacker:
    """Synthesises the unidentifiable attack against a bank with steady gains, a frame at a time.

    It runs the defender's filters for both modes. It cancels what it can predict of the decoy's innovation,
    and adds the noise that leaves the two modes with the same expected likelihood.

    At each frame call `inject` or `watch`, and then `advance` once the known input is decided.

    Parameters
    ----------
    modes : list of LinearMode, or a BankDesign
        The defender's whole bank.
    true, decoy : int
        The places in it of the mode that the attacker uses, and of the one that it imitates.
    x0 : (n,) array_like, optional
        The defender's estimate of the first state. By default, zero.
    seed : int or numpy.random.Generator, optional
    best_effort : bool
        Where the conditions fail, come as close to them as least squares allows.

    Raises
    ------
    InputError
        If a condition of `unidentifiable_attack` fails, without ``best_effort``.
    """

    def __init__(
        self,
        modes: Sequence[LinearMode] | BankDesign,
        true: int,
        decoy: int,
        *,
        x0: ArrayLike | None = None,
        seed: int | np.random.Generator | None = None,
        best_effort: bool = False,
    ) -> None:
        self._design = design = as_design(modes)
        verdict, plan = _plan(design, true, decoy)
        if not verdict and not best_effort:
            raise InputError(verdict.reason)
        self._pair, n = (true, decoy), design.modes[true].n
        self._lever, self._inverse = plan.lever, np.linalg.pinv(plan.lever)
        self._noise, self._rng = square_root(plan.room), np.random.default_rng(seed)
        self._predictors = [predictor(design.gains[index]) for index in self._pair]
        self._predictions = np.tile(np.zeros(n) if x0 is None else as_array("x0", x0, (n,)), (2, 1))

    def inject(self, y: Floats, u: Floats, wanted: Floats | None = None) -> Floats:
        """Return this frame's attack ``d``, in the coordinates of the true mode.

        Parameters
        ----------
        y : (l,) ndarray
            The outputs before the attack is added.
        u : (m,) ndarray
            The known input that they hold as ``D u``.
        wanted : (p,) ndarray, optional
            An attack to carry out as far as it stays hidden: its part that the decoy can't see is kept.
        """
        design, (ours, theirs) = self._design, self._predictions
        real, decoy = (design.gains[index] for index in self._pair)
        z_real, z_decoy = self._convert(y, u)
        # K is blind to the attacked outputs, so the attacker needs only the others.
        expected = real.system.C @ (ours + real.K @ (z_real - real.system.C @ ours)) + z_decoy - z_real
        shift = self._noise @ self._rng.standard_normal(len(self._noise))
        shift -= decoy.W @ (expected - decoy.system.C @ theirs)
        wanted = np.zeros(real.system.mode.p) if wanted is None else wanted
        d = wanted + self._inverse @ (shift - self._lever @ wanted)
        self.watch(y + real.system.mode.H @ d, u)
        return d

    def watch(self, y: Floats, u: Floats) -> None:
        """Take a frame as the defender gets it, and add nothing to it."""
        for row, ((F, L), z) in enumerate(zip(self._predictors, self._convert(y, u), strict=True)):
            self._predictions[row] = F @ self._predictions[row] + L @ z

    def advance(self, u: Floats) -> None:
        """Move on to the next frame, with this known input until then."""
        for row, index in enumerate(self._pair):
            mode = self._design.modes[index]
            self._predictions[row] += mode.B @ u + mode.state_offset

    def _convert(self, y: Floats, u: Floats) -> list[Floats]:
        outputs = self._design.outputs
        converted = outputs.convert(y, u[None])[:, 0, : outputs.size]
        return [converted[index % len(converted)] for index in self._pair]


def _plan(design: BankDesign, true: int, decoy: int) -> tuple[Verdict, _Plan]:
    check_pair(design, true, decoy)
    real, W = design.gains[true], design.gains[decoy].W
    C, R, H = real.system.C, real.system.R, design.outputs.transform @ real.system.mode.H
    # What the attacker can't predict of the outputs: the noise, less what the true filter makes of it.
    surprise = C @ real.P @ C.T + R - C @ real.K @ R - R @ real.K.T @ C.T
    # The sum of squares at which the two modes score alike. The paper takes their constants as equal.
    target = len(real.W) + 2 * (design.constants[decoy] - design.constants[true])
    plan = _Plan(W @ H, target / max(len(W), 1) * np.eye(len(W)) - W @ surprise @ W.T)

    ours, theirs = label(design.modes, true), label(design.modes, decoy)
    rank = split_range(plan.lever, NEGLIGIBLE * np.linalg.norm(W) * np.linalg.norm(H))[0].shape[1]
    if rank < len(W) or not len(W):
        reason = (
            f"The sensors of {ours} can set {rank} of the {len(W)} components of the innovation of {theirs}"
        )
        return Verdict("rank", f"{reason}, so Γ T2 H lacks independent rows."), plan
    if np.linalg.eigvalsh(plan.room)[0] < -1e-9:
        reason = f"Under {ours}, the attacker can't predict the innovation of {theirs} closely enough"
        return Verdict("covariance", f"{reason}: the covariance D^s is not positive semidefinite."), plan
    return Verdict(), plan
