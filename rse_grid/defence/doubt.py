"""How far a monitor should doubt its model just now.

A model that is right at rest is wrong in a swing: real machines have flux decay and exciters, and no
parameter is exact. That error looks like a signal attack, so a signal must stand out from two things.
Clutter is the error seen: the screen's recent peak. Strain is the error to expect: how far the last events
have moved each machine's current and the bus angles.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rse_grid.arrays import Complexes
from rse_grid.defence.design import FilterDesign
from rse_grid.defence.tracker import Step

# Clutter fades with these time constants: for a breaker, which no smooth error resembles, and for a signal.
_BRIEF_S, _LASTING_S = 0.1, 1.0
# A breaker that has been named leaves this share of its peak behind, as brief clutter.
_LEFT_BY_BREAKER = 0.01
# Strain is gathered this often, for this long after an event, and then fades with the same time constant.
_STRAIN_EVERY_S, _STRAIN_S = 0.08, 3.0


class Clutter(NamedTuple):
    time_s: float
    brief: float
    lasting: float


class Doubt:
    """Clutter and strain."""

    def __init__(self, design: FilterDesign, frames: int) -> None:
        self._design = design
        self._clutter = deque([Clutter(-math.inf, 0.0, 0.0)], maxlen=frames + 2)
        self.event_s = -math.inf
        """The onset of the last event that was accepted."""
        self.power = np.zeros(design.model.size)
        """The strain of each node, in p.u."""
        self.angle = 0.0
        """The strain of the bus angles, in rad."""
        self._reference: tuple[Complexes, Complexes] | None = None
        self._strained_s = -math.inf

    def update(self, step: Step, level: float) -> Clutter:
        """Take a step, and how far the screen's peak is above its gate there."""
        last = self._clutter[-1]
        since_s = last.time_s - step.time_s
        brief = max(level, last.brief * math.exp(since_s / _BRIEF_S))
        self._clutter.append(
            Clutter(step.time_s, brief, max(level, last.lasting * math.exp(since_s / _LASTING_S)))
        )
        if self.angle and step.time_s >= self._strained_s + _STRAIN_EVERY_S:
            self._gather(step)
        return self._clutter[-1]

    def before(self, time_s: float) -> Clutter:
        """Return the clutter just before a time."""
        return next((past for past in reversed(self._clutter) if past.time_s < time_s), self._clutter[0])

    def explained(self, onset_s: float, earlier: Step, step: Step, level: float, left: float) -> None:
        """Put an event down as accepted: the screen's peak has gone from ``level`` to ``left``."""
        before = self.before(onset_s)
        for i, past in enumerate(list(self._clutter)):
            if past.time_s >= onset_s:
                brief = max(left, _LEFT_BY_BREAKER * level)
                self._clutter[i] = Clutter(past.time_s, brief, max(left, before.lasting))
        self.event_s = onset_s
        self._reference = self._phasors(earlier)
        self._gather(step)

    def _gather(self, step: Step) -> None:
        if step.time_s > self.event_s + _STRAIN_S:
            self._reference = None
        if self.angle and self._reference is None:
            fade = math.exp((self._strained_s - step.time_s) / _STRAIN_S)
            self.power, self.angle = self.power * fade, self.angle * fade * (self.angle > 1e-6)
        if self._reference is not None:
            (power, voltage), (old_power, old_voltage) = self._phasors(step), self._reference
            turned = voltage * old_voltage.conj() * step.situation.network.live
            turned = turned[np.abs(turned) > 0.1]
            self.power = np.maximum(self.power, np.abs(power - old_power))
            self.angle = max(
                self.angle, float(np.abs(np.angle(turned * turned.sum().conj())).max(initial=1e-6))
            )
        self._strained_s = step.time_s

    @staticmethod
    def _phasors(step: Step) -> tuple[Complexes, Complexes]:
        network, angle = step.situation.network, step.state[0]
        return network.apparent_power(angle), network.voltage(angle)
