"""A simulated system, and the truth about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from rse_grid.arrays import Complexes, Flags, Floats
from rse_grid.names import Line, Name
from rse_grid.protocols.commands import Command

if TYPE_CHECKING:
    from rse_grid.models.network import Network


def _nothing() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class Trip:
    """One action of a relay."""

    time_s: float
    cause: str
    lines: tuple[Line, ...] = ()
    generators: tuple[Name, ...] = ()
    loads: tuple[Name, ...] = ()
    """The buses that lose some or all of their load."""

    def to_json(self) -> dict[str, Any]:
        """Return the trip as results spell it."""
        return {
            "time_s": round(self.time_s, 9),
            "cause": self.cause,
            "lines": [list(line) for line in self.lines],
            "generators": list(self.generators),
            "loads": list(self.loads),
        }


@dataclass(frozen=True, eq=False)
class Truth:
    """The plant as it really is. For metrics, attackers and the oracle; never for a defence.

    The arrays that describe a grid are empty for a plain linear system.
    """

    state: Floats
    """In the order of `Plant.states`. On a grid: angles in rad, then speed deviations in rad/s."""
    input_pu: Floats
    """The defence's set-points as the actuators deliver them, after their limits."""
    angle_degree: Floats = field(default_factory=_nothing)
    """For each bus, not wrapped. NaN where a bus has no supply."""
    deviation_degree: Floats = field(default_factory=_nothing)
    """For each bus, its angle error: from the set-point where angles are regulated, else from the
    initial angle, against its island's centre of inertia. NaN where a bus has no supply."""
    frequency_deviation_hz: Floats = field(default_factory=_nothing)
    """For each machine. NaN for one that is offline."""
    flow_mw: Floats = field(default_factory=_nothing)
    """For each branch, the active power that enters at its start."""
    unserved_mw: float = 0.0
    """Load that is shed or has no supply."""
    synchronous: bool = True
    """False once a machine has slipped a pole against the rest of its island."""
    current_pu: Floats = field(default_factory=_nothing)
    """For each branch, the larger of the currents at its ends."""
    served_mw: Floats = field(default_factory=_nothing)
    """For each bus, the load that is connected and has a supply, as at its initial voltage."""
    idle: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    """For each state, whether it is that of an offline rotor or a dark bus: finite, but meaningless."""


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


PER_FRAME = (
    "state",
    "input_pu",
    "angle_degree",
    "deviation_degree",
    "frequency_deviation_hz",
    "flow_mw",
    "current_pu",
)
"""The arrays of a `Truth` that have a row for each frame in a `Stretch`."""


@dataclass(eq=False)
class Phasors:
    """A grid as it really is, with a row for each of some instants. Read the arrays, and don't write them."""

    time_s: Floats
    state: Floats
    """(K, 3, nodes): the angles, speeds and turbine outputs of the model."""
    voltage: Complexes
    """For each bus, in p.u. Zero where it has no supply."""
    bus_angle: Floats
    """The angle of that voltage, in [-pi, pi]. NaN where it has no supply."""
    bus_speed: Floats
    """The rate of that angle, in rad/s. NaN where it has no supply."""
    network: "Network"
    """As it stands at the last row."""

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Phasors":
        arrays = self.time_s, self.state, self.voltage, self.bus_angle, self.bus_speed
        time_s, state, voltage, angle, speed = (array[rows] for array in arrays)
        part = Phasors(time_s, state, voltage, angle, speed, self.network)  # type: ignore[arg-type]
        if "current" in self.__dict__:
            part.current = self.current[rows]
        return part

    @classmethod
    def join(cls, parts: Sequence["Phasors"]) -> "Phasors":
        """Put rows one after another. Each keeps the currents of its own network."""
        if len(parts) == 1:
            return parts[0]
        names, last = ("time_s", "state", "voltage", "bus_angle", "bus_speed"), parts[-1].network
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        whole = cls(**arrays, network=last)
        if any(
            "current" in part.__dict__
            or part.network.opened != last.opened
            or part.network.ratio is not last.ratio
            for part in parts
        ):
            whole.current = np.concatenate([part.current for part in parts])
        return whole

    @property
    def machine_angle(self) -> Floats:
        """Each rotor's angle in rad, not wrapped, in the frame of the voltages. NaN if it is offline."""
        return self._of_machines(0)

    @property
    def machine_speed(self) -> Floats:
        """Each rotor's speed deviation in rad/s. NaN if it is offline."""
        return self._of_machines(1)

    def _of_machines(self, row: int) -> Floats:
        values = self.state[:, row].take(self.network.rotors, axis=1)
        if self.network.offline:
            values[:, ~self.network.running] = np.nan
        return values

    @cached_property
    def current(self) -> Complexes:
        """(K, branches, 2): into each branch at its start and at its end, in p.u. Zero if it is open."""
        network, b = self.network, self.network.grid.branches
        admittance = network.admittance * network.closed[:, None, None]
        start, end = self.voltage[:, b.start, None], self.voltage[:, b.end, None]
        current: Complexes = admittance[:, :, 0] * start + admittance[:, :, 1] * end
        return current


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive frames, between which nothing was switched."""

    time_s: Floats
    values: Floats
    """A row for each frame, as `Plant.measure` gives it."""
    truth: Truth
    """The arrays of `PER_FRAME` have a row for each frame. The rest is as at the last."""
    synchronous: Flags
    """For each frame."""

    def __len__(self) -> int:
        return len(self.time_s)

    def first(self, count: int) -> "Stretch":
        """Return so many of the frames."""
        truth = replace(self.truth, **{name: getattr(self.truth, name)[:count] for name in PER_FRAME})
        return Stretch(self.time_s[:count], self.values[:count], truth, self.synchronous[:count])

    def at(self, frame: int) -> Truth:
        """Return the truth of one of the frames."""
        rows = {name: getattr(self.truth, name)[frame] for name in PER_FRAME}
        return replace(self.truth, synchronous=bool(self.synchronous[frame]), **rows)


Watch = Callable[[Phasors], int | None]
"""Looks at the next rows of a run, and gives the one at which to stop, or None to go on."""

Control = Callable[[float, Floats], Floats | None]
"""From the time and the values of a frame to the set-points, or to None to stop there."""


@runtime_checkable
class PhysicalPlant(Plant, Protocol):
    """A physical network. Each ``set_`` method replaces what it set before, from the present time on."""

    def phasors(self) -> Phasors:
        """Tell how things stand now, in one row."""

    def watch(self, period_s: float) -> None:
        """Keep a log from now on, whose rows divide each frame evenly and are at most this far apart."""

    def readings(self) -> Phasors:
        """Empty the log. Its last row is of now."""

    def run(self, frames: int, watch: Watch | None = None) -> Stretch:
        """Go through the next frames after now with every input held, and measure each.

        ``watch`` is shown the rows in place of the log. The plant stops at the row that it names, which may
        lie between two frames, and forgets those after it.
        """

    def set_offline(self, generators: frozenset[Name]) -> None:
        """Disconnect the generators of these buses, or these batteries, and synchronise all others."""

    def set_dropped(self, loads: frozenset[Name]) -> None:
        """Disconnect the loads of these buses, and connect all others."""

    def set_relay_shed(self, shed: Mapping[Name, float]) -> None:
        """Shed these shares of what the defence's own shedding leaves of each bus's load."""

    def set_held(self, actuators: frozenset[Name]) -> None:
        """Keep these actuators at their present set-points, whatever a defence or secondary control asks."""

    def set_faults(self, faults: Mapping[Name, complex]) -> None:
        """Put a three-phase fault at each of these buses, through an impedance in p.u."""

    def set_load_attack(self, change_mw: Floats) -> None:
        """Add to the load of every bus. It is no demand, so it never counts as unserved."""

    def change_load(self, bus: Name, change_mw: float, change_mvar: float = 0.0) -> None:
        """Add to the load of a bus."""

    def change_shunt(self, bus: Name, change_mvar: float) -> None:
        """Add a shunt that gives this much at 1 p.u.: a capacitor, or if negative a reactor."""

    def change_tap(self, line: Line, change_percent: float) -> None:
        """Raise the turns of a branch at the bus named first, by this share of the case's."""
