"""Rotors behind their transient reactances, on an AC network with constant-impedance loads.

Such a network is linear in the voltage phasors, ``Y V = y E``. One factorisation of ``Y`` serves a whole
topology, and the exact effect of a breaker is a low-rank correction to it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.grid.grid import Grid
from rse_grid.models.kernel import Circuit
from rse_grid.models.network import Network, Response
from rse_grid.models.sparse import factorise, pattern_of, solve_each

# Up to here a dense inverse is quicker to apply than sparse factors.
_DENSE_BUSES = 320
# Keeps Y regular when an island has neither a load nor a machine.
_LEAK_PU = 1e-7
# A bus with less voltage than this has no supply, and no angle.
_DEAD_PU = 1e-3


class MachinesNetwork(Network):
    """The ``machines`` model: a node for each rotor, and algebraic buses."""

    jumps = True

    def __init__(self, grid: Grid, *changes: Any, **named: Any) -> None:
        super().__init__(grid, *changes, **named)
        machines = grid.machines
        terminal = grid.voltage_pu[machines.bus]
        emf = terminal + machines.impedance_pu * (machines.power_pu / terminal).conj()
        self.nodes = machines.bus
        self.rest_angle = np.angle(emf)
        self._emf = np.abs(emf)
        self.stator = self.running / machines.impedance_pu
        """The admittance of each machine: zero if it is offline."""
        self.per_load = 1 / np.abs(grid.voltage_pu) ** 2
        """The conductance of a unit load at each bus."""
        self._dense = len(grid.buses) <= _DENSE_BUSES

    @cached_property
    def _to_ground(self) -> Complexes:
        to_ground: Complexes = self.load.conj() * self.per_load + _LEAK_PU
        to_ground[self.nodes] += self.stator
        return to_ground

    @cached_property
    def entries(self) -> Complexes:
        """The entries of ``Y`` in the order of its `Pattern`, with dark buses grounded."""
        to_ground = self.shunt + self._to_ground + ~self.live
        return pattern_of(self.grid, True).assemble(self.admittance, self.closed, to_ground)

    @cached_property
    def circuit(self) -> Circuit:
        pattern, factors = pattern_of(self.grid, True), self.entries.copy()
        factorise(pattern.program, factors)
        places = np.array([self.nodes, np.where(self.running, np.arange(len(self.nodes)), -1)])
        nodes = np.array([self._emf, self.rest_angle, self.stator.real, self.stator.imag])
        return True, pattern.pairs, factors, places, nodes

    def settle(self, angle: Floats, speed: Floats) -> None:
        if self.offline:
            speed[~self.running] = 0

    @cached_property
    def _factors(self) -> Complexes:
        """Those of `circuit`, but with dark buses as they are: a current may be about to reach them."""
        if self.live.all():
            return self.circuit[2]
        pattern = pattern_of(self.grid, True)
        factors = pattern.assemble(self.admittance, self.closed, self.shunt + self._to_ground)
        factorise(pattern.program, factors)
        return factors

    @cached_property
    def _impedance(self) -> Complexes:
        return np.linalg.inv(self.admittance_matrix(self._to_ground).toarray())

    @cached_property
    def _transfer(self) -> Complexes:
        """Bus voltages from internal voltages."""
        return self.impedances(self.nodes) * self.stator

    @cached_property
    def _reduced(self) -> Complexes:
        """Stator currents from internal voltages."""
        return self.stator[:, None] * (np.eye(len(self.nodes)) - self._transfer[self.nodes])

    def solve(self, current: Complexes) -> Complexes:
        """Return the bus voltages from currents into the buses: a column of them, or several."""
        if self._dense:
            return self._impedance @ current
        rows = np.array(current.T, dtype=complex, order="C", ndmin=2)
        solve_each(self.circuit[1], self._factors, rows)
        return rows.T.reshape(current.shape)

    def impedances(self, buses: Indices) -> Complexes:
        """Return the voltages from a unit current into each of these buses."""
        if self._dense:
            return self._impedance[:, buses]
        rows = np.zeros((len(buses), len(self.grid.buses)), dtype=complex)
        rows[np.arange(len(buses)), buses] = 1
        solve_each(self.circuit[1], self._factors, rows)
        return rows.T

    def _spread(self, emf: Complexes) -> Complexes:
        if self._dense:
            return self._transfer @ emf
        current = np.zeros(len(self.grid.buses), dtype=complex)
        current[self.nodes] = self.stator * emf
        return self.solve(current)

    def internal(self, angle: Floats) -> Complexes:
        """Return the voltage behind each machine's reactance."""
        emf: Complexes = self._emf * np.exp(1j * angle)
        return emf

    def power(self, angle: Floats, speed: Floats, drift: Complexes | None = None) -> Floats:
        emf = self.internal(angle)
        current = self._reduced @ emf if self._dense else self.stator * (emf - self._spread(emf)[self.nodes])
        if drift is not None:
            current -= self.stator * drift[self.nodes]
        return (emf * current.conj()).real

    def energised(self, angle: Floats) -> tuple[Complexes, Complexes]:
        voltage = self._spread(emf := self.internal(angle))
        return voltage, emf * (self.stator * (emf - voltage[self.nodes])).conj()

    def voltage(self, angle: Floats, drift: Complexes | None = None) -> Complexes:
        voltage = self._spread(self.internal(angle))
        return voltage if drift is None else voltage + drift

    def observe(self, angle: Floats, speed: Floats, drift: Complexes | None = None) -> Floats:
        emf = self.internal(angle)
        voltage = self._spread(emf) + 1e-30  # a dead bus gets an angle of 0 in place of a warning
        seen = np.empty((2, len(voltage)))
        seen[1] = (self._spread(emf * speed) / voltage).real
        if drift is not None:
            voltage += drift
        np.arctan2(voltage.imag, voltage.real, out=seen[0])
        return seen

    def drift(self, angle: Floats, share: Floats) -> Complexes:
        return self.solve(-share * self.load.conj() * self.per_load * self.voltage(angle))

    def jacobians(self, angle: Floats) -> tuple[Floats, Floats, Floats]:
        emf = self.internal(angle)
        coupling = (emf[:, None] * (self._reduced * emf).conj()).imag
        stiffness = coupling - np.diag(coupling.sum(axis=1))
        following = (self._transfer * emf * self._inverse(self.voltage(angle))[:, None]).real
        return stiffness, np.zeros_like(stiffness), following

    def switching(self, angle: Floats, events: Sequence[frozenset[int]]) -> Response:
        voltage = self.voltage(angle)
        changes = [self.admittance_change(event) for event in events]
        touched = np.unique(np.concatenate([buses for buses, _ in changes]))
        columns = self.impedances(touched)
        currents = np.zeros((len(events), len(touched)), dtype=complex)
        for current, (buses, change) in zip(currents, changes, strict=True):
            at = np.searchsorted(touched, buses)
            loop = np.eye(len(buses)) + change @ columns[buses[:, None], at]
            current[at] = np.linalg.solve(loop, -change @ voltage[buses])
        step = currents @ columns.T
        after = voltage + step
        alive = (np.abs(after) > _DEAD_PU) & (np.abs(voltage) > _DEAD_PU)
        return Response(self.force(angle, step), np.angle(after * voltage.conj()) * alive)

    def loading(self, angle: Floats, buses: Indices, power: Complexes | None = None) -> Response:
        voltage = self.voltage(angle)
        current = -(1 if power is None else power.conj()) * (self.per_load * voltage)[buses]
        step = (self.impedances(buses) * current).T
        return Response(self.force(angle, step), (step * self._inverse(voltage)).imag)

    def force(self, angle: Floats, voltage_step: Complexes) -> Floats:
        """Return the change of accelerating power at each rotor, for each row of changes of bus voltage."""
        force: Floats = (self.internal(angle) * (self.stator * voltage_step[:, self.nodes]).conj()).real
        return force

    def _inverse(self, voltage: Complexes) -> Complexes:
        inverse: Complexes = self.live / (voltage + 1e-30)
        return inverse
