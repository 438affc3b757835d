"""The defence on an unbroken stretch of a recording."""

from dataclasses import replace

import numpy as np

from rse_grid.cosim.calibration import Calibration
from rse_grid.cosim.recording.channels import Selection
from rse_grid.cosim.recording.recording import Row
from rse_grid.defence.estimators import MonitorEstimator
from rse_grid.defence.grid_defence import GridDefence
from rse_grid.models.devices import Pmus
from rse_grid.names import Description, Line
from rse_grid.protocols import Belief, Frame
from rse_grid.study.grid_rig import GridRig
from rse_grid.study.tables import Setup


class Watch:
    """The monitor, with no control of its own. It is told of the set-points that the recording has.

    ``opened`` are lines that an earlier stretch left open, and that the calibration's grid lacks.
    """

    def __init__(
        self, setup: Setup, selection: Selection, calibration: Calibration, opened: tuple[Line, ...] = ()
    ) -> None:
        self._selection, self._calibration, self._opened = selection, calibration, opened
        self.rig = rig = GridRig(setup, grid=calibration.grid, free_reference=True)
        if not selection.angles:
            rig.pmus = Pmus(rig.grid, selection.rows, None, setup.sensors.frequency_noise_hz)
        # Recorded set-points were delivered, whatever limits the case gives.
        free = np.full(len(rig.actuators.buses), 1e9)
        rig.actuators = replace(rig.actuators, low_pu=-free, high_pu=free, ramp_pu_per_s=free)
        self._setpoints = np.zeros(len(free))
        self._estimator = MonitorEstimator(rig.plan)
        law = (lambda belief: self._setpoints) if len(selection.machines) else None
        self._defence = GridDefence(self._estimator, law)

    def step(self, row: Row) -> Belief:
        """Take the next frame."""
        calibration, machines = self._calibration, self._selection.machines
        if len(machines):
            changes = row.setpoints - calibration.setpoints
            self._setpoints[machines] = np.where(np.isnan(changes), self._setpoints[machines], changes)
        self._defence.step(Frame(row.steady_s, row.values - calibration.offset))
        belief = self._defence.belief
        if self._opened:
            belief = replace(
                belief,
                attack=self._whole(belief.attack),
                alternatives=tuple(map(self._whole, belief.alternatives)),
                probabilities={self._whole(attack): p for attack, p in belief.probabilities.items()},
            )
        return replace(belief, unexplained=True) if calibration.fault else belief

    @property
    def surprise(self) -> float:
        """How far the last frame's innovation is above the noise, in standard deviations."""
        return self._deviations(self._estimator.tracker.last.excess, 1)

    @property
    def misfit(self) -> float:
        """The same over the recent frames, filtered again under what has been named since."""
        steps = self._estimator.tracker.steps
        return self._deviations(sum(step.excess for step in steps), len(steps))

    def _deviations(self, excess: float, frames: int) -> float:
        return float(excess / (2 * frames * len(self._selection.rows)) ** 0.5)

    def _whole(self, attack: Description) -> Description:
        return Description((*self._opened, *attack.lines), attack.actuators, attack.sensors)
