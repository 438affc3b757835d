"""The channels of a frame in the form that the monitor filters, and what a network predicts for them."""

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.detectors.monitor import kernel
from rse_grid.models.affine import wrapped
from rse_grid.models.kernel import scratch_for
from rse_grid.models.network import Network
from rse_grid.models.pmus import Pmus

# A bus with less voltage than this has no supply, and no angle.
_DARK_PU = 1e-3


class Channels:
    """A *reading* has the angles in rad, the magnitudes, the currents, and last the speeds in rad/s.

    A current is split into its parts in phase and in quadrature with its own PMU's voltage, so that only the
    angles depend on the reference. All but the speeds are functions of the bus voltages: the `phasors`.

    Parameters
    ----------
    free_reference
        Whether the reference is arbitrary, so that what all angles, or all speeds, share tells nothing.
    """

    def __init__(self, pmus: Pmus, free_reference: bool = False) -> None:
        self.pmus, self.free_reference = pmus, free_reference
        order = ("va_degree", "vm_pu", "im_pu", "ia_degree", "f_hz")
        places = [np.arange(len(pmus.owner))[pmus.blocks.get(quantity, slice(0))] for quantity in order]
        ends = np.cumsum([0, *map(len, places)]).tolist()
        self.angles, self.magnitudes = slice(0, ends[1]), slice(ends[1], ends[2])
        self.currents, self.speeds = slice(ends[2], ends[4]), slice(ends[4], ends[5])
        self.phasors, self.size = slice(0, ends[4]), ends[5]
        self.place: Indices = np.concatenate(places)
        """Where in a frame each channel comes from."""
        self.owner: Indices = pmus.owner[self.place]
        """The PMU of each channel."""
        self.unit = np.repeat([np.pi / 180, 1, 1, 1, 2 * np.pi], np.diff(ends))
        self._zero = np.repeat([0.0, 0, 0, 0, pmus.grid.frequency_hz], np.diff(ends))
        self.branch, self._end = np.divmod(pmus.terminals, 2)
        """The branch of each current."""
        b = pmus.grid.branches
        self._buses = np.column_stack([b.start, b.end])[self.branch]
        self.noise: Floats = pmus.deviation[self.place] * self.unit
        """The stated standard deviation of each channel."""
        if len(self.branch):
            current = np.abs(pmus.current_matrix @ pmus.grid.voltage_pu)
            turned = np.tile(current * self.noise[pmus.terminal_owner], 2)
            self.noise[self.currents] = np.hypot(self.noise[self.currents], turned)
        terminals = np.column_stack([self._buses, pmus.rows[pmus.terminal_owner]])
        self.layout = ends[1], ends[2], ends[4], free_reference, np.array(pmus.rows), terminals

    def read(self, values: Floats) -> Floats:
        """Turn the values of a frame into a reading."""
        reading: Floats = values[self.place]
        reading -= self._zero
        reading *= self.unit
        if len(self.branch):
            current = self.pmus.currents(values) * np.exp(-1j * reading[self.pmus.terminal_owner])
            reading[self.currents] = np.concatenate([current.real, current.imag])
        if (
            self.magnitudes.stop > self.magnitudes.start
            and (dark := reading[self.magnitudes] < _DARK_PU).any()
        ):
            reading[dark[self.owner]] = np.nan
        return reading

    def of_pmu(self, pmu: int) -> Indices:
        """Return the channels of one PMU."""
        return np.flatnonzero(self.owner == pmu)

    def in_frame(self, error: Floats) -> Floats:
        """Lay out an error of the voltage channels as a frame, in its units."""
        values = np.zeros(self.size)
        values[self.place] = error / self.unit
        values[self.place[self.currents]] = 0
        return values

    def expect(self, network: Network, state: Floats) -> Floats:
        """Return the reading of a state."""
        if (circuit := network.circuit) is not None:
            if (tables := network.memo.get(self)) is None:
                buses = len(network.live)
                room = scratch_for(len(network.nodes), buses), np.empty(buses, complex), np.empty(buses)
                tables = network.memo[self] = self.admittance(network), room
            kernel.expect(circuit, tables[0], self.layout, tables[1], state, reading := np.empty(self.size))
            return reading
        rows = self.pmus.rows
        if self.phasors == self.angles:
            return self.pmus.pick(network.observe(state[0], state[1])).ravel()
        phasors = self.of(network.voltage(state[0]), self.admittance(network))
        if self.phasors.stop == self.size:
            return phasors
        return np.concatenate([phasors, network.observe(state[0], state[1])[1, rows]])

    def admittance(self, network: Network, opened: frozenset[int] | None = None) -> Complexes:
        """Return the (currents, 2) admittances from the ends of each measured branch."""
        closed = network.closed[self.branch] if opened is None else ~np.isin(self.branch, list(opened))
        admittance: Complexes = network.admittance[self.branch, self._end] * closed[:, None]
        return admittance

    def of(self, voltage: Complexes, admittance: Complexes) -> Floats:
        """Return the phasor channels of (..., buses) voltages."""
        own = voltage[..., self.pmus.rows]
        angle = np.angle(own)
        parts = [angle[..., : self.angles.stop]]
        if self.magnitudes.stop > self.magnitudes.start:
            parts.append(np.abs(own))
        if len(self.branch):
            current = (voltage[..., self._buses] * admittance).sum(axis=-1)
            current *= np.exp(-1j * angle[..., self.pmus.terminal_owner])
            parts += [current.real, current.imag]
        return np.concatenate(parts, axis=-1)

    def slope(self, voltage: Complexes, admittance: Complexes, step: Complexes) -> Floats:
        """Differentiate `of` along each row of steps of the voltages."""
        rows, owner = self.pmus.rows, self.pmus.terminal_owner
        own, size = voltage[rows], np.abs(voltage[rows])
        ratio = (step if len(rows) == len(voltage) else step[:, rows]) * (own.conj() / (size**2 + 1e-30))
        parts = [ratio.imag[:, : self.angles.stop]]
        if self.magnitudes.stop > self.magnitudes.start:
            parts.append(ratio.real * size)
        if len(self.branch):
            current, change = ((each[..., self._buses] * admittance).sum(axis=-1) for each in (voltage, step))
            change = (change - 1j * current * ratio.imag[:, owner]) * np.exp(-1j * np.angle(own[owner]))
            parts += [change.real, change.imag]
        return np.concatenate(parts, axis=1)

    def difference(self, after: Floats, before: Floats) -> Floats:
        """Subtract (..., channels) readings, or their phasor parts, with the angles wrapped."""
        change = after - before
        change[..., self.angles] = wrapped(change[..., self.angles])
        return change

    def centre(self, rows: Floats, weights: Floats) -> Floats:
        """Take an arbitrary reference out of (..., channels) weighted rows, in place."""
        if self.free_reference:
            for block in (self.angles, self.speeds):
                if energy := weights[block] @ weights[block]:
                    rows[..., block] -= (rows[..., block] @ weights[block] / energy)[..., None] * weights[
                        block
                    ]
        return rows
