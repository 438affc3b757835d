"""The one closed loop: it puts frames in order, and joins a detector to a law."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rse_grid.arrays import is_finite
from rse_grid.detectors.answers import Completed
from rse_grid.detectors.concentrator import Concentrator
from rse_grid.errors import InputError
from rse_grid.models.actuators import Actuators
from rse_grid.protocols import Belief, Command, CommandLog, Frame, Law

PlainLaw = Callable[[Belief], Command | ArrayLike]
"""From a belief to a command, or to its set-points alone."""

# No PMU reports a value this large. A grid's filter that took one in would overflow.
_ABSURD = 1e12


class ClosedLoop:
    """The `Defence` of every built-in strategy. ``limits`` is None for a linear system, which has none."""

    checked = True
    """Its commands are sound and its beliefs are whole, so the loop may take them in blocks."""

    def __init__(
        self, detector: Completed, law: Law | PlainLaw | None, step_s: float, limits: Actuators | None
    ) -> None:
        self._detector, self._law, self._step_s, self._limits = detector, law, step_s, limits
        self.belief = detector.belief
        self.passive = law is None and detector.silent
        """Whether it never acts or changes its mind, so that the loop need not show it every frame."""
        self._channels = len(self.belief.bias)
        self._concentrator = Concentrator(step_s)
        self._commands = CommandLog(len(self.belief.injection_pu), step_s)
        self._commanded_s = -math.inf
        self._spent_pu_s = np.zeros(len(self.belief.injection_pu))

    def step(self, frame: Frame, now_s: float | None = None) -> Command:
        values = np.asarray(frame.values, dtype=float)
        if values.shape != (self._channels,) or not math.isfinite(frame.time_s):
            raise InputError(
                f"A frame needs a finite time and {self._channels} values, one for each channel. "
                f"This one has the time {frame.time_s} and values of shape {values.shape}."
            )
        largest = math.inf if self._limits is None else _ABSURD
        if not np.vdot(values, values) < largest:
            values = np.where(np.abs(values) >= largest, np.nan, values)
        for time_s, due in self._concentrator.take(frame.time_s, values):
            self.belief = self._detector.update(
                frame if due is frame.values else Frame(time_s, due), self._commands
            )
            self._commands._forget(time_s)
        if (law := self._law) is not None:
            now_s = frame.time_s if now_s is None else now_s
            wish = (
                law.command(self.belief, now_s, self._commands)
                if hasattr(law, "command")
                else law(self.belief)
            )
            self._issue(wish, now_s)
        return self._commands.latest

    def _issue(self, wish: Command | ArrayLike, now_s: float) -> None:
        held = self._commands.latest.setpoint_pu
        command = wish if isinstance(wish, Command) else None
        given = wish.setpoint_pu if isinstance(wish, Command) else wish
        try:
            setpoints = np.array(given, dtype=float)
        except (TypeError, ValueError):
            setpoints = np.array(np.nan)
        if setpoints.shape != held.shape or not is_finite(setpoints):
            raise InputError(
                f"At {now_s:g} s the control law gave {given!r:.60}. "
                f"It must give {len(held)} finite set-points, one for each actuator."
            )
        if self._limits is not None:
            span_s = min(max(now_s - self._commanded_s, 0.0), self._step_s)
            if self._limits.has_batteries and math.isfinite(self._commanded_s):
                self._spent_pu_s += held * (now_s - self._commanded_s)
            setpoints = self._limits.deliver(held, setpoints, span_s, self._spent_pu_s)
        command = (
            Command(setpoints)
            if command is None
            else replace(command, setpoint_pu=setpoints, shed=dict(command.shed))
        )
        self._commands._add(now_s, command)
        self._commanded_s = now_s
