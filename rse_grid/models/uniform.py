"""The paper's idealised grid: inertia at every bus, equal lines, and no power flowing at equal angles.

At each bus ``m dω/dt = -D ω - Σ t (θ - θ_j) + u + d + w``. The input ``u`` is the mechanical power at a
generator, and the fall in demand at a load.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import degrees, tau

import numpy as np

from rse_grid.arrays import Flags, Floats
from rse_grid.errors import InputError, suggest
from rse_grid.estimation.discrete import van_loan, zero_order_hold
from rse_grid.estimation.mode import LinearMode
from rse_grid.grid.grid import Grid
from rse_grid.models.system import LinearModel
from rse_grid.names import Line, Name, column

_KEPT_TOPOLOGIES = 32


@dataclass(frozen=True, kw_only=True)
class Uniform:
    """The parameters of a uniform grid and of its sensors. A noise of None leaves that channel out."""

    coupling_pu: float
    damping_pu: float
    generator_inertia_pu: float
    load_inertia_pu: float
    process_noise_pu: float
    angle_degree: float
    angle_noise_degree: float
    frequency_noise_hz: float | None
    power_noise_pu: float | None


class UniformModel(LinearModel):
    """A uniform grid on the graph of a case, with PMUs and actuators at these rows of its buses."""

    def __init__(
        self, grid: Grid, values: Uniform, step_s: float, sensors: Sequence[int], actuators: Sequence[int]
    ) -> None:
        self.grid, self.values, self.step_s = grid, values, step_s
        self._sensors, self._actuators, size = list(sensors), list(actuators), len(grid.buses)
        self.states = tuple(column(kind, bus) for kind in ("angle_rad", "speed_rad_s") for bus in grid.buses)
        self.actuators = tuple(grid.buses[row] for row in actuators)
        self.x0 = self.reference = np.repeat([np.radians(values.angle_degree), 0.0], size)
        self.P0 = None

        generates = np.isin(np.arange(size), grid.machines.bus)
        self._inertia = np.where(generates, values.generator_inertia_pu, values.load_inertia_pu)
        self.B = np.vstack([np.zeros((size, size)), np.diag(1 / self._inertia)])[:, self._actuators]
        """The continuous-time input matrix."""
        self.density = np.diag(np.concatenate([np.zeros(size), values.process_noise_pu / self._inertia**2]))
        """The spectral density of the noise on the state."""
        self._build_outputs(generates)
        self._sampled = lru_cache(_KEPT_TOPOLOGIES)(self._sample)
        self.dynamics = lru_cache(_KEPT_TOPOLOGIES)(self._dynamics)
        """The continuous-time ``A`` with some lines open."""

    def _build_outputs(self, generates: Flags) -> None:
        values, size = self.values, len(generates)
        angle, speed = np.eye(size, 2 * size), np.eye(size, 2 * size, size)
        none, demand = np.zeros((size, size)), -np.diag(~generates * 1.0)
        kinds = [
            (quantity, C[self._sensors], D[np.ix_(self._sensors, self._actuators)], offset, noise)
            for quantity, C, D, offset, noise in (
                ("va_degree", degrees(1) * angle, none, 0.0, values.angle_noise_degree),
                ("f_hz", speed / tau, none, self.grid.frequency_hz, values.frequency_noise_hz),
                ("p_pu", values.damping_pu * speed, demand, 0.0, values.power_noise_pu),
            )
            if noise is not None
        ]
        quantities, C, D, offsets, noises = zip(*kinds, strict=True)
        self.channels = tuple(
            column(kind, self.grid.buses[row]) for kind in quantities for row in self._sensors
        )
        self.C, self.D = np.vstack(C), np.vstack(D)
        self.output_offset = np.repeat(offsets, len(self._sensors))
        self.noise = np.repeat(noises, len(self._sensors))
        """The standard deviation of each channel."""
        self.attack_feedthrough = np.zeros_like(self.D)

    def closed(self, lines: frozenset[Line]) -> Flags:
        """Tell, for each branch, whether it is still closed with these lines open."""
        closed = np.ones(len(self.grid.branches), dtype=bool)
        closed[[row for line in lines for row in self.grid.branch_rows(line)]] = False
        return closed

    def _dynamics(self, lines: frozenset[Line]) -> Floats:
        size, closed, branches = len(self._inertia), self.closed(lines), self.grid.branches
        incidence = np.eye(size)[branches.start[closed]] - np.eye(size)[branches.end[closed]]
        stiffness = self.values.coupling_pu * incidence.T @ incidence / self._inertia[:, None]
        friction = np.diag(self.values.damping_pu / self._inertia)
        return np.block([[np.zeros((size, size)), np.eye(size)], [-stiffness, -friction]])

    def _sample(self, lines: frozenset[Line]) -> LinearMode:
        continuous = self.dynamics(lines)
        A, B = zero_order_hold(continuous, self.B, self.step_s)
        Q = van_loan(continuous, self.density, self.step_s)
        # The coupling of distant buses is far below rounding, and its products would be slow subnormals.
        A, B, Q = (np.where(np.abs(M) > 1e-30 * np.abs(M).max(initial=0), M, 0.0) for M in (A, B, Q))
        R = np.diag(self.noise**2)
        return LinearMode(A=A, B=B, C=self.C, D=self.D, Q=Q, R=R, output_offset=self.output_offset)

    def unattacked(self, lines: frozenset[Line]) -> LinearMode:
        return self._sampled(lines)

    def controlled(self, lines: frozenset[Line]) -> Flags:
        """Leave out the islands that have no actuator."""
        islands = self.grid.islands(self.closed(lines))
        return np.tile(np.isin(islands, islands[self._actuators]), 2)

    def find_lines(self, line: Sequence[Name]) -> list[Line]:
        return [self.grid.lines[row] for row in self.grid.branch_rows(line)]

    def find_actuator(self, name: Name) -> int:
        return self._place(name, self._actuators, "actuator", "actuators")

    def find_sensor(self, name: Name) -> tuple[Name, list[int]]:
        place = self._place(name, self._sensors, "PMU", "sensors")
        return self.grid.buses[self._sensors[place]], list(
            range(place, len(self.channels), len(self._sensors))
        )

    def _place(self, name: Name, rows: list[int], what: str, table: str) -> int:
        if (row := self.grid.bus_row(name)) not in rows:
            hint = suggest(self.grid.buses[row], (self.grid.buses[other] for other in rows))
            raise InputError(f"Bus {name} has no {what}. Add it to {table}.buses, or name another.{hint}")
        return rows.index(row)
