"""What a defence asks of the plant, and its record of that."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.names import Line, Name

_SAME_INSTANT = 1e-7  # of a frame interval


@dataclass(frozen=True, eq=False)
class Command:
    """What a defence asks of the plant, until its next command."""

    setpoint_pu: Floats
    """One value an actuator: the change from its scheduled power."""
    close: tuple[Line, ...] = ()
    """Lines to close, and to lock closed for the rest of the run."""
    shed: Mapping[Name, float] = field(default_factory=dict)
    """The share of its load, from 0 to 1, that each of these buses keeps disconnected."""
    open: tuple[Line, ...] = ()
    """Lines that the defence itself holds open, as in controlled islanding."""
    disconnect: tuple[Name, ...] = ()
    """The buses of generators that the defence takes off the grid for the rest of the run."""


class CommandLog:
    """The commands that a defence has given since the last frame that it used, as its limits left them.

    A frame is measured before the command of the same instant takes effect.

    Parameters
    ----------
    actuators
        How many set-points a command has.
    step_s
        The time between frames.
    """

    def __init__(self, actuators: int, step_s: float) -> None:
        self._times_s, self._commands = [-math.inf], [Command(np.zeros(actuators))]
        self._margin_s = _SAME_INSTANT * step_s

    @property
    def latest(self) -> Command:
        """The command that stands now."""
        return self._commands[-1]

    def before(self, time_s: float) -> Command:
        """Return the command that was in force as the frame of ``time_s`` was measured."""
        return self._commands[self._first_from(time_s) - 1]

    def between(self, start_s: float, stop_s: float) -> list[tuple[float, Command]]:
        """Return each command given from ``start_s`` to just before ``stop_s``, with its time."""
        span = slice(self._first_from(start_s), self._first_from(stop_s))
        return list(zip(self._times_s[span], self._commands[span], strict=True))

    def mean_pu(self, start_s: float, stop_s: float) -> Floats:
        """Return the mean set-points from ``start_s`` to ``stop_s``: the ``u`` of a discrete model."""
        first = bisect_right(self._times_s, start_s + self._margin_s) - 1
        mean = held = self._commands[first].setpoint_pu
        for later in range(first + 1, self._first_from(stop_s)):
            setpoint = self._commands[later].setpoint_pu
            share = (stop_s - self._times_s[later]) / (stop_s - start_s)
            mean, held = mean + share * (setpoint - held), setpoint
        return mean

    def _first_from(self, time_s: float) -> int:
        return bisect_left(self._times_s, time_s - self._margin_s, 1)

    def _add(self, time_s: float, command: Command) -> None:
        self._times_s.append(max(time_s, self._times_s[-1]))
        self._commands.append(command)

    def _forget(self, time_s: float) -> None:
        stale = self._first_from(time_s)
        del self._times_s[1:stale], self._commands[: stale - 1]
