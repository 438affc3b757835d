"""The PMUs that watch a grid, and the actuators that steer it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rse_grid.arrays import Floats, Indices
from rse_grid.errors import InputError, suggest
from rse_grid.grid.grid import Grid
from rse_grid.names import Name, column

ANGLE, SPEED = 0, 1


@dataclass(frozen=True, eq=False)
class Pmus:
    """PMUs at some buses. Inside, a reading has a row for each quantity, in rad and rad/s."""

    grid: Grid
    rows: Indices
    """Their buses, in order."""
    angle_noise_degree: float | None
    """None if they report no angle."""
    frequency_noise_hz: float | None
    """None if they report no frequency."""

    @cached_property
    def quantities(self) -> list[int]:
        """Which of `ANGLE` and `SPEED` they report."""
        noises = (self.angle_noise_degree, self.frequency_noise_hz)
        return [quantity for quantity, noise in enumerate(noises) if noise is not None]

    @cached_property
    def buses(self) -> tuple[Name, ...]:
        return tuple(self.grid.buses[row] for row in self.rows)

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The name of each value of a frame."""
        return tuple(column(("va_degree", "f_hz")[q], bus) for q in self.quantities for bus in self.buses)

    @cached_property
    def unit(self) -> Floats:
        """A column with the size of each quantity's unit in a frame."""
        return np.array([[np.pi / 180], [2 * np.pi]])[self.quantities]

    @cached_property
    def noise(self) -> Floats:
        """A column with the standard deviation of each quantity."""
        stated = np.array([[self.angle_noise_degree or 0.0], [self.frequency_noise_hz or 0.0]])
        noise: Floats = stated[self.quantities] * self.unit
        return noise

    def pick(self, seen: Floats) -> Floats:
        """Take their reading out of the angles and speeds of all buses."""
        return seen[self._picked]

    def decode(self, values: Floats) -> Floats:
        """Turn the values of a frame into a reading."""
        return (values.reshape(-1, len(self.rows)) - self._zero) * self.unit

    def encode(self, reading: Floats) -> Floats:
        """Turn a reading into the values of a frame."""
        return (reading / self.unit + self._zero).ravel()

    @cached_property
    def _zero(self) -> Floats:
        return np.array([[0.0], [self.grid.frequency_hz]])[self.quantities]

    @cached_property
    def _picked(self) -> tuple[slice, slice | Indices]:
        everywhere = len(self.rows) == len(self.grid.buses)
        return slice(self.quantities[0], self.quantities[-1] + 1), slice(None) if everywhere else self.rows


@dataclass(frozen=True, eq=False)
class Actuators:
    """The machines whose power a defence can change, and by how much."""

    buses: tuple[Name, ...]
    machines: Indices
    low_pu: Floats
    high_pu: Floats
    ramp_pu_per_s: Floats

    @classmethod
    def on(
        cls, grid: Grid, buses: Iterable[Name] | None = None, limit: float = 1.0, ramp_per_s: float = 1.0
    ) -> "Actuators":
        """Equip these generator buses, by default all. The limits are shares of the rating."""
        m = grid.machines
        chosen = np.arange(len(m)) if buses is None else np.unique([machine_at(grid, bus) for bus in buses])
        rating, output = m.rating_pu[chosen], m.power_pu.real[chosen]
        return cls(
            buses=tuple(grid.generators[machine] for machine in chosen),
            machines=chosen,
            low_pu=np.maximum(m.min_pu[chosen] - output, -limit * rating),
            high_pu=np.minimum(m.max_pu[chosen] - output, limit * rating),
            ramp_pu_per_s=ramp_per_s * rating,
        )

    def deliver(self, held: Floats, wanted: Floats, span_s: float) -> Floats:
        """Move from the set-points held towards those wanted, as far as the limits allow in ``span_s``."""
        reach = self.ramp_pu_per_s * span_s
        low, high = np.maximum(held - reach, self.low_pu), np.minimum(held + reach, self.high_pu)
        return np.minimum(np.maximum(wanted, low), high)


def machine_at(grid: Grid, bus: Name) -> int:
    """Find the machine of a bus."""
    name = grid.buses[grid.bus_row(bus)]
    if name not in grid.generators:
        raise InputError(f"Bus {bus!r} of {grid.name} has no generator.{suggest(name, grid.generators)}")
    return grid.generators.index(name)
