"""A first look at every possible event, from the innovation of one filter.

Each element has features: the correlation of the whitened innovation with a rough form of its signature,
scaled to unit variance. An open branch looks like a load taken off one of its buses and put on the other,
so one transposed solve of the network scores every branch.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from rse_grid.arrays import Complexes, Flags, Floats, Indices
from rse_grid.compiled import in_place
from rse_grid.detectors.monitor import kernel
from rse_grid.detectors.monitor.kalman import KalmanGains
from rse_grid.detectors.monitor.kernel import Layout, centre
from rse_grid.detectors.monitor.responses import JumpingBuses, Responses
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.kernel import BUS, Circuit
from rse_grid.models.sparse import solve_transposed

_Tables = tuple[Circuit, Layout, Indices, Complexes, Floats, Floats]
"""The ends of the branches; rows with a place for each bus; the channels' weights; and room for a row."""
# Those rows: a bus's voltage over its size, and over its square; a machine's current; and room.
_TURN, _PER_VOLTAGE, _STATOR, _PULL = range(4)


@dataclass(frozen=True, eq=False)
class Suspects:
    """For each element, the chi-square that its features explain."""

    channels: Floats
    nodes: Floats
    buses: Floats
    branches: Floats

    @property
    def peak(self) -> float:
        return float(max(part.max(initial=0) for part in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Screen:
    """A feature for each channel and node, then two for each bus, and two for each branch."""

    gains: KalmanGains
    rest: Responses
    forces: Floats
    """From whitened coordinates to the late score of each node, then its early one where buses swing."""
    scale: Floats
    """One over each feature's standard deviation."""

    def features(self, whitened: Floats, coordinates: Floats | None = None) -> Floats:
        """Return the features of (k, channels) whitened innovations, whose coordinates may be known."""
        by_force = (self.gains.coordinates(whitened) if coordinates is None else coordinates) @ self.forces
        rows = np.empty((len(whitened), len(self.scale)))
        for row, own, forces in zip(rows, np.ascontiguousarray(whitened, dtype=float), by_force, strict=True):
            _correlate(self._tables, self.scale, own, forces, row)
        return rows

    def of_frame(self, whitened: Floats, coordinates: Floats) -> Floats:
        """Do the same for one, whose coordinates are known."""
        kernel.times(coordinates, self.forces, by_force := np.empty(self.forces.shape[1], self.forces.dtype))
        _correlate(self._tables, self.scale, whitened, by_force, row := np.empty(len(self.scale)))
        return row

    @cached_property
    def _tables(self) -> _Tables:
        rest, network, b = self.rest, self.rest.network, self.rest.network.grid.branches
        buses, size = np.zeros((4, len(rest.voltage)), dtype=complex), np.abs(rest.voltage) + ~network.live
        buses[_TURN], buses[_PER_VOLTAGE] = rest.voltage / size, rest.voltage / size**2
        if isinstance(rest, JumpingBuses):
            buses[_STATOR, network.nodes] = rest.network.stator * rest.network.internal(rest.angle).conj()
        assert network.circuit is not None
        ends, scale = np.array([b.start, b.end]), self.gains.scale
        return network.circuit, rest.channels.layout, ends, buses, scale, np.empty(len(scale))

    def with_gains(self, gains: KalmanGains) -> "Screen":
        """Return the same features for gains that differ only in how quickly they follow."""
        return self if gains is self.gains else replace(self, gains=gains)

    def suspects(self, scores: Floats) -> Suspects:
        """Gather a row of squared features by element."""
        channels, nodes, buses, branches = np.split(scores, self.splits)
        buses, branches = (part.reshape(2, -1).max(axis=0) for part in (buses, branches))
        own = self.rest.channels
        np.maximum.at(branches, own.branch, channels[own.currents].reshape(2, -1).sum(axis=0))
        return Suspects(channels, nodes, buses, branches)

    @cached_property
    def splits(self) -> list[int]:
        """Where the features of the nodes, the buses and the branches begin."""
        sizes = [self.rest.channels.size, self.gains.nodes, 2 * len(self.rest.voltage)]
        return np.cumsum(sizes).tolist()  # type: ignore[no-any-return]


def design_screen(gains: KalmanGains, rest: Responses, used: Flags, step_s: float) -> Screen:
    """Find the features that go with these gains and the ``used`` channels, and their variances."""
    lags = max(2, round(TUNING.averaging_s[-1] / step_s))
    forces, size = _force_signatures(gains, lags, early=not rest.network.jumps), rest.channels.size
    grid, variance = rest.network.grid, np.zeros(1)
    raw = Screen(
        gains, rest, forces, np.ones(size + gains.nodes + 2 * (len(grid.buses) + len(grid.branches)))
    )
    bases = block_diag(gains.phasor_basis, gains.speed_basis)
    for channels in np.array_split(np.flatnonzero(used), size // 200 + 1):
        features = raw.features(1.0 * (channels[:, None] == np.arange(size)), bases[channels])
        variance = variance + np.einsum("kf,kf->f", features, features)
    # What the PMUs can't see at all has only rounding for a variance, and must not be scaled up.
    return replace(raw, scale=np.where(variance > 1e-9, 1 / np.sqrt(np.maximum(variance, 1e-9)), 0))


def _force_signatures(gains: KalmanGains, lags: int, *, early: bool) -> Floats:
    n = gains.nodes
    errors = np.eye(n, 3 * n, 2 * n, dtype=gains.update.dtype)
    total, kept = np.zeros((n, len(gains.update)), dtype=errors.dtype), []
    for lag in range(lags):
        errors = gains.propagate(errors)
        updated = gains.observe(errors) @ gains.update
        errors -= updated[:, : 3 * n]
        total = total + updated[:, 3 * n :]
        if early and lag == 1:
            kept.append(total)
    return np.ascontiguousarray(np.vstack([total, *kept]).T)


@in_place
def _correlate(tables: _Tables, scale: Floats, whitened: Floats, by_force: Floats, out: Floats) -> None:
    """Correlate an innovation with two patterns for each bus, and with their differences across branches.

    Where buses jump, those are an active and a reactive current. Where they swing, they are a force in its
    first moments and as it builds up, and ``by_force`` has both.
    """
    (algebraic, pairs, factors, places, _), layout, ends, buses, weights, weighted = tables
    (angles, magnitudes, _, _, rows, _), pull, nodes = layout, buses[_PULL], places.shape[1]
    for channel, value in enumerate(whitened):
        out[channel] = weighted[channel] = value
    for i in range(nodes):
        out[len(whitened) + i] = by_force[i]
    for bus in range(len(pull)):
        pull[bus] = 0j if algebraic else complex(by_force[nodes + bus], by_force[bus])
    if algebraic:
        centre(layout, weights, weighted)
        for pmu in range(angles):
            pull[rows[pmu]] = -1j * weighted[pmu] * weights[pmu] * buses[_PER_VOLTAGE, rows[pmu]].conjugate()
        for pmu in range(magnitudes - angles):
            size = weighted[angles + pmu] * weights[angles + pmu]
            pull[rows[pmu]] += size * buses[_TURN, rows[pmu]].conjugate()
        for i in range(0 if angles else nodes):  # speeds alone show only the forces
            pull[places[BUS, i]] = by_force[i] * buses[_STATOR, places[BUS, i]]
        if pull.any():
            solve_transposed(pairs, factors, pull)
    at_buses, across = out[len(whitened) + nodes :], out[len(out) - 2 * ends.shape[1] :]
    for bus in range(len(pull)):
        feature = pull[bus] * buses[_TURN, bus] if algebraic else pull[bus]
        at_buses[bus], at_buses[len(pull) + bus] = feature.real, feature.imag
    for branch in range(ends.shape[1]):
        feature = pull[ends[0, branch]] - pull[ends[1, branch]]
        feature = feature * buses[_TURN, ends[0, branch]] if algebraic else feature
        across[branch], across[ends.shape[1] + branch] = feature.real, feature.imag
    for k in range(len(out)):
        out[k] *= scale[k]
