"""What PMUs make of a grid's true phasors: their filter, then their errors."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from rse_grid.arrays import Complexes, Flags, Floats, Indices
from rse_grid.campaign.tables.sensors import NoiseTable
from rse_grid.compiled import in_place
from rse_grid.models.pmu_filters import SAMPLES_PER_CYCLE, PmuFilter
from rse_grid.models.pmus import Pmus
from rse_grid.plants.pmu_errors import PmuErrors


class Seen(Protocol):
    """A grid's true phasors, with a row for each instant."""

    @property
    def voltage(self) -> Complexes:
        """For each bus, in p.u."""

    @property
    def bus_angle(self) -> Floats:
        """The angle of that voltage. NaN where it has no supply. It is read only for ideal PMUs."""

    @property
    def bus_speed(self) -> Floats:
        """For each bus, the deviation in rad/s. NaN where it has no supply."""

    @property
    def current(self) -> Complexes:
        """Into the start and the end of each branch. It is read only if the PMUs report currents."""


class FrontEnd:
    """Turns true phasors into frames. Before the first frame, the grid is taken to be at rest.

    A filter can't see ahead, so its frame describes the instant `delay_s` earlier.

    Parameters
    ----------
    pmus
        Their places, channels, stated noise and filter.
    step_s
        The time between frames.
    rng
        The source of all their errors.
    errors
        How those depart from equal, white, Gaussian noise.
    samples_per_cycle
        How often a filter samples the phasors. Fewer suit a plant whose steps are costly.
    """

    def __init__(
        self,
        pmus: Pmus,
        step_s: float,
        rng: np.random.Generator,
        errors: NoiseTable | None = None,
        samples_per_cycle: int = SAMPLES_PER_CYCLE,
    ) -> None:
        self._pmus, self._filter = pmus, PmuFilter(pmus, step_s, samples_per_cycle)
        self._errors = PmuErrors(pmus, step_s, rng, errors or NoiseTable())
        plain = not (pmus.filter or pmus.derived_frequency or len(pmus.terminals))
        self._rng, self.ideal = rng, plain and errors in (None, NoiseTable())
        """Whether they give instantaneous voltages with white noise, which takes only a few operations."""
        va, f, vm = (pmus.blocks.get(each, slice(-1, 0)).start for each in ("va_degree", "f_hz", "vm_pu"))
        self._tables = np.array(pmus.rows), (va, f, vm), pmus.deviation, float(pmus.grid.frequency_hz)
        self.channels = pmus.channels
        self.samples = self._filter.samples
        """How many evenly spaced rows `read` takes for each frame. The last is at the frame."""
        self.delay_s = self._filter.delay_s

    def read(self, seen: Seen) -> Floats:
        """Return the next frames, a row each, from `samples` rows of phasors for each."""
        if self.ideal:
            self.reader(seen)(0, frames := np.empty((len(seen.bus_angle), len(self.channels))))
            return frames
        pmus = self._pmus
        phasors, speed = seen.voltage[:, pmus.rows], seen.bus_speed[:, pmus.rows]
        if len(pmus.terminals):
            phasors = np.hstack([phasors, seen.current.reshape(len(phasors), -1)[:, pmus.terminals]])
        dark: Flags = np.isnan(speed[self.samples - 1 :: self.samples])
        values = self._errors.measure(*self._filter.apply(phasors, speed))
        if dark.any():
            values[dark[:, pmus.owner]] = np.nan
        return values

    def reader(self, seen: Seen) -> Callable[[int, Floats], None]:
        """Return what fills in the next frames of `ideal` PMUs, from a row of these phasors on."""
        whole = np.ascontiguousarray  # another layout would be compiled anew
        add = partial(
            _add_truth, *self._tables, whole(seen.bus_angle), whole(seen.bus_speed), whole(seen.voltage)
        )
        return lambda row, values: add(row, self._rng.standard_normal(out=values))


@in_place
def _add_truth(
    rows: Indices,
    starts: tuple[int, int, int],
    deviation: Floats,
    nominal_hz: float,
    angle: Floats,
    speed: Floats,
    voltage: Complexes,
    first: int,
    values: Floats,
) -> None:
    """Turn unit noise into frames. ``starts`` has where each block begins, or -1 if there is none."""
    for k in range(len(values)):
        frame, row = values[k], first + k
        for channel in range(len(frame)):
            frame[channel] *= deviation[channel]
        for pmu in range(len(rows) if starts[0] >= 0 else 0):
            frame[starts[0] + pmu] += angle[row, rows[pmu]] * (180 / math.pi)
        for pmu in range(len(rows) if starts[1] >= 0 else 0):
            frame[starts[1] + pmu] += speed[row, rows[pmu]] * (0.5 / math.pi) + nominal_hz
        for pmu in range(len(rows) if starts[2] >= 0 else 0):
            frame[starts[2] + pmu] += abs(voltage[row, rows[pmu]]) + 0 * angle[row, rows[pmu]]  # NaN if dark
