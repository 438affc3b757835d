"""What passes between a plant, a defence and the loop that joins them.

Powers marked ``_pu`` are on a base of 100 MVA, whatever the base of the case file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from rse_grid.arrays import Floats
from rse_grid.names import Description, Line, Name


@dataclass(frozen=True, eq=False)
class Frame:
    """One set of measurements: a row of a recording."""

    time_s: float
    """When it was measured."""
    values: Floats
    """One value a channel, in the unit that the channel's name carries. NaN where one is missing."""


@dataclass(frozen=True, eq=False)
class Command:
    """What a defence asks of the plant, until its next command."""

    setpoint_pu: Floats
    """One value an actuator: the change from its scheduled power."""
    close: tuple[Line, ...] = ()
    """Lines to close, and to lock closed for the rest of the run."""
    shed: Mapping[Name, float] = field(default_factory=dict)
    """The share of its load, from 0 to 1, that each of these buses keeps disconnected."""


@dataclass(frozen=True, eq=False)
class Belief:
    """What a defence holds to be true at the time of the last frame that it used."""

    time_s: float
    state: Floats
    """The estimate of `Truth.state`."""
    injection_pu: Floats
    """For each actuator, the estimated attack over the frame interval that ended at ``time_s``."""
    bias: Floats
    """For each channel, the estimated attack on the frame of ``time_s``, in the channel's unit."""
    attack: Description = field(default_factory=Description)
    alternatives: tuple[Description, ...] = ()
    """The attacks that the measurements can't tell from ``attack``."""
    unexplained: bool = False
    """True while something is happening that no hypothesis explains."""
    probabilities: Mapping[Description, float] = field(default_factory=dict)
    """The probability of each hypothesis in contention. Those left out are negligible."""


@dataclass(frozen=True, eq=False)
class Truth:
    """The plant as it really is. For metrics, attackers and the oracle; never for a defence.

    The arrays that describe a grid are empty for a plain linear system.
    """

    state: Floats
    """In the order of `Plant.states`. On a grid: angles in rad, then speed deviations in rad/s."""
    input_pu: Floats
    """The defence's set-points as the actuators deliver them, after their limits."""
    angle_degree: Floats
    """For each bus, not wrapped. NaN where a bus has no supply."""
    deviation_degree: Floats
    """For each bus, its angle error: from the set-point where angles are regulated, else from the
    initial angle, against its island's centre of inertia. NaN where a bus has no supply."""
    frequency_deviation_hz: Floats
    """For each machine."""
    flow_mw: Floats
    """For each branch, the active power that enters at its start."""
    unserved_mw: float = 0.0
    """Load that is shed or has no supply."""
    synchronous: bool = True
    """False once a machine has slipped a pole against the rest of its island."""


class Plant(Protocol):
    """A simulated system. It starts at time 0, and holds each input until that input is set again."""

    @property
    def channels(self) -> tuple[str, ...]:
        """Names of the measurements: ``va_degree:16``, ``f_hz:16``, ``p_pu:16``, or ``y:1``."""

    @property
    def actuators(self) -> tuple[Name, ...]:
        """Names of the actuators."""

    @property
    def states(self) -> tuple[str, ...]:
        """Names of the states: ``angle_rad:16``, ``speed_rad_s:16``, or ``x:1``."""

    def advance(self, time_s: float) -> None:
        """Move on to this time. The random draws don't depend on where the calls fall."""

    def measure(self) -> Floats:
        """Read the channels now, with their noise. Call it once a frame."""

    def truth(self) -> Truth:
        """Tell how things stand now."""

    def apply(self, command: Command) -> None:
        """Take a defence's set-points and load shedding. Whoever owns the breakers acts on ``close``."""

    def set_open(self, lines: frozenset[Line]) -> None:
        """Open these lines and close all others."""

    def set_injection(self, injection_pu: Floats) -> None:
        """Add an attacker's signal to each actuator's output."""

    def change_load(self, bus: Name, change_mw: float) -> None:
        """Add to the load of a bus."""


class Defence(Protocol):
    """An estimator and a controller. It sees frames and its own commands, and nothing else."""

    @property
    def belief(self) -> Belief:
        """What it holds to be true. Before the first frame, the initial state and no attack."""

    def step(self, frame: Frame, now_s: float | None = None) -> Command:
        """Take a frame that arrived at ``now_s`` (by default, at once), and give the command from then on.

        Frames may be missing, late or out of order.
        """
