"""The yardstick ``scada``: a control room that learns the topology from the breakers' own reports."""

import math
from collections.abc import Callable
from dataclasses import replace

from rse_grid.detectors.estimators import KalmanEstimator
from rse_grid.detectors.plan import Plan
from rse_grid.names import Description
from rse_grid.protocols import Belief, CommandLog, Frame

SCAN_S = 4.0


class Scada:
    """Reads the status of every breaker at whole multiples of `SCAN_S`, and believes it.

    Its state is that of a Kalman filter on the PMUs, in the topology of the last scan. A status doesn't say
    who opened a breaker, so all but the defence's own count as an attack.
    """

    def __init__(self, plan: Plan, breaker_status: Callable[[], Description]) -> None:
        self._filter, self._status = KalmanEstimator(plan), breaker_status
        self._scans, self._reported, self._assumed = -1, Description(), Description()

    def update(self, frame: Frame, commands: CommandLog) -> Belief:
        if (scans := math.floor(frame.time_s / SCAN_S + 1e-9)) > self._scans:
            self._scans, self._reported = scans, self._status()
            if self._reported != self._assumed:
                self._filter.assume(frame.time_s, self._reported)
                self._assumed = self._reported
        belief, command = self._filter.update(frame, commands), commands.before(frame.time_s)
        if not (self._reported or command.open or command.disconnect):
            return belief
        own = Description(command.open, generators=command.disconnect)
        attack = self._reported - own
        return replace(belief, attack=attack, outages=own, probabilities={attack: 1.0})
