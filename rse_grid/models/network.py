"""The algebraic half of a model: power flows and bus angles, from the angles of the swinging nodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rse_grid.arrays import Complexes, Flags, Floats, Indices
from rse_grid.grid.grid import Grid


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
    """A grid with some branches open and given loads. Immutable: `changed` makes another."""

    jumps: bool
    """Whether bus angles are algebraic, and so jump when a breaker moves."""
    nodes: Indices
    """The bus of each swinging node."""
    rest_angle: Floats
    """The angle of each node at the grid's operating point."""

    def __init__(
        self, grid: Grid, opened: frozenset[int] = frozenset(), load: Complexes | None = None
    ) -> None:
        self.grid = grid
        self.opened = opened
        self.load = grid.load_pu if load is None else load

    def changed(self, opened: frozenset[int] | None = None, load: Complexes | None = None) -> Self:
        """Return the network with other open branches, or other loads."""
        return type(self)(
            self.grid, self.opened if opened is None else opened, self.load if load is None else load
        )

    @cached_property
    def closed(self) -> Flags:
        """For each branch, whether it is closed."""
        return closed_except(self.grid, self.opened)

    @cached_property
    def island(self) -> Indices:
        """The island of each bus."""
        return self.grid.islands(self.closed)

    @cached_property
    def live(self) -> Flags:
        """For each bus, whether its island has a machine."""
        return supplied(self.grid, self.island)

    def admittance_change(self, branches: Iterable[int]) -> tuple[Indices, Complexes]:
        """Return the buses of these branches, and the change of admittance there if their breakers move."""
        rows, b = list(branches), self.grid.branches
        ends = [(int(b.start[row]), int(b.end[row])) for row in rows]
        buses = sorted({bus for pair in ends for bus in pair})
        change = np.zeros((len(buses), len(buses)), dtype=complex)
        for row, pair in zip(rows, ends, strict=True):
            at = np.searchsorted(buses, pair)
            change[at[:, None], at] += b.admittance[row] if row in self.opened else -b.admittance[row]
        return np.array(buses), change

    def settle(self, angle: Floats, speed: Floats) -> None:  # noqa: B027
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

    def apparent_power(self, angle: Floats) -> Complexes:
        """Return the power drawn from each node, with its reactive part where the model has one."""
        return self.power(angle, np.zeros_like(angle)).astype(complex)

    def match_jumps(self, weights: Floats) -> tuple[Floats, Floats]:
        """Correlate rows of weights on the bus angles with two kinds of jump from rest, to first order.

        They are that of a unit load at each bus, and that of each branch's current being cut off.
        """
        return np.zeros_like(weights), np.zeros((len(weights), len(self.grid.branches)))


def closed_except(grid: Grid, opened: Iterable[int]) -> Flags:
    """Flag every branch but these."""
    closed = np.ones(len(grid.branches), dtype=bool)
    closed[list(opened)] = False
    return closed


def supplied(grid: Grid, island: Indices) -> Flags:
    """Flag the buses whose island has a machine."""
    return np.bincount(island[grid.machines.bus], minlength=island.max() + 1)[island] > 0
