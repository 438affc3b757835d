"""A defence that is run through a block of frames, and what it made of each."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.protocols import Belief, Command, Defence, Frame
from rse_grid.simulation.attacked import AttackedPlant


def _findings(belief: Belief) -> tuple[Any, ...]:
    return (
        belief.attack,
        belief.alternatives,
        belief.unexplained,
        belief.outages,
        belief.events,
        belief.probabilities,
    )


class Course:
    """Steps a defence for as long as only its estimates and its set-points change.

    Parameters
    ----------
    belief, command
        Those that stand at the start.
    frames
        The most that it will take.
    """

    def __init__(
        self, defence: Defence, attacked: AttackedPlant, belief: Belief, command: Command, frames: int
    ) -> None:
        self._defence, self._only_steers = defence, attacked.only_steers
        self._start = replace(belief, probabilities=dict(belief.probabilities)), command
        self._findings = _findings(self._start[0])
        parts = belief.state, belief.injection_pu, belief.bias, command.setpoint_pu
        self._rows = [np.empty((frames, len(part))) for part in parts]
        self.belief, self.command = belief, command
        """The latest."""
        self.scores: list[float] = []
        self.work_s: list[float] = []

    def control(self, time_s: float, values: Floats) -> Floats | None:
        """Take the next frame. Return the set-points, or None if anything else has changed."""
        frame, row = Frame(time_s, values.copy()), len(self.scores)
        started = perf_counter()
        self.command = command = self._defence.step(frame, time_s)
        self.belief = belief = self._defence.belief
        self.work_s.append(perf_counter() - started)
        self.scores.append(belief.score)
        if belief.time_s != time_s or _findings(belief) != self._findings or not self._only_steers(command):
            return None
        states, injections, biases, setpoints = self._rows
        states[row], injections[row], biases[row] = belief.state, belief.injection_pu, belief.bias
        setpoints[row] = command.setpoint_pu
        return command.setpoint_pu

    def first(self, frames: int) -> tuple[Belief, Command]:
        """Return the belief and the command of so many frames, with a row for each in their arrays."""
        (belief, command), (state, injection, bias, setpoints) = self._start, (r[:frames] for r in self._rows)
        return (
            replace(belief, state=state, injection_pu=injection, bias=bias),
            replace(command, setpoint_pu=setpoints),
        )
