"""What an event does to a network at the instant that it happens: one class for each kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.detectors.monitor.channels import Channels
from rse_grid.models.affine import AffineNetwork
from rse_grid.models.machines import MachinesNetwork
from rse_grid.models.network import Network

# A cause this small has a linear effect.
_PROBE = 1e-6


@dataclass(frozen=True, eq=False)
class Effects:
    """A row for each of some causes."""

    force: Floats
    """The change of accelerating power at each node."""
    jump: Floats
    """The change of each phasor channel."""
    step: Complexes | None = None
    """The change of each bus's voltage, where those jump."""
    feedback: Callable[[Floats, Floats], Floats] | None = None
    """How ``force`` changes once the nodes have moved by these angles and speeds, where that is soon."""


class Responses(ABC):
    """The responses of a network with its nodes at these angles."""

    def __init__(self, network: Network, angle: Floats, channels: Channels) -> None:
        self.network, self.angle, self.channels = network, angle, channels
        self.voltage = network.voltage(angle)
        self._admittance = channels.admittance(network)
        self._phasors = channels.of(self.voltage, self._admittance)

    def _jump(self, step: Complexes, admittance: Complexes | None = None) -> Floats:
        after = self.channels.of(self.voltage + step, self._admittance if admittance is None else admittance)
        return self.channels.difference(after, self._phasors)

    def _slope(self, step: Complexes) -> Floats:
        return self.channels.slope(self.voltage, self._admittance, step)

    def _switched(self, sets: Sequence[frozenset[int]]) -> Complexes | None:
        if not len(self.channels.branch):
            return None
        return np.array([self.channels.admittance(self.network, self.network.opened ^ rows) for rows in sets])

    @abstractmethod
    def turning(self) -> Floats:
        """Differentiate the phasor channels by the angle of each node: (nodes, channels)."""

    @abstractmethod
    def switching(self, sets: Sequence[frozenset[int]]) -> list[Effects]:
        """Move the breakers of each set of branches. Further effects span the error of the first."""

    @abstractmethod
    def tripping(self, machines: Indices) -> list[Effects]:
        """Disconnect each machine. Further effects span the error of the first."""

    @abstractmethod
    def loading(self, buses: Indices, power: Complexes) -> Effects:
        """Add this much load at each bus, to first order. With (k, buses) powers, add each row at once."""


class SwingingBuses(Responses):
    """Every bus has inertia, so an event is a force and no voltage jumps."""

    def turning(self) -> Floats:
        return self._slope(np.diag(1j * self.voltage))

    def switching(self, sets: Sequence[frozenset[int]]) -> list[Effects]:
        response = self.network.switching(self.angle, sets)
        jump = self._jump(np.zeros((len(sets), len(self.voltage)), dtype=complex), self._switched(sets))
        return [Effects(response.force, jump, feedback=response.feedback)]

    def tripping(self, machines: Indices) -> list[Effects]:
        every = self.network.grid.machines
        return [self.loading(every.bus[machines], every.power_pu[machines])]

    def loading(self, buses: Indices, power: Complexes) -> Effects:
        rows = power if power.ndim == 2 else np.diag(power)
        force = np.zeros((len(rows), len(self.voltage)))
        force[:, buses] = -rows.real * self.network.live[buses]
        return Effects(force, np.zeros((len(rows), len(self._phasors))))


class JumpingBuses(Responses):
    """The buses are algebraic. An event injects currents at some, and ``ΔV = Z ΔI``."""

    network: MachinesNetwork

    def turning(self) -> Floats:
        network = self.network
        return self._slope((network.impedances(network.nodes) * (1j * network.stator * self._emf)).T)

    def switching(self, sets: Sequence[frozenset[int]]) -> list[Effects]:
        changes = [self.network.admittance_change(rows) for rows in sets]
        touched = np.unique(np.concatenate([buses for buses, _ in changes]))
        columns = self.network.impedances(touched)
        currents = np.zeros((len(sets), len(touched)), dtype=complex)
        for current, (buses, change) in zip(currents, changes, strict=True):
            at = np.searchsorted(touched, buses)
            loop = np.eye(len(buses)) + change @ columns[buses[:, None], at]
            current[at] = np.linalg.solve(loop, -change @ self.voltage[buses])
        return self._whole(currents @ columns.T, self._switched(sets))

    def tripping(self, machines: Indices) -> list[Effects]:
        buses, stator = self.network.nodes[machines], self.network.stator[machines]
        columns, each = self.network.impedances(buses), np.arange(len(buses))
        output = stator * (self._emf[machines] - self.voltage[buses])
        effects = self._whole((columns * -output / (1 - stator * columns[buses, each])).T)
        for effect in effects:
            effect.force[each, machines] = 0
        return effects

    def loading(self, buses: Indices, power: Complexes) -> Effects:
        current = -power.conj() * (self.network.per_load * self.voltage)[buses]
        if power.ndim == 1:
            return self._linear((self.network.impedances(buses) * current).T)
        injected = np.zeros((len(self.voltage), len(power)), dtype=complex)
        injected[buses] = current.T
        return self._linear(self.network.solve(injected).T)

    def tapping(self, rows: Indices) -> Effects:
        """Raise the ratio at the start of each branch by one, to first order."""
        b, channels = self.network.grid.branches, self.channels
        ends = np.column_stack([b.start[rows], b.end[rows]])
        change = -self.network.admittance[rows] * np.array([[2, 1], [1, 0]])
        current = -np.einsum("kij,kj->ki", change, self.voltage[ends])
        step = (
            (self.network.impedances(ends.ravel()) * current.ravel()).T.reshape(len(rows), 2, -1).sum(axis=1)
        )
        own = (channels.branch == rows[:, None])[..., None] * change[:, channels.pmus.terminals % 2]
        jump = self._jump(_PROBE * step, self._admittance + _PROBE * own) / _PROBE
        return Effects(self.network.force(self.angle, step), jump, step)

    def errors(self, excursion: Floats, count: int) -> Effects:
        """Return the currents that the model may have wrong, once the voltages have moved by ``excursion``.

        A machine or a load that is not the impedance of the model draws another current, of the order of its
        admittance times the change of its voltage. That stands for flux decay, exciters, inverters and
        loads of constant power alike. The ``count`` buses where it moves the voltage most are taken.
        """
        network = self.network
        admittance = np.abs(network.load) * network.per_load
        admittance[network.nodes] += np.abs(network.stator)
        current = admittance * excursion * network.live
        buses = np.argsort(-current * excursion)[: min(count, np.count_nonzero(current))]
        step = (network.impedances(buses) * current[buses]).T
        return self._linear(np.vstack([step, 1j * step]))

    @property
    def _emf(self) -> Complexes:
        return self.network.internal(self.angle)

    def _linear(self, step: Complexes) -> Effects:
        return Effects(self.network.force(self.angle, step), self._slope(step), step)

    def _whole(self, step: Complexes, admittance: Complexes | None = None) -> list[Effects]:
        """Return the exact effects of these steps, and those of an error in the phase of their currents."""
        exact = Effects(self.network.force(self.angle, step), self._jump(step, admittance), step)
        return [exact, self._linear(1j * step)]


def responses(network: Network, angle: Floats, channels: Channels) -> Responses:
    """Return the responses of a network, or of the one that it is the linear form of."""
    exact = network.exact if isinstance(network, AffineNetwork) else network
    return (JumpingBuses if exact.jumps else SwingingBuses)(exact, angle, channels)
