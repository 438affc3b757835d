"""The actuators that steer a grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rse_grid.arrays import Floats, Indices
from rse_grid.compiled import in_place
from rse_grid.errors import InputError, suggest
from rse_grid.grid.grid import Grid
from rse_grid.models.converters import Converters
from rse_grid.names import Name

# A converter can cross its whole range between two frames.
_CONVERTER_RAMP_PER_S = 1e3


@dataclass(frozen=True, eq=False)
class Actuators:
    """The units whose power a defence can change, and by how much: machines first, then converters."""

    buses: tuple[Name, ...]
    """Their names."""
    machines: Indices
    """For each of the first ones, its row among the grid's machines."""
    converters: Indices
    """For each of the others, its row among the model's `Converters`."""
    rows: Indices
    """The bus of each."""
    rating_pu: Floats
    low_pu: Floats
    high_pu: Floats
    ramp_pu_per_s: Floats
    lag_s: Floats
    """The lag of a turbine, and otherwise 0."""
    stored_pu_s: Floats
    """The energy that each can give from the start: infinite but for a battery."""
    room_pu_s: Floats
    """The energy that each can take."""

    @classmethod
    def on(
        cls,
        grid: Grid,
        buses: Iterable[Name] | None = None,
        limit: float = 1.0,
        ramp_per_s: float = 1.0,
        *,
        turbine: bool = False,
        converters: Converters | None = None,
    ) -> "Actuators":
        """Equip the generators of some buses, and every battery.

        Parameters
        ----------
        buses
            By default, all. The actuator of a bus is its machine, or failing that its inverter.
        limit
            The largest set-point of a generator, as a share of its rating.
        ramp_per_s
            The fastest change of a machine's set-point, likewise.
        turbine
            Whether the set-points of machines pass through their turbines.
        converters
            The model's. By default, the grid's inverters.
        """
        m, c = grid.machines, Converters.on(grid) if converters is None else converters
        plants = grid.inverters.bus
        rows = np.union1d(m.bus, plants) if buses is None else [_generator_row(grid, bus) for bus in buses]
        machines = np.flatnonzero(np.isin(m.bus, rows))
        inverters = np.flatnonzero(np.isin(plants, rows) & ~np.isin(plants, m.bus))
        others = np.concatenate([inverters, np.arange(len(plants), len(c))])

        def joined(of_machines: Floats | float, of_converters: Floats | float) -> Floats:
            parts = np.broadcast_to(of_machines, len(m)), np.broadcast_to(of_converters, len(c))
            return np.concatenate([parts[0][machines], parts[1][others]])

        rating = joined(m.rating_pu, c.rating_pu)
        largest = rating * joined(limit, np.where(np.arange(len(c)) < len(plants), limit, 1.0))
        return cls(
            buses=(*(grid.generators[row] for row in machines), *(c.names[row] for row in others)),
            machines=machines,
            converters=others,
            rows=np.concatenate([m.bus[machines], c.rows[others]]),
            rating_pu=rating,
            low_pu=np.maximum(joined(m.min_pu - m.power_pu.real, c.low_pu), -largest),
            high_pu=np.minimum(joined(m.max_pu - m.power_pu.real, c.high_pu), largest),
            ramp_pu_per_s=rating * joined(ramp_per_s, _CONVERTER_RAMP_PER_S),
            lag_s=joined(m.governor_time_s * turbine, 0.0),
            stored_pu_s=joined(np.inf, c.stored_pu_s),
            room_pu_s=joined(np.inf, c.room_pu_s),
        )

    @cached_property
    def has_batteries(self) -> bool:
        """Whether the energy of any is limited."""
        return bool(np.isfinite(self.stored_pu_s).any())

    @cached_property
    def _limits(self) -> Floats:
        return np.array([self.low_pu, self.high_pu, self.ramp_pu_per_s])

    def deliver(
        self, held: Floats, wanted: Floats, span_s: float, spent_pu_s: Floats | None = None
    ) -> Floats:
        """Move from the set-points held towards those wanted, as far as the limits allow in ``span_s``.

        Given the energy that each has ``spent_pu_s`` so far, a battery that is empty gives nothing, and one
        that is full takes nothing.
        """
        _limit(self._limits, held, wanted, float(span_s), delivered := np.empty(len(self.buses)))
        if spent_pu_s is not None and self.has_batteries:
            delivered[
                np.where(delivered > 0, spent_pu_s >= self.stored_pu_s, -spent_pu_s >= self.room_pu_s)
            ] = 0
        return delivered


@in_place
def _limit(limits: Floats, held: Floats, wanted: Floats, span_s: float, delivered: Floats) -> None:
    for i in range(len(delivered)):
        low = max(held[i] - limits[2, i] * span_s, limits[0, i])
        delivered[i] = min(max(wanted[i], low), held[i] + limits[2, i] * span_s, limits[1, i])


def machine_at(grid: Grid, bus: Name) -> int:
    """Find the machine of a bus."""
    name = grid.buses[grid.bus_row(bus)]
    if name not in grid.generators:
        raise InputError(f"Bus {bus!r} of {grid.name} has no generator.{suggest(name, grid.generators)}")
    return grid.generators.index(name)


def _generator_row(grid: Grid, bus: Name) -> int:
    row = grid.bus_row(bus)
    return row if row in grid.inverters.bus else int(grid.machines.bus[machine_at(grid, bus)])
