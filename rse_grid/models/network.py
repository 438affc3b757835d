"""The algebraic half of a model: power flows and bus angles, from the angles of the swinging nodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rse_grid.arrays import Complexes, Flags, Floats, Indices
from rse_grid.grid.grid import Grid
from rse_grid.models.kernel import Circuit
from rse_grid.models.sparse import label_islands


@dataclass(frozen=True, eq=False)
class Response:
    """What some events do at the instant that they happen. A row an event."""

    force: Floats
    """The change of accelerating power at each node."""
    jump: Floats
    """The change of angle at each bus."""
    feedback: Callable[[Floats, Floats], Floats] | None = None
    """How ``force`` changes once the nodes have moved by these angles and speeds, where that is soon."""


class Network(ABC):
    """A grid in one switching state, with given loads. Immutable: `changed` makes another.

    Parameters
    ----------
    opened
        The rows of the open branches.
    load
        The power that each bus draws at its initial voltage. By default the grid's.
    offline
        The rows of the machines that are disconnected.
    shunt
        Admittance to ground at each bus, beyond the grid's own. A fault through ``z`` is ``1 / z``.
    ratio
        (L, 2): the factor by which a tap has raised the turns at the start and at the end of each branch.
    """

    jumps: bool
    """Whether bus angles are algebraic, and so jump when a breaker moves."""
    nodes: Indices
    """The bus of each swinging node."""
    rest_angle: Floats
    """The angle of each node at the grid's operating point."""

    def __init__(
        self,
        grid: Grid,
        opened: frozenset[int] = frozenset(),
        load: Complexes | None = None,
        offline: frozenset[int] = frozenset(),
        shunt: Complexes | None = None,
        ratio: Floats | None = None,
    ) -> None:
        self.grid, self.opened, self.offline, self.ratio = grid, opened, offline, ratio
        self.load = grid.load_pu if load is None else load
        self.shunt = np.zeros(len(grid.buses), dtype=complex) if shunt is None else shunt
        self.memo: dict[object, Any] = {}
        """What others have derived from this network, kept for as long as it is."""

    def changed(
        self,
        opened: frozenset[int] | None = None,
        load: Complexes | None = None,
        offline: frozenset[int] | None = None,
        shunt: Complexes | None = None,
        ratio: Floats | None = None,
    ) -> Self:
        """Return the network with these in place of its own."""
        return type(self)(
            self.grid,
            self.opened if opened is None else opened,
            self.load if load is None else load,
            self.offline if offline is None else offline,
            self.shunt if shunt is None else shunt,
            self.ratio if ratio is None else ratio,
        )

    @cached_property
    def closed(self) -> Flags:
        """For each branch, whether it is closed."""
        return closed_except(self.grid, self.opened)

    @cached_property
    def running(self) -> Flags:
        """For each machine, whether it is connected."""
        running = np.ones(len(self.grid.machines), dtype=bool)
        running[list(self.offline)] = False
        return running

    @cached_property
    def rotors(self) -> Indices:
        """The node of each machine."""
        return np.searchsorted(self.nodes, self.grid.machines.bus)

    @cached_property
    def moving(self) -> Flags:
        """For each node, whether it swings: not the rotor of a machine that is out, nor a dark bus."""
        return self.running if self.jumps else self.live

    @cached_property
    def island(self) -> Indices:
        """The island of each bus."""
        b = self.grid.branches
        return label_islands(len(self.grid.buses), b.start, b.end, self.closed)

    @cached_property
    def live(self) -> Flags:
        """For each bus, whether its island has a running machine."""
        return supplied(self.grid, self.island, self.running)

    @cached_property
    def admittance(self) -> Complexes:
        """(L, 2, 2): the admittance of each branch, open or not, at its present taps."""
        admittance, ratio = self.grid.branches.admittance, self.ratio
        return admittance if ratio is None else admittance / (ratio[:, :, None] * ratio[:, None, :])

    def admittance_matrix(self, to_ground: Complexes | float = 0) -> Any:
        """Assemble the sparse matrix of the closed branches and the shunts, with more to ground."""
        grid = self.grid
        if self.ratio is not None:
            grid = replace(grid, branches=replace(grid.branches, admittance=self.admittance))
        return grid.admittance_matrix(self.closed, self.shunt + to_ground)

    @property
    def entries(self) -> Complexes:
        """The admittances behind `circuit`, before they are factorised."""
        return np.zeros(0, dtype=complex)

    @property
    def circuit(self) -> Circuit | None:
        """The network as the compiled kernel reads it. None if it has no such form."""
        return None

    def admittance_change(self, branches: Iterable[int]) -> tuple[Indices, Complexes]:
        """Return the buses of these branches, and the change of admittance there if their breakers move."""
        rows, b = list(branches), self.grid.branches
        ends = [(int(b.start[row]), int(b.end[row])) for row in rows]
        buses = sorted({bus for pair in ends for bus in pair})
        change = np.zeros((len(buses), len(buses)), dtype=complex)
        for row, pair in zip(rows, ends, strict=True):
            at = np.searchsorted(buses, pair)
            change[at[:, None], at] += self.admittance[row] if row in self.opened else -self.admittance[row]
        return np.array(buses), change

    @abstractmethod
    def settle(self, angle: Floats, speed: Floats) -> None:
        """Set, in place, the angle and speed of any node that has no motion of its own."""

    @abstractmethod
    def power(self, angle: Floats, speed: Floats, drift: Complexes | None = None) -> Floats:
        """Return the electrical power drawn from each node."""

    @abstractmethod
    def voltage(self, angle: Floats, drift: Complexes | None = None) -> Complexes:
        """Return the voltage of each bus."""

    @abstractmethod
    def observe(self, angle: Floats, speed: Floats, drift: Complexes | None = None) -> Floats:
        """Return two rows: the angle of each bus, give or take whole turns, and its speed."""

    @abstractmethod
    def drift(self, angle: Floats, share: Floats) -> Complexes:
        """Return the ``drift`` argument of the other methods, when each load is off by a small share."""

    @abstractmethod
    def jacobians(self, angle: Floats) -> tuple[Floats, Floats, Floats]:
        """Differentiate the node powers by node angle and by node speed, and the bus angles by node angle."""

    @abstractmethod
    def switching(self, angle: Floats, events: Sequence[frozenset[int]]) -> Response:
        """Return the exact response to each event, in which the breakers of a set of branches move."""

    @abstractmethod
    def loading(self, angle: Floats, buses: Indices, power: Complexes | None = None) -> Response:
        """Return the first-order response to more load at each bus: ``power``, or a unit of active power."""

    def energised(self, angle: Floats) -> tuple[Complexes, Complexes]:
        """Return each bus's voltage, and each node's power, with its reactive part if the model has one."""
        return self.voltage(angle), self.power(angle, np.zeros_like(angle)).astype(complex)


def closed_except(grid: Grid, opened: Iterable[int]) -> Flags:
    """Flag every branch but these."""
    closed = np.ones(len(grid.branches), dtype=bool)
    closed[list(opened)] = False
    return closed


def supplied(grid: Grid, island: Indices, running: Flags | None = None) -> Flags:
    """Flag the buses whose island has a machine that is running (by default, all are)."""
    fed = np.zeros(len(island), dtype=bool)
    fed[island[grid.machines.bus if running is None else grid.machines.bus[running]]] = True
    return fed[island]
